"""The coordinator of Nash games, and the table of their methods."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...agents.behaviors.runner import NO_BEHAVIORS
from ...sim.model.arrays import Array
from ...sim.model.game import NashGame
from ...sim.model.result import Certificate, Concept, Table
from ...sim.numerics.tolerances import FEASIBILITY
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.assemble import OnProgress, trace
from ...sim.tracing.reported import Multipliers
from ...sim.tracing.start import complete_profile, rounded, scattered_start, undefined_player
from ...sim.tracing.template import TracedGame
from ..common.coordinator import Job, RunRequest
from ..common.given_profile import CheckRequest, profile_of
from ..common.player_pool import start_players
from ..common.start_table import multiplier_table
from ..common.warm_start import WarmStart
from ..options import (
    BestResponseOptions,
    CoordinatorRegularization,
    GaussSeidel,
    Jacobi,
    Newton,
    PartialRegularization,
    PriceCoordination,
    SearchMethod,
)
from ..search.attempt import Attempt, MethodPlan, given_up
from ..search.loop import Algorithm, AlgorithmState, Termination, iterate
from ..search.pure_strategies import PureStrategyCoordinator
from .best_response import BestResponseDynamics
from .certificate import branch_limits, check
from .interior import InteriorPath, is_large, suits_interior_path
from .kkt import unknowns_at
from .multipliers import named_multipliers
from .newton import NonsmoothNewton
from .plan import plan_for
from .price_coordination import PriceIteration
from .regularization import Regularization
from .uniqueness import has_unique_multipliers, is_strongly_monotone
from .warm import WarmPoint

_HANDOVER_RESIDUAL = 1e-2
"""Newton's method continues from the interior-point method's last point if its residual is at most this."""
_VIOLATION_FACTOR = 30
"""The certificate accepts a constraint violation of up to this many times the method's tolerance."""
_GENERALIZED = (
    "Under shared constraints this is one of many generalized equilibria and need not be the normalized one, "
    "so it has no shadow prices."
)
_FIXED_INTEGERS = "The multipliers hold with the integer decisions fixed."
_CHECKED_IN_CYCLE = 8
"""So many profiles of a cycle are checked, to find the one of least gain."""


METHODS: dict[type[SearchMethod], Callable[["NashCoordinator", Any, Array | None], Algorithm[Any]]] = {
    GaussSeidel: lambda run, options, _: BestResponseDynamics(
        run.pool, run.progress, options, run.has_behaviors
    ),
    Jacobi: lambda run, options, _: BestResponseDynamics(run.pool, run.progress, options, run.has_behaviors),
    PriceCoordination: lambda run, options, prices: PriceIteration(run.pool, options, prices=prices),
    PartialRegularization: lambda run, options, prices: Regularization(run.pool, options, prices),
    CoordinatorRegularization: lambda run, options, prices: Regularization(run.pool, options, prices),
    Newton: lambda run, options, _: NonsmoothNewton(run.pool, options),
}
"""Each method's options class, and how its algorithm is built from the coordinator, the options, and the
shadow prices of a warm start."""


def prepare(
    game: NashGame,
    request: RunRequest,
    on_progress: OnProgress,
    coordinator: Callable[..., Any] | None = None,
) -> Job:
    """Trace the game and plan the methods to try. `coordinator` may be a subclass of `NashCoordinator`."""
    traced = trace(game, on_progress)
    assert isinstance(request.method, SearchMethod)
    plan = plan_for(traced, request.method, request.has_behaviors)
    return partial(coordinator or NashCoordinator, traced, request, plan)


def certify(game: NashGame, request: CheckRequest) -> Certificate:
    """Check a profile that was computed elsewhere."""
    pool = start_players(request.context, trace(game), replace(NO_BEHAVIORS, seed=request.seed), 1)
    profile, limits = (
        profile_of(pool.traced, request.strategies),
        branch_limits(pool.traced, request.branch_budget),
    )
    return check(pool, profile, request.tolerance, limits=limits).certificate


class NashCoordinator(PureStrategyCoordinator):
    """Runs the methods in `METHODS` on the players' actors, and checks their answers."""

    kind = NashGame.kind

    def __init__(
        self, traced: TracedGame, request: RunRequest, plan: MethodPlan, context: ActorContext
    ) -> None:
        self._traced, self.pool = traced, start_players(context, traced, request.assignment, request.actors)
        super().__init__(context, request, plan, traced, traced.start)

    def random_start(self, random: np.random.Generator) -> Array:
        return scattered_start(self._traced, random)

    def attempt(self, method: SearchMethod, start: Array, label: str, restarted: bool) -> Attempt:
        if isinstance(method, Newton) and method.globalization == "auto":
            state, termination = self._newton_and_interior_path(method, start, label, restarted)
        else:
            state, termination = iterate(self._algorithm(method), start, method, self.progress, label)
        return self._checked(method, state, termination)

    def warm_attempt(self, method: SearchMethod, start: WarmStart, label: str) -> Attempt:
        traced = self._traced
        if undefined := undefined_player(traced, decisions := rounded(traced, start.decisions_in(traced))):
            return given_up(method, self.start, f"a formula of {undefined} has no value there")
        if start.only_if_unique and not (isinstance(method, Newton) and is_strongly_monotone(self.pool)):
            return given_up(method, self.start, "the game may have several equilibria")
        with np.errstate(all="ignore"):
            state, termination = self._from_warm(
                method, complete_profile(traced, decisions), start.table, label
            )
        if isinstance(method, Newton) and termination.status != "converged":
            return given_up(method, self.start, termination.reason)
        if start.only_if_unique and not has_unique_multipliers(self.pool, state):
            return given_up(method, self.start, "the multipliers may not be unique")
        return self._checked(method, state, termination)

    def start_table(self, attempt: Attempt) -> Table | None:
        return multiplier_table(self._traced, attempt.multipliers, attempt.prices)

    def _algorithm(self, method: SearchMethod, prices: Array | None = None) -> Algorithm[Any]:
        build = next(build for options, build in METHODS.items() if isinstance(method, options))
        return build(self, method, prices)

    def _from_warm(
        self, method: SearchMethod, profile: Array, table: Table | None, label: str
    ) -> tuple[AlgorithmState, Termination]:
        """Run a method from a profile, with the multipliers that it can use.

        Where the interior-point method would go first, active-set steps do, and it follows if they fail.
        """
        run = partial(iterate, progress=self.progress, is_warm=True)
        if isinstance(method, BestResponseOptions):
            return run(self._algorithm(method), profile, method, label=label)
        common = not isinstance(method, Newton) or method.multipliers == "common"
        warm = WarmPoint(self.pool, common, method.tolerance, profile, table)
        if not isinstance(method, Newton):
            if (given := warm.begin(profile)).residual <= method.tolerance:
                return given, Termination("converged")
            return run(self._algorithm(method, given.prices), profile, method, label=label)
        if method.globalization != "auto" or not suits_interior_path(self._traced):
            unknowns = unknowns_at(self.pool, *warm.conditions.split(warm.model.point))
            return run(self._algorithm(method), unknowns, method, label=label)
        # Without `certify`, a stall close to the tolerance does not count as convergence.
        strict = method.model_copy(update={"certify": False})
        found = run(warm, profile, strict, label=f"{label}: active set")
        return (
            found
            if found[1].status == "converged"
            else self._interior_path(method, profile, label, warm.model.point)
        )

    def _checked(self, method: SearchMethod, state: AlgorithmState, termination: Termination) -> Attempt:
        attempt = Attempt(method, state.profile, state.prices, termination, multipliers=state.multipliers)
        if not method.certify:
            return attempt
        self.progress.phase("certificate")
        # In a game that is barely infeasible, a method stalls at a violation below `gap_tolerance`. So
        # feasibility gets a tighter tolerance.
        feasibility = min(method.gap_tolerance, _VIOLATION_FACTOR * max(method.tolerance, FEASIBILITY))
        limits = branch_limits(self._traced, getattr(self._requested, "branch_budget", None))
        cycle = termination.cycle[:_CHECKED_IN_CYCLE] if self._traced.is_integer.any() else ()
        arguments = method.gap_tolerance, feasibility, state.multipliers, state.prices, limits
        checked = [
            replace(attempt, profile=profile, check=check(self.pool, profile, *arguments))
            for profile in cycle or [state.profile]
        ]
        # Responses may circle among profiles whose gains are too small to count.
        if cycle and (passed := next((each for each in checked if each.check.passed), None)):
            return replace(passed, termination=Termination("converged"))
        return min(checked, key=lambda each: each.check.gap)

    def multipliers(self, attempt: Attempt) -> Multipliers:
        return named_multipliers(self.pool, attempt.profile, attempt.prices)

    def interpret(self, attempt: Attempt) -> tuple[Concept | None, list[str]]:
        has_shared = len(self._traced.shared) > 0
        if not attempt.succeeded:
            is_stuck = attempt.termination.status == "not-converged" and attempt.prices is not None
            if has_shared and is_stuck and all(each.optimizes for each in self._traced.templates):
                return None, [
                    "gauss-seidel may find a generalized equilibrium that is not the normalized one."
                ]
            return None, []
        players = self._traced.game.players
        remarks = [_FIXED_INTEGERS] * any(
            each.integers.any() and any(each.constraint_names) for each in players
        )
        if has_shared:
            return ("generalized", [_GENERALIZED, *remarks]) if attempt.prices is None else ("normalized", [])
        return "generalized" if any(each.names_rivals for each in self._traced.templates) else "nash", remarks

    def _newton_and_interior_path(
        self, method: Newton, start: Array, label: str, restarted: bool
    ) -> tuple[AlgorithmState, Termination]:
        """Run Newton's method and the interior-point method, each as the other's fallback.

        The interior-point method goes first in the games that it suits. Its end hardly depends on its start,
        so a restart in a small game begins with Newton's method.
        """

        def by_newton() -> tuple[AlgorithmState, Termination]:
            return iterate(NonsmoothNewton(self.pool, method), start, method, self.progress, label)

        if not suits_interior_path(self._traced) or (restarted and not is_large(self._traced)):
            found = by_newton()
            inside = None if found[1].status == "converged" else self._interior_path(method, start, label)
            return inside if inside and inside[1].status == "converged" else found
        found = self._interior_path(method, start, label)
        if found[1].status == "converged":
            return found
        if not is_large(self._traced):
            return by_newton()
        # An early interior point is no answer, and is scaled too badly for the players' solvers to check.
        return found if found[0].residual <= _HANDOVER_RESIDUAL else (AlgorithmState(profile=start), found[1])

    def _interior_path(
        self, method: Newton, start: Array, label: str, warm: Array | None = None
    ) -> tuple[AlgorithmState, Termination]:
        """Run the interior-point method, then Newton's method if it came close.

        In a large game, Newton's method follows only if the interior-point method did not converge.
        """
        path = InteriorPath(self.pool, method.multipliers == "common", method.tolerance, warm)
        inside, termination = iterate(path, start, method, self.progress, f"{label}: interior path")
        if inside.residual > _HANDOVER_RESIDUAL or (
            termination.status == "converged" and is_large(self._traced)
        ):
            return inside, termination
        finished = iterate(
            NonsmoothNewton(self.pool, method), path.unknowns(inside), method, self.progress, label
        )
        return finished if finished[1].status == "converged" else (inside, termination)
