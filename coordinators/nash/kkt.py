"""All players' KKT conditions as one scaled nonsmooth equation (Dutang, 2012, sections 2.1 and 2.4).

The unknowns are the profile, then a multiplier for each constraint: the players' own, the bounds, and
the shared ones if their prices are common.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.complementarity.functions import Complementarity
from ...sim.numerics.linalg.arrowhead import Arrowhead
from ...sim.numerics.linalg.triplets import Triplets
from ...sim.numerics.tolerances import ACTIVE_BOUND
from ...sim.tracing.template import TracedGame
from ..common.player_pool import PlayerPool
from .linearization import Linearization, assemble, equality_mask

_NEGLIGIBLE_CURVATURE = 1e-7
"""A cost is scaled as linear in a variable if curvature makes up at most this part of its gradient scale."""
_CURVATURE_MARGIN = 1e-4
"""This part of the gradient scale is added to the curvature, so that a weak curvature is no tiny divisor."""


@dataclass(frozen=True)
class KktScaling:
    """Typical sizes of the variables, the Lagrangian gradients, the multipliers and the constraints."""

    variable: Array
    gradient: Array
    multiplier: Array
    constraint: Array

    @property
    def unknowns(self) -> Array:
        return np.append(self.variable, self.multiplier)

    def largest_ratio(self, other: "KktScaling") -> float:
        """The largest factor, up or down, by which an entry differs from that of `other`."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return float(np.exp(np.abs(np.log(np.concatenate([mine / theirs for mine, theirs in pairs]))).max()))


class KktSystem:
    """The layout of the KKT equation of one game.

    `phi` is the complementarity function, and `common` gives each shared constraint one multiplier for all
    players. The profile has `width` entries. The finite bounds are the constraints `bounds @ x <= limits`, on
    the variables `bounded`. `equal` marks the equations among all constraints.
    """

    def __init__(self, pool: PlayerPool, common: bool, phi: Complementarity) -> None:
        traced = pool.traced
        self.pool, self.common, self.phi, self.width = pool, common, phi, len(traced.start)
        self.bounded, signs, edges, fixed = traced.bounds
        self.bounds = Triplets((len(signs), self.width), np.arange(len(signs)), self.bounded, signs)
        self.limits = signs * edges
        own, shared = equality_mask(traced, common), traced.shared.equal[: None if common else 0]
        self.equal = np.concatenate([own, fixed, shared])
        # Where the bounds and the shared constraints begin, among all constraints.
        self.first_bound, self.first_price = len(own), len(own) + len(fixed)


def kkt_unknowns(
    traced: TracedGame, profile: Array, own: Array, prices: Array | None, gradient: Array, reach: float = 0.0
) -> Array:
    """The unknowns of a `KktSystem`, with the multipliers of bounds that cancel the Lagrangian `gradient`.

    A bound has one only if the profile is within the relative distance `reach` of it.
    """
    places, signs, edges, fixed = traced.bounds
    implied = -signs * gradient[places]
    is_active = np.abs(profile[places] - edges) <= reach * traced.size(profile)[places]
    on_bounds = np.where(fixed, implied, np.where(is_active, implied.clip(min=0), 0.0))
    return np.concatenate([profile, own, on_bounds, [] if prices is None else prices])


def unknowns_at(pool: PlayerPool, profile: Array, own: Array, prices: Array | None) -> Array:
    """`kkt_unknowns`, with the gradient that the players compute."""
    gradient = Linearization(pool, profile, own, prices).vector("lagrangian_gradient")
    return kkt_unknowns(pool.traced, profile, own, prices, gradient, ACTIVE_BOUND)


class KktPoint:
    """The KKT conditions at one value of the unknowns. Creating one asks every player for its derivatives.

    `gradient` holds the players' Lagrangian gradients. `constraints` holds the constraints' values, which
    are positive where an inequality is violated.
    """

    def __init__(self, system: KktSystem, unknowns: Array) -> None:
        self._system, self.unknowns = system, unknowns
        self.profile, self.multipliers = np.split(unknowns, [system.width])
        own, on_bounds, prices = np.split(self.multipliers, [system.first_bound, system.first_price])
        self.prices = prices if system.common else None
        self._linear = linear = Linearization(system.pool, self.profile, own, self.prices)
        signs, bounded = system.bounds.values, system.bounded
        self.gradient = linear.vector("lagrangian_gradient") + np.bincount(
            bounded, signs * on_bounds, system.width
        )
        self.constraints = np.concatenate(
            [
                linear.vector("constraints"),
                signs * self.profile[bounded] - system.limits,
                linear.shared_state.values,
            ]
        )

    def residual(self, scaling: KktScaling) -> Array:
        """The scaled equation: the gradients, then each equation's value or inequality's `phi`."""
        values = self.constraints / scaling.constraint
        phi = self._system.phi(self.multipliers / scaling.multiplier, -values)[0]
        return np.append(self.gradient / scaling.gradient, np.where(self._system.equal, values, phi))

    @cached_property
    def error(self) -> float:
        """The largest relative violation of the conditions, independent of `phi` and of `scaling`."""
        scaling = self._scaling_for(self._linear.gradient_scale)
        values = self.constraints / scaling.constraint
        least = np.minimum(self.multipliers / scaling.multiplier, -values)
        errors = np.append(self.gradient / scaling.gradient, np.where(self._system.equal, values, least))
        error = np.abs(errors).max()
        return float(error) if np.isfinite(error) else np.inf

    @cached_property
    def scaling(self) -> KktScaling:
        """The scaling for Newton steps from this point.

        A gradient is divided by its curvature where there is some. That turns it into a relative move of
        its variable, which is comparable with a slack.
        """
        scale, curvature = self._linear.gradient_scale, self._linear.vector("hessian_magnitude")
        is_curved = curvature > _NEGLIGIBLE_CURVATURE * scale
        return self._scaling_for(np.where(is_curved, curvature + _CURVATURE_MARGIN * scale, scale))

    def jacobian(self, scaling: KktScaling) -> Arrowhead:
        """A generalized Jacobian of `residual` by the scaled unknowns.

        Its core has a block for each player. Its low-rank part holds the coupling through the signals and
        the shadow prices.
        """
        system, linear, shared_state = self._system, self._linear, self._linear.shared_state
        width, first_price, count = system.width, system.first_price, len(system.equal)
        size, shared, signals = width + count, count - first_price, len(linear.signals.values)
        slacks, by_gradient = -self.constraints / scaling.constraint, 1 / scaling.gradient
        by_multiplier, by_slack = system.phi(self.multipliers / scaling.multiplier, slacks)[1:]
        by_multiplier = np.where(system.equal, 0.0, by_multiplier) / scaling.multiplier
        by_value = np.where(system.equal, 1.0, -by_slack) / scaling.constraint
        is_price = np.arange(count) >= first_price
        # The row of an active shared constraint has a zero diagonal, which would make the core singular.
        # So the core gets a 1 there, and the low-rank part subtracts it again.
        diagonal = np.where(is_price, 1 / scaling.multiplier, by_multiplier)
        core = [
            (0, 0, linear.diagonal("gradient_held").scaled(by_gradient)),
            (0, width, self._constraints_by_x.scaled((~is_price).astype(float), by_gradient).transposed()),
            (width, 0, linear.diagonal("constraints_held").scaled(by_value)),
            (width + system.first_bound, 0, system.bounds.scaled(by_value[system.first_bound :])),
            (width, width, Triplets.diagonal(diagonal)),
        ]
        shared_hessian = Triplets.of(linear.signals_by_x.T @ shared_state.signal_prices_by_signals.matrix())
        shared_jacobian = assemble([shared_state.values_by_signals], None, None, 0)
        left = [
            (0, 0, linear.by_signals("gradient_by_signals").scaled(by_gradient)),
            (0, 0, shared_hessian.scaled(by_gradient)),
            (0, signals, Triplets.of(linear.shared_by_x).transposed().scaled(by_gradient)),
            (width, 0, linear.by_signals("constraints_by_signals").scaled(by_value)),
            (width + first_price, 0, shared_jacobian.scaled(by_value[first_price:])),
            (width + first_price, signals, Triplets.diagonal((by_multiplier - diagonal)[first_price:])),
        ]
        reads = [
            (0, 0, Triplets.of(linear.signals_by_x)),
            (signals, width + first_price, Triplets.diagonal(np.ones(shared))),
        ]
        right = Triplets.placed((signals + shared, size), reads).scaled(columns=scaling.unknowns)
        norms = right.row_sums(np.abs(right.values))
        norms = np.where(norms > 0, norms, 1.0)
        return Arrowhead(
            Triplets.placed((size, size), core).scaled(columns=scaling.unknowns).matrix(),
            Triplets.placed((size, signals + shared), left).scaled(columns=norms).matrix(),
            right.scaled(1 / norms).matrix(),
            np.append(np.ones(width), np.where(by_value == 0, np.sign(by_multiplier), -np.sign(by_value))),
        )

    def active_gradients(self) -> Triplets:
        """The gradients of the equations and of the active inequalities and bounds, by the scaled profile."""
        is_active = self._system.equal | (self.constraints > -ACTIVE_BOUND * self.scaling.constraint)
        return self._constraints_by_x.in_rows(np.flatnonzero(is_active)).scaled(columns=self.scaling.variable)

    @cached_property
    def _constraints_by_x(self) -> Triplets:
        """The constraint gradients that enter the Lagrangian gradients, one row for each multiplier."""
        system, linear = self._system, self._linear
        blocks = [
            (0, 0, linear.diagonal("constraints_by_x")),
            (system.first_bound, 0, system.bounds),
            (system.first_price, 0, Triplets.of(linear.shared_by_x)),
        ]
        return Triplets.placed((len(system.equal), system.width), blocks)

    def _scaling_for(self, gradient_scale: Array) -> KktScaling:
        """The scaling that follows from these typical sizes of the Lagrangian gradients."""
        system, linear, jacobian = self._system, self._linear, self._constraints_by_x
        size = system.pool.traced.size(self.profile)
        scale = np.concatenate([linear.vector("constraint_scale"), size[system.bounded], linear.shared_scale])
        scale = np.where(scale > 0, scale, np.where(self.constraints != 0, np.abs(self.constraints), 1.0))
        # A typical multiplier shifts the variables so far that its constraint changes by its own size.
        sensitivity = jacobian.row_sums(jacobian.values**2 * (size / gradient_scale)[jacobian.columns])
        change = jacobian.row_sums(np.abs(jacobian.values) * size[jacobian.columns])
        multiplier = np.where(sensitivity > 0, change / sensitivity, np.median(gradient_scale * size) / scale)
        return KktScaling(size, gradient_scale, multiplier, scale)
