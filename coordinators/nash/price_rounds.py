"""One iteration of price coordination: a linearized augmented Lagrangian step by all players at once."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...agents.messages import RespondToPrices, SolveStatus
from ...sim.model.arrays import Array
from ...sim.numerics.complementarity.anderson import Anderson
from ...sim.tracing.template import TracedGame
from ..common.player_pool import PlayerPool, Signals
from ..search.loop import AlgorithmState, Termination, termination_for
from .linearization import Linearization

_LONGEST_EXTRAPOLATION = 2.0
"""Anderson acceleration may move a variable beyond the plain step by this many times its size."""
_LONG_VECTOR = 20
"""A vector variable with more entries than this is given one typical size by `typical_profile`."""
_NEARLY_LINEAR = 1e-3
"""A cost counts as linear in a variable if curvature makes up less than this part of its gradient scale."""
_LEAST_SENSITIVITY = 1e-2
"""A constraint's sensitivity to its price counts as at least this part of a typical one, to cap the step."""


@dataclass(frozen=True)
class ProximalCentre:
    """The centre of the proximal subproblem (5) of Flam and Ruszczynski (2006), a single convex program.

    Each player takes its rivals as fixed at `signals`, and pays `weight / 2` times its squared distance from
    `signals.profile`. `weight` is the paper's rho, with an entry for each variable.
    """

    signals: Signals
    weight: Array


@dataclass(frozen=True)
class Curvatures:
    """For each variable, the size of the second derivatives in its row of the game's Jacobian.

    They are split into those by the player's `own` variables, those by its `rivals`' variables, and those of
    the priced `shared` constraints.
    """

    own: Array
    rivals: Array
    shared: Array

    @classmethod
    def of(cls, linear: Linearization, size: Array) -> "Curvatures":
        """The curvatures at a linearization, for variables of typical size `size`."""
        own, coupling = linear.vector("hessian_magnitude"), linear.vector("coupling")
        shared_hessian = linear.shared_state.signal_prices_by_signals.magnitudes()
        shared = abs(linear.signals_by_x).T @ shared_hessian.times(linear.signals.spread[None])[0]
        # A linear cost has no curvature to derive a step size from, so its gradient scale is used instead.
        is_linear = own + coupling + shared < _NEARLY_LINEAR * linear.gradient_scale
        return cls(own / size, np.where(is_linear, linear.gradient_scale, coupling) / size, shared / size)


def typical_profile(traced: TracedGame, profile: Array) -> Array:
    """The profile at which to fit step sizes: small entries of long vectors are raised to a typical value.

    That value is the mean of the entries' magnitudes, weighted by those magnitudes. A step size fitted to an
    entry near zero, such as an idle pipe's flow, would be far too short once that entry grows.
    """
    typical = profile.copy()
    for player, rows in zip(traced.game.players, traced.split(typical), strict=True):
        ends = np.cumsum([each.size for each in player.variables])
        for each, end in zip(player.variables, ends, strict=True):
            block = rows[:, end - each.size : end]
            if each.size > _LONG_VECTOR and (total := np.abs(block).sum()):
                usual = (block**2).sum() / total
                block[:] = np.where(np.abs(block) < usual, usual, block)
    return np.where(typical == profile, profile, typical.clip(traced.lower, traced.upper))


class AugmentedLagrangianStep:
    """The map from a profile and prices to the next ones, with step sizes fitted to `profile` and `prices`.

    `damping` multiplies the players' proximal weights, and so shortens their steps. With a `centre`, the
    map's fixed point solves that proximal subproblem instead of the game. The attribute `size` holds the
    variables' typical sizes at the time of fitting.
    """

    def __init__(
        self, pool: PlayerPool, profile: Array, prices: Array, damping: float, centre: ProximalCentre | None
    ) -> None:
        self._pool, self._traced, self._centre = pool, pool.traced, centre
        typical = typical_profile(pool.traced, profile)
        linear, self.size = Linearization(pool, typical, None, prices), pool.traced.size(typical)
        curvatures, jacobian = Curvatures.of(linear, self.size), linear.shared_by_x
        self._rho = centre.weight if centre else np.zeros_like(profile)
        proximal = damping * (curvatures.shared + (0.0 if centre else curvatures.rivals))
        total = curvatures.own + self._rho + proximal
        # A price's step would clear its constraint alone. It is shortened where constraints share variables.
        gram = abs(jacobian @ sparse.diags(1 / total) @ jacobian.T)
        scale = np.maximum(linear.shared_scale, np.abs(linear.shared_state.values))
        sensitivity = np.maximum(gram.diagonal(), _LEAST_SENSITIVITY * (scale**2 / (total @ self.size**2)))
        overlap = np.maximum(1.0, gram @ sensitivity**-0.5 * sensitivity**-0.5)
        self._price_steps: Array = 1 / (sensitivity * overlap)
        is_priced = abs(linear.signals_by_x).T @ linear.priced_signals > 0
        self._proximal_weight = proximal + damping * total * is_priced
        self._norm_weights = np.sqrt(np.append(total + self._proximal_weight, 1 / self._price_steps))
        # A large proximal weight keeps a move short, so the residual then measures the gradient behind it.
        move_scale = np.minimum(self.size, linear.gradient_scale / self._proximal_weight)
        self._residual_scale = np.append(move_scale, self._price_steps * linear.shared_scale)

    def apply(self, profile: Array, prices: Array) -> AlgorithmState:
        """Predict the prices, let the players respond to them, and update `prices` at the responses.

        The residual is the largest scaled change. The state has a termination if a player's problem is
        unbounded or the change is not finite.
        """
        pool, signals, steps = self._pool, self._pool.signals_at(profile, relaxed=True), self._price_steps
        predicted = pool.evaluate_shared(signals.values, prices, steps).signal_prices
        rivals, weight = self._centre.signals if self._centre else signals, self._proximal_weight + self._rho
        # The two proximal terms, about `profile` and about the centre, add up to one about `target`.
        target = profile + np.where(self._rho > 0, self._rho / weight, 0.0) * (rivals.profile - profile)
        moves = pool.ask_players(
            lambda shard: RespondToPrices(
                shard.inputs(rivals), predicted[shard.template.writes], shard.of(target), shard.of(weight)
            )
        )
        responses = self._traced.join([move.x for move in moves])
        updated = pool.evaluate_shared(pool.sum_terms([move.terms for move in moves]), prices, steps).prices
        change = np.abs(np.append(responses - profile, updated - prices))
        residual, termination = float((change / self._residual_scale).max()), None
        is_unbounded = termination_for(
            self._traced, moves, tolerated=(SolveStatus.FAILED, SolveStatus.INFEASIBLE)
        )
        if is_unbounded or not np.isfinite(residual):
            reason = "the players' answers grow without bound or leave a formula's domain"
            residual, termination = np.inf, Termination("not-converged", reason)
        return AlgorithmState(profile=responses, prices=updated, residual=residual, termination=termination)

    def extrapolate(
        self, anderson: Anderson, point: tuple[Array, Array], result: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """Anderson's next point, within the bounds, given that `apply` took `point` to `result`.

        Each of the three is a pair of a profile and prices.
        """
        image, lower, upper = np.append(*result), self._traced.lower, self._traced.upper
        proposal = anderson.propose(np.append(*point), image, self._norm_weights)
        length = (np.abs(proposal - image)[: len(self.size)] / self.size).max()
        if anderson.extrapolated and length > _LONGEST_EXTRAPOLATION:
            proposal = image + (proposal - image) * _LONGEST_EXTRAPOLATION / length
        profile, prices = np.split(proposal, [len(self.size)])
        if anderson.extrapolated:
            # Stop short of a bound that the players did not reach: a formula may be undefined on it.
            profile = np.clip(profile, 0.9 * lower + 0.1 * result[0], 0.9 * upper + 0.1 * result[0])
        return profile.clip(lower, upper), np.where(self._traced.shared.equal, prices, prices.clip(min=0))
