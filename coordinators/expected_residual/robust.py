"""The method `robust-residual`: the distributionally robust expected residual (Hori, 2023, chapter 5).

It minimizes an upper bound on the largest expected gap over all distributions of the ambiguity set. With the
randomness u whitened, F(x, u) is W(x) [1, u]. `sim/numerics/moments/residual.py` states the semidefinite
program that gives the bound for a convex model of the gap, and this file chooses those models.
"""

import time
from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.result import Certificate, Result, Status
from ...sim.numerics.autodiff.graph import casadi
from ...sim.numerics.autodiff.kernel import Kernel
from ...sim.numerics.autodiff.symbolic import depends
from ...sim.numerics.moments.relaxation import RelaxationSize
from ...sim.numerics.moments.residual import ConvexGapModel, ResidualSolution
from ...sim.numerics.tolerances import ROUNDING
from ...sim.record.events import ActorsStarted, Iterated, Noted, PhaseStarted
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.expected_residual import TracedResidual
from ..common.coordinator import Coordinator
from ..options import RobustResidual
from ..sdp.client import SdpClient, TooLarge
from ..sdp.service import BoundResidual
from .certificate import bound_certificate
from .evaluation import LEAST_SCALE, SCALE_MARGIN, slacks, with_profile

_MAX_SOLVES = 10
"""The most solves of the exact model, each at another scale."""
_EXACT_SCALE_SHRINK = 1e-5
"""The next solve of the exact model has at least this share of the last scale."""
_STEP_SCALE_SHRINK = 1e-4
"""The next convex step has at least this share of the last scale."""
_VANISHED_SCALE = 1e-30
"""A scale below this share of the first one is small enough, even for a bound of zero."""
_SQUARED_ROUNDING = 1e-18
"""The share of the squared terms of F that the least scale keeps where F itself cancels to zero."""
_FIRST_PROXIMAL_WEIGHT = 1e-2
"""The proximal weight of the first convex step, in units of 1 / alpha."""


class RobustResidualCoordinator(Coordinator):
    """Minimizes the bound globally where it is one semidefinite program, and otherwise by convex steps."""

    def __init__(self, traced: TracedResidual, method: RobustResidual, context: ActorContext) -> None:
        self._traced, self._data, self._method, self._context = traced, traced.setting, method, context
        self._sdp = SdpClient(context, method.budget)
        x, matrix = traced.coefficients()
        entries = casadi.vec(matrix.T)
        self._kernel = Kernel([x], [entries], [casadi.jacobian(entries, x)])
        self._is_affine = not depends(entries, x, order=2).any()
        self._best: ResidualSolution | None = None
        self._status: Status = "not-converged"
        self._is_global, self._message, self._steps = False, "", 0

    def run(self) -> None:
        players = sum(len(each.members) for each in self._traced.game.nash.players)
        self._context.emit(ActorsStarted(players, self._sdp.places))
        try:
            if isinstance(model := self._exact_model(self._traced.start), ConvexGapModel):
                self._solve_exact_model(model)
            else:
                self._context.emit(Noted(f"The program is not convex, because {model}."))
                self._take_convex_steps(model)
        except TooLarge as refusal:
            self._message = f"It stopped early: {refusal}."

    def _solve_exact_model(self, model: ConvexGapModel) -> None:
        """Solve the model, then centre it at its solution and solve again, until its scale fits the bound."""
        self._context.emit(PhaseStarted("robust-residual"))
        is_proven, first_scale = False, model.scale
        for _ in range(_MAX_SOLVES):
            solved = self._solve(model)
            if solved is None and self._status != "infeasible" and not is_proven:
                # The solver failed, and may succeed at another scale.
                model = replace(model, scale=model.scale * (1 / 30 if self._best else 7))
                continue
            if solved is None or (is_proven and not solved.is_optimal):
                break
            self._best, self._steps = solved, self._steps + 1
            least_scale = self._least_scale(solved.x)
            self._sdp.report("worst expected residual", 1, solved.value)
            # The solver's error is a share of the scale, so that must come down to the value, or to rounding.
            is_proven = solved.is_optimal and model.scale <= max(
                SCALE_MARGIN * solved.value, 1e4 * least_scale
            )
            is_exact = is_proven and model.scale <= max(SCALE_MARGIN * solved.value, least_scale)
            if is_exact or not isinstance(closer := self._exact_model(solved.x), ConvexGapModel):
                break
            model = replace(
                closer, scale=max(solved.value, _EXACT_SCALE_SHRINK * model.scale, least_scale / 2)
            )
        else:
            is_proven |= bool(
                self._best and self._best.is_optimal and model.scale < _VANISHED_SCALE * first_scale
            )
        if is_proven:
            self._status, self._is_global = "converged", True
            self._message = "The model is a linear semidefinite program."
        elif self._best:
            self._message = "The solver's answer is not exact enough. Try another solver."

    def _take_convex_steps(self, reason: str) -> None:
        """Find a local minimum by the prox-linear method. `reason` says why there is no exact model.

        A step is kept only if the true bound falls. As in a trust region, the proximal weight follows the
        ratio of the actual decrease to the predicted one.
        """
        method, start, phase = self._method, self._traced.start, "convex steps"
        self._context.emit(PhaseStarted(f"robust-residual: {phase}", method.tolerance, method.max_iterations))
        scale = self._estimate_gap(start)
        feasible = self._solve(self._projection_model(start, scale))
        if feasible is None or (here := self._bound_at(feasible.x, scale)) is None:
            return
        self._best, started = here, time.perf_counter()
        proximal_weight, vanished = _FIRST_PROXIMAL_WEIGHT / method.alpha, _VANISHED_SCALE * scale
        while self._steps < method.max_iterations:
            self._steps += 1
            scale = max(here.value, _STEP_SCALE_SHRINK * scale, 100 * self._least_scale(here.x))
            step = self._solve(self._proximal_model(here, proximal_weight, scale))
            predicted = here.value - step.value if step else np.inf
            trial = self._bound_at(step.x, scale) if step else None
            actual = here.value - trial.value if trial else -np.inf
            if trial and actual > 0:
                self._best = here = trial
            residual, seconds = max(predicted, 0.0) / scale, time.perf_counter() - started
            self._context.emit(Iterated(self._steps, phase, seconds, residual, {"bound": here.value}))
            trusted_scale = max(SCALE_MARGIN * here.value, 200 * self._least_scale(here.x), vanished)
            if residual <= method.tolerance and scale <= trusted_scale:
                self._status = "converged"
                self._message = f"Sequential convex steps reached a local minimum, because {reason}."
                return
            proximal_weight *= 0.3 if actual > 0.7 * predicted else 1.0 if actual > 0.2 * predicted else 5.0
        self._message = f"The convex steps had not settled after {self._steps} iterations."

    def _exact_model(self, origin: Array) -> ConvexGapModel | str:
        """The convex model that is exact for all x, centred at `origin`, or the reason that there is none.

        It needs an affine F whose Jacobian has a symmetric part that is not random, with no eigenvalue below
        1 / (2 alpha).
        """
        if not self._is_affine:
            return "the players' gradients are not affine in the decisions"
        data, (constant, slopes) = self._data, self._linearize(origin)
        symmetric, width, alpha = slopes + slopes.transpose(2, 1, 0), len(constant), data.alpha
        if np.abs(symmetric[:, 1:]).max() > ROUNDING * np.abs(slopes).max():
            return "the symmetric part of the game's matrix is random"
        values, vectors = np.linalg.eigh(symmetric[:, 0] / 2)
        if 2 * alpha * values[0] < 1 - ROUNDING:
            if values[0] > ROUNDING * values[-1]:
                return f"alpha is below {1 / (2 * values[0]):.4g}"
            return "the game is not strongly monotone"
        # Completing the square with -x / alpha cancels the product of x and the multipliers.
        slopes[:, 0] -= np.eye(width) / alpha
        root = np.sqrt((values - 1 / (2 * alpha)).clip(min=0))[:, None] * vectors.T
        root = np.pad(root, (0, len(data.rows)))
        linear = np.concatenate([constant[:, 0], data.limits - data.rows @ origin, [0.0]])
        centre, scale = np.zeros(len(root)), self._estimate_gap(origin)
        return ConvexGapModel(constant, slopes, linear, root, centre, constant[:, 1:].T, scale, origin)

    def _fixed_model(self, x: Array, scale: float) -> ConvexGapModel:
        """The model of the gap at a fixed x, in which only the multipliers matter."""
        constant, slopes = self._linearize(x)
        linear = np.concatenate([0 * x, slacks(self._data, x), [0.0]])
        size = len(x) + len(self._data.rows)
        root, centre = np.zeros((size, size)), np.zeros(size)
        return ConvexGapModel(constant, 0 * slopes, linear, root, centre, 0 * constant[:, 1:].T, scale, x)

    def _projection_model(self, x: Array, scale: float) -> ConvexGapModel:
        """A model whose minimizer is the feasible point nearest to x."""
        model, alpha = self._fixed_model(x, scale), self._method.alpha
        root = np.diag(np.repeat([1 / alpha, alpha], [len(x), len(self._data.rows)]) ** 0.5)
        return replace(model, constant=np.zeros(model.constant.shape), linear=0 * model.linear, root=root)

    def _proximal_model(self, here: ResidualSolution, weight: float, scale: float) -> ConvexGapModel:
        """The gap with F and m'(b - Ax) linearized at `here`, plus a proximal term in x and m."""
        x, multipliers = here.x, here.multipliers
        model, slopes = self._fixed_model(x, scale), self._linearize(x)[1]
        constraint_gradient = np.where(self._data.equal, 0.0, multipliers) @ self._data.rows
        linear = model.linear + np.concatenate([-constraint_gradient, 0 * multipliers, [0.0]])
        diagonal = np.sqrt(weight) * np.append(np.ones(len(x)), np.full(len(multipliers), self._method.alpha))
        centre = diagonal * np.append(0 * x, multipliers)
        return replace(model, slopes=slopes, linear=linear, root=np.diag(diagonal), centre=centre)

    def _bound_at(self, x: Array, scale: float) -> ResidualSolution | None:
        """The true bound at x with its multipliers, or None if F has no value there or the solver fails."""
        model = self._fixed_model(x, scale)
        solved = self._solve(model) if np.isfinite(model.constant).all() else None
        return solved and replace(solved, x=x)

    def _linearize(self, x: Array) -> tuple[Array, Array]:
        """W(x), of shape (decisions, 1 + randomness), and its Jacobian, which has a last axis for x."""
        entries, slopes = self._kernel(x[None])
        return entries.reshape(len(x), -1), slopes.dense()[0].reshape(len(x), -1, len(x))

    def _estimate_gap(self, x: Array) -> float:
        """A first scale: about the expected gap at x without constraints, plus their squared violation."""
        data, alpha = self._data, self._method.alpha
        values = data.rows @ x - data.limits
        violation = np.where(data.equal, values, values.clip(min=0))
        unconstrained = alpha / 2 * np.nansum(self._kernel(x[None])[0] ** 2)
        return float(unconstrained + violation @ violation / alpha) or 1.0

    def _least_scale(self, x: Array) -> float:
        """The least scale at which the solver's error is still above the rounding error of the gap at x."""
        constant, slopes = self._linearize(x)
        alpha, norm = self._method.alpha, float(np.linalg.norm(np.nan_to_num(constant)))
        terms = float(np.linalg.norm(np.nan_to_num(slopes) @ np.abs(x)) + np.linalg.norm(x) / alpha)
        first_order = LEAST_SCALE * norm * (alpha * norm + float(np.linalg.norm(x)))
        return first_order + _SQUARED_ROUNDING * alpha * terms**2

    def _solve(self, model: ConvexGapModel) -> ResidualSolution | None:
        """Minimize the model's bound. A failure returns None, and sets the status if nothing is found yet."""
        width, side = model.constant.shape
        unknowns = side * (side + 1) // 2 + len(model.centre)
        size = RelaxationSize(unknowns, [side + width, side], model.slopes.size)
        solved = self._sdp.ask(BoundResidual(self._data, model), size, "the program")
        if isinstance(solved, ResidualSolution):
            return solved
        if self._best is None:
            causes = {"infeasible": "No profile meets the constraints."}
            if self._data.is_exact and len(self._data.support):
                causes["unbounded"] = "No distribution on the support has these exact moments."
            cause = causes.get(solved.partition("_")[0])
            self._status = "infeasible" if cause else "not-converged"
            self._message = cause or "The solver failed. Try another, or rescale the game."
        return None

    def result(self) -> Result:
        game, best, name = self._traced.game, self._best, self._method.name
        nothing = Certificate("unchecked", "There is no profile to check.")
        result = Result(game.kind, name, self._status, self._message, self._steps, 0.0, nothing)
        if best is None:
            return result
        message = f"{self._message} The value is an upper bound on the worst expected residual."
        result = replace(
            result, message=message, certificate=bound_certificate(self._is_global), value=best.value
        )
        return with_profile(result, game, best.x)
