"""The coordinator of leader-follower games, and the plan of their methods."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...agents.leader.messages import FindOtherResponse, SearchBudget
from ...sim.model.arrays import Array
from ...sim.model.errors import InputError
from ...sim.model.game import LeaderFollowerGame
from ...sim.model.result import Certificate, Concept, Table
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.assemble import OnProgress
from ...sim.tracing.leader_follower import (
    TracedLeaderFollower,
    refuse_prices,
    trace_leader_follower,
    trace_levels,
)
from ...sim.tracing.reported import Multipliers
from ...sim.tracing.start import complete_profile, scattered_start, undefined_player
from ..common.certificate import unchecked
from ..common.coordinator import Job, RunRequest
from ..common.given_profile import CheckRequest, profile_of
from ..common.start_table import multiplier_table
from ..common.warm_start import WarmStart
from ..nash.kkt import unknowns_at
from ..nash.linearization import equality_mask
from ..nash.warm import WarmPoint
from ..options import Auto, BranchingOptions, GaussSeidel, GaussSeidelPenalty, SearchMethod
from ..search.attempt import Attempt, MethodPlan, given_up
from ..search.loop import AlgorithmState, Termination, iterate
from ..search.pure_strategies import PureStrategyCoordinator
from .certificate import check, check_given
from .diagonalization import Diagonalization, DiagonalizationOptions
from .multipliers import named_multipliers
from .nested import certificate as nested_certificate
from .nested import coordinator as nested
from .nested.pool import NestedPool
from .penalty import PenaltyMethod, active_set
from .pool import LeaderFollowerPool
from .response import OPTIMISTIC

_CYCLE_POINTS_CHECKED = 8
"""At most this many profiles of a cycle are checked, to report the one that is nearest to an equilibrium."""
_RESPONSE_STARTS, _RESPONSE_SHARE = 4, 0.2
"""A leader's best response under gauss-seidel gets this many starts, and this share of `branch_budget`."""


class _LocalGaussSeidel(GaussSeidel):
    """The first method of `auto`: locally optimal responses, with Anderson extrapolation.

    Only the certificate looks for better moves elsewhere.
    """


METHODS = (GaussSeidel, GaussSeidelPenalty)


def prepare(game: LeaderFollowerGame, request: RunRequest, on_progress: OnProgress) -> Job:
    """Derive the followers' KKT system, and plan the methods to try."""
    request.refuse_behaviors(
        "leaders foresee players who optimize, so this method takes no behaviours. Use play."
    )
    if isinstance(request.method, Auto) and request.method.branch_budget is None and nested.is_nested(game):
        return nested.prepare(game, request, on_progress)
    has_integers = any(leader.integers.any() for leader in game.leaders)
    plan = _integer_plan(request.method) if has_integers else _plan(request.method)
    return partial(LeaderFollowerCoordinator, trace_leader_follower(game, on_progress), request, plan)


def certify(game: LeaderFollowerGame, request: CheckRequest) -> Certificate:
    """Check a profile that was computed elsewhere."""
    if request.branch_budget is None and nested.is_nested(game):
        refuse_prices(game, "the strategies alone do not determine it. Solve with them as the start.")
        large = NestedPool(trace_levels(game, lifts_sums=True), 1, request.seed, request.context)
        profile = profile_of(large.traced.whole, request.strategies)
        return nested_certificate.check_given(large, profile, request.tolerance).certificate
    pool = LeaderFollowerPool(trace_leader_follower(game), 1, request.seed, request.context)
    profile = profile_of(pool.traced.whole, request.strategies)
    return check_given(pool, profile, request.tolerance, request.branch_budget).certificate


def _plan(method: Any) -> MethodPlan:
    if isinstance(method, Auto):
        given = method.common()
        local, full, penalty = _LocalGaussSeidel(**given), GaussSeidel(**given), GaussSeidelPenalty(**given)
        reason = "local responses are quick and the certificate looks further"
        return MethodPlan(
            [(local, False), (full, False), (penalty, False), (local, True), (local, True)], reason
        )
    return MethodPlan([(method, False)])


def _integer_plan(method: Any) -> MethodPlan:
    """The plan for leaders with integer decisions, which only branch and bound changes."""
    if isinstance(method, Auto):
        full = GaussSeidel(**method.common())
        return MethodPlan([(full, False), (full, True), (full, True)], "a leader has integer decisions")
    if isinstance(method, GaussSeidelPenalty):
        raise InputError(
            "the penalty method follows derivatives, which a leader's integer decisions do not have. "
            "Use gauss-seidel.",
            ("method",),
        )
    if method.damping:
        raise InputError(
            "part of the way to a best response is not a whole number, so leaders with integer decisions "
            "cannot be damped. Remove this.",
            ("method", "damping"),
        )
    return MethodPlan([(method, False)])


class LeaderFollowerCoordinator(PureStrategyCoordinator):
    """Runs diagonalization or the penalty method over the leaders, and checks their answers.

    A profile holds the leaders' strategies x, followed by the *response*: the followers' strategies,
    multipliers and slacks.
    """

    kind = LeaderFollowerGame.kind

    def __init__(
        self, traced: TracedLeaderFollower, request: RunRequest, plan: MethodPlan, context: ActorContext
    ) -> None:
        self._traced, self._pool = traced, LeaderFollowerPool(traced, request.actors, request.seed, context)
        self.pool = self._pool.players
        super().__init__(context, request, plan, traced.whole, traced.pad(traced.whole.start))
        for warning in traced.warnings:
            self.progress.note(warning)

    def random_start(self, random: np.random.Generator) -> Array:
        return self._traced.pad(scattered_start(self._traced.whole, random))

    def payoffs(self, profile: Array) -> dict[str, float]:
        return self._traced.whole.payoffs(profile, self._traced.prices(profile))

    def attempt(self, method: SearchMethod, start: Array, label: str, restarted: bool) -> Attempt:
        return self._least_gain(method, *self._iterate(method, start, label, restarted))

    def warm_attempt(self, method: SearchMethod, start: WarmStart, label: str) -> Attempt:
        traced, whole = self._traced, self._traced.whole
        if undefined := undefined_player(whole, decisions := start.decisions_in(whole)):
            return given_up(method, self.start, f"a formula of {undefined} has no value there")
        x, y = traced.split(complete_profile(whole, decisions))
        followers = self._pool.followers(x)
        with np.errstate(all="ignore"):
            warm = WarmPoint(followers, True, method.tolerance, y, start.table)
            unknowns = unknowns_at(followers, *warm.conditions.split(warm.model.point))
        profile = np.concatenate([x, unknowns, self.start[len(x) + len(unknowns) :]])
        if (answered := self._pool.solve_followers(profile)) is None:
            return given_up(method, self.start, "the followers have no response to it")
        return self._least_gain(method, *self._iterate(method, answered.profile, label, True, is_warm=True))

    def start_table(self, attempt: Attempt) -> Table | None:
        followers, first = self._traced.followers, len(self._traced.whole.start)
        own = attempt.profile[first : first + len(equality_mask(followers, common=True))]
        return multiplier_table(followers, own, attempt.prices)

    def _least_gain(self, method: SearchMethod, state: AlgorithmState, termination: Termination) -> Attempt:
        """Check where a method ended. Of a cycle, return the profile that is nearest to an equilibrium."""
        candidates = [state.profile]
        if termination.cycle and method.certify:
            candidates += [*termination.cycle[:_CYCLE_POINTS_CHECKED], np.mean(termination.cycle, axis=0)]
        attempts = [self._check(Attempt(method, profile, None, termination)) for profile in candidates]
        return min(attempts, key=lambda attempt: attempt.check.gap)

    def multipliers(self, attempt: Attempt) -> Multipliers:
        return named_multipliers(self._pool, attempt.profile, attempt.prices)

    def interpret(self, attempt: Attempt) -> tuple[Concept | None, list[str]]:
        (x, response), remarks = self._traced.split(attempt.profile), list(self._traced.warnings)
        has_response = attempt.succeeded or attempt.check.certificate.level == "refuted"
        is_tied = (
            has_response
            and not self._traced.reaction.is_unique
            and self._pool.ask_a_leader(FindOtherResponse(self._pool.leaders.signals_at(x).values, response))
        )
        if attempt.termination.cycle and attempt.check.certificate.gap is not None:
            remarks.append("The strategies shown are those with the least gain among the profiles checked.")
        concept: Concept = "optimistic" if is_tied else "leader-follower"
        return concept if attempt.succeeded else None, [*remarks, OPTIMISTIC] if is_tied else remarks

    def _iterate(
        self, method: SearchMethod, start: Array, label: str, restarted: bool, is_warm: bool = False
    ) -> tuple[AlgorithmState, Termination]:
        """Run diagonalization, after the penalty phase if the method has one."""
        pool, progress = self._pool, self.progress
        if isinstance(method, _LocalGaussSeidel):
            options = DiagonalizationOptions(SearchBudget(), damping=0.0, accelerate=True)
        elif isinstance(method, GaussSeidel):
            budget = SearchBudget(method.branch_budget, _RESPONSE_STARTS, _RESPONSE_SHARE)
            options = DiagonalizationOptions(budget, method.damping)
        else:
            assert isinstance(method, GaussSeidelPenalty)
            options = DiagonalizationOptions(SearchBudget())
            # From a deviation, the small initial penalty would lead straight back to the refuted point.
            if not restarted:
                until = method.model_copy(update={"tolerance": method.switch_tolerance})
                penalty = PenaltyMethod(pool, method)
                penalized, _ = iterate(penalty, start, until, progress, f"{label}: penalty")
                start = penalized.profile
                options = replace(options, pattern=active_set(pool, progress, penalized))
            label = f"{label}: refinement"
        algorithm = Diagonalization(pool, progress, options, method.tolerance)
        return iterate(algorithm, start, method, progress, label, is_warm)

    def _check(self, attempt: Attempt) -> Attempt:
        """Replace the attempt's response by the one that the followers compute, and check that profile."""
        self.progress.phase("followers' response")
        if (equilibrium := self._pool.solve_followers(attempt.profile)) is None:
            problem = "the followers have no response to the leaders' strategies"
            if attempt.termination.status == "converged":
                attempt = replace(attempt, termination=Termination("not-converged", problem))
            return replace(attempt, check=unchecked(f"{problem.capitalize()}."))
        method = attempt.method
        attempt = replace(attempt, profile=equilibrium.profile, prices=equilibrium.prices)
        assert isinstance(method, BranchingOptions)
        if not method.certify:
            return attempt
        self.progress.phase("certificate")
        verdict = check(self._pool, equilibrium.profile, method.gap_tolerance, method.branch_budget)
        deviation = verdict.certificate.deviation
        if deviation and verdict.deviated is not None and deviation.player in self._traced.followers.names:
            # Without its multipliers, a follower's better answer would lead back to the refuted one.
            verdict = replace(verdict, deviated=self._pool.with_multipliers(verdict.deviated))
        # Along a leader's ray, the KKT points of a nonconvex follower need not be its best responses.
        if attempt.termination.status == "unbounded" and self._traced.warnings and not verdict.unbounded:
            reason = "a leader improves without limit only at answers that the followers do not confirm"
            attempt = replace(attempt, termination=Termination("not-converged", reason))
        return replace(attempt, check=verdict)
