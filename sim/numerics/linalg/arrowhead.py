"""Linear systems with a sparse matrix plus a low-rank product, which is formed only for small systems."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array
from .factorization import Factorization, SingularMatrix, Solve, pivoted_solver

_DENSE_LIMIT = 250
"""Systems up to this order are solved densely."""
_DENSE_FALLBACK_LIMIT = 2000
"""Systems up to this order are solved densely if the sparse methods fail."""
_THIN_BORDER = 32
"""The most columns of `left` for the Woodbury identity, which makes `left` dense."""
_SHORT_ROW = 300
"""The longest row of `core` for the Woodbury identity. Pivoting would fill in a core with a longer one."""
_TARGET_RESIDUAL, _REFINEMENTS = 1e-9, 8
"""Iterative refinement stops at this relative residual, or after this many steps."""
_ACCEPTABLE_RESIDUAL = 1e-3
"""The relative residual that is still accepted after the last refinement. In an ill-conditioned game
rounding leaves no less, and Newton steps of this accuracy still converge fast."""
_SHIFT = 1e-9
"""Added to the diagonal to avoid zero pivots. Iterative refinement removes its effect."""


@dataclass(frozen=True)
class Arrowhead:
    """The square matrix `core + left @ right`, of SciPy sparse matrices with shapes (n, n), (n, k), (k, n).

    In a game, `core` has a diagonal block for each player, and the product couples the players through k
    aggregates.
    """

    core: Any
    left: Any
    right: Any
    signs: Array | None = None
    """For each row, the sign of a diagonal shift that keeps the matrix nonsingular; by default positive."""

    def times(self, vector: Array) -> Array:
        """The product of this matrix with a vector."""
        return self.core @ vector + self.left @ (self.right @ vector)

    def transposed_times(self, vector: Array) -> Array:
        """The product of this matrix's transpose with a vector."""
        return self.core.T @ vector + self.right.T @ (self.left.T @ vector)

    def plus_outer(self, column: Array, row: Array) -> Arrowhead:
        """This matrix plus the outer product of `column` and `row`."""
        left = sparse.hstack([self.left, sparse.csr_matrix(column[:, None])], format="csr")
        right = sparse.vstack([self.right, sparse.csr_matrix(row[None])], format="csr")
        return Arrowhead(self.core, left, right, self.signs)

    def solve(self, target: Array) -> Array | None:
        """Solve `matrix @ x = target`, or return None if the matrix is singular to working precision.

        A small system is solved densely, one with a thin border by the Woodbury identity, and any other by a
        sparse factorization of the bordered matrix. Iterative refinement follows.
        """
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
                for _ in range(_REFINEMENTS):
                    error = target - self.times(solution)
                    if np.linalg.norm(error) <= _TARGET_RESIDUAL * np.linalg.norm(target):
                        return solution
                    solution = solution + solve(error)
                error = target - self.times(solution)
                if np.linalg.norm(error) <= _ACCEPTABLE_RESIDUAL * np.linalg.norm(target):
                    return solution
            except (SingularMatrix, np.linalg.LinAlgError):
                continue
        return None

    def solve_damped(self, target: Array, damping: float) -> Array | None:
        """The Levenberg-Marquardt step: the minimizer d of |matrix @ d - target|^2 + damping |d|^2.

        It exists for any matrix if `damping` is positive. Returns None if the augmented system that defines
        it is still singular to working precision.
        """
        identity = np.sqrt(damping) * sparse.identity(len(target))
        augmented = Arrowhead(
            sparse.bmat([[identity, self.core], [self.core.T, -identity]], format="csc"),
            sparse.block_diag([self.left, self.right.T], format="csr"),
            sparse.bmat([[None, self.right], [self.left.T, None]], format="csr"),
            np.repeat([1.0, -1.0], len(target)),
        )
        solution = augmented.solve(np.concatenate([target, np.zeros_like(target)]))
        return None if solution is None else solution[len(target) :]

    def _dense(self) -> Solve:
        matrix = self.core.toarray() + (self.left @ self.right).toarray()
        return lambda target: np.linalg.solve(matrix, target)

    def _woodbury(self, shift: float = 0.0) -> Solve:
        """A solver by the Woodbury identity. A diagonal `shift` lets a singular core be factored."""
        core = pivoted_solver(self.core + shift * sparse.identity(self.core.shape[0]) if shift else self.core)
        solved_left = core(self.left.toarray())
        inverse = np.linalg.inv(np.eye(solved_left.shape[1]) + self.right @ solved_left)

        def solve(target: Array) -> Array:
            direct = core(target)
            return direct - solved_left @ (inverse @ (self.right @ direct))

        return solve

    def _bordered(self) -> Solve:
        """A solver for the larger sparse system that has `right @ x` as further unknowns."""
        size, border = self.left.shape
        blocks = [[self.core, self.left], [-self.right, sparse.identity(border)]]
        matrix: Any = sparse.bmat(blocks, format="coo")
        shift = np.pad(_SHIFT * (np.ones(size) if self.signs is None else self.signs), (0, border))
        factorization = Factorization(size + border, matrix.row.astype(np.intp), matrix.col.astype(np.intp))
        solve = factorization.factor(matrix.data, shift)
        return lambda target: solve(np.pad(target, (0, border)))[:size]
