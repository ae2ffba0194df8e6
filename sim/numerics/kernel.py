"""Evaluate CasADi functions on NumPy arrays, for many members at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from scipy import sparse

from ..model.arrays import Array, Indices, Mask

# CasADi's stubs type most results as unions that cannot be combined, so its objects are opaque here.
Symbolic: TypeAlias = Any
casadi: Any = ca
_CHUNK = 128
"""Mapping a function takes time and memory for each row, so a few short maps serve every count."""


@dataclass(frozen=True)
class Blocks:
    """One sparse matrix for each member. They share a pattern, and `values` has a row for each."""

    shape: tuple[int, int]
    rows: Indices
    columns: Indices
    values: Array

    def times(self, vectors: Array) -> Array:
        """Each member's matrix times its own vector."""
        return _row_sums(self.values * vectors[:, self.columns], self.rows, self.shape[0])

    def transposed(self) -> Blocks:
        return Blocks((self.shape[1], self.shape[0]), self.columns, self.rows, self.values)

    def magnitudes(self) -> Blocks:
        """Absolute values, with zero in place of those that are not finite."""
        return Blocks(self.shape, self.rows, self.columns, magnitude(self.values))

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
        self.function = casadi.Function("kernel", list(inputs), [*map(casadi.densify, vectors), *matrices])
        self._widths = [symbol.numel() for symbol in inputs]
        self._entries = [self.function.nnz_out(index) for index in range(self.function.n_out())]
        self._patterns: list[Any] = [
            (matrix.shape, *(np.array(side, dtype=np.intp) for side in matrix.sparsity().get_triplet()))
            for matrix in matrices
        ]
        self._prepared: dict[int, tuple[Any, Any, Any]] = {}

    def __call__(self, *arguments: Array) -> list[Any]:
        """The vectors as arrays, then the matrices as `Blocks`."""
        count = len(arguments[0])
        held = [
            np.ascontiguousarray(argument, dtype=float).reshape(count, width)
            for argument, width in zip(arguments, self._widths, strict=True)
        ]
        results = [np.empty((count, entries)) for entries in self._entries]
        for first in range(0, count, _CHUNK):
            size = min(_CHUNK, count - first)
            if size not in self._prepared:
                mapped = self.function if size == 1 else self.function.map(size)
                self._prepared[size] = mapped, *mapped.buffer()
            _, buffer, evaluate = self._prepared[size]
            for index, argument in enumerate(held):
                buffer.set_arg(index, argument[first : first + size].reshape(-1).data)
            for index, result in enumerate(results):
                buffer.set_res(index, result[first : first + size].reshape(-1).data)
            evaluate()
        vectors = len(results) - len(self._patterns)
        matrices = zip(self._patterns, results[vectors:], strict=True)
        return [*results[:vectors], *(Blocks(*pattern, values=values) for pattern, values in matrices)]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_prepared": {}}


def symbols(name: str, size: int) -> Symbolic:
    return casadi.SX.sym(name, size)


def stack(parts: Sequence[Symbolic]) -> Symbolic:
    """One column of all parts; unlike `vertcat`, symbolic and 0 x 1 when there are none."""
    return casadi.vertcat(casadi.SX(0, 1), *parts)


def pick(vector: Symbolic, positions: Any) -> Symbolic:
    """The entries of a column at `positions`, as a column."""
    return vector[np.asarray(positions, dtype=int).ravel().tolist(), 0]


def depends(vector: Symbolic, on: Symbolic, order: int = 1) -> Mask:
    """Which entries depend on the symbols `on`; with order 2, which do so other than affinely."""
    if not vector.numel() or not on.numel():
        return np.zeros(vector.numel(), dtype=bool)
    return np.array(casadi.which_depends(casadi.densify(vector), on, order, True), dtype=bool)


def magnitude(values: Array) -> Array:
    return np.where(np.isfinite(values), np.abs(values), 0.0)


def _row_sums(products: Array, rows: Indices, height: int) -> Array:
    count = len(products)
    cells = (np.arange(count)[:, None] * height + rows).ravel()
    return np.bincount(cells, products.ravel(), count * height).astype(float).reshape(count, height)
