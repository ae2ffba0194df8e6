"""Unbounded directions of a set: rays along which the objective falls, and lines that change nothing.

Floating-point searches suggest a ray, and exact arithmetic decides.
"""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from ...model.arrays import Array, Mask
from ..written import as_written
from .exact import (
    ExactPolynomial,
    ExactProgram,
    ExactRatio,
    Monomial,
    Row,
    echelon,
    perturbed,
    simplest_near,
)
from .far_search import is_near
from .polynomial import NotPolynomial
from .rational_program import RationalProgram

_DIRECTION_ERRORS = (1e-2, 1e-5, 1e-9)
"""A suggested direction is rounded to simple fractions within each of these errors in turn."""
_MAX_ORIGINS, _MAX_STEPS = 3, 100_000
"""Rays start at so many points, until so many operations of the formulas have been spent on them."""


@dataclass(frozen=True)
class Ray:
    """For all large t, `origin` + t `direction` is feasible, and its value goes to minus infinity."""

    origin: Array
    direction: Array
    coefficient: float
    degree: int
    """The value's leading term is `coefficient` t^`degree`."""


def descending_ray(program: RationalProgram, points: Array) -> Ray | None:
    """A proven ray, or None. Those tried follow an axis, or join two of the feasible `points`.

    The ray must survive errors in computed coefficients, or else rounding would turn a tie into a descent.
    """
    readings = as_written, partial(perturbed, sign=1), partial(perturbed, sign=-1)
    origins = points[np.argsort(np.abs(points).max(axis=1), kind="stable")[:_MAX_ORIGINS]]
    tried = ((origin, each) for origin in origins for each in _directions(program, origin, points))
    for (origin, direction), _ in zip(tried, range(_MAX_STEPS // len(program.tape.steps)), strict=False):
        with suppress(NotPolynomial):
            rates = (_descent(program, origin, direction, read) for read in readings)
            if (rate := next(rates)) and all(rates):
                return Ray(origin, np.array(direction, dtype=float), *rate)
    return None


def _directions(program: RationalProgram, origin: Array, points: Array) -> Iterator[tuple[Fraction, ...]]:
    """Yield distinct directions that the bounds allow, first those toward the best points."""
    axes, seen = np.eye(len(origin)), set()
    for move in [*(points[np.argsort(program.values(points), kind="stable")] - origin), *axes, *-axes]:
        move = np.where(np.isinf(np.where(move > 0, program.upper, program.lower)), move, 0.0)
        for error in _DIRECTION_ERRORS if move.any() else ():
            direction = tuple(simplest_near(each, error) for each in (move / np.abs(move).max()).tolist())
            if direction not in seen:
                seen.add(direction)
                yield direction


def _descent(
    program: RationalProgram,
    origin: Array,
    direction: tuple[Fraction, ...],
    read: Callable[[float], Fraction],
) -> tuple[float, int] | None:
    """The coefficient and degree of the value's leading term, or None unless the ray is one of descent.

    `read` converts the numbers of the formulas. A constraint that is constant on the ray holds to rounding
    error, as at `origin`. That is accepted only if the origin is near.
    """
    pairs = zip(origin.tolist(), direction, strict=True)
    line = [ExactPolynomial.of([((), as_written(a)), ((0,), b)]) for a, b in pairs]
    along = ExactProgram.of(program, line, read)

    def leading(ratio: ExactRatio) -> tuple[int, Fraction]:
        top, bottom = (each.terms.get((0,) * each.degree, 0) for each in (ratio.numerator, ratio.denominator))
        return ratio.numerator.degree - ratio.denominator.degree, Fraction(top) / bottom

    def stays_met(ratio: ExactRatio) -> bool:
        is_constant = not ratio.numerator.degree and not ratio.denominator.degree
        return not ratio.numerator.terms or (is_constant and is_reliable)

    terms = list(map(leading, along.totals))
    if not all(degree > 0 and coefficient < 0 for degree, coefficient in terms):
        return None
    is_reliable = bool(is_near(program, origin[None])[0])
    is_feasible = all(stays_met(each) or leading(each)[1] > 0 for each in along.inequalities)
    if not is_feasible or not all(map(stays_met, along.equations)):
        return None
    degree, coefficient = min(terms, key=lambda term: (term[0], -term[1]))
    return float(max(coefficient, -sys.float_info.max)), degree


def redundant_variables(program: RationalProgram) -> Mask:
    """Variables that can all be fixed anywhere, since lines along which no formula changes make up for it.

    The directions of such lines are orthogonal to every gradient. They are the null space of a matrix of
    coefficients, and the variables returned are its free columns.
    """
    count = len(program.lower)
    exact = ExactProgram.of(program, [ExactPolynomial.of([((at,), 1)]) for at in range(count)])
    rows: dict[tuple[int, Monomial], Row] = defaultdict(dict)
    ratios = [*exact.inequalities, *exact.equations, *exact.totals]
    for number, polynomial in enumerate(each for own in ratios for each in (own.numerator, own.denominator)):
        for monomial, coefficient in polynomial.terms.items():
            for at, variable in enumerate(monomial):
                lowered = monomial[:at] + monomial[at + 1 :]
                rows[number, lowered][variable] = monomial.count(variable) * coefficient
    return ~np.isin(np.arange(count), list(echelon(rows.values())))
