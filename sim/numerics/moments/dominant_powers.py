"""Bound the variables of a constraint in which a pure power of each outgrows the mixed terms.

Young's inequality puts a sum of functions of one variable below the constraint. That takes no semidefinite
program, so it serves chains and networks of any length. The bounds are wide, and relaxations shrink them.
"""

from collections import defaultdict

import numpy as np

from ...model.arrays import Array, Mask
from .polynomial import Polynomial
from .rational import rationals
from .rational_program import RationalProgram

_LEAST_LEAD = 1e-6
"""The share of a highest power's coefficient that must be left after the mixed terms have taken theirs."""
_SAME_DEGREE = 1e-9
"""A weighted degree this near 1 is 1. It is a sum of fractions with small denominators."""
_MARGIN = 1.01
"""The factor by which a bound is widened, which is far more than its rounding error."""


def dominance_box(program: RationalProgram, around: Array) -> RationalProgram:
    """The program with the bounds that its polynomial inequalities imply. Free variables centre on `around`.

    Raises `NotPolynomial` if a formula is not rational.
    """
    lower, upper = program.lower, program.upper
    is_open, is_signed = np.isinf(upper - lower), np.isfinite(lower) != np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        edge = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, around))
        origin = np.where(is_open, edge, (lower + upper) / 2)
    step = np.where(is_open, np.where(np.isfinite(upper), -program.unit, program.unit), (upper - lower) / 2)
    axes = zip(Polynomial.coordinates(len(lower)), step.tolist(), origin.tolist(), strict=True)
    outputs = rationals(program.tape, [axis * size + centre for axis, size, centre in axes])[0]
    reach = np.full(len(lower), np.inf)
    for row in outputs[len(outputs) - len(program.equal) :]:
        if not row.factors and row.numerator.degree > 1:
            with np.errstate(all="ignore"):
                reach = np.fmin(reach, _MARGIN * np.abs(step) * _reach(row.numerator, is_open, is_signed))
    reach += 4 * np.spacing(np.abs(origin))
    return program.within(origin - reach, origin + reach)


def _reach(row: Polynomial, is_open: Mask, is_signed: Mask) -> Array:
    """A bound on |z| where `row` is at most zero, or inf.

    The variables that are not `is_open` lie in [-1, 1], and those that are `is_signed` are nonnegative.
    """
    reach, degrees, leads = np.full(row.variables, np.inf), np.zeros(row.variables), np.zeros(row.variables)
    is_safe = (row.coefficients > 0) & ((row.powers % 2 == 0) | is_signed).all(axis=1)
    for term in np.flatnonzero(is_safe & ((row.powers > 0).sum(axis=1) == 1)):
        if is_open[at := row.powers[term].argmax()] and row.powers[term, at] > degrees[at]:
            degrees[at], leads[at] = row.powers[term, at], row.coefficients[term]
    # In these units each highest power has the coefficient 1.
    units, room = leads ** (-1 / degrees), -row.offset
    losses: dict[int, dict[float, float]] = defaultdict(lambda: defaultdict(float))
    for term in np.flatnonzero(~is_safe & row.powers.any(axis=1)):
        size, own = abs(row.coefficients[term]), np.flatnonzero(row.powers[term] * is_open)
        shares = row.powers[term, own] / degrees[own]
        if (total := float(shares.sum())) > 1 + _SAME_DEGREE:
            return reach
        room += 0.0 if len(own) else size
        size *= np.prod(units[own] ** row.powers[term, own])
        for at, share in zip(own.tolist(), shares, strict=True):
            losses[at][1.0 if total > 1 - _SAME_DEGREE else total] += size * share / total
    # With u for a variable's highest power, its part of the row is at least u - sum(size * u^exponent).
    left = np.ones(row.variables)
    for at, parts in losses.items():
        left[at] -= parts.pop(1.0, 0.0)
        if not left[at] > _LEAST_LEAD:
            return reach
        for exponent, size in parts.items():
            # Half of what is left of u is shared among the lower powers.
            worst = (2 * len(parts) * size * exponent / left[at]) ** (1 / (1 - exponent))
            room += (1 - exponent) * size * worst**exponent
    room = max(room, 0.0) + _LEAST_LEAD * abs(row.offset)
    return np.where(degrees > 0, units * (2 * room / left) ** (1 / degrees), np.inf)
