"""The scaled and regularized Newton system of a large complementarity problem."""

import numpy as np

from ...model.arrays import Array, Indices
from ..linalg.factorization import Factorization, Solve, solve_refined
from ..linalg.triplets import Triplets
from .problem import LinearModel

_SHIFT, _DENSE_SHIFT = 1e-7, 1e-14
"""Added to the scaled diagonal of a sparse, or a dense, factorization so that no pivot vanishes. Without
pivoting, the shift's square has to stay above rounding error. Refinement removes most of its effect."""
_REFINEMENTS = 4
"""The most steps of iterative refinement in one solve."""


class NewtonSystem:
    """Factors the Newton systems of one problem, reusing the fill-reducing order.

    `signs` are the row signs that make the Jacobian symmetric, or None.
    """

    def __init__(self, signs: Array | None) -> None:
        self._signs = signs
        self._factorization: Factorization | None = None

    def solver(self, model: LinearModel, barrier: Array, fixed: Indices, accuracy: float) -> Solve:
        """Factor the Jacobian plus the diagonal `barrier`. Raises `SingularMatrix`.

        The result maps a desired change of F to the step in the unknowns, which is zero at the indices
        `fixed`. It refines each solution toward the relative residual `accuracy`.
        """
        jacobian, count, signs, barrier = model.jacobian, len(model.point), self._signs, model.padded(barrier)
        if self._factorization is None:
            is_symmetric = signs is not None
            self._factorization = Factorization(len(barrier), jacobian.rows, jacobian.columns, is_symmetric)
        # Scaling factors for the rows and the columns. With `signs`, they keep the matrix symmetric.
        rows, columns = 1 / (model.scale + barrier * model.size), model.size.copy()
        if signs is not None:
            columns = np.sqrt(columns * rows)
            rows = columns * signs
        rows[fixed] = columns[fixed] = 0.0
        entries = jacobian.values * rows[jacobian.rows] * columns[jacobian.columns]
        if not np.isfinite(entries).all():  # a derivative may be infinite on an active bound
            entries = np.nan_to_num(entries)
        diagonal, shift = barrier * rows * columns, model.padded(np.ones(count) if signs is None else signs)
        diagonal[fixed] = 1.0
        amount = _DENSE_SHIFT if self._factorization.is_dense else _SHIFT
        solve = self._factorization.factor(entries, diagonal + shift * amount)
        matrix = Triplets(jacobian.shape, jacobian.rows, jacobian.columns, entries).as_coo()
        diagonal += shift * _DENSE_SHIFT

        def times(move: Array) -> Array:
            return matrix @ move + diagonal * move

        return lambda target: (
            columns * solve_refined(solve, times, rows * model.padded(target), accuracy, _REFINEMENTS)
        )[:count]
