"""Minimize the bound on the worst expected residual, for one partition of the support."""

import time
from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.moments.residual import ConvexGapModel, ResidualData, ResidualSolution, proven_bound
from ...sim.record.events import Iterated
from ...sim.runtime.interface import ActorContext
from ..options import RobustResidual
from ..sdp.client import SdpClient, TooLarge
from ..sdp.service import BoundResidual
from .evaluation import SCALE_MARGIN, violations
from .gap_models import GapModels

_MAX_SOLVES = 10
"""The most solves of the exact model, each at another scale."""
_MAX_LATER_SOLVES = 4
"""The same on a finer partition, where the scale is known, and an answer is at hand if this one fails."""
_MAX_CORRECTION = 1e-5
"""An answer is not optimal if its infeasibility raises the bound by more than this share of the scale."""
_EXACT_SCALE_SHRINK = 1e-5
"""The next solve of the exact model has at least this share of the last scale."""
_STEP_SCALE_SHRINK = 1e-4
"""The next convex step has at least this share of the last scale."""
_VANISHED_SCALE = 1e-30
"""A scale below this share of the first one is small enough, even for a bound of zero."""
_FIRST_PROXIMAL_WEIGHT = 1e-2
"""The proximal weight of the first convex step, as a share of the gap's curvature."""
_START_VIOLATION = 1e-9
"""A start that breaks a constraint by more than this share of its largest entry is first projected."""


class BoundMinimization:
    """Minimizes the bound globally where it is one semidefinite program, and otherwise by convex steps.

    After `run`, `best` is the last profile with its proven bound, or None. Unless `is_converged`, `message`
    says what stopped it. `steps` continues the count that is given.
    """

    def __init__(
        self,
        data: ResidualData,
        models: GapModels,
        method: RobustResidual,
        sdp: SdpClient,
        context: ActorContext,
        steps: int,
    ) -> None:
        self.data, self._models, self._method, self._sdp, self._context = data, models, method, sdp, context
        self.best: ResidualSolution | None = None
        self.is_converged, self.is_infeasible, self.steps = False, False, steps
        self.message = "The players' gradients have no value at the start. Give another `start`."

    def run(self, start: Array, scale: float) -> None:
        """Minimize from `start`, where the bound is about `scale`."""
        try:
            (self._take_convex_steps if self._models.obstacle else self._solve_exact_model)(start, scale)
        except TooLarge as refusal:
            self.message = f"It stopped early: {refusal}."

    def _solve_exact_model(self, start: Array, first_scale: float) -> None:
        """Solve the model, then centre it at its solution and solve again, until its scale fits the bound."""
        model = self._models.exact(start, first_scale)
        for _ in range(_MAX_LATER_SOLVES if self.steps else _MAX_SOLVES):
            solved = self._solve(model)
            if solved is None and not self.is_infeasible and not self.is_converged:
                # The solver failed, and may succeed at another scale.
                model = replace(model, scale=model.scale * (1 / 30 if self.best else 7))
                continue
            solved = solved and self._proven(solved, model.scale)
            if solved is None or (self.is_converged and not solved.is_optimal):
                break
            self.best, self.steps = solved, self.steps + 1
            least_scale = self._models.least_scale(solved.x)
            self._sdp.report("worst expected residual", len(self.data.regions) or 1, solved.value)
            # The solver's error is a share of the scale, so that must come down to the value, or to rounding.
            fitting = SCALE_MARGIN * solved.value
            self.is_converged = solved.is_optimal and model.scale <= max(fitting, 1e4 * least_scale)
            if self.is_converged and model.scale <= max(fitting, least_scale):
                break
            scale = max(solved.value, _EXACT_SCALE_SHRINK * model.scale, least_scale / 2)
            model = self._models.exact(solved.x, scale)
        else:
            has_vanished = model.scale < _VANISHED_SCALE * first_scale
            self.is_converged |= bool(self.best and self.best.is_optimal and has_vanished)
        if self.best:
            self.message = "The solver's answer is not exact enough. Try another solver."

    def _take_convex_steps(self, start: Array, scale: float) -> None:
        """Find a stationary point by the prox-linear method.

        A step is kept only if the true bound falls. As in a trust region, the proximal weight follows the
        ratio of the actual decrease to the predicted one.
        """
        method, models = self._method, self._models
        if (violations(self.data, start) > _START_VIOLATION * np.abs(start).max()).any():
            if (
                nearest := self._solve(models.projection(start, scale), replace(self.data, regions=()))
            ) is None:
                return
            start = nearest.x
        # A solver that fails may succeed at another scale.
        if (here := self._bound_at(start, scale) or self._bound_at(start, 7 * scale)) is None:
            return
        self.best, started = here, time.perf_counter()
        proximal_weight, vanished = _FIRST_PROXIMAL_WEIGHT * models.curvature(here.x), _VANISHED_SCALE * scale
        while self.steps < method.max_iterations:
            self.steps += 1
            scale = max(here.value, _STEP_SCALE_SHRINK * scale, 100 * models.least_scale(here.x))
            step = self._solve(models.proximal(here, proximal_weight, scale))
            predicted = here.value - step.value if step else np.inf
            trial = self._bound_at(step.x, scale) if step else None
            actual = here.value - trial.value if trial else -np.inf
            if trial and actual > 0:
                self.best = here = trial
            residual, seconds = max(predicted, 0.0) / scale, time.perf_counter() - started
            self._context.emit(Iterated(self.steps, "convex steps", seconds, residual, {"bound": here.value}))
            trusted_scale = max(SCALE_MARGIN * here.value, 200 * models.least_scale(here.x), vanished)
            if residual <= method.tolerance and scale <= trusted_scale:
                self.is_converged = True
                return
            proximal_weight *= 0.3 if actual > 0.7 * predicted else 1.0 if actual > 0.2 * predicted else 5.0
        self.message = f"The convex steps had not settled after {self.steps} iterations."

    def _bound_at(self, x: Array, scale: float) -> ResidualSolution | None:
        """The true bound at x with its multipliers, or None if F has no value there or the solver fails."""
        model = self._models.fixed(x.clip(*self.data.box()), scale)
        solved = self._solve(model) if np.isfinite(model.constant).all() else None
        return solved and self._proven(replace(solved, x=model.origin), scale)

    def _proven(self, solved: ResidualSolution, scale: float) -> ResidualSolution:
        """The solver's answer with its profile inside the bounds, and a value that is proven there."""
        solved = replace(solved, x=solved.x.clip(*self.data.box()))
        value = proven_bound(self.data, solved, self._models.linearize(solved.x)[0])
        is_optimal = solved.is_optimal and value - solved.value < _MAX_CORRECTION * scale
        return replace(solved, value=value, is_optimal=is_optimal)

    def _solve(self, model: ConvexGapModel, data: ResidualData | None = None) -> ResidualSolution | None:
        """Minimize the model's bound. A failure returns None, and is explained if nothing is found yet."""
        data = data or self.data
        solved = self._sdp.ask(BoundResidual(data, model), data.size(), "the program")
        if isinstance(solved, ResidualSolution):
            return solved
        if self.best is None:
            causes = {} if self.steps else {"infeasible": "No profile meets the constraints."}
            if self.data.is_exact and not self.data.support.is_whole_space:
                causes["unbounded"] = "No distribution on the support has these exact moments."
            cause = causes.get(solved.partition("_")[0])
            self.is_infeasible = bool(cause)
            self.message = cause or "The solver failed. Try another, or rescale the game."
        return None
