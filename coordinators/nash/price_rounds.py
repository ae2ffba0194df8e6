"""One round of prices and answers: a linearized augmented Lagrangian step, taken by all players at once."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...agents.messages import RespondToPrices, SolveStatus
from ...sim.model.arrays import Array
from ...sim.numerics.complementarity.anderson import Anderson
from ...sim.tracing.template import TracedGame
from ..common.player_pool import PlayerPool, Signals
from ..search.loop import AlgorithmState, Termination, trouble
from .linearization import Linearization

_LONGEST_LEAP = 2.0
_LONG_VECTOR = 20


@dataclass(frozen=True)
class ProximalCentre:
    """Players take their rivals as they are in `signals`, and are pulled toward that profile by `pull`.

    The rounds then solve a single convex program: problem (5) of Flam and Ruszczynski (2006).
    """

    signals: Signals
    pull: Array


@dataclass(frozen=True)
class Curvatures:
    """Each variable's curvature: in its own cost, through its rivals, and in the shared constraints."""

    own: Array
    rivals: Array
    shared: Array

    @classmethod
    def of(cls, linear: Linearization, size: Array) -> "Curvatures":
        own, coupling = linear.vector("stiffness"), linear.vector("coupling")
        bend = linear.shared_state.signal_prices_by_signals.magnitudes().times(linear.signals.spread[None])[0]
        shared = abs(linear.signals_by_x).T @ bend
        # A linear cost has no curvature to measure steps by, so its slope stands in.
        flat = own + coupling + shared < 1e-3 * linear.slope
        return cls(own / size, np.where(flat, linear.slope, coupling) / size, shared / size)


def typical_profile(traced: TracedGame, profile: Array) -> Array:
    """The profile with every entry of a long vector at least as large as that vector's usual entry in use.

    Steps that were fitted to an idle pipe or hour would be far too short once it comes into use.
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
    """Rounds whose step lengths are fitted to one point of the game. `caution` shortens players' steps."""

    def __init__(
        self, pool: PlayerPool, profile: Array, prices: Array, caution: float, anchor: ProximalCentre | None
    ) -> None:
        self._pool, self._traced, self._anchor = pool, pool.traced, anchor
        typical = typical_profile(pool.traced, profile)
        linear, self.size = Linearization(pool, typical, None, prices), pool.traced.size(typical)
        stiffness, slopes = Curvatures.of(linear, self.size), linear.excess_by_x
        self._pull = anchor.pull if anchor else np.zeros_like(profile)
        inertia = caution * (stiffness.shared + (0.0 if anchor else stiffness.rivals))
        total = stiffness.own + self._pull + inertia
        # Each price moves by the step that would clear its constraint, shared out among those it overlaps.
        gram = abs(slopes @ sparse.diags(1 / total) @ slopes.T)
        usual = np.maximum(linear.excess_size, np.abs(linear.shared_state.excess)) ** 2 / (
            total @ self.size**2
        )
        give = np.maximum(gram.diagonal(), 1e-2 * usual)
        self._steps: Array = 1 / (give * np.maximum(1.0, gram @ give**-0.5 * give**-0.5))
        priced = abs(linear.signals_by_x).T @ linear.priced_signals > 0
        self._inertia = inertia + caution * total * priced
        self._weights = np.sqrt(np.append(total + self._inertia, 1 / self._steps))
        # A step that inertia keeps short still counts by the force behind it.
        moves = np.minimum(self.size, linear.slope / self._inertia)
        self._yardstick = np.append(moves, self._steps * linear.excess_size)

    def play(self, profile: Array, prices: Array) -> AlgorithmState:
        pool, signals = self._pool, self._pool.publish(profile, relaxed=True)
        quoted = pool.evaluate_shared(signals.values, prices, self._steps).signal_prices
        view, stiffness = self._anchor.signals if self._anchor else signals, self._inertia + self._pull
        centre = profile + np.where(self._pull > 0, self._pull / stiffness, 0.0) * (view.profile - profile)
        moves = pool.ask_players(
            lambda shard: RespondToPrices(
                shard.situation(view), quoted[shard.template.writes], shard.of(centre), shard.of(stiffness)
            )
        )
        answers = self._traced.join([move.x for move in moves])
        cleared = pool.evaluate_shared(pool.total([move.terms for move in moves]), prices, self._steps).prices
        change = float((np.abs(np.append(answers - profile, cleared - prices)) / self._yardstick).max())
        termination = None
        if trouble(
            self._traced, moves, tolerated=(SolveStatus.FAILED, SolveStatus.INFEASIBLE)
        ) or not np.isfinite(change):
            termination = Termination(
                "not-converged", "the players' answers grow without bound or leave a formula's domain"
            )
        return AlgorithmState(
            profile=answers,
            prices=cleared,
            residual=np.inf if termination else change,
            termination=termination,
        )

    def extrapolate(
        self, anderson: Anderson, offer: tuple[Array, Array], answer: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        image, traced = np.append(*answer), self._traced
        proposal, is_leap = anderson.propose(np.append(*offer), image, self._weights), anderson.extrapolated
        reach = (np.abs(proposal - image)[: len(self.size)] / self.size).max()
        if is_leap and reach > _LONGEST_LEAP:
            proposal = image + (proposal - image) * _LONGEST_LEAP / reach
        profile, prices = np.split(proposal, [len(self.size)])
        if is_leap:
            # Stop short of a bound that the players did not reach: a formula may be undefined on it.
            profile = np.clip(
                profile, 0.9 * traced.lower + 0.1 * answer[0], 0.9 * traced.upper + 0.1 * answer[0]
            )
        return profile.clip(traced.lower, traced.upper), np.where(
            traced.shared.equal, prices, prices.clip(min=0)
        )
