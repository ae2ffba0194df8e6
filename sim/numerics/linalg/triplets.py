"""Sparse matrices as (row, column, value) triplets.

SciPy's stacking and scaling cost far more than a small solve, so matrices are assembled in this form.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Indices, magnitude


@dataclass(frozen=True)
class Triplets:
    """A sparse matrix with `values[k]` at `(rows[k], columns[k])`. Entries at the same position add up."""

    shape: tuple[int, int]
    rows: Indices
    columns: Indices
    values: Array

    @classmethod
    def of(cls, matrix: Any) -> Triplets:
        """Convert a SciPy sparse matrix."""
        matrix = matrix.tocsr()
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        return cls(matrix.shape, rows, matrix.indices, matrix.data)

    @classmethod
    def diagonal(cls, values: Array) -> Triplets:
        """The diagonal matrix of `values`."""
        places = np.arange(len(values))
        return cls((len(values), len(values)), places, places, values)

    @classmethod
    def placed(cls, shape: tuple[int, int], blocks: Iterable[tuple[int, int, Triplets]]) -> Triplets:
        """Assemble a matrix from `(first row, first column, block)` tuples. Overlapping blocks add up."""
        parts = [(block.rows + row, block.columns + column, block.values) for row, column, block in blocks]
        return cls(shape, *(np.concatenate(each) for each in zip(*parts, strict=True)))

    def __neg__(self) -> Triplets:
        return Triplets(self.shape, self.rows, self.columns, -self.values)

    def in_rows(self, rows: Indices) -> Triplets:
        """The submatrix of the rows with the sorted indices `rows`."""
        kept = np.isin(self.rows, rows)
        new_rows = rows.searchsorted(self.rows[kept])
        return Triplets((len(rows), self.shape[1]), new_rows, self.columns[kept], self.values[kept])

    def transposed(self) -> Triplets:
        return Triplets((self.shape[1], self.shape[0]), self.columns, self.rows, self.values)

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> Triplets:
        """Multiply by a factor for each row and column. A zero factor removes even an infinite entry."""
        factors = np.ones(len(self.values)) if rows is None else rows[self.rows]
        factors = factors if columns is None else factors * columns[self.columns]
        kept = (factors != 0) & (self.values != 0)
        return Triplets(self.shape, self.rows[kept], self.columns[kept], self.values[kept] * factors[kept])

    def row_sums(self, terms: Array) -> Array:
        """Add up `terms`, which has a number for each entry, by row."""
        return np.bincount(self.rows, terms, self.shape[0]).astype(float)

    def matrix(self) -> Any:
        """A new SciPy CSR matrix."""
        return sparse.csr_matrix((self.values, (self.rows, self.columns)), shape=self.shape)

    def as_coo(self) -> Any:
        """A SciPy COO array, which is quick to make and serves for a few products with vectors."""
        return sparse.coo_array((self.values, (self.rows, self.columns)), shape=self.shape)

    @cached_property
    def compressed(self) -> Any:
        """The SciPy CSR matrix, cached."""
        return self.matrix()

    @cached_property
    def magnitudes(self) -> Any:
        """The CSR matrix of absolute values, with zero in place of those that are not finite."""
        matrix = self.compressed.copy()
        matrix.data = magnitude(matrix.data)
        return matrix
