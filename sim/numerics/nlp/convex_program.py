"""Convex quadratic programs by Clarabel, which tells infeasible and unbounded ones from failed solves."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Mask
from ..autodiff.kernel import SparseBatch
from ..tolerances import FEASIBILITY, OPTIMALITY
from .active_set import LocalModel, NlpBounds, NlpScales, polish

_ZERO_ROW = 1e-13
"""A constraint whose coefficients add up to less than this in magnitude is treated as a constant."""
_TOLERANCE = 1e-10
"""Clarabel's tolerance for feasibility and the duality gap. A polished answer has to meet it too."""
_MAX_POLISHED = 1000
"""The most variables of a program whose answer is polished, which takes dense copies of its matrices."""


@dataclass(frozen=True)
class ConvexSolution:
    """The answer to a convex program. `ray` means that it is unbounded, provided that it is feasible."""

    status: Literal["optimal", "infeasible", "ray", "failed"]
    x: Array
    """The minimizer, or for `ray` a direction in which the cost falls without limit."""
    multipliers: Array
    """By constraint: positive where the upper limit binds, and negative where the lower one does."""
    lower_bound: float = -np.inf
    """A lower bound on the least cost, up to the solver's tolerance."""


class ConvexProgram:
    """Minimize x'Px / 2 + q'x subject to `low <= A @ x <= high`, for limits that each solve supplies.

    P is `hessian`, q is `gradient` and A is `matrix`. P must be positive semidefinite, and the data well
    scaled. The matrices may be dense or sparse.
    """

    def __init__(self, hessian: Any, gradient: Array, matrix: Any) -> None:
        self._hessian, self._gradient, self._matrix = hessian, gradient, matrix
        self._varies = abs(matrix) @ np.ones(len(gradient)) > _ZERO_ROW
        self._upper_triangle = _as_csc(sparse.triu(hessian) if sparse.issparse(hessian) else np.triu(hessian))

    def solve(self, low: Array, high: Array, polish: bool = False) -> ConvexSolution:
        """Solve for these limits. With `polish`, try to make the answer exact on its active set.

        An answer on which Clarabel has not converged is always polished, and is `failed` unless that works.
        """
        varies, none = self._varies, np.zeros(len(low))
        if (low > high).any() or (np.maximum(low, -high)[~varies] > FEASIBILITY).any():
            return ConvexSolution("infeasible", self._gradient, none)
        if not len(self._gradient):
            return ConvexSolution("optimal", self._gradient, none, 0.0)
        equal = varies & (low == high)
        sides = [equal, varies & ~equal & np.isfinite(high), varies & ~equal & np.isfinite(low)]
        picked = np.concatenate([np.flatnonzero(side) for side in sides])
        signs = np.repeat([1.0, 1.0, -1.0], [side.sum() for side in sides])
        limits = np.where(signs > 0, high[picked], -low[picked])
        # A far limit would loosen the solver's relative tolerances for all the others.
        shrink = 1 / np.maximum(1.0, np.abs(limits))
        matrix, is_equation = _scale_rows(self._matrix[picked], signs), equal[picked]
        found = self._clarabel(_scale_rows(matrix, shrink), limits * shrink, int(equal.sum()))
        status, x, duals = str(found.status), np.array(found.x), np.array(found.z) * shrink
        if status == "PrimalInfeasible":
            return ConvexSolution("infeasible", x, none)
        if status == "DualInfeasible":
            ray = x / np.abs(x).max()
            blocked = np.where(is_equation, np.abs(matrix @ ray), matrix @ ray) > OPTIMALITY
            return ConvexSolution("failed" if blocked.any() else "ray", ray, none)
        bound = min(found.obj_val, found.obj_val_dual)
        if (polish or status != "Solved") and (exact := self._polish(x, duals, matrix, limits, is_equation)):
            x, duals = exact.x, exact.multipliers
            bound = float(x @ (self._hessian @ x / 2 + self._gradient))
        elif status != "Solved":
            return ConvexSolution("failed", x, none)
        return ConvexSolution("optimal", x, np.bincount(picked, signs * duals, len(low)).astype(float), bound)

    def _clarabel(self, matrix: Any, limits: Array, equations: int) -> Any:
        """Solve with `matrix @ x <= limits`, of which the first `equations` rows hold with equality."""
        clarabel: Any = import_module("clarabel")
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _TOLERANCE
        cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(limits) - equations)]
        problem = self._upper_triangle, self._gradient, _as_csc(matrix), limits
        return clarabel.DefaultSolver(*problem, cones, settings).solve()

    def _polish(self, x: Array, duals: Array, matrix: Any, limits: Array, equal: Mask) -> LocalModel | None:
        """Clarabel's answer after active-set steps; None unless it then meets the KKT conditions."""
        if not np.isfinite(np.append(x, duals)).all() or len(x) > _MAX_POLISHED:
            return None
        hessian, jacobian, ones = _as_batch(self._hessian), _as_batch(matrix), np.ones(len(x))
        # The program is well scaled, so one size serves for everything.
        size = max(1.0, np.abs(np.append(x, duals)).max())
        scales = NlpScales(size * ones, size * ones, np.full(len(limits), size))
        bounds = NlpBounds(-np.inf * ones, np.inf * ones, np.where(equal, limits, -np.inf), limits)

        def model_at(x: Array, duals: Array) -> LocalModel:
            """With constant scales, polishing needs neither the cost nor the Hessian's magnitudes."""
            gradient = self._hessian @ x + self._gradient
            return LocalModel(x, duals, 0.0, gradient, matrix @ x, jacobian, hessian, hessian)

        best, error = polish(model_at(x, duals), model_at, bounds, lambda _: scales, radius=np.inf)
        return best if error <= _TOLERANCE else None


def _as_batch(matrix: Any) -> SparseBatch:
    """The nonzero entries of a dense or sparse matrix, column by column."""
    dense = matrix.toarray() if sparse.issparse(matrix) else matrix
    columns, rows = dense.T.nonzero()
    return SparseBatch(dense.shape, rows, columns, dense[rows, columns][None])


def _as_csc(matrix: Any) -> Any:
    """The matrix in CSC format. SciPy's own conversion of a small dense one is slow beside its solve."""
    if sparse.issparse(matrix):
        return sparse.csc_matrix(matrix)
    entries = _as_batch(matrix)
    starts = entries.columns.searchsorted(np.arange(matrix.shape[1] + 1))
    return sparse.csc_array((entries.values[0], entries.rows, starts), matrix.shape)


def _scale_rows(matrix: Any, factors: Array) -> Any:
    return sparse.diags(factors) @ matrix if sparse.issparse(matrix) else matrix * factors[:, None]
