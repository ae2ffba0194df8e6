"""Vectorized Gaussian elimination of many mutually independent unknowns of a sparse matrix.

Most unknowns of a market are multipliers and outputs with a handful of entries. A general sparse
factorization spends more on visiting each such column than on its arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Indices, Mask
from ..autodiff.affine import gather, row_starts, sorted_runs

Solve = Callable[[Array], Array]
"""A factored matrix, as the function from a right-hand side to the solution."""
_MAX_UPDATES = 64
"""An unknown is eliminated here only if that updates at most this many entries (its Markowitz count)."""
_MIN_PIVOT_SHARE, _MIN_PIVOTS = 0.08, 500
"""A pass visits the whole matrix, so it must eliminate this share of the unknowns, and this many."""


@dataclass(frozen=True)
class Pattern:
    """The sparsity pattern of a square matrix: distinct positions, sorted by column and then by row.

    Callers include the whole diagonal.
    """

    size: int
    rows: Indices
    columns: Indices

    @classmethod
    def of(cls, size: int, rows: Indices, columns: Indices) -> tuple[Pattern, Indices]:
        """The pattern of entries that may repeat, and the index of each entry in that pattern."""
        order, firsts = sorted_runs(columns, rows)
        slots = np.empty(len(rows), dtype=np.intp)
        slots[order] = np.arange(len(firsts)).repeat(np.diff(np.append(firsts, len(order))))
        return cls(size, rows[order[firsts]], columns[order[firsts]]), slots

    def independent_pivots(self) -> Mask | None:
        """A mask of unknowns that can be eliminated at once, or None if they are too few to pay.

        Each has few entries and precedes all its neighbours in the elimination order, so no two are coupled.
        """
        off = self.rows != self.columns
        rows, columns = self.rows[off], self.columns[off]
        updates = np.bincount(rows, minlength=self.size) * np.bincount(columns, minlength=self.size)
        is_pivot = updates <= _MAX_UPDATES
        is_pivot[np.maximum(rows, columns)] = False
        is_pivot[-1] = False
        return is_pivot if is_pivot.sum() >= max(_MIN_PIVOTS, _MIN_PIVOT_SHARE * self.size) else None


class Elimination:
    """One pass of Gaussian elimination, on the mutually independent unknowns marked by `is_pivot`.

    `rest` is the pattern of the Schur complement on the other unknowns.
    """

    def __init__(self, pattern: Pattern, is_pivot: Mask) -> None:
        rows, columns = pattern.rows, pattern.columns
        self._pivots, self._others = np.flatnonzero(is_pivot), np.flatnonzero(~is_pivot)
        number, count = np.where(is_pivot, is_pivot.cumsum(), (~is_pivot).cumsum()) - 1, len(self._pivots)
        in_row, in_column = is_pivot[rows], is_pivot[columns]
        # The entries fall into four blocks: [[diagonal, right], [below, kept]], with the pivots first.
        self._diagonal, self._kept = np.flatnonzero(in_row & in_column), np.flatnonzero(~in_row & ~in_column)
        self._below, right = np.flatnonzero(in_column & ~in_row), np.flatnonzero(in_row & ~in_column)
        self._right = right[rows[right].argsort(kind="stable")]
        self._pivot_below = number[columns[self._below]]
        self._lower = number[rows[self._below]], row_starts(self._pivot_below, count)
        self._upper = number[columns[self._right]], row_starts(number[rows[self._right]], count)
        # Each entry below a pivot, times each entry to its right, updates one entry of the Schur complement.
        starts, partners = gather(self._upper[1], self._pivot_below)
        self._repeats, self._partners = np.diff(starts), partners.astype(np.int32)
        self.rest, slots = Pattern.of(
            len(self._others),
            np.append(number[rows[self._kept]], self._lower[0].repeat(self._repeats)),
            np.append(number[columns[self._kept]], self._upper[0][partners]),
        )
        self._kept_slots, self._slots = slots[: len(self._kept)], slots[len(self._kept) :]

    def factor(self, values: Array, factor_rest: Callable[[Array], Solve]) -> Solve:
        """Factor the matrix that has the entries `values`, in the order of its pattern.

        `factor_rest` factors the Schur complement, given its entries in the order of `rest`.
        """
        inverse, shape = 1 / values[self._diagonal], (len(self._others), len(self._pivots))
        below, right = values[self._below] * inverse[self._pivot_below], values[self._right]
        rest = -np.bincount(
            self._slots, below.repeat(self._repeats) * right[self._partners], len(self.rest.rows)
        ).astype(float, copy=False)
        rest[self._kept_slots] += values[self._kept]
        solve_rest = factor_rest(rest)
        lower = sparse.csc_array((below, *self._lower), shape=shape)
        upper = sparse.csr_array((right, *self._upper), shape=shape[::-1])

        def solve(target: Array) -> Array:
            own, solution = target[self._pivots], np.empty(target.shape)
            solution[self._others] = others = solve_rest(target[self._others] - lower @ own)
            solution[self._pivots] = ((own - upper @ others).T * inverse).T
            return solution

        return solve
