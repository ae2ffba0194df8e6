"""Symbolic differentiation of sparse expressions, in time that grows with the number of nonzero entries."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.arrays import Indices
from .affine import Affine, gather, row_starts, sorted_runs
from .expression import Expression, apply
from .graph import Flattened, Layer


@dataclass(frozen=True)
class SparseMatrix:
    """A sparse matrix of formulas, as triplets sorted by row and column.

    `entries[k]` is at `(rows[k], columns[k])`. Entries that are identically zero are left out.
    """

    shape: tuple[int, int]
    rows: Indices
    columns: Indices
    entries: Expression

    @classmethod
    def of(cls, shape: tuple[int, int], rows: Indices, columns: Indices, terms: Expression) -> SparseMatrix:
        """Build a matrix from unsorted triplets. Duplicates add up, and zeros are dropped."""
        order, firsts = sorted_runs(rows, columns)
        if len(firsts) == len(order):
            order = order[((terms.form.lengths > 0) | (terms.form.constant != 0))[order]]
            return cls(shape, rows[order], columns[order], terms.take(order))
        adding = Affine(np.append(firsts, len(order)), order, np.ones(len(order)), np.zeros(len(firsts)))
        entries = terms.mapped(adding)
        kept = np.flatnonzero((entries.form.lengths > 0) | (entries.form.constant != 0))
        places = order[firsts[kept]]
        return cls(shape, rows[places], columns[places], entries.take(kept))

    def __add__(self, other: SparseMatrix) -> SparseMatrix:
        rows, columns = np.append(self.rows, other.rows), np.append(self.columns, other.columns)
        return SparseMatrix.of(self.shape, rows, columns, Expression.stacked([self.entries, other.entries]))

    def __sub__(self, other: SparseMatrix) -> SparseMatrix:
        return self + SparseMatrix(other.shape, other.rows, other.columns, -other.entries)

    def __matmul__(self, other: SparseMatrix) -> SparseMatrix:
        left, right = other._entries_in_rows(self.columns)
        products = self.entries.take(left) * other.entries.take(right)
        shape = self.shape[0], other.shape[1]
        return SparseMatrix.of(shape, self.rows[left], other.columns[right], products)

    def times(self, vector: Expression) -> Expression:
        """The product of this matrix with a column."""
        return (self.entries * vector.take(self.columns)).summed(self.rows, self.shape[0])

    def mapped(self, form: Affine) -> SparseMatrix:
        """The product `A @ self`, where A holds the coefficients of `form`."""
        left, right = self._entries_in_rows(form.columns)
        if not len(left):
            return SparseMatrix((len(form), self.shape[1]), left, left, Expression.of([]))
        products = self.entries.take(right).scaled(form.weights[left])
        return SparseMatrix.of((len(form), self.shape[1]), form.rows[left], self.columns[right], products)

    def _entries_in_rows(self, rows: Indices) -> tuple[Indices, Indices]:
        """Index pairs (k, entry) for each k and each entry of this matrix in row `rows[k]`."""
        starts, entries = gather(row_starts(self.rows, self.shape[0]), rows)
        return np.arange(len(rows)).repeat(starts[1:] - starts[:-1]), entries


def jacobian(outputs: Expression, by: Expression) -> SparseMatrix:
    """The Jacobian of `outputs` with respect to the symbols `by`, in forward mode."""
    flat, width = Flattened([outputs], [by]), by.numel()
    shape, places = (flat.graph.size, width), np.arange(width)
    tangents = SparseMatrix(shape, places, places, Expression.of(np.ones(width)))
    for layer in flat.graph.layers:
        found: SparseMatrix | None = None
        for side, arg in enumerate(layer.args):
            inner = tangents.mapped(arg)
            if len(inner.rows):
                varying, entry_rows = np.unique(inner.rows, return_inverse=True)
                entries = inner.entries * _partial(flat, layer, side, varying).take(entry_rows)
                part = SparseMatrix(shape, inner.rows + layer.places.start, inner.columns, entries)
                found = part if found is None else found + part
        if found is not None:
            rows, columns = np.append(tangents.rows, found.rows), np.append(tangents.columns, found.columns)
            tangents = SparseMatrix(
                shape, rows, columns, Expression.stacked([tangents.entries, found.entries])
            )
    return tangents.mapped(flat.graph.output)


def gradient(outputs: Expression, by: Expression, weights: Expression) -> Expression:
    """The transposed Jacobian of `outputs` by the symbols `by`, times `weights`, in reverse mode."""
    flat = Flattened([outputs], [by])
    graph = flat.graph
    varies = graph.degrees(flat.first_input()) > 0

    def pull_back(form: Affine, seeds: Expression) -> Expression:
        kept = varies[form.columns]
        transposed = Affine.of_entries(
            form.columns[kept], form.rows[kept], form.weights[kept], np.zeros(graph.size)
        )
        return seeds.mapped(transposed)

    adjoints = pull_back(graph.output, weights)
    for layer in reversed(graph.layers):
        parts = [adjoints]
        for side, arg in enumerate(layer.args):
            if len(varying := np.flatnonzero(arg.row_max(varies))):
                seeds = adjoints.take(varying + layer.places.start) * _partial(flat, layer, side, varying)
                parts.append(
                    pull_back(arg.take(varying), apply("sum", seeds) if layer.op == "sum" else seeds)
                )
        adjoints = Expression.total(parts)
    return adjoints[: by.numel()]


def _partial(flat: Flattened, layer: Layer, side: int, rows: Indices) -> Expression:
    """The derivatives of a layer's nodes `rows` by their first (`side` 0) or second (1) argument."""
    a, b = (flat.expression(layer.args[each].take(rows)) for each in (0, -1))
    value = flat.nodes(rows + layer.places.start)
    match layer.op, side:
        case "sum", _:
            return Expression.of(np.ones(len(rows)))
        case "mul", _:
            return a if side else b
        case "div", _:
            return -(value / b) if side else 1 / b
        case "sq", _:
            return 2 * a
        case "sqrt", _:
            return 0.5 / value
        case "exp", _:
            return value
        case "log", _:
            return 1 / a
        case "sin", _:
            return apply("cos", a)
        case "cos", _:
            return -apply("sin", a)
        case "pow", _:
            return value * apply("log", a) if side else b * a ** (b - 1)
        case "fabs", _:
            return apply("sign", a)
        case "fmin" | "fmax", _:
            takes_first = apply("le", *((a, b) if layer.op == "fmin" else (b, a)))
            return 1 - takes_first if side else takes_first
        case _:
            return Expression.of(np.zeros(len(rows)))
