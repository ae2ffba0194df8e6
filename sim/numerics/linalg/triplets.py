"""Sparse matrices as lists of entries. SciPy's stacking and scaling cost far more than a small solve."""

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
    """Entries at the same place add up."""

    shape: tuple[int, int]
    rows: Indices
    columns: Indices
    values: Array

    @classmethod
    def of(cls, matrix: Any) -> Triplets:
        matrix = matrix.tocsr()
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        return cls(matrix.shape, rows, matrix.indices, matrix.data)

    @classmethod
    def diagonal(cls, values: Array) -> Triplets:
        places = np.arange(len(values))
        return cls((len(values), len(values)), places, places, values)

    @classmethod
    def placed(cls, shape: tuple[int, int], blocks: Iterable[tuple[int, int, Triplets]]) -> Triplets:
        """The sum of the blocks, each given after the row and the column of its corner."""
        parts = [(block.rows + row, block.columns + column, block.values) for row, column, block in blocks]
        return cls(shape, *(np.concatenate(each) for each in zip(*parts, strict=True)))

    def __neg__(self) -> Triplets:
        return Triplets(self.shape, self.rows, self.columns, -self.values)

    def in_rows(self, rows: Indices) -> Triplets:
        """The matrix of these rows, which are sorted."""
        kept = np.isin(self.rows, rows)
        return Triplets(
            (len(rows), self.shape[1]),
            rows.searchsorted(self.rows[kept]),
            self.columns[kept],
            self.values[kept],
        )

    def transposed(self) -> Triplets:
        return Triplets((self.shape[1], self.shape[0]), self.columns, self.rows, self.values)

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> Triplets:
        """Times a factor for each row and column. A factor of zero removes even an infinite entry."""
        factors = np.ones(len(self.values)) if rows is None else rows[self.rows]
        factors = factors if columns is None else factors * columns[self.columns]
        kept = (factors != 0) & (self.values != 0)
        return Triplets(self.shape, self.rows[kept], self.columns[kept], self.values[kept] * factors[kept])

    def row_sums(self, terms: Array) -> Array:
        """`terms` has one number for each entry."""
        return np.bincount(self.rows, terms, self.shape[0]).astype(float)

    def matrix(self) -> Any:
        return sparse.csr_matrix((self.values, (self.rows, self.columns)), shape=self.shape)

    def unordered(self) -> Any:
        """A matrix that is quick to make, for a few products with vectors."""
        return sparse.coo_array((self.values, (self.rows, self.columns)), shape=self.shape)

    @cached_property
    def compressed(self) -> Any:
        return self.matrix()

    @cached_property
    def magnitudes(self) -> Any:
        matrix = self.compressed.copy()
        matrix.data = magnitude(matrix.data)
        return matrix
