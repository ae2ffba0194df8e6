"""One-sided directional derivatives of formulas, in forward mode on numbers. They are exact at kinks too."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.formula import Formula, fold
from ...sim.model.operations import apply
from ...sim.numerics.tolerances import CANCELLATION

Leaves = Mapping[tuple[str, str], Array]
"""An array for each variable, by owner and name, as `evaluate` takes them."""
_SLOPES = {"exp": np.exp, "log": lambda a: 1 / a, "sqrt": lambda a: 0.5 / np.sqrt(a), "sin": np.cos}
_SLOPES["cos"] = lambda a: -np.sin(a)


class Tangent(NamedTuple):
    """A formula's value and its rate of change, each with the leading axis that `evaluate` gives."""

    value: Array
    rate: Array
    terms: Array
    """The summed magnitudes of the terms of `rate`, against which its rounding error is measured."""
    size: Array
    """The same for `value`."""


def tangent(formula: Formula, values: Leaves, rates: Leaves, seen: dict[bytes, Tangent]) -> Tangent:
    """The derivative of `formula` as its variables leave `values` at `rates`. `seen` caches the results."""

    def visit(part: Formula, args: list[Tangent]) -> Tangent:
        if part.op in ("variable", "members"):
            value, rate = (each[part.data].reshape(-1, *part.shape) for each in (values, rates))
            return Tangent(value, rate, np.abs(rate), np.abs(value))
        if part.op in ("constant", "column"):
            value = part.data if part.op == "column" else part.data[None]
            zeros = np.broadcast_to(0.0, value.shape)
            return Tangent(value, zeros, zeros, np.abs(value))
        return _operate(part, args)

    with np.errstate(all="ignore"):
        return fold(formula, visit, seen)


def _operate(part: Formula, args: list[Tangent]) -> Tangent:
    def same(*arrays: Array) -> Array:
        return apply(part.op, part.data, arrays)

    value, a, b = same(*(arg.value for arg in args)), args[0], args[-1]
    if part.op in ("add", "sum", "scatter", "take", "stack"):
        return Tangent(value, *(same(*each) for each in list(zip(*args, strict=True))[1:]))
    if part.op == "neg":
        return _negated(a)
    if part.op in ("mul", "matmul"):
        rate = same(a.rate, b.value) + same(a.value, b.rate)
        return Tangent(value, rate, same(a.terms, b.size) + same(a.size, b.terms), same(a.size, b.size))
    if part.op in ("least", "greatest"):
        axis = tuple(range(1, a.value.ndim)) if part.data is None else part.data + 1
        return _largest(a, axis) if part.op == "greatest" else _negated(_largest(_negated(a), axis))
    args = [Tangent(*(apply("add", None, [each, np.zeros(value.shape)]) for each in arg)) for arg in args]
    a, b = args[0], args[-1]
    if part.op in ("abs", "min", "max"):
        pieces = [a, _negated(a)] if part.op == "abs" else args
        stacked = Tangent(*map(np.stack, zip(*pieces, strict=True)))
        return _negated(_largest(_negated(stacked), 0)) if part.op == "min" else _largest(stacked, 0)
    if part.op == "div":
        slopes = [1 / b.value, -value / b.value]
    elif part.op == "pow":
        slopes = [b.value * a.value ** (b.value - 1), np.where(value == 0, 0.0, value * np.log(a.value))]
    else:
        slopes = [_SLOPES[part.op](a.value)]
    # An infinite slope does not matter where its argument stands still.
    used = [(np.where(arg.rate == 0, 0.0, slope), arg) for slope, arg in zip(slopes, args, strict=True)]
    rate = reduce(np.add, (slope * arg.rate for slope, arg in used))
    terms = reduce(np.add, (np.abs(slope) * arg.terms for slope, arg in used))
    return Tangent(value, rate, terms, np.abs(value))


def _negated(a: Tangent) -> Tangent:
    return Tangent(-a.value, -a.rate, a.terms, a.size)


def _largest(a: Tangent, axis: int | tuple[int, ...]) -> Tangent:
    """The maximum along an axis. Of the entries that tie for it, the fastest to rise sets its rate."""
    is_tied = a.value >= a.value.max(axis, keepdims=True) - CANCELLATION * a.size
    return Tangent(a.value.max(axis), *(np.where(is_tied, each, -np.inf).max(axis) for each in a[1:]))
