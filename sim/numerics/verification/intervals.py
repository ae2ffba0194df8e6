"""Interval arithmetic on a tape, for many boxes at once. Ends are rounded outward.

Points at which a formula is undefined are left out of its range, and a range that is empty is NaN.
Sums, products, quotients and square roots that are exact stay so, and rounding never crosses zero.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ...model.arrays import Array, Mask
from ..autodiff.tape import Tape

Interval = tuple[Any, Any]

_SPLITTER = 2.0**27 + 1
"""Multiplying by this splits a float into two halves whose products are exact (Dekker)."""
_UNDERFLOW = 1e-290
"""Below this, the error of a product may itself be too small for a float."""
_LIBRARY_ERROR = 4 * float(np.finfo(float).eps)
"""NumPy's exp, log and power are within four units in the last place."""
_SMALLEST = float(np.finfo(float).smallest_subnormal)


@dataclass(frozen=True)
class TapeRanges:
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


def enclose(tape: Tape, low: Array, high: Array) -> TapeRanges:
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
    return TapeRanges(steps, bounds[0], bounds[1], pole, undefined, kinked)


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
            return sum_below(a[0], b[0]), 0.0 - sum_below(-a[1], -b[1])
        case "sub":
            return sum_below(a[0], -b[1]), 0.0 - sum_below(-a[1], b[0])
        case "mul":
            return _times(a, b)
        case "div":
            return _divided(a, b)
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
            return product(low, low)[0], product(high, high)[1]
        case "sign":
            return np.sign(a[0]), np.sign(a[1])
        case "exp":
            low, high = (_blurred(np.exp(end), (end == 0) | np.isinf(end)) for end in a)
            return low[0], high[1]
        case "log":
            low, high = (_blurred(np.log(end), end == 1) for end in _not_negative(a))
            return low[0], high[1]
        case "sqrt":
            low, high = map(_root, _not_negative(a))
            return low[0], high[1]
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


def sum_below(x: Any, y: Any) -> Any:
    """The greatest float that is at most x + y, by Knuth's exact error of a sum."""
    total = x + y
    part = total - x
    is_above = (x - (total - part)) + (y - part) < 0
    return np.where(is_above, np.nextafter(total, -np.inf), total) if np.any(is_above) else total


def product(x: Any, y: Any) -> Interval:
    """The floats around x y. Zero times an infinite end is zero, because the end is a limit."""
    nearest, is_zero = x * y, (x == 0) | (y == 0)
    error = np.where(is_zero, 0.0, _product_error(x, y, nearest))
    return _around(np.where(is_zero, 0.0, nearest), error)


def _product_error(x: Any, y: Any, nearest: Any) -> Any:
    """The exact x y less `nearest`, or NaN where that is not known."""
    x_head, y_head = (each * _SPLITTER - (each * _SPLITTER - each) for each in (x, y))
    x_tail, y_tail = x - x_head, y - y_head
    error = x_head * y_head - nearest + x_head * y_tail + x_tail * y_head + x_tail * y_tail
    return np.where(np.abs(nearest) < _UNDERFLOW, np.nan, error)


def _around(nearest: Any, error: Any) -> Interval:
    """The floats around a correctly rounded result, given the sign of its error or NaN."""
    if not np.any(error):
        return nearest, nearest
    is_finite, is_zero, is_negative = np.isfinite(nearest), nearest == 0, np.signbit(nearest)
    falls = is_finite & ~(error >= 0) & (is_negative | ~is_zero)
    rises = is_finite & ~(error <= 0) & ~(is_negative & is_zero)
    return (
        np.where(falls, np.nextafter(nearest, -np.inf), nearest),
        np.where(rises, np.nextafter(nearest, np.inf), nearest),
    )


def _quotient(x: Any, y: Any) -> Interval:
    nearest = np.divide(x, y)
    back = nearest * y
    error = (x - back - _product_error(nearest, y, back)) * np.sign(y)
    return _around(nearest, np.where((x == 0) | np.isinf(y), 0.0, error))


def _root(x: Any) -> Interval:
    nearest = np.sqrt(x)
    back = nearest * nearest
    return _around(nearest, np.where(x == 0, 0.0, x - back - _product_error(nearest, nearest, back)))


def _blurred(value: Any, is_exact: Any) -> Interval:
    """The floats around a library function's value. One that underflowed to zero is positive."""
    error = np.where(is_exact | np.isinf(value), 0.0, _LIBRARY_ERROR * np.abs(value) + _SMALLEST)
    return np.where(value >= 0, np.maximum(value - error, 0.0), value - error), value + error


def _raised(x: Any, y: Any) -> Interval:
    """The floats around x^y, for x that is not negative."""
    value = x**y
    is_exact = (x == 0) | (x == 1) | (y == 0) | (y == 1) | np.isinf(x) | np.isinf(y)
    # A whole power has at most that many times the digits of its base.
    fraction = np.frexp(x)[0] * 2.0 ** np.floor(np.divide(53, np.maximum(y, 1)))
    is_short = (y == np.floor(y)) & (y > 0) & (fraction == np.floor(fraction)) & (value > _UNDERFLOW)
    return _blurred(value, is_exact | is_short)


def _hull(parts: list[Interval]) -> Interval:
    return reduce(np.minimum, (low for low, _ in parts)), reduce(np.maximum, (high for _, high in parts))


def _straddles(a: Interval) -> Any:
    return (a[0] < 0) & (a[1] > 0)


def _absolute(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _not_negative(a: Interval) -> Interval:
    empty = a[1] < 0
    return np.where(empty, np.nan, np.maximum(a[0], 0.0) + 0.0), np.where(empty, np.nan, a[1] + 0.0)


def _times(a: Interval, b: Interval) -> Interval:
    ends = np.array(np.broadcast_arrays(*a, *b))
    low, high = product(ends[:2, None], ends[None, 2:])
    return low.min(axis=(0, 1)), high.max(axis=(0, 1))


def _divided(a: Interval, b: Interval) -> Interval:
    """A quotient may be exact where the reciprocal is not, as 3 / 3 is."""
    is_plain = ((b[0] > 0) | (b[1] < 0)) & np.isfinite(b[1] - b[0])
    ends = np.array(np.broadcast_arrays(*a, *b))
    low, high = _quotient(ends[:2, None], ends[None, 2:])
    plain = low.min(axis=(0, 1)), high.max(axis=(0, 1))
    if np.all(is_plain):
        return plain
    low, high = _times(a, _reciprocal(b))
    return np.where(is_plain, plain[0], low), np.where(is_plain, plain[1], high)


def _reciprocal(a: Interval) -> Interval:
    through_zero = _straddles(a)
    low = np.where(through_zero | (a[1] == 0), -np.inf, _quotient(1.0, a[1])[0])
    return low, np.where(through_zero | (a[0] == 0), np.inf, _quotient(1.0, a[0])[1])


def _power(base: Interval, exponent: Interval) -> Interval:
    low, high = _hull([_raised(x, y) for x in _not_negative(base) for y in exponent])
    signed = is_whole(exponent) & (base[0] < 0)
    if not np.any(signed):
        # A varying exponent passes whole numbers, at which a negative base has a power after all.
        unknown = (base[0] < 0) & (exponent[0] < exponent[1])
        return np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high)
    degree = np.abs(exponent[0])
    even, folded = degree % 2 == 0, _absolute(base)
    first, last = np.where(even, folded[0], base[0]), np.where(even, folded[1], base[1])
    at_first, at_last = _raised(np.abs(first), degree), _raised(np.abs(last), degree)
    whole = np.where(first < 0, -at_first[1], at_first[0]), np.where(last < 0, -at_last[0], at_last[1])
    whole = np.where(exponent[0] < 0, _reciprocal(whole), whole)
    return np.where(signed, whole[0], low), np.where(signed, whole[1], high)
