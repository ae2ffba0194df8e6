"""Evaluate formulas on NumPy arrays, for many members at once."""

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
"""Mapping a function takes time and memory for each row, so a few short maps serve every count."""


@dataclass(frozen=True)
class SparseBatch:
    """One sparse matrix for each member. They share a pattern, and `values` has a row for each."""

    shape: tuple[int, int]
    rows: Indices
    columns: Indices
    values: Array

    def times(self, vectors: Array) -> Array:
        """Each member's matrix times its own vector."""
        return _row_sums(self.values * vectors[:, self.columns], self.rows, self.shape[0])

    def transposed(self) -> SparseBatch:
        return SparseBatch((self.shape[1], self.shape[0]), self.columns, self.rows, self.values)

    def magnitudes(self) -> SparseBatch:
        """Absolute values, with zero in place of those that are not finite."""
        return SparseBatch(self.shape, self.rows, self.columns, magnitude(self.values))

    def dense(self) -> Array:
        matrices = np.zeros((len(self.values), *self.shape))
        matrices[:, self.rows, self.columns] = self.values
        return matrices

    def matrix(self) -> sparse.csc_matrix:
        """The first member's matrix."""
        return sparse.csc_matrix((self.values[0], (self.rows, self.columns)), shape=self.shape)


class Kernel:
    """A function of column vectors. Arguments and results have one row for each member."""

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
        """The vectors as arrays, then the matrices as `SparseBatch`."""
        count, function = len(arguments[0]), self._function
        held = [
            np.ascontiguousarray(argument, dtype=float).reshape(count, width)
            for argument, width in zip(arguments, self._widths, strict=True)
        ]
        results = function.evaluate(np.hstack(held)) if isinstance(function, Graph) else function(held)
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
    if is_sparse(matrix):
        return matrix.rows, matrix.columns
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)


def _row_sums(products: Array, rows: Indices, height: int) -> Array:
    count = len(products)
    cells = (np.arange(count)[:, None] * height + rows).ravel()
    return np.bincount(cells, products.ravel(), count * height).astype(float).reshape(count, height)
