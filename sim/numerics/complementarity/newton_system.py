"""The scaled and regularized linear system of a step on a large complementarity problem."""

import numpy as np

from ...model.arrays import Array, Indices
from ..linalg.factorization import Factorization, Solve, refined
from ..linalg.triplets import Triplets
from .problem import LinearModel

_SHIFT, _DENSE_SHIFT = 1e-7, 1e-14
"""Added to the scaled diagonal, so that no pivot vanishes. Without row exchanges, its square has to stay
above rounding error. Refinement takes most of it out again."""
_REFINEMENTS = 4


class NewtonSystem:
    """Keeps the ordering from step to step. `signs` are those that make the Jacobian symmetric, if any do."""

    def __init__(self, signs: Array | None) -> None:
        self._signs = signs
        self._factorization: Factorization | None = None

    def solver(self, model: LinearModel, barrier: Array, held: Indices, accuracy: float) -> Solve:
        """Factor the Jacobian plus the diagonal `barrier`, with the `held` unknowns staying where they are.

        The result maps wanted changes of F to a step. Raises `SingularMatrix`.
        """
        jacobian, count, signs, barrier = model.jacobian, len(model.point), self._signs, model.padded(barrier)
        if self._factorization is None:
            self._factorization = Factorization(
                len(barrier), jacobian.rows, jacobian.columns, signs is not None
            )
        rows, columns = 1 / (model.scale + barrier * model.size), model.size.copy()
        if signs is not None:
            columns = np.sqrt(columns * rows)
            rows = columns * signs
        rows[held] = columns[held] = 0.0
        entries = jacobian.values * rows[jacobian.rows] * columns[jacobian.columns]
        if not np.isfinite(entries).all():  # a slope may be infinite on the bound that holds its unknown
            entries = np.nan_to_num(entries)
        diagonal, shift = barrier * rows * columns, model.padded(np.ones(count) if signs is None else signs)
        diagonal[held] = 1.0
        solve = self._factorization.factor(
            entries, diagonal + shift * (_DENSE_SHIFT if self._factorization.is_dense else _SHIFT)
        )
        matrix = Triplets(jacobian.shape, jacobian.rows, jacobian.columns, entries).unordered()
        diagonal += shift * _DENSE_SHIFT

        def times(move: Array) -> Array:
            return matrix @ move + diagonal * move

        return lambda target: (
            columns * refined(solve, times, rows * model.padded(target), accuracy, _REFINEMENTS)
        )[:count]
