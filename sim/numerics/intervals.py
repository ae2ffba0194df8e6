"""Interval arithmetic on a tape, for many boxes at once. Rounding is to nearest, not outward.

Points at which a formula is undefined are left out of its range, and a range that is empty is NaN.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.arrays import Array, Mask
from .tape import Tape

Interval = tuple[Any, Any]


@dataclass(frozen=True)
class Ranges:
    """The range of every step of a tape, and what the boxes ran into."""

    steps: list[Interval]
    low: Array
    high: Array
    pole: Mask
    """A denominator changes sign inside the box."""
    undefined: Mask
    """The box reaches outside the domain of a root, power or logarithm."""
    kinked: Mask
    """An abs, min or max switches inside the box."""


def enclose(tape: Tape, low: Array, high: Array) -> Ranges:
    """Bound the tape's outputs over the boxes from `low` to `high`, one box a row."""
    count = len(low)
    pole, undefined, kinked = (np.zeros(count, dtype=bool) for _ in range(3))
    steps: list[Interval] = []
    with np.errstate(all="ignore"):
        for step in tape.steps:
            if step.op == "input":
                steps.append((low[:, step.value], high[:, step.value]))
                continue
            if step.op == "const":
                steps.append((step.value, step.value))
                continue
            a, b = steps[step.args[0]], steps[step.args[-1]]
            for flag, hit in zip((pole, undefined, kinked), hazards(step.op, a, b), strict=True):
                flag |= hit
            steps.append(interval_of(step.op, a, b))
    bounds = np.empty((2, count, len(tape.outputs)))
    for place, output in enumerate(tape.outputs):
        bounds[0, :, place], bounds[1, :, place] = steps[output]
    return Ranges(steps, bounds[0], bounds[1], pole, undefined, kinked)


def is_whole(a: Interval) -> Any:
    return (a[0] == a[1]) & (a[0] == np.floor(a[0]))


def hazards(op: str, a: Interval, b: Interval) -> tuple[Any, Any, Any]:
    """Whether an operation on these ranges meets a pole, leaves its domain, and switches at a kink."""
    match op:
        case "div" | "inv":
            return _straddles(b), False, False
        case "sqrt" | "log":
            return False, a[0] < 0, False
        case "pow":
            return _straddles(a) & is_whole(b) & (b[0] < 0), (a[0] < 0) & ~is_whole(b), False
        case "fabs":
            return False, False, (a[0] <= 0) & (a[1] >= 0) & (a[0] < a[1])
        case "fmin" | "fmax":
            return False, False, (a[0] <= b[1]) & (b[0] <= a[1]) & ((a[0] < a[1]) | (b[0] < b[1]))
        case _:
            return False, False, False


def interval_of(op: str, a: Interval, b: Interval) -> Interval:
    """The range of one operation. A unary one ignores `b`."""
    match op:
        case "add":
            return a[0] + b[0], a[1] + b[1]
        case "sub":
            return a[0] - b[1], a[1] - b[0]
        case "mul":
            return _times(a, b)
        case "div":
            return _times(a, _reciprocal(b))
        case "inv":
            return _reciprocal(a)
        case "neg":
            return -a[1], -a[0]
        case "twice":
            return 2 * a[0], 2 * a[1]
        case "fabs":
            return _absolute(a)
        case "sq":
            low, high = _absolute(a)
            return low * low, high * high
        case "exp" | "sign":
            return getattr(np, op)(a[0]), getattr(np, op)(a[1])
        case "sqrt" | "log":
            inside = _not_negative(a)
            return getattr(np, op)(inside[0]), getattr(np, op)(inside[1])
        case "pow":
            return _power(a, b)
        case "fmin":
            return np.minimum(a[0], b[0]), np.minimum(a[1], b[1])
        case "fmax":
            return np.maximum(a[0], b[0]), np.maximum(a[1], b[1])
        case "le":
            return 1.0 * (a[1] <= b[0]), 1.0 * (a[0] <= b[1])
        case "lt":
            return 1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])
        case "eq":
            return 1.0 * ((a[0] == b[1]) & (a[1] == b[0])), 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))
        case "not":
            return 1.0 * ((a[0] == 0) & (a[1] == 0)), 1.0 * ((a[0] <= 0) & (a[1] >= 0))
        case _:
            return np.float64(-np.inf), np.float64(np.inf)


def _straddles(a: Interval) -> Any:
    return (a[0] < 0) & (a[1] > 0)


def _absolute(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _not_negative(a: Interval) -> Interval:
    empty = a[1] < 0
    return np.where(empty, np.nan, np.maximum(a[0], 0.0) + 0.0), np.where(empty, np.nan, a[1] + 0.0)


def _times(a: Interval, b: Interval) -> Interval:
    """Zero times an infinite end is zero, because the end is a limit and never a value."""
    products = [np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b]
    return np.minimum.reduce(products), np.maximum.reduce(products)


def _reciprocal(a: Interval) -> Interval:
    through_zero = _straddles(a)
    low = np.where(through_zero | (a[1] == 0), -np.inf, 1 / a[1])
    return low, np.where(through_zero | (a[0] == 0), np.inf, 1 / a[0])


def _power(base: Interval, exponent: Interval) -> Interval:
    corners = [x**y for x in _not_negative(base) for y in exponent]
    low, high = np.minimum.reduce(corners), np.maximum.reduce(corners)
    signed = is_whole(exponent) & (base[0] < 0)
    if not np.any(signed):
        # A varying exponent passes whole numbers, at which a negative base has a power after all.
        unknown = (base[0] < 0) & (exponent[0] < exponent[1])
        return np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high)
    degree = np.abs(exponent[0])
    even, folded = degree % 2 == 0, _absolute(base)
    whole = np.where(even, folded[0], base[0]) ** degree, np.where(even, folded[1], base[1]) ** degree
    whole = np.where(exponent[0] < 0, _reciprocal(whole), whole)
    return np.where(signed, whole[0], low), np.where(signed, whole[1], high)
