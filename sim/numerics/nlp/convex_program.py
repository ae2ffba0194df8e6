"""Convex quadratic programs whose infeasibility or unboundedness must be known and not guessed: Clarabel."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Mask
from ..autodiff.kernel import SparseBatch
from .active_set import LocalModel, NlpBounds, NlpScales, refine

_SLACK = 1e-9
_MAX_POLISHED = 1000
_POLISHED = 1e-10


@dataclass(frozen=True)
class ConvexSolution:
    """`x` is the minimizer, or a ray when the cost falls without limit if the program is feasible at all."""

    status: Literal["optimal", "infeasible", "ray", "failed"]
    x: Array
    multipliers: Array
    """By row: positive where the upper limit binds, and negative where the lower one does."""
    bound: float = -np.inf


class ConvexProgram:
    """Minimize x'Px / 2 + q'x with `low <= rows @ x <= high`, for a well scaled and semidefinite P."""

    def __init__(self, curvature: Any, slope: Array, rows: Any) -> None:
        """The matrices may be dense or sparse."""
        self._curvature, self._slope, self._rows = curvature, slope, rows
        self._moves = abs(rows) @ np.ones(len(slope)) > 1e-13
        upper_triangle = sparse.triu(curvature) if sparse.issparse(curvature) else np.triu(curvature)
        self._upper_triangle = _compressed(upper_triangle)

    def solve(self, low: Array, high: Array, polish: bool = False) -> ConvexSolution:
        moves, none = self._moves, np.zeros(len(low))
        if (low > high).any() or (np.maximum(low, -high)[~moves] > _SLACK).any():
            return ConvexSolution("infeasible", self._slope, none)
        if not len(self._slope):
            return ConvexSolution("optimal", self._slope, none, 0.0)
        equal = moves & (low == high)
        sides = [equal, moves & ~equal & np.isfinite(high), moves & ~equal & np.isfinite(low)]
        picked = np.concatenate([np.flatnonzero(side) for side in sides])
        signs = np.repeat([1.0, 1.0, -1.0], [side.sum() for side in sides])
        limits = np.where(signs > 0, high[picked], -low[picked])
        # A far limit would loosen the solver's relative tolerances for all the others.
        shrink = 1 / np.maximum(1.0, np.abs(limits))
        rows, is_equation = _scaled_rows(self._rows[picked], signs), equal[picked]
        found = self._clarabel(_scaled_rows(rows, shrink), limits * shrink, int(equal.sum()))
        status, x, duals = str(found.status), np.array(found.x), np.array(found.z) * shrink
        if status == "PrimalInfeasible":
            return ConvexSolution("infeasible", x, none)
        if status == "DualInfeasible":
            ray = x / np.abs(x).max()
            blocked = np.where(is_equation, np.abs(rows @ ray), rows @ ray) > 1e-7
            return ConvexSolution("failed" if blocked.any() else "ray", ray, none)
        bound = min(found.obj_val, found.obj_val_dual)
        exact = self._polished(x, duals, rows, limits, is_equation) if polish or status != "Solved" else None
        if exact is not None:
            x, duals = exact
            bound = float(x @ (self._curvature @ x / 2 + self._slope))
        elif status != "Solved":
            return ConvexSolution("failed", x, none)
        return ConvexSolution("optimal", x, np.bincount(picked, signs * duals, len(low)).astype(float), bound)

    def _clarabel(self, rows: Array, limits: Array, equations: int) -> Any:
        clarabel: Any = import_module("clarabel")
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
        cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(limits) - equations)]
        problem = self._upper_triangle, self._slope, _compressed(rows), limits
        return clarabel.DefaultSolver(*problem, cones, settings).solve()

    def _polished(
        self, x: Array, duals: Array, rows: Any, limits: Array, is_equation: Mask
    ) -> tuple[Array, Array] | None:
        """The exact solution on the active set that an interior point suggests, if it is optimal."""
        if not np.isfinite(np.append(x, duals)).all() or len(x) > _MAX_POLISHED:
            return None
        hessian, jacobian, unit = _batch(self._curvature), _batch(rows), np.ones(len(x))
        size = max(1.0, np.abs(np.append(x, duals)).max())
        scales = NlpScales(size * unit, size * unit, np.full(len(limits), size))
        bounds = NlpBounds(-np.inf * unit, np.inf * unit, np.where(is_equation, limits, -np.inf), limits)

        def local(x: Array, duals: Array) -> LocalModel:
            gradient = self._curvature @ x + self._slope
            return LocalModel(x, duals, 0.0, gradient, rows @ x, jacobian, hessian, hessian)

        best, error = refine(local(x, duals), local, bounds, lambda _: scales, reach=np.inf)
        return (best.x, best.multipliers) if error <= _POLISHED else None


def _batch(matrix: Any) -> SparseBatch:
    """The nonzero entries of a dense or sparse matrix, column by column."""
    dense = matrix.toarray() if sparse.issparse(matrix) else matrix
    columns, rows = dense.T.nonzero()
    return SparseBatch(dense.shape, rows, columns, dense[rows, columns][None])


def _compressed(matrix: Any) -> Any:
    """The matrix in CSC format. SciPy's own conversion of a small dense one takes longer than its solve."""
    if sparse.issparse(matrix):
        return sparse.csc_matrix(matrix)
    entries = _batch(matrix)
    starts = entries.columns.searchsorted(np.arange(matrix.shape[1] + 1))
    return sparse.csc_array((entries.values[0], entries.rows, starts), matrix.shape)


def _scaled_rows(rows: Any, factors: Array) -> Any:
    return sparse.diags(factors) @ rows if sparse.issparse(rows) else rows * factors[:, None]
