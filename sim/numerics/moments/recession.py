"""Unbounded directions of a set: rays along which the objective falls, and lines that change nothing.

Floating-point searches suggest a ray, and exact arithmetic decides.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ...model.arrays import Array, Mask
from .exact import (
    ExactPolynomial,
    ExactProgram,
    ExactRatio,
    Monomial,
    Row,
    as_written,
    echelon,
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


def descending_ray(program: RationalProgram, points: Array) -> Ray | None:
    """A proven ray, or None. Those tried follow an axis, or join two of the feasible `points`."""
    origins = points[np.argsort(np.abs(points).max(axis=1), kind="stable")[:_MAX_ORIGINS]]
    tried = ((origin, each) for origin in origins for each in _directions(program, origin, points))
    for (origin, direction), _ in zip(tried, range(_MAX_STEPS // len(program.tape.steps)), strict=False):
        with suppress(NotPolynomial):
            if _descends(program, origin, direction):
                return Ray(origin, np.array(direction, dtype=float))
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


def _descends(program: RationalProgram, origin: Array, direction: tuple[Fraction, ...]) -> bool:
    """Decide by the leading terms in t.

    A constraint that is constant on the ray holds to rounding error, as at `origin`. That is accepted only if
    the origin is near.
    """
    pairs = zip(origin.tolist(), direction, strict=True)
    along = ExactProgram.of(program, [ExactPolynomial.of([((), as_written(a)), ((0,), b)]) for a, b in pairs])

    def ends_positive(ratio: ExactRatio) -> bool:
        top, bottom = (each.terms.get((0,) * each.degree, 0) for each in (ratio.numerator, ratio.denominator))
        return top * bottom > 0

    def stays_met(ratio: ExactRatio) -> bool:
        is_constant = not ratio.numerator.degree and not ratio.denominator.degree
        return not ratio.numerator.terms or (is_constant and bool(is_near(program, origin[None])[0]))

    return (
        all(each.numerator.degree > each.denominator.degree and ends_positive(-each) for each in along.totals)
        and all(stays_met(each) or ends_positive(each) for each in along.inequalities)
        and all(map(stays_met, along.equations))
    )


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
