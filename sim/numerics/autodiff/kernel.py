"""Numerical evaluation of formulas on NumPy arrays, at a batch of points at once.

A *member* of a batch is one point, such as one player of a group or one scenario.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Indices, magnitude
from .graph import Graph, casadi
from .symbolic import Symbolic, is_sparse

_CHUNK = 128
"""Members for each call of CasADi. Its `map` takes time and memory for each, so short maps are reused."""


@dataclass(frozen=True)
class SparseBatch:
    """A batch of sparse matrices with the same shape and sparsity pattern.

    `values[m, k]` is the entry of member m's matrix at `(rows[k], columns[k])`.
    """

    shape: tuple[int, int]
    rows: Indices
    columns: Indices
    values: Array

    def times(self, vectors: Array) -> Array:
        """Each member's matrix times its row of `vectors`. The result has shape (members, rows)."""
        return _row_sums(self.values * vectors[:, self.columns], self.rows, self.shape[0])

    def transposed(self) -> SparseBatch:
        return SparseBatch((self.shape[1], self.shape[0]), self.columns, self.rows, self.values)

    def magnitudes(self) -> SparseBatch:
        """Absolute values, with zero in place of those that are not finite."""
        return SparseBatch(self.shape, self.rows, self.columns, magnitude(self.values))

    def dense(self) -> Array:
        """The matrices as one array of shape (members, rows, columns)."""
        matrices = np.zeros((len(self.values), *self.shape))
        matrices[:, self.rows, self.columns] = self.values
        return matrices

    def matrix(self) -> sparse.csc_matrix:
        """The first member's matrix, for SciPy."""
        return sparse.csc_matrix((self.values[0], (self.rows, self.columns)), shape=self.shape)


class Kernel:
    """Formulas in either representation, compiled for evaluation at a batch of points.

    `inputs` are columns of symbols. `vectors` are columns of formulas in them, and `matrices` are sparse
    matrices of formulas, such as Jacobians.
    """

    def __init__(
        self, inputs: Sequence[Symbolic], vectors: Sequence[Symbolic], matrices: Sequence[Symbolic] = ()
    ) -> None:
        self._widths = [symbol.numel() for symbol in inputs]
        self._function: Graph | _ScalarFunction
        if is_sparse(inputs[0]):
            self._function = Graph.of(inputs, [*vectors, *(matrix.entries for matrix in matrices)])
        else:
            self._function = _ScalarFunction(inputs, [*map(casadi.densify, vectors), *matrices])
        self._patterns = [(matrix.shape, *_pattern(matrix)) for matrix in matrices]

    def __call__(self, *arguments: Array) -> list[Any]:
        """Evaluate with one array of shape (members, size) for each input.

        Returns an array of shape (members, size) for each vector, and then a `SparseBatch` for each matrix.
        """
        count, function = len(arguments[0]), self._function
        arrays = [
            np.ascontiguousarray(argument, dtype=float).reshape(count, width)
            for argument, width in zip(arguments, self._widths, strict=True)
        ]
        results = function.evaluate(np.hstack(arrays)) if isinstance(function, Graph) else function(arrays)
        vectors = len(results) - len(self._patterns)
        matrices = zip(self._patterns, results[vectors:], strict=True)
        return [*results[:vectors], *(SparseBatch(*pattern, values=values) for pattern, values in matrices)]


class _ScalarFunction:
    """A CasADi function that reads and writes NumPy's arrays in place."""

    def __init__(self, inputs: Sequence[Symbolic], outputs: Sequence[Symbolic]) -> None:
        self._function = casadi.Function("kernel", list(inputs), list(outputs), {"cse": True})
        self._entries = [self._function.nnz_out(index) for index in range(len(outputs))]
        self._prepared: dict[int, tuple[Any, Any, Any]] = {}

    def __call__(self, arguments: list[Array]) -> list[Array]:
        count = len(arguments[0])
        results = [np.empty((count, entries)) for entries in self._entries]
        for first in range(0, count, _CHUNK):
            size = min(_CHUNK, count - first)
            if size not in self._prepared:
                mapped = self._function if size == 1 else self._function.map(size)
                self._prepared[size] = mapped, *mapped.buffer()
            _, buffer, evaluate = self._prepared[size]
            for index, argument in enumerate(arguments):
                buffer.set_arg(index, argument[first : first + size].reshape(-1).data)
            for index, result in enumerate(results):
                buffer.set_res(index, result[first : first + size].reshape(-1).data)
            evaluate()
        return results

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_prepared": {}}


def _pattern(matrix: Symbolic) -> tuple[Indices, Indices]:
    """The row and column indices of a symbolic matrix's entries, in storage order."""
    if is_sparse(matrix):
        return matrix.rows, matrix.columns
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)


def _row_sums(products: Array, rows: Indices, height: int) -> Array:
    """For each member, add up `products` by their index in `rows`. The shape is (members, height)."""
    count = len(products)
    cells = (np.arange(count)[:, None] * height + rows).ravel()
    return np.bincount(cells, products.ravel(), count * height).astype(float).reshape(count, height)
