"""A Nash game with its actors started."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...agents.behaviors.runner import BehaviorAssignment
from ...sim.model.arrays import Array
from ...sim.model.result import Concept
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.start import scattered_start
from ...sim.tracing.template import TracedGame
from ..common.player_pool import PlayerPool, player_agent
from ..options import GaussSeidel, Jacobi, Newton, PriceCoordination, RegularizationOptions, SearchMethod
from ..search.attempt import Attempt
from ..search.loop import Algorithm, AlgorithmState, Termination, iterate
from ..search.pure_strategies import PureStrategyCoordinator
from .best_response import BestResponseDynamics
from .certificate import check
from .interior import InteriorPath, is_large, suits_interior_path
from .newton import NonsmoothNewton
from .price_coordination import PriceIteration
from .regularization import Regularization

_NEAR_THE_END = 1e-2
"""From this residual on, Newton's method may finish a path that has stalled."""
_GENERALIZED = (
    "Under shared constraints this is one of many generalized equilibria and need not be the normalized one, "
    "so it has no shadow prices."
)


class NashCoordinator(PureStrategyCoordinator):
    def __init__(
        self, traced: TracedGame, assignment: BehaviorAssignment, actors: int | None, context: ActorContext
    ) -> None:
        self._traced, self._has_behaviors = traced, bool(assignment.behaviors)
        super().__init__(
            context,
            PlayerPool(context, traced, partial(player_agent, traced, assignment), actors),
            traced.start,
        )

    def scattered(self, random: np.random.Generator) -> Array:
        return scattered_start(self._traced, random)

    def attempt(self, method: SearchMethod, start: Array, label: str, restarted: bool) -> Attempt:
        if isinstance(method, Newton) and method.globalization == "auto":
            state, termination = self._newton_and_interior_path(method, start, label, restarted)
        else:
            state, termination = iterate(self._algorithm(method), start, method, self.progress, label)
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

    def _algorithm(self, method: SearchMethod) -> Algorithm[Any]:
        match method:
            case Newton():
                return NonsmoothNewton(self.pool, method)
            case GaussSeidel() | Jacobi():
                return BestResponseDynamics(self.pool, self.progress, method, self._has_behaviors)
            case PriceCoordination():
                return PriceIteration(self.pool, method)
            case RegularizationOptions():
                return Regularization(self.pool, method)
            case _:
                raise AssertionError(f"a plan for a Nash game cannot hold {method.name}")
