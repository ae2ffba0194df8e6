"""Vectors of affine forms in compressed sparse row (CSR) storage.

SciPy's sparse matrices cost too much to set up when they are small.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Indices, Mask
from ...model.errors import InputError

MAX_COEFFICIENTS = 100_000_000
"""The most coefficients that one matrix may have. Building it then takes about 6 GB."""
_BYTES_PER_COEFFICIENT = 60
"""About the memory that building a matrix takes, for the estimate in the error message."""


@dataclass(frozen=True, eq=False)
class Affine:
    """A vector of affine forms, `A @ v + constant`, with A in CSR storage.

    The coefficients of row i are `weights[starts[i]:starts[i + 1]]`, and the same slice of `columns` says
    which entries of v they multiply. The length of v is not stored.
    """

    starts: Indices
    columns: Indices
    weights: Array
    constant: Array

    @classmethod
    def of_constants(cls, values: Array) -> Affine:
        """Forms that have these constant terms and no coefficients."""
        return cls(np.zeros(len(values) + 1, dtype=np.intp), np.empty(0, dtype=np.intp), np.empty(0), values)

    @classmethod
    def of_columns(cls, columns: Indices) -> Affine:
        """Forms that select entries: row i is `v[columns[i]]`."""
        count = len(columns)
        return cls(np.arange(count + 1), columns, np.ones(count), np.zeros(count))

    @classmethod
    def of_entries(cls, rows: Indices, columns: Indices, weights: Array, constant: Array) -> Affine:
        """Build forms from (row, column, weight) triplets. Duplicates add up, and zeros are dropped."""
        if len(rows) > 1:
            order, firsts = sorted_runs(rows, columns)
            rows, columns = rows[order[firsts]], columns[order[firsts]]
            weights = np.add.reduceat(weights[order], firsts)
        if not weights.all():
            kept = weights != 0
            rows, columns, weights = rows[kept], columns[kept], weights[kept]
        return cls(row_starts(rows, len(constant)), columns, weights, constant)

    @classmethod
    def stacked(cls, parts: Sequence[Affine]) -> Affine:
        """The rows of all parts, one part after the other."""
        parts = [part for part in parts if len(part)] or [cls.of_constants(np.empty(0))]
        if len(parts) == 1:
            return parts[0]
        starts, used = [parts[0].starts[:1]], 0
        for part in parts:
            starts.append(part.starts[1:] + used)
            used += len(part.columns)
        return cls(
            np.concatenate(starts),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.constant for part in parts]),
        )

    @classmethod
    def total(cls, parts: Sequence[Affine]) -> Affine:
        """The row-by-row sum of parts that have the same length."""
        constant = sum((part.constant for part in parts[1:]), parts[0].constant)
        varying = [part for part in parts if len(part.columns)] or parts[:1]
        if len(varying) == 1:
            return cls(varying[0].starts, varying[0].columns, varying[0].weights, constant)
        return cls.of_entries(
            np.concatenate([part.rows for part in varying]),
            np.concatenate([part.columns for part in varying]),
            np.concatenate([part.weights for part in varying]),
            constant,
        )

    def __len__(self) -> int:
        return len(self.constant)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields without the cached properties."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def lengths(self) -> Indices:
        """The number of coefficients in each row."""
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def rows(self) -> Indices:
        """The row of each coefficient."""
        return np.arange(len(self)).repeat(self.lengths)

    def take(self, rows: Indices) -> Affine:
        """The forms at the indices `rows`, which may repeat."""
        starts, entries = gather(self.starts, rows)
        return Affine(starts, self.columns[entries], self.weights[entries], self.constant[rows])

    def scaled(self, factors: Array) -> Affine:
        """Each row multiplied by its factor. In the constants, zero times infinity or NaN is zero."""
        weights = self.weights * factors[self.rows]
        constant = np.where((factors == 0) | (self.constant == 0), 0.0, self.constant * factors)
        if weights.all():
            return Affine(self.starts, self.columns, weights, constant)
        return Affine.of_entries(self.rows, self.columns, weights, constant)

    def only(self, kept: Mask) -> Affine:
        """The forms with only the coefficients marked by `kept`, and with zero constants."""
        starts = row_starts(self.rows[kept], len(self))
        return Affine(starts, self.columns[kept], self.weights[kept], np.zeros(len(self)))

    def renumbered(self, columns: Indices) -> Affine:
        """The same forms with `columns` as the column of each coefficient."""
        return Affine(self.starts, columns, self.weights, self.constant)

    def compose(self, inner: Affine) -> Affine:
        """The composition `self(inner(v))`: row j of `inner` is substituted for column j."""
        starts, entries = gather(inner.starts, self.columns)
        outer = np.arange(len(self.columns)).repeat(starts[1:] - starts[:-1])
        shift = np.bincount(self.rows, self.weights * inner.constant[self.columns], len(self))
        weights = inner.weights[entries] * self.weights[outer]
        return Affine.of_entries(self.rows[outer], inner.columns[entries], weights, self.constant + shift)

    def row_max(self, by_column: np.ndarray) -> np.ndarray:
        """For each row, the maximum of `by_column` over its columns; zero for a constant row."""
        found = np.zeros(len(self), dtype=by_column.dtype)
        if len(self.columns):
            used = self.starts[1:] > self.starts[:-1]
            found[used] = np.maximum.reduceat(by_column[self.columns], self.starts[:-1][used])
        return found

    def matrix(self, width: int) -> Any:
        """The coefficients as a SciPy CSR array with `width` columns."""
        return sparse.csr_array((self.weights, self.columns, self.starts), shape=(len(self), width))

    def fingerprints(self) -> np.ndarray:
        """A 64-bit hash of each row. Equal rows have equal hashes."""
        terms = _hash64(_hash64(self.columns.astype(np.uint64)) + self.weights.view(np.uint64))
        sums = np.append(np.uint64(0), terms.cumsum())
        constant = _hash64((self.constant + 0.0).view(np.uint64))
        return _hash64(sums[self.starts[1:]] - sums[self.starts[:-1]] + constant)


def row_starts(rows: Indices, height: int) -> Indices:
    """The CSR row pointers, of length `height + 1`, of entries with the sorted row indices `rows`."""
    starts = np.zeros(height + 1, dtype=np.intp)
    np.bincount(rows, minlength=height).cumsum(out=starts[1:])
    return starts


def gather(starts: Indices, rows: Indices) -> tuple[Indices, Indices]:
    """Select `rows` from a CSR matrix that has the row pointers `starts`.

    Returns the row pointers of the selection, and the index of each of its entries in the original. Raises
    `InputError` if there would be more than `MAX_COEFFICIENTS` entries.
    """
    first = starts[rows]
    lengths, picked = starts[rows + 1] - first, np.zeros(len(rows) + 1, dtype=np.intp)
    lengths.cumsum(out=picked[1:])
    if (count := int(picked[-1])) > MAX_COEFFICIENTS:
        raise InputError(
            f"the formulas or their derivatives need a matrix of {count:,} coefficients, about "
            f"{count * _BYTES_PER_COEFFICIENT / 1e9:,.0f} GB, and the limit is {MAX_COEFFICIENTS:,}. "
            "Look for a long sum of nonlinear terms inside another function, and give it a variable."
        )
    return picked, (first - picked[:-1]).repeat(lengths) + np.arange(count)


def sorted_runs(rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """Sort entries by row and then by column, and find the runs of duplicates.

    Returns the stable sorting permutation, and the position in it of the first entry of each run.
    """
    if not len(rows):
        return rows, rows
    least = columns.min()
    keys = rows * (columns.max() - least + 1) + (columns - least)
    order = keys.argsort(kind="stable")
    keys, is_first = keys[order], np.ones(len(keys), dtype=bool)
    np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
    return order, is_first.nonzero()[0]


def _hash64(bits: np.ndarray) -> np.ndarray:
    """The SplitMix64 hash of Steele, Lea and Flood (2014)."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
