"""The coordinator of two-stage games, and the plan of their method."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...agents.scenario_copies import ScenarioScales
from ...sim.model.arrays import Array
from ...sim.model.errors import InputError, RunError, within
from ...sim.model.game import TwoStageGame
from ...sim.model.result import Certificate, Concept, Equilibrium, Strategies, Table
from ...sim.model.result_axes import decision_names, decisions
from ...sim.numerics.ambiguity.proximal_distribution import ProximalDistribution
from ...sim.numerics.tolerances import OPTIMALITY
from ...sim.record.events import PlayerState
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.assemble import OnProgress
from ...sim.tracing.start import scattered_start
from ...sim.tracing.two_stage import TracedTwoStage, trace_two_stage
from ..common.certificate import unchecked
from ..common.coordinator import Job, RunRequest
from ..common.given_profile import CheckRequest, profile_of
from ..common.warm_start import WarmStart
from ..options import Auto, ProgressiveHedging, SearchMethod
from ..search.attempt import Attempt, MethodPlan, given_up
from ..search.coordinator import CHECKPOINT_TAGS, SearchCoordinator
from ..search.loop import SAMPLED_DECISIONS, SAMPLED_PLAYERS, AlgorithmState, Termination
from . import outcome
from .alternation import Alternation
from .certificate import check
from .distributions import DistributionLoop, HedgingResult, accepted_error
from .evidence import has_descent_ray, is_proven_infeasible
from .hedging import HedgingParameters, HedgingState
from .interior import PathPoint, TwoStageInteriorPath, suits_interior_path
from .multipliers import named_multipliers
from .pool import ScenarioPool, StochasticProblem
from .second_stage import second_stage
from .warm import WarmScenarios, start_table, stored_point

METHODS = (ProgressiveHedging,)
_HEDGING_ERROR = 100
"""Hedging stops on its own residual, and may leave this many times that error in the conditions."""
_NEARLY_DONE = 1e-7
"""Below this residual any iteration may be the last, so each one samples the players for the live view."""


def prepare(game: TwoStageGame, request: RunRequest, on_progress: OnProgress) -> Job:
    """Trace one scenario's KKT system, and try each ambiguity set once, so that a faulty one is refused."""
    traced = trace_two_stage(game, on_progress)
    request.refuse_behaviors(
        "scenario copies solve for all players at once, so this kind takes no behaviours."
    )
    return partial(TwoStageCoordinator, traced, request, _plan(traced, request.method))


def certify(game: TwoStageGame, request: CheckRequest) -> Certificate:
    """Solve the second stage after a given first stage, and check the whole."""
    traced = trace_two_stage(game)
    problem = ScenarioPool(request.context, traced, 1).problem()
    profile = profile_of(traced.players, request.strategies)
    recourse = second_stage(traced, problem, profile).points[:, : len(profile)]
    profiles = np.where(traced.is_first_stage, profile, recourse)
    with np.errstate(all="ignore"):
        return check(traced, problem, profiles, request.tolerance, request.seed).certificate


def _plan(traced: TracedTwoStage, method: Any) -> MethodPlan:
    """The methods to try. Raises `InputError` if no worst case can be computed in some ambiguity set."""
    scenarios = traced.game.scenarios
    for player in traced.game.players:
        for ambiguity in {id(each): each for each in player.ambiguity}.values():
            with within("players", player.name, "ambiguity"):
                try:
                    distribution = ProximalDistribution(ambiguity, scenarios, player.name)
                    distribution.worst_case(np.linspace(0, 1, len(scenarios)))
                except RunError as error:
                    raise InputError(f"{error}.") from error
    if isinstance(method, Auto):
        hedging = ProgressiveHedging(**method.common(branching=False))
        return MethodPlan([(hedging, False), (hedging, True)], "it is the method for two stages")
    return MethodPlan([(method, False)])


class TwoStageCoordinator(SearchCoordinator):
    """Runs progressive hedging. A profile has a row for each scenario, or one row for all of them."""

    kind = TwoStageGame.kind
    checkpoint_tags = CHECKPOINT_TAGS | {"Anchors": HedgingParameters, "Scales": ScenarioScales}

    def __init__(
        self, traced: TracedTwoStage, request: RunRequest, plan: MethodPlan, context: ActorContext
    ) -> None:
        self._traced, self._seed = traced, request.seed
        self._pool = ScenarioPool(context, traced, request.actors)
        self._last: tuple[Array, Array] | None = None
        """The distributions and the costs of the last iteration, for the live view."""
        super().__init__(context, request, plan, traced.players, traced.players.start[None])

    def random_start(self, random: np.random.Generator) -> Array:
        return scattered_start(self._traced.whole, random)[None, self._traced.whole.offsets[1] :]

    def distance(self, profile: Array, other: Array) -> float:
        players = self._traced.players
        first, second = (
            np.where(self._traced.is_first_stage, each[0, : len(players.start)], 0.0)
            for each in (profile, other)
        )
        return players.distance(first, second)

    def attempt(self, method: SearchMethod, start: Array, label: str, restarted: bool) -> Attempt:
        assert isinstance(method, ProgressiveHedging)
        problem = replace(self._pool.problem(), report=self._report)
        self.progress.phase(label, method.tolerance, method.max_iterations)
        with np.errstate(all="ignore"):
            return self._checked(method, problem, self._solve(method, problem, start))

    def warm_attempt(self, method: SearchMethod, start: WarmStart, label: str) -> Attempt:
        assert isinstance(method, ProgressiveHedging)
        problem = replace(self._pool.problem(), report=self._report)
        self.progress.phase(label, method.tolerance, method.max_iterations)
        with np.errstate(all="ignore"):
            warm = stored_point(self._traced, problem, start)
            points = warm.point.points if isinstance(warm, WarmScenarios) else problem.full_points(warm)
            if not np.isfinite(problem.conditions(points)[1]).all():
                return given_up(method, self.start, "a payoff has no value there")
            if isinstance(warm, WarmScenarios):
                solution = self._solve_warm(method, problem, warm)
            else:
                solution = self._solve(method, problem, warm)
            if solution.termination.status != "converged":
                return given_up(method, self.start, solution.termination.reason or "it diverges")
            return self._checked(method, problem, solution)

    def start_table(self, attempt: Attempt) -> Table | None:
        if attempt.distributions is None:
            return None
        return start_table(self._traced, attempt.profile, attempt.distributions)

    def _solve(
        self, method: ProgressiveHedging, problem: StochasticProblem, start: Array | PathPoint
    ) -> HedgingResult:
        if method.accelerate:
            return DistributionLoop(problem, method.tolerance, method.max_iterations).run(
                start, self.progress.journal
            )
        return Alternation(problem, method).run(start, self.progress.journal)

    def _solve_warm(
        self, method: ProgressiveHedging, problem: StochasticProblem, warm: WarmScenarios
    ) -> HedgingResult:
        """Take the start if it is a solution. Otherwise try active-set steps, then the usual method."""
        accepted, reached = accepted_error(method.tolerance), warm.point
        if uses_hedging := not (method.accelerate and suits_interior_path(problem, is_check=False)):
            accepted = max(accepted, min(_HEDGING_ERROR * method.tolerance, OPTIMALITY))
        if not max(reached.error, reached.shift) <= accepted:
            if uses_hedging:
                return self._solve(method, problem, reached)
            # The unknowns of a worst case are not stored, and the path cannot begin close to half a point.
            is_whole = all(belief.ambiguity is None for belief in problem.beliefs)
            reached = warm.solution(method.tolerance) or TwoStageInteriorPath(problem, None).follow(
                reached.points, method.tolerance, method.max_iterations, is_whole
            )
        error = max(reached.error, reached.shift)
        stall = Termination("not-converged", f"it stalled at a residual of {error:.1e}")
        termination = Termination("converged") if error <= accepted else stall
        return HedgingResult(reached.points, termination, error, None, reached.distributions)

    def _checked(self, method: SearchMethod, problem: StochasticProblem, solution: HedgingResult) -> Attempt:
        termination = self._termination(problem, solution)
        attempt = Attempt(method, solution.points, None, termination, distributions=solution.distributions)
        if not method.certify:
            return attempt
        if solution.termination.status in ("infeasible", "unbounded"):
            return replace(attempt, check=unchecked("There is no finite profile to check."))
        self.progress.phase("certificate")
        profiles = solution.points[:, : problem.system.strategies]
        verdict = check(self._traced, problem, profiles, method.gap_tolerance, self._seed, solution)
        return replace(attempt, check=verdict)

    def interpret(self, attempt: Attempt) -> tuple[Concept | None, list[str]]:
        return "two-stage" if attempt.succeeded else None, []

    def strategies(self, profile: Array) -> Strategies:
        return outcome.first_stage(self._traced, profile[0])

    def describe(self, attempt: Attempt) -> tuple[Equilibrium, dict[str, Table]]:
        problem = self._pool.problem(with_ambiguity=attempt.termination.status != "failed")
        certificate: Certificate = attempt.check.certificate
        with np.errstate(all="ignore"):
            points = problem.full_points(attempt.profile)
            found, tables = outcome.describe(self._traced, problem, points, certificate, attempt.succeeded)
            if not attempt.succeeded or attempt.distributions is None:
                return found, tables
            multipliers, by_scenario = named_multipliers(self._traced, problem, points, attempt.distributions)
            return replace(found, multipliers=multipliers or None), tables | by_scenario

    def _termination(self, problem: StochasticProblem, solution: HedgingResult) -> Termination:
        """The method's termination with a reason. It stays `infeasible` or `unbounded` only with evidence."""
        players = self._traced.players
        if solution.termination.status == "infeasible":
            where = outcome.worst_violation(self._traced, problem, solution.points).where
            if is_proven_infeasible(problem, solution.points):
                reason = f"No first stage leaves every scenario feasible; the nearest breaks {where}"
                return Termination("infeasible", reason)
            reason = f"its multipliers grow without bound, and it still breaks {where}"
            return Termination("not-converged", reason)
        if solution.termination.status == "unbounded":
            far = solution.points[:, : len(players.unit)]
            player = int(players.owner[np.argmax(np.abs(far).max(axis=0) / players.unit)])
            origin = np.where(players.owner == player, players.start, far)
            if has_descent_ray(self._traced, problem, origin, far, player):
                return Termination("unbounded", f"{players.names[player]} can improve without limit")
            return Termination("not-converged", "the strategies grow without bound")
        if solution.unsolved is not None and solution.termination.status != "converged":
            name = self._traced.game.scenarios.names[solution.unsolved]
            return Termination(
                "not-converged",
                f"the game of scenario {name} could not be solved, as when a formula has no value there "
                "or is not convex",
            )
        return solution.termination

    def _report(self, step: HedgingState | PathPoint) -> None:
        """Report a round of hedging or an interior-point step as one iteration."""
        count = len(self._traced.game.scenarios)
        profile = step.points[:count].copy()
        if isinstance(step, PathPoint):
            costs, residual = step.costs, max(step.error, step.shift)
            measures = {"interior path": step.error, "worst cases": step.shift}
        else:
            profile[:, self._traced.joint.first] = step.consensus
            costs, residual = step.plans.costs[:count], max(step.inner_residual, step.outer_residual)
            solved = int(step.plans.solved[:count].sum())
            measures = {
                "hedging": step.inner_residual,
                "worst cases": step.outer_residual,
                "scenarios done": solved,
            }
        self._last = step.distributions, costs
        state = AlgorithmState(profile=profile, residual=residual, measures=measures)
        self.progress.iterated(state, last=residual < _NEARLY_DONE)

    def sample_players(self, profile: Array) -> tuple[PlayerState, ...]:
        assert self._last is not None
        traced, (distributions, costs) = self._traced, self._last
        nominal, places = traced.game.scenarios.probabilities, list(self._pool.places.values())
        place = places[0] if len(places) == 1 else f"{len(places)} actors"
        seconds, states = max(self._pool.seconds), []
        for number, member in zip(range(SAMPLED_PLAYERS), traced.members(), strict=False):
            first_stage = profile[0, member.entries][traced.is_first_stage[member.entries]]
            name, strategy = traced.players.names[number], tuple(first_stage[:SAMPLED_DECISIONS].tolist())
            sign = -1 if traced.game.players[member.group].maximizes else 1
            weight = traced.players.tables[member.group].weight[member.row]
            payoff = float(sign * distributions[number] @ costs[:, number] / weight)
            total_variation = float(np.abs(distributions[number] - nominal).sum() / 2)
            names = decision_names(decisions(traced.game.players[member.group], name), SAMPLED_DECISIONS)
            states.append(PlayerState(name, strategy, payoff, seconds, place, total_variation, names))
        return tuple(states)
