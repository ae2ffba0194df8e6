"""Linear algebra for a sparse matrix plus a product of thin ones, without ever forming that product."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..model.arrays import Array

_DENSE_LIMIT = 250
_DENSE_FALLBACK_LIMIT = 2000


@dataclass(frozen=True)
class Arrowhead:
    """The square matrix `core + left @ right`. In a game, `core` has a block for each player."""

    core: Any
    left: Any
    right: Any

    def times(self, vector: Array) -> Array:
        return self.core @ vector + self.left @ (self.right @ vector)

    def transposed_times(self, vector: Array) -> Array:
        return self.core.T @ vector + self.right.T @ (self.left.T @ vector)

    def plus_outer(self, column: Array, row: Array) -> Arrowhead:
        left = sparse.hstack([self.left, sparse.csr_matrix(column[:, None])], format="csr")
        return Arrowhead(
            self.core, left, sparse.vstack([self.right, sparse.csr_matrix(row[None])], format="csr")
        )

    def solve(self, target: Array) -> Array | None:
        """The solution, or None when the matrix is singular to working precision."""
        size = len(target)
        factors = [self._dense] if size <= _DENSE_LIMIT else [self._woodbury, partial(self._woodbury, 1e-9)]
        if _DENSE_LIMIT < size <= _DENSE_FALLBACK_LIMIT:
            factors.append(self._dense)
        for factor in factors:
            try:
                solve = factor()
                solution = solve(target)
                for _ in range(4):
                    error = target - self.times(solution)
                    if np.linalg.norm(error) <= 1e-9 * np.linalg.norm(target):
                        return solution
                    solution = solution + solve(error)
            except (RuntimeError, np.linalg.LinAlgError):
                continue
        return None

    def solve_damped(self, target: Array, damping: float) -> Array | None:
        """The minimizer of |matrix @ d - target|^2 + damping |d|^2, which exists for any matrix."""
        identity = np.sqrt(damping) * sparse.identity(len(target))
        augmented = Arrowhead(
            sparse.bmat([[identity, self.core], [self.core.T, -identity]], format="csc"),
            sparse.block_diag([self.left, self.right.T], format="csr"),
            sparse.bmat([[None, self.right], [self.left.T, None]], format="csr"),
        )
        solution = augmented.solve(np.concatenate([target, np.zeros_like(target)]))
        return None if solution is None else solution[len(target) :]

    def _dense(self) -> Callable[[Array], Array]:
        matrix = self.core.toarray() + self.left.toarray() @ self.right.toarray()
        return lambda target: np.linalg.solve(matrix, target)

    def _woodbury(self, shift: float = 0.0) -> Callable[[Array], Array]:
        """With a `shift` a singular core can be factored, and refinement takes the shift out again."""
        core = splu(
            sparse.csc_matrix(self.core + shift * sparse.identity(self.core.shape[0]) if shift else self.core)
        )
        spread = core.solve(self.left.toarray())
        inverse = np.linalg.inv(np.eye(spread.shape[1]) + self.right @ spread)

        def solve(target: Array) -> Array:
            direct = core.solve(target)
            return direct - spread @ (inverse @ (self.right @ direct))

        return solve
