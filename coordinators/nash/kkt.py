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
from ..common.player_pool import PlayerPool
from .linearization import Linearization, assemble, equation_rows


@dataclass(frozen=True)
class KktScaling:
    """Typical sizes of the variables, the forces on them, the multipliers and the constraints."""

    size: Array
    force: Array
    multiplier: Array
    row: Array

    @property
    def unknowns(self) -> Array:
        return np.append(self.size, self.multiplier)

    def drift(self, other: "KktScaling") -> float:
        """The largest factor between the two."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return float(np.exp(np.abs(np.log(np.concatenate([mine / theirs for mine, theirs in pairs]))).max()))


class KktSystem:
    """The layout of the equation for one game."""

    def __init__(self, pool: PlayerPool, common: bool, phi: Complementarity) -> None:
        traced = pool.traced
        self.pool, self.common, self.phi, self.width = pool, common, phi, len(traced.start)
        self.bounded, signs, edges, fixed = traced.bounds
        self.bounds = Triplets((len(signs), self.width), np.arange(len(signs)), self.bounded, signs)
        self.limits = signs * edges
        own, shared = equation_rows(traced, common), traced.shared.equal[: None if common else 0]
        self.equal = np.concatenate([own, fixed, shared])
        self.own_rows, self.shared_rows = len(own), len(shared)

    def at(self, unknowns: Array) -> "KktPoint":
        return KktPoint(self, unknowns)


class KktPoint:
    """The conditions at one value of the unknowns."""

    def __init__(self, system: KktSystem, unknowns: Array) -> None:
        self._system, self.unknowns = system, unknowns
        self.profile, self.multipliers = np.split(unknowns, [system.width])
        own, on_bounds, prices = np.split(
            self.multipliers, [system.own_rows, len(system.equal) - system.shared_rows]
        )
        self.prices = prices if system.common else None
        self._linear = linear = Linearization(system.pool, self.profile, own, self.prices)
        signs, bounded = system.bounds.values, system.bounded
        self.force = linear.vector("force") + np.bincount(bounded, signs * on_bounds, system.width)
        self.rows = np.concatenate(
            [linear.vector("rows"), signs * self.profile[bounded] - system.limits, linear.shared_state.excess]
        )

    def residual(self, scaling: KktScaling) -> Array:
        rows = self.rows / scaling.row
        complementarity = self._system.phi(self.multipliers / scaling.multiplier, -rows)[0]
        return np.append(self.force / scaling.force, np.where(self._system.equal, rows, complementarity))

    @cached_property
    def error(self) -> float:
        """The largest relative violation, whatever the complementarity function and the working scaling."""
        scaling = self.cautious_scaling
        rows = self.rows / scaling.row
        apart = np.where(self._system.equal, rows, np.minimum(self.multipliers / scaling.multiplier, -rows))
        error = np.abs(np.append(self.force / scaling.force, apart)).max()
        return float(error) if np.isfinite(error) else np.inf

    @cached_property
    def cautious_scaling(self) -> KktScaling:
        """Forces are measured against all that pulls on their variable."""
        return self._scaling(self._linear.slope)

    @cached_property
    def scaling(self) -> KktScaling:
        """Forces are measured by the moves that they call for, which is how they compare with slacks."""
        slope, stiffness = self._linear.slope, self._linear.vector("stiffness")
        return self._scaling(np.where(stiffness > 1e-7 * slope, stiffness + 1e-4 * slope, slope))

    def jacobian(self, scaling: KktScaling, slopes: tuple[Array, Array] | None = None) -> Arrowhead:
        """The scaled Jacobian: the members' blocks, plus what passes through the signals and the prices.

        `slopes` replaces the complementarity function's derivatives, by multiplier and by slack.
        """
        system, linear, shared_state = self._system, self._linear, self._linear.shared_state
        count, shared, signals = len(system.equal), system.shared_rows, len(linear.signals.values)
        by_multiplier, by_slack = (
            slopes or system.phi(self.multipliers / scaling.multiplier, -self.rows / scaling.row)[1:]
        )
        by_multiplier = np.where(system.equal, 0.0, by_multiplier) / scaling.multiplier
        width, first_price, size = system.width, count - shared, system.width + count
        is_price = np.arange(count) >= first_price
        by_row = np.where(system.equal, 1.0, -by_slack) / scaling.row
        # A price's own row has no diagonal when its constraint binds, so the core gets a 1 there, and the
        # thin part takes it back.
        own = np.where(is_price, 1 / scaling.multiplier, by_multiplier)
        core = [
            (0, 0, linear.diagonal("gradient_held").scaled(1 / scaling.force)),
            (0, width, self._rows_by_x.scaled((~is_price).astype(float), 1 / scaling.force).transposed()),
            (width, 0, linear.diagonal("rows_held").scaled(by_row)),
            (width + system.own_rows, 0, system.bounds.scaled(by_row[system.own_rows :])),
            (width, width, Triplets.diagonal(own)),
        ]
        priced = Triplets.of(linear.signals_by_x.T @ shared_state.signal_prices_by_signals.matrix())
        excess = assemble([shared_state.excess_by_signals], None, None, 0)
        left = [
            (0, 0, linear.by_signals("gradient_by_signals").scaled(1 / scaling.force)),
            (0, 0, priced.scaled(1 / scaling.force)),
            (0, signals, Triplets.of(linear.excess_by_x).transposed().scaled(1 / scaling.force)),
            (width, 0, linear.by_signals("rows_by_signals").scaled(by_row)),
            (width + first_price, 0, excess.scaled(by_row[first_price:])),
            (width + first_price, signals, Triplets.diagonal((by_multiplier - own)[first_price:])),
        ]
        reads = [
            (0, 0, Triplets.of(linear.signals_by_x)),
            (signals, width + first_price, Triplets.diagonal(np.ones(shared))),
        ]
        right = Triplets.placed((signals + shared, size), reads).scaled(columns=scaling.unknowns)
        reach = right.row_sums(np.abs(right.values))
        reach = np.where(reach > 0, reach, 1.0)
        return Arrowhead(
            Triplets.placed((size, size), core).scaled(columns=scaling.unknowns).matrix(),
            Triplets.placed((size, signals + shared), left).scaled(columns=reach).matrix(),
            right.scaled(1 / reach).matrix(),
            np.append(np.ones(width), np.where(by_row == 0, np.sign(by_multiplier), -np.sign(by_row))),
        )

    @cached_property
    def _rows_by_x(self) -> Triplets:
        system, linear = self._system, self._linear
        blocks = [
            (0, 0, linear.diagonal("rows_by_x")),
            (system.own_rows, 0, system.bounds),
            (len(system.equal) - system.shared_rows, 0, Triplets.of(linear.excess_by_x)),
        ]
        return Triplets.placed((len(system.equal), system.width), blocks)

    def _scaling(self, force: Array) -> KktScaling:
        system, linear = self._system, self._linear
        size = system.pool.traced.size(self.profile)
        row = np.concatenate([linear.vector("row_size"), size[system.bounded], linear.excess_size])
        row = np.where(row > 0, row, np.where(self.rows != 0, np.abs(self.rows), 1.0))
        # A multiplier of this size, acting through its constraint, moves that constraint by its own size.
        slopes = self._rows_by_x
        give = slopes.row_sums(slopes.values**2 * (size / force)[slopes.columns])
        reach = slopes.row_sums(np.abs(slopes.values) * size[slopes.columns])
        return KktScaling(size, force, np.where(give > 0, reach / give, np.median(force * size) / row), row)
