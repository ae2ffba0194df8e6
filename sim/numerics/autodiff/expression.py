"""Vectors of formulas. Each entry is affine in some nodes: symbols, and results of nonlinear operations.

Linear operations multiply out into the coefficients, so an affine formula is one sparse matrix, and a
quadratic one is a sparse matrix over products of two such forms.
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
    """Consecutively numbered nodes: `op` on the entries of `args`, or symbols if there are none."""

    first: int
    count: int
    op: str
    args: tuple[Expression, ...]


class _Numbering:
    """Hands out node numbers, so that every node comes after those that it depends on."""

    def __init__(self) -> None:
        self._next, self._lock = 0, threading.Lock()

    def new(self, count: int, op: str, args: tuple[Expression, ...]) -> Expression:
        with self._lock:
            first, self._next = self._next, self._next + count
        nodes = {first: Nodes(first, count, op, args)} if count else {}
        return Expression(Affine.of_columns(np.arange(first, first + count)), nodes)


_NUMBERING = _Numbering()


class Expression:
    """A column of formulas, with the arithmetic and the indexing of a CasADi column.

    Node numbers mean something only in the process that made them. A `Graph` can be sent to another.
    """

    __slots__ = ("form", "nodes")
    __array_ufunc__ = None

    def __init__(self, form: Affine, nodes: Mapping[int, Nodes]) -> None:
        self.form, self.nodes = form, nodes if len(form.columns) else {}

    @staticmethod
    def symbols(count: int) -> Expression:
        return _NUMBERING.new(count, "input", ())

    @staticmethod
    def of(value: Any) -> Expression:
        """An expression as it is, and numbers as constants."""
        if isinstance(value, Expression):
            return value
        return Expression(Affine.of_constants(np.array(value, dtype=float).ravel()), {})

    @staticmethod
    def stacked(parts: Sequence[Expression]) -> Expression:
        return Expression(Affine.stacked([part.form for part in parts]), _nodes_of(parts))

    @staticmethod
    def total(terms: Sequence[Any]) -> Expression:
        parts = _broadcast(terms)
        return Expression(Affine.total([part.form for part in parts]), _nodes_of(parts))

    def numel(self) -> int:
        return len(self.form)

    def take(self, rows: Indices) -> Expression:
        return Expression(self.form.take(rows), self.nodes)

    def mapped(self, matrix: Affine) -> Expression:
        """`matrix` times these entries."""
        return Expression(matrix.after(self.form), self.nodes)

    def summed(self, groups: Indices, count: int) -> Expression:
        """`count` sums, with entry i added to the sum `groups[i]`."""
        form = self.form
        constant = np.bincount(groups, form.constant, count).astype(float)
        summed = Affine.of_entries(groups[form.rows], form.columns, form.weights, constant)
        return Expression(summed, self.nodes)

    def scaled(self, factors: Array) -> Expression:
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
    """An operation of `POINTWISE`, entry by entry. Entries that stay affine get no node.

    The operation `sum` changes no value. Its node keeps a long sum from being copied into every form that
    uses it.
    """
    args = _broadcast(operands)
    first, last = args[0], args[-1]
    first_fixed, last_fixed, number = first.form.lengths == 0, last.form.lengths == 0, last.form.constant
    cases: list[tuple[Any, Any]] = [(first_fixed & last_fixed, lambda *given: _evaluated(op, given))]
    if op == "mul":
        cases += [
            (last_fixed, lambda a, b: a.scaled(b.form.constant)),
            (first_fixed, lambda a, b: b.scaled(a.form.constant)),
        ]
        if _is_same(first.form, last.form):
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
    left, places, parts = np.ones(len(number), dtype=bool), [], []
    for fits, build in [*cases, (left, lambda *given: _NUMBERING.new(given[0].numel(), op, given))]:
        rows = (fits & left).nonzero()[0]
        if len(rows) == len(left):
            return build(*args)
        if len(rows):
            places.append(rows)
            parts.append(build(*(arg.take(rows) for arg in args)))
            left[rows] = False
    return Expression.stacked(parts).take(np.concatenate(places).argsort())


def _evaluated(op: str, args: Sequence[Expression]) -> Expression:
    with np.errstate(all="ignore"):
        return Expression.of(POINTWISE[op](*(arg.form.constant for arg in args)))


def _is_same(first: Affine, second: Affine) -> bool:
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
