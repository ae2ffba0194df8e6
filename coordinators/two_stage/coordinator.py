"""A two-stage game with its scenario copies started."""

from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import InputError, RunError, within
from ...sim.model.result import Certificate, Concept, Equilibrium, Strategies, Table
from ...sim.numerics.ambiguity.proximal_distribution import ProximalDistribution
from ...sim.record.events import PlayerState
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.start import scattered_start
from ...sim.tracing.two_stage import TracedTwoStage
from ..options import Auto, ProgressiveHedging, SearchMethod
from ..search.attempt import Attempt, Check, MethodPlan, unchecked
from ..search.loop import SAMPLED_PLAYERS, AlgorithmState, Progress, Termination
from . import outcome
from .alternation import Alternation
from .certificate import check
from .distributions import DistributionLoop, HedgingResult
from .evidence import has_ray, is_proven_infeasible
from .hedging import HedgingState
from .interior import PathPoint
from .pool import ScenarioPool, StochasticProblem
from .unilateral import UnilateralProblem


def plan_for(traced: TracedTwoStage, method: SearchMethod, has_behaviors: bool) -> MethodPlan:
    if has_behaviors:
        raise InputError(
            "scenario copies solve for all players at once, so this kind takes no behaviours.", ("behaviors",)
        )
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


class TwoStageCoordinator:
    """A profile has a row for each scenario, or one for all, and may go on with the multipliers."""

    def __init__(self, traced: TracedTwoStage, actors: int | None, seed: int, context: ActorContext) -> None:
        self._traced, self._seed, self.start = traced, seed, traced.players.start[None]
        self._copies, self._last = ScenarioPool(context, traced, actors), None
        self.progress = Progress(context, self.start, self._sample, traced.players.lifted_sums)

    def scattered(self, random: np.random.Generator) -> Array:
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
        problem = replace(self.problem(), report=self._report)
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

    def second_stage(self, profile: Array, tolerance: float) -> tuple[StochasticProblem, HedgingResult]:
        """Each scenario's equilibrium after this first stage."""
        problem, players = self.problem(), self._traced.players
        start = np.where(
            self._traced.is_first_stage, np.clip(profile, players.lower, players.upper), players.start
        )
        pinned = problem.padded(start)[0, problem.system.first]
        with np.errstate(all="ignore"):
            is_convex = bool(
                UnilateralProblem(self._traced, problem.padded(start)[:, : len(start)]).is_convex().all()
            )
            return problem, DistributionLoop(problem, tolerance, 100, pinned).run(
                start, is_convex_check=is_convex
            )

    def check_given(self, profile: Array, tolerance: float) -> Check:
        problem, hedged = self.second_stage(profile, 1e-10)
        profiles = np.where(self._traced.is_first_stage, profile, hedged.points[:, : len(profile)])
        with np.errstate(all="ignore"):
            return check(self._traced, problem, profiles, tolerance, self._seed)

    def diagnose(self, profile: Array, random: np.random.Generator) -> Termination | None:
        return None

    def interpret(self, attempt: Attempt) -> tuple[Concept | None, list[str]]:
        return "two-stage" if attempt.succeeded else None, []

    def strategies(self, profile: Array) -> Strategies:
        return outcome.first_stage(self._traced, profile[0])

    def describe(self, attempt: Attempt) -> tuple[Equilibrium, dict[str, Table]]:
        problem = self.problem(guarded=attempt.termination.status != "failed")
        certificate: Certificate = attempt.check.certificate
        with np.errstate(all="ignore"):
            return outcome.describe(
                self._traced, problem, problem.padded(attempt.profile), certificate, attempt.succeeded
            )

    def problem(self, guarded: bool = True) -> StochasticProblem:
        game = self._traced.game
        beliefs = [
            ProximalDistribution(
                player.ambiguity[row] if player.ambiguity and guarded else None, game.scenarios, member
            )
            for player in game.players
            for row, member in enumerate(player.members)
        ]
        return StochasticProblem(
            self._copies,
            self._traced.joint,
            True,
            game.scenarios.values,
            game.scenarios.probabilities,
            beliefs,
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

    def _sample(self, profile: Array) -> tuple[PlayerState, ...]:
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
                    self._copies.seconds,
                    place,
                    float(moved),
                )
            )
        return tuple(states)
