"""Large convex quadratic programs, by the interior-point method, or warm from the last solve's active set."""

from dataclasses import replace

import numpy as np

from ..model.arrays import Array
from .active_set import Limits, Local
from .backends import Verdict, is_convex
from .complementarity.interior_point import InteriorPoint, Iterate, Progress
from .triplets import Triplets

_ACCURATE, _USABLE = 1e-12, 1e-7
_MOST_STEPS, _ACTIVE_SET_STEPS, _DIVERGING = 200, 6, 10.0
_WARM_MARGIN = 10.0
"""An earlier iterate can absorb a change of the data that is this many times smaller than its own error."""


class _Conditions:
    """A program's KKT conditions. Each row is an equation, has an upper limit, or has none."""

    is_affine = True

    def __init__(self, here: Local, limits: Limits) -> None:
        width, height = len(here.x), len(here.rows)
        hessian, rows = (
            Triplets(each.shape, each.rows, each.columns, each.values[0])
            for each in (here.hessian, here.jacobian)
        )
        blocks = [(0, 0, hessian), (0, width, rows.transposed()), (width, 0, -rows)]
        self.jacobian, self.signs = (
            Triplets.placed((width + height,) * 2, blocks),
            np.repeat([1.0, -1.0], [width, height]),
        )
        self.lower, self.upper = self.bounds(limits)
        self.constant = self.constant_at(here, limits)

    @staticmethod
    def bounds(limits: Limits) -> tuple[Array, Array]:
        least, most = (
            np.where(np.isfinite(limits.row_lower), -np.inf, 0.0),
            np.where(np.isfinite(limits.row_upper), np.inf, 0.0),
        )
        return np.append(limits.lower, least), np.append(limits.upper, most)

    def constant_at(self, here: Local, limits: Limits) -> Array:
        slack = np.where(np.isfinite(limits.row_upper), limits.row_upper - here.rows, 0.0)
        return np.append(here.gradient, slack) - self.jacobian.compressed @ np.pad(here.x, (0, len(slack)))

    def linearize(self, point: Array) -> tuple[Array, Triplets]:
        return self.jacobian.compressed @ point + self.constant, self.jacobian


class LargeQuadratic:
    """A workspace. While the matrices and bounds stay the same, it keeps its ordering and starts warm."""

    def __init__(self) -> None:
        self._data = np.empty(0)
        self._solver: tuple[_Conditions, InteriorPoint] | None = None
        self._last: Iterate | None = None
        self._path: list[tuple[float, Array, Iterate]] = []
        """An iterate for each decade of the error, with that error and the constant that it was for."""

    def solve(self, here: Local, limits: Limits) -> Verdict | None:
        """Solve the program that `here` describes; None if it is not convex or stays undecided."""
        matrices = np.append(here.hessian.values[0], here.jacobian.values[0])
        is_ranged = np.isfinite(limits.row_lower) & (limits.row_lower != limits.row_upper)
        if is_ranged.any() or not np.isfinite(np.concatenate([matrices, here.gradient, here.rows])).all():
            return None
        if not np.array_equal(data := np.concatenate([matrices, *_Conditions.bounds(limits)]), self._data):
            conditions, self._data, self._path, self._last = _Conditions(here, limits), data, [], None
            self._solver = (conditions, InteriorPoint(conditions)) if is_convex(here.hessian) else None
        if self._solver is None:
            return None
        conditions, method = self._solver
        conditions.constant = conditions.constant_at(here, limits)
        if (point := self._on_last_active_set()) is None:
            warm = self._warm_start(conditions)
            found = None if warm is None else self._follow(warm)
            if found is None:
                self._path = []
                found = self._follow(method.begin(np.pad(here.x, (0, len(here.rows)))))
            if found is None:
                self._last = None
                return None
            self._last, point = found, method.solution(found)
        return Verdict("stopped", *np.split(point, [len(here.x)]))

    def _on_last_active_set(self) -> Array | None:
        """The solution, if a few active-set steps from the last one reach it."""
        assert self._solver is not None
        (conditions, method), here, before = self._solver, self._last, np.inf
        if here is None:
            return None
        here = replace(here, values=conditions.linearize(here.point)[0])
        for _ in range(_ACTIVE_SET_STEPS):
            if (here := method.active_set_step(here)) is None:
                break
            if (error := method.error(here)) <= _ACCURATE:
                self._last = here
                return here.point.clip(conditions.lower, conditions.upper)
            if error > _DIVERGING * before:
                break
            before = error
        return None

    def _warm_start(self, conditions: _Conditions) -> Iterate | None:
        while self._path:
            error, constant, iterate = self._path[-1]
            change = conditions.constant - constant
            if _WARM_MARGIN * np.abs(change / iterate.scale).max() <= error:
                return replace(iterate, values=iterate.values + change)
            self._path.pop()
        return None

    def _follow(self, here: Iterate) -> Iterate | None:
        assert self._solver is not None
        (conditions, method), best, progress = self._solver, here, Progress(_ACCURATE)
        for _ in range(_MOST_STEPS):
            error = method.error(here)
            if not self._path or error < self._path[-1][0] / 5:
                self._path.append((error, conditions.constant, here))
            best = here if progress.record(error, method.level(here)) else best
            if progress.has_ended or (there := method.step(here)) is None:
                break
            here = there
        return best if progress.least <= _USABLE else None
