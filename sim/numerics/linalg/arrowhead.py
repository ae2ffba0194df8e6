"""Linear algebra for a sparse matrix plus a product of thin ones, without ever forming that product."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array
from .factorization import Factorization, SingularMatrix, pivoted_solver

_DENSE_LIMIT = 250
_DENSE_FALLBACK_LIMIT = 2000
_THIN_BORDER = 32
"""Woodbury's identity makes `left` dense, which pays only for this many columns."""
_ROUGH = 1e-3
"""Rounding leaves no less of a stiff game's target, and a step that is this exact still converges fast."""
_SHIFT = 1e-9
_SHORT_ROW = 300
"""Row exchanges would fill in a core that has a longer row than this."""


@dataclass(frozen=True)
class Arrowhead:
    """The square matrix `core + left @ right`. In a game, `core` has a block for each player."""

    core: Any
    left: Any
    right: Any
    signs: Array | None = None
    """For each row, the sign of a diagonal shift that keeps the matrix regular; by default positive."""

    def times(self, vector: Array) -> Array:
        return self.core @ vector + self.left @ (self.right @ vector)

    def transposed_times(self, vector: Array) -> Array:
        return self.core.T @ vector + self.right.T @ (self.left.T @ vector)

    def plus_outer(self, column: Array, row: Array) -> Arrowhead:
        left = sparse.hstack([self.left, sparse.csr_matrix(column[:, None])], format="csr")
        return Arrowhead(
            self.core,
            left,
            sparse.vstack([self.right, sparse.csr_matrix(row[None])], format="csr"),
            self.signs,
        )

    def solve(self, target: Array) -> Array | None:
        """The solution, or None when the matrix is singular to working precision."""
        size = len(target)
        if size <= _DENSE_LIMIT:
            factors = [self._dense]
        elif self.left.shape[1] <= _THIN_BORDER and np.diff(self.core.tocsr().indptr).max() <= _SHORT_ROW:
            factors = [self._woodbury, partial(self._woodbury, _SHIFT)]
        else:
            factors = [self._bordered]
        if _DENSE_LIMIT < size <= _DENSE_FALLBACK_LIMIT:
            factors.append(self._dense)
        for factor in factors:
            try:
                solve = factor()
                solution = solve(target)
                for _ in range(8):
                    error = target - self.times(solution)
                    if np.linalg.norm(error) <= 1e-9 * np.linalg.norm(target):
                        return solution
                    solution = solution + solve(error)
                if np.linalg.norm(target - self.times(solution)) <= _ROUGH * np.linalg.norm(target):
                    return solution
            except (SingularMatrix, np.linalg.LinAlgError):
                continue
        return None

    def solve_damped(self, target: Array, damping: float) -> Array | None:
        """The minimizer of |matrix @ d - target|^2 + damping |d|^2, which exists for any matrix."""
        identity = np.sqrt(damping) * sparse.identity(len(target))
        augmented = Arrowhead(
            sparse.bmat([[identity, self.core], [self.core.T, -identity]], format="csc"),
            sparse.block_diag([self.left, self.right.T], format="csr"),
            sparse.bmat([[None, self.right], [self.left.T, None]], format="csr"),
            np.repeat([1.0, -1.0], len(target)),
        )
        solution = augmented.solve(np.concatenate([target, np.zeros_like(target)]))
        return None if solution is None else solution[len(target) :]

    def _dense(self) -> Callable[[Array], Array]:
        matrix = self.core.toarray() + (self.left @ self.right).toarray()
        return lambda target: np.linalg.solve(matrix, target)

    def _woodbury(self, shift: float = 0.0) -> Callable[[Array], Array]:
        """With a `shift` a singular core can be factored, and refinement takes the shift out again."""
        core = pivoted_solver(self.core + shift * sparse.identity(self.core.shape[0]) if shift else self.core)
        spread = core(self.left.toarray())
        inverse = np.linalg.inv(np.eye(spread.shape[1]) + self.right @ spread)

        def solve(target: Array) -> Array:
            direct = core(target)
            return direct - spread @ (inverse @ (self.right @ direct))

        return solve

    def _bordered(self) -> Callable[[Array], Array]:
        """With `right @ solution` as further unknowns, the whole matrix is sparse."""
        size, border = self.left.shape
        matrix: Any = sparse.bmat(
            [[self.core, self.left], [-self.right, sparse.identity(border)]], format="coo"
        )
        shift = np.pad(_SHIFT * (np.ones(size) if self.signs is None else self.signs), (0, border))
        factorization = Factorization(size + border, matrix.row.astype(np.intp), matrix.col.astype(np.intp))
        solve = factorization.factor(matrix.data, shift)
        return lambda target: solve(np.pad(target, (0, border)))[:size]
