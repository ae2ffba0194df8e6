"""The outer loop of progressive hedging: proximal steps of each distribution toward its worst case.

A jump to the worst case, as in Hori's Algorithm 3, oscillates where that is a vertex of the ambiguity set.
Here each distribution is solved for together with the consensus, under a proximal term about its last value.
Each outer iteration moves the proximal centres, and lengthens the steps while the inner loop converges fast.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...sim.model.arrays import Array
from ..search.journal import Journal
from ..search.loop import STALL_TOLERANCE, Termination
from .extensive_form import first_stage_weights
from .hedging import HedgingParameters, HedgingState, NewtonHedging, recentre
from .interior import PathPoint, TwoStageInteriorPath, suits_interior_path
from .pool import StochasticProblem

_MAX_STRENGTH = 1e5
"""The largest `strength` of the hedging parameters."""
_MIN_STRENGTH = 0.05
"""A round that fails at a `strength` below this ends the run. Otherwise it is retried with less."""
_PATIENCE = 25
"""The number of outer iterations without progress that count as a stall."""
_RUNAWAY = 1e9
"""An unknown that has grown to this many times its initial size counts as diverging."""
_NEAR_THE_END = 1e-3
"""If the interior-point method stalls at this residual or below, hedging continues from its point."""
_SLIGHT_PROBABILITY = 1e-2
"""A scenario with less than this part of the uniform probability has hardly any say in the consensus."""


@dataclass(frozen=True)
class HedgingResult:
    """The last or best point of a two-stage method, and why the method stopped."""

    points: Array
    """As (scenarios, unknowns), with the consensus as the first stage."""
    termination: Termination
    residual: float
    unsolved: int | None = None
    """The index of a scenario whose copy could not solve its game."""
    distributions: Array | None = None
    """The players' distributions that belong to `points`, as (players, scenarios)."""


def accepted_error(tolerance: float) -> float:
    """The error in the extensive form's conditions at which a point counts as a solution."""
    return max(tolerance, STALL_TOLERANCE / 100)


def initial_parameters(problem: StochasticProblem, profiles: Array | PathPoint) -> HedgingParameters:
    """Hedging parameters centred at `profiles`, with zero prices and the nominal distribution.

    A `PathPoint` brings its own prices and distributions.
    """
    if isinstance(profiles, PathPoint):
        return _parameters_at(problem, profiles, problem.scales(profiles.points).size)
    points, distributions = problem.full_points(profiles), np.tile(problem.nominal, (len(problem.beliefs), 1))
    prices = np.zeros((len(points), len(problem.system.first)))
    return HedgingParameters(points, points, prices, distributions, problem.scales(points))


class DistributionLoop:
    """The default two-stage method: a proximal point iteration around `NewtonHedging`.

    Where it suits the problem, the interior-point method is tried first. `max_rounds` limits its steps, and
    separately the rounds of hedging. `pinned`, if given, fixes the first stage.
    """

    def __init__(
        self, problem: StochasticProblem, tolerance: float, max_rounds: int, pinned: Array | None = None
    ) -> None:
        self._problem, self._pinned = problem, pinned
        self._tolerance, self._max_rounds = tolerance, max_rounds

    def run(
        self, profiles: Array | PathPoint, journal: Journal | None = None, is_convex_check: bool = False
    ) -> HedgingResult:
        """Solve from `profiles`, which has a row for each scenario, or one for all. Hedging continues from a
        `PathPoint`, without the interior-point method.

        A `journal` receives checkpoints, and may supply one to resume from. `is_convex_check` marks a solve
        that checks a profile of a convex game, for which the interior-point method is preferred.
        """
        problem, tolerance, max_rounds = self._problem, self._tolerance, self._max_rounds
        saved, reached, converged = journal and journal.begin_loop(), None, Termination("converged")
        if (
            not saved
            and not isinstance(profiles, PathPoint)
            and suits_interior_path(problem, is_convex_check)
        ):
            reached = TwoStageInteriorPath(problem, self._pinned).follow(profiles, tolerance, max_rounds)
            if (error := max(reached.error, reached.shift)) <= accepted_error(tolerance):
                return HedgingResult(reached.points, converged, error, None, reached.distributions)
        parameters = initial_parameters(problem, profiles)
        initial_size = parameters.scales.size
        if reached and max(reached.error, reached.shift) <= _NEAR_THE_END:
            parameters = _parameters_at(problem, reached, initial_size)
        parameters, radius, rounds = saved or (parameters, 1.0, 0)
        failure = Termination("not-converged", "a scenario's own game could not be solved")
        best = HedgingResult(parameters.centre, failure, np.inf)
        record, waited, history = np.inf, 0, []
        while rounds < max_rounds and waited < (3 if best.residual <= STALL_TOLERANCE / 100 else _PATIENCE):
            hedging = NewtonHedging(problem, parameters, self._pinned, radius)
            last = hedging.solve(tolerance)
            rounds, waited, residual = (
                rounds + hedging.rounds,
                waited + 1,
                max(last.inner_residual, last.outer_residual),
            )
            if not np.isfinite(residual):
                if parameters.strength < _MIN_STRENGTH:
                    unsolved = int(np.argmin(last.plans.solved)) % len(problem.data)
                    best = best if best.residual <= STALL_TOLERANCE else replace(best, unsolved=unsolved)
                    break
                parameters = replace(parameters, strength=parameters.strength / 5)
                continue
            parameters = recentre(parameters, last, problem.system.first)
            if residual < best.residual or best.residual > STALL_TOLERANCE:
                stall = Termination("not-converged", f"it stalled at a residual of {residual:.1e}")
                best = HedgingResult(self._consensus_points(last), stall, residual, None, last.distributions)
            if residual <= tolerance:
                break
            if residual < 0.8 * record:
                record, waited = residual, 0
            if termination := self._divergence(last, initial_size):
                return HedgingResult(self._consensus_points(last), termination, residual)
            history = [*history[-2:], last]
            # The radius follows from the strength of the iteration that has just ended.
            radius = max(hedging.radius, 10 / parameters.strength)
            parameters = self._adapt(parameters, last, hedging.rounds, initial_size)
            if self._needs_feasibility_copies(parameters, history):
                parameters = _with_feasibility_copies(parameters, problem.system.strategies)
                record, waited = np.inf, 0
            if journal:
                journal.record_state(lambda kept=(parameters, radius, rounds): kept)
        if best.residual <= max(tolerance, STALL_TOLERANCE if rounds < max_rounds else 0.0):
            return replace(best, termination=converged)
        if rounds >= max_rounds:
            reason = f"the residual is still {best.residual:.1e} after {rounds} rounds"
            return replace(best, termination=Termination("not-converged", reason))
        return best

    def _consensus_points(self, last: HedgingState) -> Array:
        """The scenarios' solutions, with the consensus, clipped to their range, as the first stage."""
        points, first = last.points[: len(self._problem.data)].copy(), self._problem.system.first
        low, high = points[:, first].min(axis=0), points[:, first].max(axis=0)
        points[:, first] = np.clip(last.consensus, low, high)
        return points

    def _adapt(
        self, parameters: HedgingParameters, last: HedgingState, rounds: int, initial_size: Array
    ) -> HedgingParameters:
        """Refit the scales. Raise the strength after a quick inner solve, and lower it after a poor one."""
        is_solved = last.inner_residual <= 0.5 * max(last.outer_residual, self._tolerance)
        factor = 1 / 3 if not is_solved else 5.0 if rounds <= 4 else 2.0 if rounds <= 10 else 1.0
        scales = self._problem.scales(last.points, initial_size / 10)
        return replace(parameters, scales=scales, strength=min(parameters.strength * factor, _MAX_STRENGTH))

    def _divergence(self, last: HedgingState, initial_size: Array) -> Termination | None:
        """Diverging strategies suggest an unbounded payoff, and diverging multipliers infeasibility."""
        growth = np.abs(last.points).max(axis=0) / initial_size
        if growth[: self._problem.system.strategies].max() > _RUNAWAY:
            return Termination("unbounded")
        return Termination("infeasible") if growth.max() > _RUNAWAY else None

    def _needs_feasibility_copies(self, parameters: HedgingParameters, history: list[HedgingState]) -> bool:
        """Whether progress is held up by scenarios to which some player gives almost no probability.

        Such a scenario's constraints still restrict the first stage, but its prices have no weight.
        """
        count = len(self._problem.data)
        has_them = len(parameters.centre) > count
        if len(history) < 3 or has_them or parameters.strength < 10 or self._pinned is not None:
            return False
        slight = (parameters.distributions * count < _SLIGHT_PROBABILITY).any(axis=0)
        then, now = (each.proximal_error[slight].max(initial=0.0) for each in (history[0], history[-1]))
        return now > max(then / 5, history[-1].outer_residual / 2, STALL_TOLERANCE)


def _parameters_at(problem: StochasticProblem, reached: PathPoint, initial_size: Array) -> HedgingParameters:
    """Hedging parameters that continue from a point of the interior-point method.

    The prices make each scenario's first-stage conditions equal to their mean over all scenarios.
    """
    points, first = reached.points, problem.system.first
    conditions, scales = problem.conditions(points)[0], problem.scales(points, initial_size / 10)
    weights = first_stage_weights(problem, reached.distributions)
    prices = (weights * conditions[:, first]).sum(axis=0) - conditions[:, first]
    conditions[:, first] += prices
    guess = points - conditions * scales.size / scales.condition / 2
    return HedgingParameters(points, guess, prices, reached.distributions, scales)


def _with_feasibility_copies(parameters: HedgingParameters, strategies: int) -> HedgingParameters:
    """Add a copy of each scenario without costs, which enforces its constraints whatever its probability."""
    centre, prices = parameters.centre, np.vstack([parameters.prices, 0 * parameters.prices])
    added = centre * (np.arange(centre.shape[1]) < strategies)  # the multipliers start at zero
    guess = np.vstack([parameters.guess, added])
    return replace(parameters, centre=np.vstack([centre, added]), guess=guess, prices=prices)
