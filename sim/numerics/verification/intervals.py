"""Interval arithmetic on a `Tape`, for many boxes at once. Endpoints are rounded outward.

Points at which a formula is undefined are left out of its range, and an empty range is NaN. Sums, products,
quotients and square roots that are exact stay so, and rounding never crosses zero.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ...model.arrays import Array, Mask
from ..autodiff.tape import Tape

Interval = tuple[Any, Any]
"""The lower and the upper endpoints, as numbers or as arrays that broadcast together."""

_SPLITTER = 2.0**27 + 1
"""Multiplying by this splits a float into two halves whose products are exact (Dekker)."""
_UNDERFLOW = 1e-290
"""Below this, the error of a product may itself be too small for a float."""
_LIBRARY_ERROR = 4 * float(np.finfo(float).eps)
"""NumPy's exp, log, sin, cos and power are within four units in the last place."""
_SMALLEST = float(np.finfo(float).smallest_subnormal)


@dataclass(frozen=True)
class TapeRanges:
    """Interval enclosures of a tape over some boxes, and for each box the irregularities that it may hold.

    `steps` has the enclosure of every step. `low` and `high` bound the outputs, and have shape (boxes,
    outputs).
    """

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
    """Bound the tape's outputs over the boxes from `low` to `high`, which have shape (boxes, inputs)."""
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


def is_integer(a: Interval) -> Any:
    """Whether the interval is a single integer."""
    return (a[0] == a[1]) & (a[0] == np.floor(a[0]))


def hazards(op: str, a: Interval, b: Interval) -> tuple[Any, Any, Any]:
    """Whether `op` on these intervals may have a pole, leave its domain, or have a kink: three masks."""
    match op:
        case "div" | "inv":
            return _straddles_zero(b), False, False
        case "sqrt" | "log":
            return False, a[0] < 0, False
        case "pow":
            return _straddles_zero(a) & is_integer(b) & (b[0] < 0), (a[0] < 0) & ~is_integer(b), False
        case "fabs":
            return False, False, (a[0] <= 0) & (a[1] >= 0) & (a[0] < a[1])
        case "fmin" | "fmax":
            return False, False, (a[0] <= b[1]) & (b[0] <= a[1]) & ((a[0] < a[1]) | (b[0] < b[1]))
        case _:
            return False, False, False


def interval_of(op: str, a: Interval, b: Interval) -> Interval:
    """An enclosure of `op` on the intervals `a` and `b`.

    A unary operation ignores `b`, and an unknown one gives the whole real line.
    """
    match op:
        case "add":
            return sum_below(a[0], b[0]), 0.0 - sum_below(-a[1], -b[1])
        case "sub":
            return sum_below(a[0], -b[1]), 0.0 - sum_below(-a[1], b[0])
        case "mul":
            return _multiply(a, b)
        case "div":
            return _divide(a, b)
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
            low, high = (_widen(np.exp(end), (end == 0) | np.isinf(end)) for end in a)
            return low[0], high[1]
        case "log":
            low, high = (_widen(np.log(end), end == 1) for end in _nonnegative_part(a))
            return low[0], high[1]
        case "sqrt":
            low, high = map(_root, _nonnegative_part(a))
            return low[0], high[1]
        case "sin" | "cos":
            return _sinusoid(op, a)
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
    """x + y rounded toward minus infinity, by Knuth's error-free sum (TwoSum)."""
    total = x + y
    part = total - x
    is_above = (x - (total - part)) + (y - part) < 0
    return np.where(is_above, np.nextafter(total, -np.inf), total) if np.any(is_above) else total


def product(x: Any, y: Any) -> Interval:
    """x y rounded down and up. Zero times infinity is zero, because an infinite endpoint is a limit."""
    nearest, is_zero = x * y, (x == 0) | (y == 0)
    error = np.where(is_zero, 0.0, _product_error(x, y, nearest))
    return _around(np.where(is_zero, 0.0, nearest), error)


def _product_error(x: Any, y: Any, nearest: Any) -> Any:
    """The exact x y minus its rounded value `nearest` (Dekker), or NaN where that is not known."""
    x_head, y_head = (each * _SPLITTER - (each * _SPLITTER - each) for each in (x, y))
    x_tail, y_tail = x - x_head, y - y_head
    error = x_head * y_head - nearest + x_head * y_tail + x_tail * y_head + x_tail * y_tail
    return np.where(np.abs(nearest) < _UNDERFLOW, np.nan, error)


def _around(nearest: Any, error: Any) -> Interval:
    """Enclose a correctly rounded result, given the sign of (exact - `nearest`), or NaN if it is unknown."""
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
    """x / y rounded down and up."""
    nearest = np.divide(x, y)
    back = nearest * y
    error = (x - back - _product_error(nearest, y, back)) * np.sign(y)
    return _around(nearest, np.where((x == 0) | np.isinf(y), 0.0, error))


def _root(x: Any) -> Interval:
    """The square root of x, rounded down and up."""
    nearest = np.sqrt(x)
    back = nearest * nearest
    return _around(nearest, np.where(x == 0, 0.0, x - back - _product_error(nearest, nearest, back)))


def _widen(value: Any, is_exact: Any) -> Interval:
    """Widen NumPy's value of a function by its error. An underflow to zero counts as positive."""
    error = np.where(is_exact | np.isinf(value), 0.0, _LIBRARY_ERROR * np.abs(value) + _SMALLEST)
    return np.where(value >= 0, np.maximum(value - error, 0.0), value - error), value + error


def _point_power(x: Any, y: Any) -> Interval:
    """An enclosure of x^y, for nonnegative x."""
    value = x**y
    is_exact = (x == 0) | (x == 1) | (y == 0) | (y == 1) | np.isinf(x) | np.isinf(y)
    # An integer power y has at most y times the significant bits of its base, and is exact if 53 hold them.
    fraction = np.frexp(x)[0] * 2.0 ** np.floor(np.divide(53, np.maximum(y, 1)))
    is_short = (y == np.floor(y)) & (y > 0) & (fraction == np.floor(fraction)) & (value > _UNDERFLOW)
    return _widen(value, is_exact | is_short)


def _sinusoid(op: str, a: Interval) -> Interval:
    """An enclosure of sin or cos: the hull of its values at the ends, and of any extremes between them.

    On a piece shorter than pi, the slope changes its sign exactly if there is an extreme inside. That test
    needs no division by pi, which would lose the phase of a large argument. So the interval is halved, and
    it holds a whole period if a half is longer than that.
    """
    points = np.array(np.broadcast_arrays(a[0], np.clip(a[0] / 2 + a[1] / 2, *a), a[1]))
    values, slopes = (np.sin(points), np.cos(points)) if op == "sin" else (np.cos(points), -np.sin(points))
    is_long = ~(np.diff(points, axis=0) < np.pi)
    has_trough = (is_long | ((slopes[:-1] < 0) & (slopes[1:] >= 0))).any(axis=0)
    has_peak = (is_long | ((slopes[:-1] > 0) & (slopes[1:] <= 0))).any(axis=0)
    low, high = np.clip(_widen(values, points == 0), -1.0, 1.0)
    is_empty = np.isnan(a[0]) & np.isnan(a[1])
    return (
        np.where(has_trough & ~is_empty, -1.0, low.min(axis=0)),
        np.where(has_peak & ~is_empty, 1.0, high.max(axis=0)),
    )


def _hull(parts: list[Interval]) -> Interval:
    return reduce(np.minimum, (low for low, _ in parts)), reduce(np.maximum, (high for _, high in parts))


def _straddles_zero(a: Interval) -> Any:
    return (a[0] < 0) & (a[1] > 0)


def _absolute(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _nonnegative_part(a: Interval) -> Interval:
    """The intersection with [0, inf); NaN if it is empty."""
    empty = a[1] < 0
    return np.where(empty, np.nan, np.maximum(a[0], 0.0) + 0.0), np.where(empty, np.nan, a[1] + 0.0)


def _multiply(a: Interval, b: Interval) -> Interval:
    ends = np.array(np.broadcast_arrays(*a, *b))
    low, high = product(ends[:2, None], ends[None, 2:])
    return low.min(axis=(0, 1)), high.max(axis=(0, 1))


def _divide(a: Interval, b: Interval) -> Interval:
    """Interval division. It divides directly where it can, since 3 / 3 is exact and 3 * (1 / 3) is not."""
    is_plain = ((b[0] > 0) | (b[1] < 0)) & np.isfinite(b[1] - b[0])
    ends = np.array(np.broadcast_arrays(*a, *b))
    low, high = _quotient(ends[:2, None], ends[None, 2:])
    plain = low.min(axis=(0, 1)), high.max(axis=(0, 1))
    if np.all(is_plain):
        return plain
    low, high = _multiply(a, _reciprocal(b))
    return np.where(is_plain, plain[0], low), np.where(is_plain, plain[1], high)


def _reciprocal(a: Interval) -> Interval:
    through_zero = _straddles_zero(a)
    low = np.where(through_zero | (a[1] == 0), -np.inf, _quotient(1.0, a[1])[0])
    return low, np.where(through_zero | (a[0] == 0), np.inf, _quotient(1.0, a[0])[1])


def _power(base: Interval, exponent: Interval) -> Interval:
    """An enclosure of base^exponent. A negative base has a power only for an integer exponent."""
    low, high = _hull([_point_power(x, y) for x in _nonnegative_part(base) for y in exponent])
    signed = is_integer(exponent) & (base[0] < 0)
    if not np.any(signed):
        # A varying exponent may pass integers, at which a negative base has a power.
        unknown = (base[0] < 0) & (exponent[0] < exponent[1])
        return np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high)
    degree = np.abs(exponent[0])
    even, folded = degree % 2 == 0, _absolute(base)
    first, last = np.where(even, folded[0], base[0]), np.where(even, folded[1], base[1])
    at_first, at_last = _point_power(np.abs(first), degree), _point_power(np.abs(last), degree)
    whole = np.where(first < 0, -at_first[1], at_first[0]), np.where(last < 0, -at_last[0], at_last[1])
    whole = np.where(exponent[0] < 0, _reciprocal(whole), whole)
    return np.where(signed, whole[0], low), np.where(signed, whole[1], high)
