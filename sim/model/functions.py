"""The functions that formulas can be built from, beside their operators and methods."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import Indices
from .axes import common_axis, describe
from .errors import InputError
from .formula import Formula, Operand, as_formula, axis_number, constant, elementwise, relabel, scatter

_CUMSUM_BLOCK = 32
"""A longer running sum is built from the totals of blocks of this length, which keeps its Jacobian sparse."""


def exp(value: Operand) -> Formula:
    """Take the exponential, entry by entry.

    Parameters
    ----------
    value : Formula, float or array_like
        The exponent.

    Returns
    -------
    Formula
        Of the same shape as `value`.

    Raises
    ------
    InputError
        If `value` is a constant whose exponential overflows.
    """
    return elementwise("exp", value)


def log(value: Operand) -> Formula:
    """Take the natural logarithm, entry by entry.

    Parameters
    ----------
    value : Formula, float or array_like
        The argument.

    Returns
    -------
    Formula
        Of the same shape as `value`.

    Raises
    ------
    InputError
        If `value` is a constant that is not positive.
    """
    return elementwise("log", value)


def sqrt(value: Operand) -> Formula:
    """Take the square root, entry by entry.

    Parameters
    ----------
    value : Formula, float or array_like
        The argument.

    Returns
    -------
    Formula
        Of the same shape as `value`.

    Raises
    ------
    InputError
        If `value` is a negative constant.
    """
    return elementwise("sqrt", value)


def minimum(first: Operand, *others: Operand) -> Formula:
    """Take the smallest of the arguments, entry by entry.

    Parameters
    ----------
    first, *others : Formula, float or array_like
        The values to compare.

    Returns
    -------
    Formula
        Of the arguments' broadcast shape.

    Raises
    ------
    InputError
        If the shapes cannot be broadcast together.
    """
    return elementwise("min", first, *others)


def maximum(first: Operand, *others: Operand) -> Formula:
    """Take the largest of the arguments, entry by entry.

    Parameters
    ----------
    first, *others : Formula, float or array_like
        The values to compare.

    Returns
    -------
    Formula
        Of the arguments' broadcast shape.

    Raises
    ------
    InputError
        If the shapes cannot be broadcast together.
    """
    return elementwise("max", first, *others)


def sin(value: Operand) -> Formula:
    """Take the sine, entry by entry.

    Parameters
    ----------
    value : Formula, float or array_like
        The angle in radians.

    Returns
    -------
    Formula
        Of the same shape as `value`.
    """
    return elementwise("sin", value)


def cos(value: Operand) -> Formula:
    """Take the cosine, entry by entry.

    Parameters
    ----------
    value : Formula, float or array_like
        The angle in radians.

    Returns
    -------
    Formula
        Of the same shape as `value`.
    """
    return elementwise("cos", value)


def cumsum(value: Operand, axis: Any = None, *, order: Operand | None = None) -> Formula:
    """Take the running sum along an axis.

    Parameters
    ----------
    value : Formula or array_like
        The terms.
    axis : int or table, optional
        It can be left out if `value` has one axis, besides a leading one over a group.
    order : Formula, optional
        A column of numbers that puts the axis in order. By default a table's rows go by their names, which
        must be numbered (`7`, `h07`) or be ISO dates.

    Returns
    -------
    Formula
        Of the same shape as `value`. Each entry is the sum of the terms up to and including its own.

    Raises
    ------
    InputError
        If the axis or its order is in doubt.
    """
    terms = as_formula(value)
    number, positions = _sequence(terms, axis, order)
    sums = _running_sums(_take(terms, number, positions), number)
    return relabel(_take(sums, number, np.argsort(positions)), terms.axes)


def lag(
    value: Operand,
    steps: int = 1,
    *,
    axis: Any = None,
    first: Operand | None = None,
    cyclic: bool = False,
    order: Operand | None = None,
) -> Formula:
    """Shift along an axis, so that each entry holds the one before it.

    Parameters
    ----------
    value : Formula or array_like
        What to shift.
    steps : int
        How far to look back. A negative number looks ahead.
    axis, order : optional
        As for `cumsum`.
    first : Formula, float or array_like, optional
        What stands before the first entry (or after the last). It has the shape of `value` without the axis.
    cyclic : bool
        In place of `first`: the last entry comes before the first.

    Returns
    -------
    Formula
        Of the same shape as `value`.

    Raises
    ------
    InputError
        If not exactly one of `first` and `cyclic` is given, or the axis or its order is in doubt.
    """
    if cyclic == (first is not None):
        raise InputError("say what comes before the first entry: lag(x, first=0) or lag(x, cyclic=True).")
    if not isinstance(steps, int | np.integer):
        raise InputError(f"the number of steps must be a whole number, and it is {steps!r:.40}.")
    whole = as_formula(value)
    number, positions = _sequence(whole, axis, order)
    earlier = np.argsort(positions) - steps
    shifted = relabel(_take(whole, number, positions[earlier % len(positions)]), whole.axes)
    if first is None:
        return shifted
    later_axes = len(whole.shape) - number - 1
    is_outside = ((earlier < 0) | (earlier >= len(positions))).reshape(-1, *[1] * later_axes)
    start = as_formula(first)
    if len(start.shape) >= len(whole.shape):
        raise InputError(f"first must lack the axis that is shifted, and it is {describe(start.shape)}.")
    if (before := len(start.shape) - later_axes) > 0:
        start = start[(slice(None),) * before + (None,)]
    return shifted * constant(~is_outside) + start * constant(is_outside)


def _sequence(formula: Formula, axis: Any, order: Operand | None) -> tuple[int, Indices]:
    """The number of the axis to go along, and its positions from first to last."""
    rank = len(formula.shape)
    if axis is None and rank - bool(formula.rows and rank > 1) != 1:
        raise InputError(f"say along which axis of {describe(formula.shape)}, as in axis=-1.")
    number = axis_number(formula, -1 if axis is None else axis)
    labels, length = formula.axes[number], formula.shape[number]
    if order is None:
        return number, labels.order() if labels else np.arange(length)
    ranks = as_formula(order)
    common_axis([labels, *ranks.axes[:1]])
    if ranks.op != "constant" or ranks.shape != (length,) or len(np.unique(ranks.data)) < length:
        raise InputError(f"order needs {length} numbers that all differ.")
    return number, np.argsort((ranks + relabel(constant(np.zeros(length)), (labels,))).data)


def _take(formula: Formula, axis: int, positions: Indices) -> Formula:
    """The entries at `positions` along an axis, without labels."""
    return relabel(formula)[(slice(None),) * axis + (positions,)]


def _running_sums(terms: Formula, axis: int) -> Formula:
    """Each entry's sum within its block, plus the running sum of the totals of the blocks before it."""
    length = terms.shape[axis]
    block, within = np.divmod(np.arange(length), _CUMSUM_BLOCK)
    ends, back = np.nonzero(np.arange(_CUMSUM_BLOCK) <= within[:, None])
    sums = scatter(_take(terms, axis, ends - back), axis, ends, (length,))
    if length <= _CUMSUM_BLOCK:
        return sums
    totals = _running_sums(scatter(terms, axis, block, (int(block[-1]) + 1,)), axis)
    later = np.flatnonzero(block)
    return sums + scatter(_take(totals, axis, block[later] - 1), axis, later, (length,))
