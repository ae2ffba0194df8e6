"""Convex quadratic programs whose infeasibility or unboundedness must be known and not guessed: Clarabel."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Mask

_SLACK = 1e-9
_MAX_POLISHED = 1000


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
        self._upper_triangle = sparse.csc_matrix(upper_triangle)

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
        problem = self._upper_triangle, self._slope, sparse.csc_matrix(rows), limits
        return clarabel.DefaultSolver(*problem, cones, settings).solve()

    def _polished(
        self, x: Array, duals: Array, rows: Any, limits: Array, is_equation: Mask
    ) -> tuple[Array, Array] | None:
        """The exact solution on the active set that an interior point suggests, if it is optimal."""
        if not np.isfinite(np.append(x, duals)).all() or len(x) > _MAX_POLISHED:
            return None
        rows, curvature = (
            part.toarray() if sparse.issparse(part) else part for part in (rows, self._curvature)
        )
        active = is_equation | (duals > limits - rows @ x)
        for _ in range(6):
            held, count = rows[active], int(active.sum())
            matrix = np.block([[curvature, held.T], [held, np.zeros((count, count))]])
            start, target = np.append(x, duals[active]), np.append(-self._slope, limits[active])
            solution = start + np.linalg.lstsq(matrix, target - matrix @ start, rcond=1e-12)[0]
            point, prices = solution[: len(x)], np.zeros(len(duals))
            prices[active] = solution[len(x) :]
            tolerance = 1e-11 * max(1.0, np.abs(solution).max())
            broken, pushing = rows @ point - limits > tolerance, ~is_equation & (prices < -100 * tolerance)
            if not (broken & ~active).any() and not pushing.any():
                return (point, prices) if np.abs(target - matrix @ solution).max() <= 10 * tolerance else None
            active = (active | broken) & ~pushing
        return None


def _scaled_rows(rows: Any, factors: Array) -> Any:
    return sparse.diags(factors) @ rows if sparse.issparse(rows) else rows * factors[:, None]
