"""A Nash game with its actors started."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...agents.behaviors.runner import NO_BEHAVIORS
from ...sim.model.arrays import Array
from ...sim.model.game import NashGame
from ...sim.model.result import Certificate, Concept
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.assemble import OnProgress, trace
from ...sim.tracing.start import scattered_start
from ...sim.tracing.template import TracedGame
from ..common.coordinator import Job, RunRequest
from ..common.given_profile import CheckRequest, profile_of
from ..common.player_pool import start_players
from ..options import (
    CoordinatorRegularization,
    GaussSeidel,
    Jacobi,
    Newton,
    PartialRegularization,
    PriceCoordination,
    SearchMethod,
)
from ..search.attempt import Attempt, MethodPlan
from ..search.loop import Algorithm, AlgorithmState, Termination, iterate
from ..search.pure_strategies import PureStrategyCoordinator
from .best_response import BestResponseDynamics
from .certificate import check
from .interior import InteriorPath, is_large, suits_interior_path
from .newton import NonsmoothNewton
from .plan import plan_for
from .price_coordination import PriceIteration
from .regularization import Regularization

_NEAR_THE_END = 1e-2
"""From this residual on, Newton's method may finish a path that has stalled."""
_GENERALIZED = (
    "Under shared constraints this is one of many generalized equilibria and need not be the normalized one, "
    "so it has no shadow prices."
)


METHODS: dict[type[SearchMethod], Callable[["NashCoordinator", Any], Algorithm[Any]]] = {
    GaussSeidel: lambda run, options: BestResponseDynamics(
        run.pool, run.progress, options, run.has_behaviors
    ),
    Jacobi: lambda run, options: BestResponseDynamics(run.pool, run.progress, options, run.has_behaviors),
    PriceCoordination: lambda run, options: PriceIteration(run.pool, options),
    PartialRegularization: lambda run, options: Regularization(run.pool, options),
    CoordinatorRegularization: lambda run, options: Regularization(run.pool, options),
    Newton: lambda run, options: NonsmoothNewton(run.pool, options),
}
"""Each method's options class, and how its algorithm is built from the coordinator and the options."""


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
    return check(pool, profile_of(pool.traced, request.strategies), request.tolerance).certificate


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
            build = next(build for options, build in METHODS.items() if isinstance(method, options))
            state, termination = iterate(build(self, method), start, method, self.progress, label)
        attempt = Attempt(method, state.profile, state.prices, termination)
        if not method.certify:
            return attempt
        self.progress.phase("certificate")
        # A game that is infeasible by a hair stalls a method at a residual that the gap's tolerance would
        # forgive.
        feasibility = min(method.gap_tolerance, 30 * max(method.tolerance, 1e-9))
        verdict = check(
            self.pool, state.profile, method.gap_tolerance, feasibility, state.multipliers, state.prices
        )
        return replace(attempt, check=verdict)

    def interpret(self, attempt: Attempt) -> tuple[Concept | None, list[str]]:
        if not attempt.succeeded:
            missed = (
                len(self._traced.shared)
                and attempt.termination.status == "not-converged"
                and attempt.prices is not None
            )
            return None, [
                "gauss-seidel may find a generalized equilibrium that is not the normalized one."
            ] * bool(missed)
        if len(self._traced.shared):
            return ("generalized", [_GENERALIZED]) if attempt.prices is None else ("normalized", [])
        return "generalized" if any(form.names_rivals for form in self._traced.templates) else "nash", []

    def _newton_and_interior_path(
        self, method: Newton, start: Array, label: str, restarted: bool
    ) -> tuple[AlgorithmState, Termination]:
        """Each is the other's fallback. The path forgets its start, so a restart begins with Newton."""

        def by_newton() -> tuple[AlgorithmState, Termination]:
            return iterate(NonsmoothNewton(self.pool, method), start, method, self.progress, label)

        if not suits_interior_path(self._traced) or (restarted and not is_large(self._traced)):
            found = by_newton()
            inside = None if found[1].status == "converged" else self._from_inside(method, start, label)
            return inside if inside and inside[1].status == "converged" else found
        found = self._from_inside(method, start, label)
        if found[1].status == "converged":
            return found
        if not is_large(self._traced):
            return by_newton()
        # Far from its end the path's point says nothing, and its sizes would defeat the players' solvers.
        return found if found[0].residual <= _NEAR_THE_END else (AlgorithmState(profile=start), found[1])

    def _from_inside(self, method: Newton, start: Array, label: str) -> tuple[AlgorithmState, Termination]:
        """Follow the interior path. In a small game, Newton's method then finds the last digits."""
        path = InteriorPath(self.pool, method.multipliers == "common", method.tolerance)
        inside, termination = iterate(path, start, method, self.progress, f"{label}: interior path")
        if inside.residual > _NEAR_THE_END or (termination.status == "converged" and is_large(self._traced)):
            return inside, termination
        finished = iterate(
            NonsmoothNewton(self.pool, method), path.unknowns(inside), method, self.progress, label
        )
        return finished if finished[1].status == "converged" else (inside, termination)
