"""Large programs by the interior-point method. A quadratic one starts warm from its last solve."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...model.arrays import Array
from ..complementarity.interior_point import ACCURATE, InteriorPoint, Iterate, StoppingRule
from ..complementarity.problem import LinearModel
from ..linalg.triplets import Triplets
from .active_set import LocalModel, NlpBounds, NlpScales
from .backends import SolverResult, is_convex
from .convex_program import ConvexProgram

_USABLE = 1e-7
_MOST_STEPS, _ACTIVE_SET_STEPS = 200, 6
_WARM_MARGIN = 10.0
"""An earlier iterate can absorb a change of the data that is this many times smaller than its own error."""
_ALONG_A_RAY = 1e15
"""How far, in the variables' sizes, an unbounded program's answer lies."""

ModelAtPoint = Callable[[Array, Array], LocalModel]


class _Conditions:
    """A program's KKT conditions. Each row is an equation, has an upper limit, or has none."""

    def __init__(self, local: ModelAtPoint, limits: NlpBounds, is_affine: bool) -> None:
        self.local, self.limits, self.is_affine = local, limits, is_affine
        self.is_curved = not is_affine
        self.lower = np.append(limits.lower, np.where(np.isfinite(limits.row_lower), -np.inf, 0.0))
        self.upper = np.append(limits.upper, np.where(np.isfinite(limits.row_upper), np.inf, 0.0))
        self.signs = np.repeat([1.0, -1.0], [len(limits.lower), len(limits.row_upper)])
        self.owners = np.zeros(len(self.signs), dtype=np.intp)

    def at(self, point: Array) -> LocalModel:
        return self.local(*np.split(point, [len(self.limits.lower)]))

    def values(self, here: LocalModel) -> Array:
        limit = self.limits.row_upper
        return np.append(here.force, np.where(np.isfinite(limit), limit - here.rows, 0.0))

    def linearize(self, point: Array) -> tuple[Array, Triplets]:
        here = self.at(point)
        hessian, rows = (
            Triplets(each.shape, each.rows, each.columns, each.values[0])
            for each in (here.hessian, here.jacobian)
        )
        blocks = [(0, 0, hessian), (0, len(here.x), rows.transposed()), (len(here.x), 0, -rows)]
        return self.values(here), Triplets.placed((len(point), len(point)), blocks)


class LargeProgram:
    """A workspace. While a quadratic program's matrices and bounds stay the same, it keeps its ordering."""

    def __init__(self, is_quadratic: bool) -> None:
        self._is_quadratic, self._data = is_quadratic, np.empty(0)
        self._solver: tuple[_Conditions, InteriorPoint] | None = None
        self._last: LinearModel | None = None
        self._path: list[tuple[float, Iterate]] = []
        """An iterate for each decade of the error, with that error."""

    def solve(
        self, here: LocalModel, local: ModelAtPoint, limits: NlpBounds, scales: NlpScales
    ) -> SolverResult | None:
        """Solve from `here`; None if the program stays undecided, or is not convex where the path ends."""
        matrices = np.append(here.hessian.values[0], here.jacobian.values[0])
        is_ranged = np.isfinite(limits.row_lower) & (limits.row_lower != limits.row_upper)
        if is_ranged.any() or (
            self._is_quadratic and not np.isfinite(np.append(matrices, here.gradient)).all()
        ):
            return None
        fresh = _Conditions(local, limits, self._is_quadratic)
        data = np.concatenate([matrices, fresh.lower, fresh.upper])
        if not self._is_quadratic or not np.array_equal(data, self._data):
            self._data, self._path, self._last = data, [], None
            self._solver = (
                (fresh, InteriorPoint(fresh)) if not self._is_quadratic or is_convex(here.hessian) else None
            )
        if self._solver is None:
            return None
        conditions, method = self._solver
        conditions.local, conditions.limits = local, limits
        self._last = self._last and method.on_active_set(_updated(self._last, conditions), _ACTIVE_SET_STEPS)
        if self._last is not None:
            point = self._last.point.clip(conditions.lower, conditions.upper)
        else:
            warm = self._warm_start(conditions)
            found = warm and self._follow(method, warm)
            if found is None:
                self._path = []
                found = self._follow(method, method.begin(np.pad(here.x, (0, len(here.rows)))))
            if found is None:
                return _by_clarabel(here, limits, scales) if self._is_quadratic else None
            self._last, point = found.model, method.solution(found)
        if not self._is_quadratic and not is_convex(conditions.at(point).hessian):
            return None
        return SolverResult("stopped", *np.split(point, [len(here.x)]))

    def _warm_start(self, conditions: _Conditions) -> Iterate | None:
        while self._path:
            error, iterate = self._path[-1]
            model = _updated(iterate.model, conditions)
            if _WARM_MARGIN * np.abs((model.values - iterate.model.values) / model.scale).max() <= error:
                return replace(iterate, model=model)
            self._path.pop()
        return None

    def _follow(self, method: InteriorPoint, here: Iterate) -> Iterate | None:
        best, rule = here, StoppingRule(ACCURATE)
        for _ in range(_MOST_STEPS):
            error = method.error(here)
            if self._is_quadratic and (not self._path or error < self._path[-1][0] / 5):
                self._path.append((error, here))
            best = here if rule.record(error, method.barrier(here)) else best
            if rule.has_ended or (there := method.step(here)) is None:
                break
            here = there
        return best if rule.least <= _USABLE else None


def _updated(model: LinearModel, conditions: _Conditions) -> LinearModel:
    return replace(model, values=conditions.values(conditions.at(model.point)))


def _by_clarabel(here: LocalModel, limits: NlpBounds, scales: NlpScales) -> SolverResult | None:
    """Its homogeneous model tells an infeasible program from an unbounded one. It solves for the move."""
    size, height = sparse.diags(scales.size), len(here.rows)
    rows = sparse.vstack(
        [sparse.diags(1 / scales.rows) @ here.jacobian.matrix() @ size, sparse.identity(len(here.x))]
    )
    program = ConvexProgram(
        size @ here.hessian.matrix() @ size / scales.cost,
        here.gradient * scales.size / scales.cost,
        rows.tocsr(),
    )
    low, high = (
        np.append((row_side - here.rows) / scales.rows, (side - here.x) / scales.size)
        for row_side, side in ((limits.row_lower, limits.lower), (limits.row_upper, limits.upper))
    )
    answer = program.solve(low, high)
    multipliers = answer.multipliers[:height] * scales.cost / scales.rows
    match answer.status:
        case "optimal":
            return SolverResult("stopped", here.x + answer.x * scales.size, multipliers)
        case "ray":
            ray = np.where(np.abs(answer.x) > _USABLE, answer.x, 0.0)
            return SolverResult("unbounded", here.x + _ALONG_A_RAY * ray * scales.size, multipliers)
        case "infeasible":
            return SolverResult("infeasible", here.x, multipliers)
        case _:
            return None
