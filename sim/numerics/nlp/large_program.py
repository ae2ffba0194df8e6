"""Solve large programs by the interior-point method. A quadratic one starts warm from its last solve."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...model.arrays import Array
from ..complementarity.interior_point import CONVERGED_ERROR, InteriorPoint, Iterate, StoppingRule
from ..complementarity.problem import LinearModel
from ..linalg.triplets import Triplets
from ..tolerances import OPTIMALITY
from .active_set import LocalModel, ModelAtPoint, NlpBounds, NlpScales
from .backends import SolverResult, as_triplets, is_convex
from .convex_program import ConvexProgram

_MAX_STEPS, _ACTIVE_SET_STEPS = 200, 6
"""The most interior-point steps of one run, and the most active-set steps tried from the last solution."""
_WARM_MARGIN = 10.0
"""An earlier iterate is a warm start if the data have changed by this many times less than its own error."""
_RAY_LENGTH = 1e15
"""How far along its ray, in the variables' sizes, an unbounded program's answer lies."""


class _KktConditions:
    """A program's KKT conditions as a mixed complementarity problem in x, then the multipliers.

    Each constraint must be an equation, have only an upper limit, or have no limit.
    """

    def __init__(self, model_at: ModelAtPoint, bounds: NlpBounds, is_affine: bool) -> None:
        self.model_at, self.bounds, self.is_affine = model_at, bounds, is_affine
        self.is_curved = not is_affine
        self.lower = np.append(bounds.lower, np.where(np.isfinite(bounds.row_lower), -np.inf, 0.0))
        self.upper = np.append(bounds.upper, np.where(np.isfinite(bounds.row_upper), np.inf, 0.0))
        self.signs = np.repeat([1.0, -1.0], [len(bounds.lower), len(bounds.row_upper)])
        self.owners = np.zeros(len(self.signs), dtype=np.intp)

    def at(self, point: Array) -> LocalModel:
        return self.model_at(*np.split(point, [len(self.bounds.lower)]))

    def values(self, here: LocalModel) -> Array:
        """The gradient of the Lagrangian, then the slack of each constraint."""
        upper = self.bounds.row_upper
        slack = np.where(np.isfinite(upper), upper - here.constraints, 0.0)
        return np.append(here.lagrangian_gradient, slack)

    def linearize(self, point: Array) -> tuple[Array, Triplets]:
        """The values of the conditions, and their Jacobian."""
        here = self.at(point)
        hessian, jacobian, width = as_triplets(here.hessian), as_triplets(here.jacobian), len(here.x)
        blocks = [(0, 0, hessian), (0, width, jacobian.transposed()), (width, 0, -jacobian)]
        return self.values(here), Triplets.placed((len(point), len(point)), blocks)


class LargeProgram:
    """An interior-point workspace.

    While a quadratic program's matrices and bounds stay the same, it keeps the ordering of its factorization.
    It then tries active-set steps from the last solution, next a warm start, and last a cold start.
    """

    def __init__(self, is_quadratic: bool) -> None:
        self._is_quadratic, self._data = is_quadratic, np.empty(0)
        self._solver: tuple[_KktConditions, InteriorPoint] | None = None
        self._last: LinearModel | None = None
        self._path: list[tuple[float, Iterate]] = []
        """Earlier iterates with their errors, each at least five times more accurate than the one before."""

    def solve(
        self, here: LocalModel, model_at: ModelAtPoint, bounds: NlpBounds, scales: NlpScales
    ) -> SolverResult | None:
        """Solve from `here`.

        Returns None if the program has a constraint with a lower limit that is no equation, stays undecided,
        or is not convex at the point reached.
        """
        matrices = np.append(here.hessian.values[0], here.jacobian.values[0])
        if (np.isfinite(bounds.row_lower) & (bounds.row_lower != bounds.row_upper)).any():
            return None
        if self._is_quadratic and not np.isfinite(np.append(matrices, here.gradient)).all():
            return None
        fresh = _KktConditions(model_at, bounds, self._is_quadratic)
        data = np.concatenate([matrices, fresh.lower, fresh.upper])
        if not self._is_quadratic or not np.array_equal(data, self._data):
            self._data, self._path, self._last = data, [], None
            is_suited = not self._is_quadratic or is_convex(here.hessian)
            self._solver = (fresh, InteriorPoint(fresh)) if is_suited else None
        if self._solver is None:
            return None
        conditions, method = self._solver
        conditions.model_at, conditions.bounds = model_at, bounds
        self._last = self._last and method.on_active_set(_refresh(self._last, conditions), _ACTIVE_SET_STEPS)
        if self._last is not None:
            point = self._last.point.clip(conditions.lower, conditions.upper)
        else:
            warm = self._warm_start(conditions)
            found = warm and self._follow_path(method, warm)
            if found is None:
                self._path = []
                found = self._follow_path(method, method.begin(np.pad(here.x, (0, len(here.constraints)))))
            if found is None:
                return _solve_by_clarabel(here, bounds, scales) if self._is_quadratic else None
            self._last, point = found.model, method.solution(found)
        if not self._is_quadratic and not is_convex(conditions.at(point).hessian):
            return None
        return SolverResult("stopped", *np.split(point, [len(here.x)]))

    def _warm_start(self, conditions: _KktConditions) -> Iterate | None:
        """The most accurate earlier iterate whose error is still well above the change of the data."""
        while self._path:
            error, iterate = self._path[-1]
            model = _refresh(iterate.model, conditions)
            if _WARM_MARGIN * np.abs((model.values - iterate.model.values) / model.scale).max() <= error:
                return replace(iterate, model=model)
            self._path.pop()
        return None

    def _follow_path(self, method: InteriorPoint, here: Iterate) -> Iterate | None:
        """The best iterate of an interior-point run from `here`; None if it is not accurate enough."""
        best, rule = here, StoppingRule(CONVERGED_ERROR)
        for _ in range(_MAX_STEPS):
            error = method.error(here)
            if self._is_quadratic and (not self._path or error < self._path[-1][0] / 5):
                self._path.append((error, here))
            best = here if rule.record(error, method.barrier(here)) else best
            if rule.has_ended or (there := method.step(here)) is None:
                break
            here = there
        return best if rule.least_error <= OPTIMALITY else None


def _refresh(model: LinearModel, conditions: _KktConditions) -> LinearModel:
    """The model at the same point, with the values that the present data give."""
    return replace(model, values=conditions.values(conditions.at(model.point)))


def _solve_by_clarabel(here: LocalModel, bounds: NlpBounds, scales: NlpScales) -> SolverResult | None:
    """Solve for the scaled move from `here`. Clarabel tells an infeasible program from an unbounded one."""
    size, row_size = sparse.diags(scales.size), scales.constraints
    jacobian = sparse.diags(1 / row_size) @ here.jacobian.matrix() @ size
    matrix = sparse.vstack([jacobian, sparse.identity(len(here.x))]).tocsr()
    hessian = size @ here.hessian.matrix() @ size / scales.cost
    low = np.append((bounds.row_lower - here.constraints) / row_size, (bounds.lower - here.x) / scales.size)
    high = np.append((bounds.row_upper - here.constraints) / row_size, (bounds.upper - here.x) / scales.size)
    answer = ConvexProgram(hessian, here.gradient * scales.size / scales.cost, matrix).solve(low, high)
    multipliers = answer.multipliers[: len(row_size)] * scales.cost / row_size
    match answer.status:
        case "optimal":
            return SolverResult("stopped", here.x + answer.x * scales.size, multipliers)
        case "ray":
            ray = np.where(np.abs(answer.x) > OPTIMALITY, answer.x, 0.0)
            return SolverResult("unbounded", here.x + _RAY_LENGTH * ray * scales.size, multipliers)
        case "infeasible":
            return SolverResult("infeasible", here.x, multipliers)
        case _:
            return None
