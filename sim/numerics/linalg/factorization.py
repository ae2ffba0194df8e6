"""LU and LDL factorizations of many sparse matrices with one pattern, in an order that is found once.

There is no pivoting, so the fill-reducing order alone decides the fill. That is stable for a matrix whose
symmetric part is definite, or is after some rows change sign, so callers shift the diagonal and refine the
solution.
"""

from functools import partial
from typing import Any

import numpy as np
import qdldl  # pyright: ignore[reportMissingImports]
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from ...model.arrays import Array, Indices
from ..autodiff.affine import row_starts
from .elimination import Elimination, Pattern, Solve

DENSE_ORDER = 150
"""Up to this order a dense LU factorization, with partial pivoting, is quicker."""
_HIGH_DEGREE, _MAX_DEFERRED = 400, 200
"""Unknowns with more entries than the first number, such as capacities, are left out of the minimum-degree
search and ordered last. The second number limits how many."""


class SingularMatrix(ArithmeticError):
    """A pivot is zero, or an entry is not finite."""


class Factorization:
    """Factors matrices of order `size` that have entries at `rows` and `columns`, and on the diagonal.

    Entries at the same position add up. A small matrix is factored densely, and a symmetric one by QDLDL from
    its upper triangle. Any other is factored in the order that QDLDL finds: its short columns by
    `Elimination`, and the rest by SuperLU.
    """

    def __init__(self, size: int, rows: Indices, columns: Indices, is_symmetric: bool = False) -> None:
        self.size, self._is_symmetric, self._ldl = size, is_symmetric, None
        self.is_dense = size <= DENSE_ORDER
        rows, columns = np.append(rows, np.arange(size)), np.append(columns, np.arange(size))
        if self.is_dense:
            self._slots, self._count = columns * size + rows, size * size
            return
        self._passes: list[Elimination] = []
        if is_symmetric:
            kept = rows <= columns
            pattern, slots = Pattern.of(size, rows[kept], columns[kept])
            self._slots = np.full(len(rows), len(pattern.rows))
            self._slots[kept] = slots
        else:
            self._order = _minimum_degree_order(size, rows, columns)
            self._place = self._order.argsort()
            pattern, self._slots = Pattern.of(size, self._place[rows], self._place[columns])
        self._count = len(pattern.rows)
        while not is_symmetric and (pivots := pattern.independent_pivots()) is not None:
            self._passes.append(Elimination(pattern, pivots))
            pattern = self._passes[-1].rest
        self._last = pattern.rows.astype(np.int32), row_starts(pattern.columns, pattern.size).astype(np.int32)

    def factor(self, entries: Array, diagonal: Array) -> Solve:
        """Factor the matrix with these `entries`, plus `diagonal` on its diagonal.

        `entries` follows the constructor's `rows` and `columns`. Returns a solver for one right-hand side or
        a matrix of them, which is valid until the next call. Raises `SingularMatrix`.
        """
        # One extra slot collects the lower triangle of a symmetric matrix, and is dropped.
        values = np.bincount(self._slots[: len(entries)], entries, self._count + 1)[:-1]
        values = values.astype(float, copy=False)
        values[self._slots[len(entries) :]] += diagonal
        if not np.isfinite(values).all():
            raise SingularMatrix
        if self.is_dense:
            return _dense_solver(values.reshape(self.size, self.size).T)
        if not self._is_symmetric:
            with np.errstate(all="ignore"):
                solve = self._unsymmetric(0, values)
            return lambda target: solve(target[self._order])[self._place]
        try:
            if self._ldl is None:
                self._ldl = qdldl.Solver(self._matrix(values), upper=True)
            else:
                self._ldl.update(self._matrix(values), upper=True)
        except (RuntimeError, ValueError):
            raise SingularMatrix from None
        return partial(_each_column, self._ldl.solve)

    def _unsymmetric(self, done: int, values: Array) -> Solve:
        """Factor the Schur complement `values` that is left after `done` elimination passes."""
        if done < len(self._passes):
            return self._passes[done].factor(values, partial(self._unsymmetric, done + 1))
        if not np.isfinite(values).all():
            raise SingularMatrix
        no_pivoting = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0.0}
        options = {"SymmetricMode": True, "Equil": False}
        return _superlu(self._matrix(values), **no_pivoting, relax=1, panel_size=4, options=options)

    def _matrix(self, values: Array) -> Any:
        return sparse.csc_matrix((values, *self._last), shape=(len(self._last[1]) - 1,) * 2)


def pivoted_solver(matrix: Any) -> Solve:
    """Factor one SciPy sparse matrix by LU with partial pivoting. Raises `SingularMatrix`.

    The row exchanges may cause much fill.
    """
    entries, places = sparse.coo_matrix(matrix), np.arange(matrix.shape[0])
    if not np.isfinite(entries.data).all():
        raise SingularMatrix
    # The diagonal is stored even where it is zero. Given a structurally singular matrix, SuperLU goes on
    # past a column without a pivot row, and then hands BLAS a block that has more columns than rows.
    rows, columns = np.append(entries.row, places), np.append(entries.col, places)
    values = np.append(entries.data, np.zeros(len(places)))
    return _superlu(sparse.csc_matrix((values, (rows, columns)), shape=matrix.shape))


def solve_refined(solve: Solve, times: Solve, target: Array, accuracy: float, steps: int) -> Array:
    """Solve a linear system for the right-hand side `target`, with iterative refinement.

    `solve` is an approximate solver, and `times` multiplies by the exact matrix. Refinement stops after
    `steps` steps, once the residual's largest entry is within `accuracy` times that of `target`, or when a
    step fails to halve it.
    """
    solution = solve(target)
    error, goal = target - times(solution), accuracy * np.abs(target).max(initial=0.0)
    for _ in range(steps):
        if (worst := np.abs(error).max(initial=0.0)) <= goal:
            break
        better = solution + solve(error)
        new_error = target - times(better)
        if not np.abs(new_error).max() < worst:
            break
        solution, error = better, new_error
        if np.abs(new_error).max() > worst / 2:
            break
    return solution


def _minimum_degree_order(size: int, rows: Indices, columns: Indices) -> Indices:
    """QDLDL's approximate minimum degree order, with the unknowns of very high degree last.

    QDLDL reveals its order only after a factorization, so it is given a diagonally dominant matrix.
    """
    degrees = np.bincount(np.append(rows, columns), minlength=size)
    is_last = degrees > max(_HIGH_DEGREE, np.sort(degrees)[-min(size, _MAX_DEFERRED)])
    kept = (rows == columns) | ~(is_last[rows] | is_last[columns])
    rows, columns = rows[kept], columns[kept]
    weights = np.where(rows == columns, 2.0 * len(rows), 1.0)
    upper = sparse.csc_matrix((weights, (np.minimum(rows, columns), np.maximum(rows, columns))), (size, size))
    order = np.asarray(qdldl.Solver(upper, upper=True).factors()[2], dtype=np.intp)
    return order[is_last[order].argsort(kind="stable")]


def _superlu(matrix: Any, **options: Any) -> Solve:
    try:
        return splu(matrix, **options).solve
    except RuntimeError:
        raise SingularMatrix from None


def _dense_solver(matrix: Array) -> Solve:
    routines: Any = lapack
    factors, pivots, zero_pivot = routines.dgetrf(matrix)
    if zero_pivot:
        raise SingularMatrix
    return lambda target: routines.dgetrs(factors, pivots, target)[0]


def _each_column(solve: Solve, target: Array) -> Array:
    return solve(target) if target.ndim == 1 else np.column_stack([solve(column) for column in target.T])
