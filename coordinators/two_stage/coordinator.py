"""A two-stage game with its scenario copies started."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...agents.scenario_copies import ScenarioScales
from ...sim.model.arrays import Array
from ...sim.model.errors import InputError, RunError, within
from ...sim.model.game import TwoStageGame
from ...sim.model.result import Certificate, Concept, Equilibrium, Strategies, Table
from ...sim.numerics.ambiguity.proximal_distribution import ProximalDistribution
from ...sim.record.events import PlayerState
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.assemble import OnProgress
from ...sim.tracing.start import scattered_start
from ...sim.tracing.two_stage import TracedTwoStage, trace_two_stage
from ..common.certificate import unchecked
from ..common.coordinator import Job, RunRequest
from ..common.given_profile import CheckRequest, profile_of
from ..options import Auto, ProgressiveHedging, SearchMethod
from ..search.attempt import Attempt, MethodPlan
from ..search.coordinator import CHECKPOINT_TAGS, SearchCoordinator
from ..search.loop import SAMPLED_PLAYERS, AlgorithmState, Termination
from . import outcome
from .alternation import Alternation
from .certificate import check
from .distributions import DistributionLoop, HedgingResult
from .evidence import has_ray, is_proven_infeasible
from .hedging import HedgingParameters, HedgingState
from .interior import PathPoint
from .pool import ScenarioPool, StochasticProblem
from .second_stage import second_stage

METHODS = (ProgressiveHedging,)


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
    problem, profile = (
        ScenarioPool(request.context, traced, 1).problem(),
        profile_of(traced.players, request.strategies),
    )
    recourse = second_stage(traced, problem, profile).points[:, : len(profile)]
    profiles = np.where(traced.is_first_stage, profile, recourse)
    with np.errstate(all="ignore"):
        return check(traced, problem, profiles, request.tolerance, request.seed).certificate


def _plan(traced: TracedTwoStage, method: Any) -> MethodPlan:
    scenarios = traced.game.scenarios
    for player in traced.game.players:
        for ambiguity in {id(each): each for each in player.ambiguity}.values():
            with within("players", player.name, "ambiguity"):
                try:
                    ProximalDistribution(ambiguity, scenarios, player.name).worst_case(
                        np.linspace(0, 1, len(scenarios))
                    )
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
        self._copies, self._last = ScenarioPool(context, traced, request.actors), None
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
        problem = replace(self._copies.problem(), report=self._report)
        self.progress.phase(label, method.tolerance, method.max_iterations)
        with np.errstate(all="ignore"):
            if method.accelerate:
                hedged = DistributionLoop(problem, method.tolerance, method.max_iterations).run(
                    start, self.progress.journal
                )
            else:
                hedged = Alternation(problem, method).run(start, self.progress.journal)
            attempt = Attempt(method, hedged.points, None, self._explained(problem, hedged))
            if not method.certify or hedged.termination.status in ("infeasible", "unbounded"):
                return replace(
                    attempt,
                    check=attempt.check
                    if not method.certify
                    else unchecked("There is no finite profile to check."),
                )
            self.progress.phase("certificate")
            profiles = hedged.points[:, : problem.system.strategies]
            return replace(
                attempt,
                check=check(self._traced, problem, profiles, method.gap_tolerance, self._seed, hedged),
            )

    def interpret(self, attempt: Attempt) -> tuple[Concept | None, list[str]]:
        return "two-stage" if attempt.succeeded else None, []

    def strategies(self, profile: Array) -> Strategies:
        return outcome.first_stage(self._traced, profile[0])

    def describe(self, attempt: Attempt) -> tuple[Equilibrium, dict[str, Table]]:
        problem = self._copies.problem(with_ambiguity=attempt.termination.status != "failed")
        certificate: Certificate = attempt.check.certificate
        with np.errstate(all="ignore"):
            return outcome.describe(
                self._traced, problem, problem.padded(attempt.profile), certificate, attempt.succeeded
            )

    def _explained(self, problem: StochasticProblem, hedged: HedgingResult) -> Termination:
        players = self._traced.players
        if hedged.termination.status == "infeasible":
            where = outcome.worst_violation(self._traced, problem, hedged.points).where
            if is_proven_infeasible(problem, hedged.points):
                return Termination(
                    "infeasible", f"No first stage leaves every scenario feasible; the nearest breaks {where}"
                )
            return Termination(
                "not-converged", f"its multipliers grow without bound, and it still breaks {where}"
            )
        if hedged.termination.status == "unbounded":
            far = hedged.points[:, : len(players.unit)]
            player = int(players.owner[np.argmax(np.abs(far).max(axis=0) / players.unit)])
            if has_ray(
                self._traced, problem, np.where(players.owner == player, players.start, far), far, player
            ):
                return Termination("unbounded", f"{players.names[player]} can improve without limit")
            return Termination("not-converged", "the strategies grow without bound")
        if hedged.unsolved is not None and hedged.termination.status != "converged":
            name = self._traced.game.scenarios.names[hedged.unsolved]
            return Termination(
                "not-converged",
                f"the game of scenario {name} could not be solved, as when a formula has no value there "
                "or is not convex",
            )
        return hedged.termination

    def _report(self, step: HedgingState | PathPoint) -> None:
        count = len(self._traced.game.scenarios)
        profile = step.points[:count].copy()
        if isinstance(step, PathPoint):
            self._last, residual = (step.distributions, step.costs), max(step.error, step.shift)
            measures = {"interior path": step.error, "worst cases": step.shift}
        else:
            profile[:, self._traced.joint.first] = step.consensus
            self._last, residual = (step.distributions, step.plans.costs[:count]), max(step.inner, step.outer)
            measures = {
                "hedging": step.inner,
                "worst cases": step.outer,
                "scenarios done": int(step.plans.solved[:count].sum()),
            }
        self.progress.iterated(
            AlgorithmState(profile=profile, residual=residual, measures=measures), last=residual < 1e-7
        )

    def sample_players(self, profile: Array) -> tuple[PlayerState, ...]:
        assert self._last is not None
        traced, (distributions, costs) = self._traced, self._last
        nominal, places = traced.game.scenarios.probabilities, list(self._copies.places.values())
        states = []
        for number, member in zip(range(SAMPLED_PLAYERS), traced.members(), strict=False):
            own, distribution = (
                profile[0, member.entries][traced.is_first_stage[member.entries]],
                distributions[number],
            )
            sign = -1 if traced.game.players[member.group].maximizes else 1
            payoff = (
                sign
                * distribution
                @ costs[:, number]
                / traced.players.tables[member.group].weight[member.row]
            )
            place, moved = (
                places[0] if len(places) == 1 else f"{len(places)} actors",
                np.abs(distribution - nominal).sum() / 2,
            )
            states.append(
                PlayerState(
                    traced.players.names[number],
                    tuple(own[:8].tolist()),
                    float(payoff),
                    max(self._copies.seconds),
                    place,
                    float(moved),
                )
            )
        return tuple(states)
