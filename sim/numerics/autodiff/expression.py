"""Sparse symbolic vectors, whose entries are affine in *nodes*: symbols and results of nonlinear operations.

Linear operations multiply out into the coefficients, so an affine formula is one sparse matrix, and a
quadratic one is a sparse matrix over products of two affine forms.
"""

from __future__ import annotations

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...model.arrays import Array, Indices
from .affine import Affine
from .tape import POINTWISE


@dataclass(frozen=True, eq=False)
class Nodes:
    """A block of `count` nodes, numbered from `first`: `op` applied entrywise to `args`.

    A block of symbols has the operation "input" and no arguments.
    """

    first: int
    count: int
    op: str
    args: tuple[Expression, ...]


class _Numbering:
    """A thread-safe counter of node numbers. Every node is numbered after those that it depends on."""

    def __init__(self) -> None:
        self._next, self._lock = 0, threading.Lock()

    def new(self, count: int, op: str, args: tuple[Expression, ...]) -> Expression:
        """Create a block of nodes, and return the expression whose entries are those nodes."""
        with self._lock:
            first, self._next = self._next, self._next + count
        nodes = {first: Nodes(first, count, op, args)} if count else {}
        return Expression(Affine.of_columns(np.arange(first, first + count)), nodes)


_NUMBERING = _Numbering()


class Expression:
    """A column of formulas, with the arithmetic and the indexing of a CasADi column.

    `form` has a row for each entry, and its columns are node numbers. `nodes` holds the blocks that those
    numbers belong to, keyed by their first number. Node numbers mean something only in the process that made
    them, so an expression cannot be pickled. A `Graph` can.
    """

    __slots__ = ("form", "nodes")
    __array_ufunc__ = None

    def __init__(self, form: Affine, nodes: Mapping[int, Nodes]) -> None:
        self.form, self.nodes = form, nodes if len(form.columns) else {}

    @staticmethod
    def symbols(count: int) -> Expression:
        """A column of `count` new symbols."""
        return _NUMBERING.new(count, "input", ())

    @staticmethod
    def of(value: Any) -> Expression:
        """Convert numbers to a constant column. An expression is returned unchanged."""
        if isinstance(value, Expression):
            return value
        return Expression(Affine.of_constants(np.array(value, dtype=float).ravel()), {})

    @staticmethod
    def stacked(parts: Sequence[Expression]) -> Expression:
        """The concatenation of the columns `parts`."""
        return Expression(Affine.stacked([part.form for part in parts]), _nodes_of(parts))

    @staticmethod
    def total(terms: Sequence[Any]) -> Expression:
        """The entrywise sum of expressions and numbers. Those with a single entry are broadcast."""
        parts = _broadcast(terms)
        return Expression(Affine.total([part.form for part in parts]), _nodes_of(parts))

    def numel(self) -> int:
        """The number of entries, under CasADi's name for it."""
        return len(self.form)

    def take(self, rows: Indices) -> Expression:
        """The entries at the indices `rows`, which may repeat."""
        return Expression(self.form.take(rows), self.nodes)

    def mapped(self, matrix: Affine) -> Expression:
        """The affine map `matrix` applied to this column."""
        return Expression(matrix.compose(self.form), self.nodes)

    def summed(self, groups: Indices, count: int) -> Expression:
        """A column of `count` sums, in which entry i is added to sum `groups[i]`."""
        form = self.form
        constant = np.bincount(groups, form.constant, count).astype(float)
        summed = Affine.of_entries(groups[form.rows], form.columns, form.weights, constant)
        return Expression(summed, self.nodes)

    def scaled(self, factors: Array) -> Expression:
        """Each entry multiplied by its number in `factors`."""
        with np.errstate(all="ignore"):
            return Expression(self.form.scaled(factors), self.nodes)

    def __getitem__(self, key: Any) -> Expression:
        return self.take(np.atleast_1d(np.arange(self.numel())[key[0] if isinstance(key, tuple) else key]))

    def __add__(self, other: Any) -> Expression:
        return Expression.total([self, other])

    __radd__ = __add__

    def __neg__(self) -> Expression:
        form = self.form
        return Expression(Affine(form.starts, form.columns, -form.weights, 0.0 - form.constant), self.nodes)

    def __sub__(self, other: Any) -> Expression:
        return self + -Expression.of(other)

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    def __mul__(self, other: Any) -> Expression:
        return apply("mul", self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Expression:
        return apply("div", self, other)

    def __rtruediv__(self, other: Any) -> Expression:
        return apply("div", other, self)

    def __pow__(self, other: Any) -> Expression:
        return apply("pow", self, other)

    def __reduce__(self) -> Any:
        raise TypeError("an Expression cannot leave its process; send a Graph")


def apply(op: str, *operands: Any) -> Expression:
    """Apply the operation `op` of `POINTWISE` entrywise. Operands with a single entry are broadcast.

    Constants are folded, and an entry that stays affine, such as a product with a number, gets no new node.
    The operation "sum" is the identity: its node keeps a long sum from being copied into every form that uses
    it.
    """
    args = _broadcast(operands)
    first, last = args[0], args[-1]
    first_fixed, last_fixed, number = first.form.lengths == 0, last.form.lengths == 0, last.form.constant
    # A case is a mask of entries and a function that builds them. Each entry takes the first that applies.
    cases: list[tuple[Any, Any]] = [(first_fixed & last_fixed, lambda *given: _fold_constants(op, given))]
    if op == "mul":
        cases += [
            (last_fixed, lambda a, b: a.scaled(b.form.constant)),
            (first_fixed, lambda a, b: b.scaled(a.form.constant)),
        ]
        if _are_equal(first.form, last.form):
            cases.append((~first_fixed, lambda a, _: apply("sq", a)))
    elif op == "div":
        cases += [
            (last_fixed & (number != 0), lambda a, b: a.scaled(1 / b.form.constant)),
            (first_fixed & (first.form.constant == 0), lambda a, _: a),
        ]
    elif op == "pow":
        cases += [
            (last_fixed & (number == 0), lambda _, b: b + 1.0),
            (last_fixed & (number == 1), lambda a, _: a),
            (last_fixed & (number == 2), lambda a, _: apply("sq", a)),
        ]
    elif op == "sum":
        cases.append((first.form.lengths == 1, lambda a: a))
    pending, positions, parts = np.ones(len(number), dtype=bool), [], []
    for applies, build in [*cases, (pending, lambda *given: _NUMBERING.new(given[0].numel(), op, given))]:
        rows = (applies & pending).nonzero()[0]
        if len(rows) == len(pending):
            return build(*args)
        if len(rows):
            positions.append(rows)
            parts.append(build(*(arg.take(rows) for arg in args)))
            pending[rows] = False
    return Expression.stacked(parts).take(np.concatenate(positions).argsort())


def _fold_constants(op: str, args: Sequence[Expression]) -> Expression:
    with np.errstate(all="ignore"):
        return Expression.of(POINTWISE[op](*(arg.form.constant for arg in args)))


def _are_equal(first: Affine, second: Affine) -> bool:
    return len(first.columns) == len(second.columns) and all(
        np.array_equal(getattr(first, name), getattr(second, name))
        for name in ("columns", "weights", "constant", "starts")
    )


def _broadcast(operands: Sequence[Any]) -> list[Expression]:
    args = [Expression.of(each) for each in operands]
    count = next((arg.numel() for arg in args if arg.numel() != 1), 1)
    return [arg if arg.numel() == count else arg.take(np.zeros(count, dtype=np.intp)) for arg in args]


def _nodes_of(parts: Sequence[Expression]) -> Mapping[int, Nodes]:
    return parts[0].nodes if len(parts) == 1 else {k: v for part in parts for k, v in part.nodes.items()}
