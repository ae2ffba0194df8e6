"""Solve a sparse linear system that may be singular, and find the directions that it leaves open.

The matrix is factored with a small shift of its diagonal. Iterative refinement is then the proximal point
method: it converges to a solution if there is one, and keeps the part of its start in the null space.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ...model.arrays import Array
from ..tolerances import CANCELLATION, LAST_DIGITS, ROUNDING
from .factorization import Factorization
from .triplets import Triplets

_SHIFT, _DENSE_SHIFT = 1e-8, 1e-11
"""The shift of a factorization without pivoting, and with it. A smaller singular value counts as zero."""
_REFINEMENTS, _EQUILIBRATIONS = 40, 6
"""The most steps of iterative refinement, and the rounds of Ruiz's scaling."""
_PROBES = 2
"""The number of random null vectors. One is enough unless an entry of it is small by chance."""


class SingularSystem:
    """A square matrix, factored once. `rows` and `columns` are first guesses of the factors that scale it.

    Raises `SingularMatrix` if an entry is not finite.
    """

    def __init__(self, matrix: Any, rows: Array, columns: Array) -> None:
        given, self.rows, self.columns = Triplets.of(matrix), rows.copy(), columns.copy()
        for _ in range(_EQUILIBRATIONS):
            scaled = given.scaled(self.rows, self.columns)
            for factors, places in ((self.rows, scaled.rows), (self.columns, scaled.columns)):
                largest = np.zeros(len(factors))
                np.maximum.at(largest, places, np.abs(scaled.values))
                factors /= np.sqrt(np.where(largest > 0, largest, 1.0))
        self.scaled = given.scaled(self.rows, self.columns)
        factorization = Factorization(len(rows), self.scaled.rows, self.scaled.columns)
        shift = np.full(len(rows), _DENSE_SHIFT if factorization.is_dense else _SHIFT)
        self._solve = factorization.factor(self.scaled.values, shift) if len(rows) else np.copy

    def solve(self, target: Array, near: Array | None = None) -> Array | None:
        """A solution close to `near` or to zero, with its rounding errors cleared. None if there is none."""
        start = np.zeros(len(target)) if near is None else near / self.columns
        solution, is_solved = self._refined(start, self.rows * target)
        return self._unscaled(solution, np.abs(solution).max(initial=0.0)) if is_solved else None

    def drift(self, target: Array) -> Array:
        """The solution of the shifted system. Where there is no solution, it runs far along a null vector."""
        return self.columns * self._solve(self.rows * target)

    @cached_property
    def null_vectors(self) -> list[Array]:
        """Random vectors of the null space, or none if the matrix is nonsingular."""
        starts = np.random.default_rng(0).standard_normal((_PROBES, len(self.rows)))
        found = [self._refined(start, 0 * start)[0] for start in starts]
        return [self._unscaled(each, 1.0) for each in found if (np.abs(each) > CANCELLATION).any()]

    def _refined(self, solution: Array, target: Array) -> tuple[Array, bool]:
        """Refine a solution of the scaled system, and say whether each row then holds to rounding error."""
        matrix, magnitudes = self.scaled.compressed, self.scaled.magnitudes
        first = largest = np.abs(solution).max(initial=0.0)
        error, before = target - matrix @ solution, np.inf
        for _ in range(_REFINEMENTS):
            solution = solution + self._solve(error)
            error, largest = target - matrix @ solution, max(first, np.abs(solution).max(initial=0.0))
            worst = np.abs(error).max(initial=0.0)
            if worst <= LAST_DIGITS**2 * largest or not worst < 0.9 * before:
                break
            before = worst
        allowed = ROUNDING * (magnitudes @ np.abs(solution) + np.abs(target)) + LAST_DIGITS * largest
        return solution, bool((np.abs(error) <= allowed).all())

    def _unscaled(self, vector: Array, largest: float) -> Array:
        return self.columns * np.where(np.abs(vector) > 10 * LAST_DIGITS * largest, vector, 0.0)
