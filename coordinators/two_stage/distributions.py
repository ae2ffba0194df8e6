"""The outer coordinator: proximal steps of every player's distribution toward its worst case.

A jump to the worst case, as in Hori's Algorithm 3, oscillates where that is a vertex. Here a distribution
answers the costs of the consensus that it brings about, and is held near the last one. Each outer iteration
moves those anchors, and loosens their hold as long as the inner rounds cope.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...sim.model.arrays import Array
from ..search.journal import Journal
from ..search.loop import NEARLY, Termination
from .hedging import HedgingParameters, HedgingState, NewtonHedging, advanced
from .interior import PathPoint, TwoStageInteriorPath, suits_interior_path
from .pool import StochasticProblem

_STRONGEST, _PATIENCE = 1e5, 25
_RUNAWAY = 1e9
_NEAR_THE_END = 1e-3
"""From this residual on, hedging goes on from where an interior path has stalled."""


@dataclass(frozen=True)
class HedgingResult:
    """Where a run ended. `points` has a row for each scenario, with the consensus as its first stage."""

    points: Array
    termination: Termination
    residual: float
    unsolved: int | None = None
    """A scenario whose copy could not solve its game."""
    distributions: Array | None = None
    """Those under which the players have planned."""


def begin(problem: StochasticProblem, profiles: Array) -> HedgingParameters:
    system, points = problem.system, problem.padded(profiles)
    distributions = np.tile(problem.nominal, (len(problem.beliefs), 1))
    return HedgingParameters(
        points, points, np.zeros((len(points), len(system.first))), distributions, problem.scales(points)
    )


class DistributionLoop:
    def __init__(
        self, problem: StochasticProblem, tolerance: float, max_rounds: int, pinned: Array | None = None
    ) -> None:
        self._problem, self._tolerance, self._max_rounds, self._pinned = (
            problem,
            tolerance,
            max_rounds,
            pinned,
        )

    def run(
        self, profiles: Array, journal: Journal | None = None, is_convex_check: bool = False
    ) -> HedgingResult:
        problem, first = self._problem, self._problem.system.first
        saved, reached = journal and journal.begin_loop(), None
        if not saved and suits_interior_path(problem, is_convex_check):
            reached = TwoStageInteriorPath(problem, self._pinned).follow(
                profiles, self._tolerance, self._max_rounds
            )
            if (residual := max(reached.error, reached.shift)) <= max(self._tolerance, NEARLY / 100):
                return HedgingResult(
                    reached.points, Termination("converged"), residual, None, reached.distributions
                )
        anchors = begin(problem, profiles)
        natural = anchors.scales.size
        if reached and max(reached.error, reached.shift) <= _NEAR_THE_END:
            anchors = _anchored_at(problem, reached, natural)
        anchors, reach, rounds = saved or (anchors, 1.0, 0)
        best = HedgingResult(
            anchors.centre, Termination("not-converged", "a scenario's own game could not be solved"), np.inf
        )
        record, waited, history = np.inf, 0, []
        while rounds < self._max_rounds and waited < (3 if best.residual <= NEARLY / 100 else _PATIENCE):
            hedging = NewtonHedging(problem, anchors, self._pinned, reach)
            last = hedging.settle(self._tolerance)
            rounds, waited, residual = rounds + hedging.rounds, waited + 1, max(last.inner, last.outer)
            if not np.isfinite(residual):
                if anchors.strength < 0.05:
                    stuck = int(np.argmin(last.plans.solved)) % len(problem.data)
                    best = best if best.residual <= NEARLY else replace(best, unsolved=stuck)
                    break
                anchors = replace(anchors, strength=anchors.strength / 5)
                continue
            anchors = advanced(anchors, last, first)
            if residual < best.residual or best.residual > NEARLY:
                best = HedgingResult(
                    self._agreed(last),
                    Termination("not-converged", f"it stalled at a residual of {residual:.1e}"),
                    residual,
                    distributions=last.distributions,
                )
            if residual <= self._tolerance:
                break
            if residual < 0.8 * record:
                record, waited = residual, 0
            if termination := self._divergence(last, natural):
                return HedgingResult(self._agreed(last), termination, residual)
            history.append(last)
            anchors, reach = (
                self._refitted(anchors, last, hedging.rounds, natural),
                max(hedging.reach, 10 / anchors.strength),
            )
            history = history[-3:]
            if self._needs_guards(anchors, history):
                anchors, waited, record = _with_guards(anchors, problem.system.strategies), 0, np.inf
            if journal:
                journal.stands_at(lambda kept=(anchors, reach, rounds): kept)
        if best.residual <= max(self._tolerance, NEARLY if rounds < self._max_rounds else 0.0):
            return replace(best, termination=Termination("converged"))
        if rounds >= self._max_rounds:
            return replace(
                best,
                termination=Termination(
                    "not-converged", f"the residual is still {best.residual:.1e} after {rounds} rounds"
                ),
            )
        return best

    def _agreed(self, last: HedgingState) -> Array:
        points, first = last.points[: len(self._problem.data)].copy(), self._problem.system.first
        low, high = points[:, first].min(axis=0), points[:, first].max(axis=0)
        points[:, first] = np.clip(last.consensus, low, high)
        return points

    def _refitted(
        self, anchors: HedgingParameters, last: HedgingState, rounds: int, natural: Array
    ) -> HedgingParameters:
        settled = last.inner <= 0.5 * max(last.outer, self._tolerance)
        factor = 1 / 3 if not settled else 5.0 if rounds <= 4 else 2.0 if rounds <= 10 else 1.0
        scales = self._problem.scales(last.points, natural / 10)
        return replace(anchors, scales=scales, strength=min(anchors.strength * factor, _STRONGEST))

    def _divergence(self, last: HedgingState, natural: Array) -> Termination | None:
        """Strategies run away when a payoff has no limit, and multipliers when constraints cannot be met."""
        system, far = self._problem.system, np.abs(last.points).max(axis=0) / natural
        if far[: system.strategies].max() > _RUNAWAY:
            return Termination("unbounded")
        return Termination("infeasible") if far.max() > _RUNAWAY else None

    def _needs_guards(self, anchors: HedgingParameters, history: list[HedgingState]) -> bool:
        """A scenario's constraints bind even where it has no weight, but its copy cannot say so."""
        count = len(self._problem.data)
        if (
            len(history) < 3
            or len(anchors.centre) > count
            or anchors.strength < 10
            or self._pinned is not None
        ):
            return False
        slight = (anchors.distributions * count < 1e-2).any(axis=0)
        then, now = (each.drift[slight].max(initial=0.0) for each in (history[0], history[-1]))
        return now > max(then / 5, history[-1].outer / 2, NEARLY)


def _anchored_at(problem: StochasticProblem, reached: PathPoint, natural: Array) -> HedgingParameters:
    """Anchors at which every copy plans that point: its price evens out its first-stage condition."""
    points, first = reached.points, problem.system.first
    force, scales = problem.conditions(points)[0], problem.scales(points, natural / 10)
    weights = np.vstack([reached.distributions, problem.nominal])[problem.system.owner[first]].T
    prices = (weights * force[:, first]).sum(axis=0) - force[:, first]
    force[:, first] += prices
    return HedgingParameters(
        points, points - force * scales.size / scales.force / 2, prices, reached.distributions, scales
    )


def _with_guards(anchors: HedgingParameters, strategies: int) -> HedgingParameters:
    """Add a copy of each scenario that has no costs, and so speaks for the constraints alone."""
    guards = anchors.centre * (np.arange(anchors.centre.shape[1]) < strategies)
    centre, prices = np.vstack([anchors.centre, guards]), np.vstack([anchors.prices, 0 * anchors.prices])
    return replace(anchors, centre=centre, guess=np.vstack([anchors.guess, guards]), prices=prices)
