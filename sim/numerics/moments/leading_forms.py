"""The leading forms of a set's constraints, which decide whether it reaches to infinity.

Give each unbounded variable a weight a, and write a point as z = r^a w with w on the surface of the unit
box. Beyond some radius r, the lower terms of each constraint add at most a small slack to its leading form
in w. If no w on the surface meets all leading forms with that slack, the set lies within the radius.
"""

import math
from collections import Counter
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass

import numpy as np

from ...model.arrays import Array, Indices, Mask
from .polynomial import Polynomial
from .propagation import Propagation
from .rational import Rational, rationals
from .relaxation import SemialgebraicSet

_SLACKS = (1e-2, 1e-6)
"""A large slack gives a small radius. The least is still far above the error of a relaxation."""
_MIXED_TERM = 1e-3
"""The say of a mixed term in balancing the variables, beside that of a pure power."""


@dataclass(frozen=True)
class RecessionTest:
    """If `directions` has no point with one of the `axes` at 1 or -1, the set is within these bounds."""

    directions: SemialgebraicSet
    axes: Indices
    lower: Array
    upper: Array


class LeadingForms:
    """Polynomials that are not negative on the set, whatever the signs of its denominators.

    A bounded variable is scaled to [-1, 1], and one with a single bound to the numbers from 0 up.
    """

    def __init__(self, known: Propagation, lower: Array, upper: Array, around: Array) -> None:
        self._known, self.is_open = known, np.isinf(upper - lower)
        self._is_signed = np.isfinite(lower) != np.isfinite(upper)
        with np.errstate(invalid="ignore"):
            edge = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, around))
            self._origin = np.where(self.is_open, edge, (lower + upper) / 2)
        way = np.where(self._is_signed & np.isfinite(upper), -1.0, 1.0)
        self._step = np.where(self.is_open, way * known.form.unit, (upper - lower) / 2)
        self._axes, tape = Polynomial.coordinates(len(lower)), copy(known.form.tape)
        tape.outputs = list(range(len(tape.steps)))
        places = zip(self._axes, self._step.tolist(), self._origin.tolist(), strict=True)
        self._values = rationals(tape, [axis * step + origin for axis, step, origin in places])[0]
        self._bases = [step.args[0] for step in tape.steps if step.op in ("sq", "pow")]

    def horizons(self) -> Iterator[RecessionTest]:
        """For all unbounded variables together, then for the groups that a row or a term holds."""
        known, loose = self._known, frozenset(np.flatnonzero(self.is_open).tolist())
        terms = {row: known.terms(row) for row, _ in known.rows}
        affine = [known.variables[row] for row in terms if self._values[row].numerator.degree == 1]
        parts = [known.variables[each] for row in terms for each in (row, *terms[row])]
        groups = dict.fromkeys(each & loose for each in [loose, frozenset[int]().union(*affine), *parts])
        for group in filter(None, groups):
            rows = [each for each in self._rows(loose - group, terms) if each.degree]
            is_in = np.isin(np.arange(len(self._axes)), list(group))
            degrees = np.max([0 * is_in, *(each.powers.max(axis=0) for each in rows)], axis=0)
            if not degrees[is_in].all():
                continue
            by_degree = np.where(is_in, np.lcm.reduce(degrees[is_in]) // degrees.clip(min=1), 0)
            for weights in [1 * is_in, *[by_degree] * bool(by_degree.max() > 1)]:
                yield from self._horizons(rows, weights)

    def cleared(self, ratio: Rational) -> Polynomial:
        """A polynomial with the sign of the ratio, wherever that is defined."""
        found = ratio.numerator
        for factor, times in ratio.factors.items():
            if times % 2 and not self._is_evident(factor):
                found = found * (-1.0 if self._is_evident(factor * -1.0) else factor)
        return found

    def rows(self) -> list[tuple[Polynomial, bool]]:
        """Each of the set's own rows, and whether it is an equation."""
        values = ((-self._values[row], equal) for row, equal in self._known.rows)
        return [(each.numerator if equal else self.cleared(each), equal) for each, equal in values]

    def _is_evident(self, polynomial: Polynomial) -> bool:
        """Whether the signs of its terms show that it is never negative."""
        powers, coefficients = polynomial.powers, polynomial.coefficients
        is_safe = (coefficients > 0) & ((powers % 2 == 0) | self._is_signed).all(axis=1)
        lost = ~is_safe & powers.any(axis=1)
        return not powers[lost][:, self.is_open].any() and polynomial.offset >= abs(coefficients[lost]).sum()

    def _rows(self, others: frozenset[int], terms: dict[int, dict[int, float]]) -> Iterator[Polynomial]:
        """Without the `others`: a term that holds one is replaced by the end of its range."""
        known = self._known
        for row, equal in known.rows:
            if not known.variables[row] & others:
                top = self._values[row].numerator
                yield from [top, top * -1.0] if equal else [self.cleared(-self._values[row])]
                continue
            kept = [each for each in terms[row] if not known.variables[each] & others]
            for way in (-1.0, 1.0)[: 1 + equal]:
                weights = {place: way * weight for place, weight in terms[row].items()}
                ends = [each * known.ranges[at][each > 0] for at, each in weights.items() if at not in kept]
                if np.isfinite(ends).all():
                    parts = (self._number(weights[each]) * self._values[each] for each in kept)
                    yield self.cleared(sum(parts, self._number(float(sum(ends)))))
        for base in self._bases:
            for way, end in zip((1.0, -1.0), known.ranges[base], strict=True):
                if np.isfinite(end) and not known.variables[base] & others:
                    yield self.cleared((self._values[base] + self._number(-float(end))) * self._number(way))

    def _number(self, value: float) -> Rational:
        return Rational(Polynomial.constant(value, len(self._axes)), Counter())

    def _horizons(self, rows: list[Polynomial], weights: Indices) -> Iterator[RecessionTest]:
        moving = np.flatnonzero(weights)
        rows = [each for each in rows if (each.powers @ weights).any()]
        drops = [(each.powers @ weights).max() - each.powers @ weights for each in rows]
        scale = _balance(rows, [drop == 0 for drop in drops], weights > 0)
        forms, lower_terms = [], []
        for row, drop in zip(rows, drops, strict=True):
            sizes = np.log(np.abs(row.coefficients)) + row.powers @ scale
            sizes, top = sizes - sizes[drop == 0].max(), drop == 0
            forms.append(Polynomial(row.powers[top], np.sign(row.coefficients[top]) * np.exp(sizes[top])))
            lower_terms += [
                (each + math.log((~top).sum()), fall)
                for each, fall in zip(sizes[~top], drop[~top], strict=True)
            ]
        signs = [self._axes[at] for at in moving if self._is_signed[at]]
        probes = np.vstack([np.eye(len(weights))[moving], -np.eye(len(weights))[moving]])
        for slack in _SLACKS:
            loosened = [*(each + slack for each in forms), *signs]
            if np.all([each(probes) >= 0 for each in loosened], axis=0).any():
                continue
            # Lower terms get half of the slack, and the rest covers the rounding of the coefficients.
            radius = max(((size - math.log(slack / 2)) / fall for size, fall in lower_terms), default=0.0)
            with np.errstate(over="ignore"):
                reach = np.where(weights > 0, np.abs(self._step) * np.exp(scale + weights * radius), np.inf)
            reach += 4 * np.spacing(np.abs(self._origin))
            if np.isfinite(reach[moving]).all():
                region = SemialgebraicSet(
                    len(weights), (*(1.0 - each * each for each in self._axes), *loosened)
                )
                yield RecessionTest(region, moving, self._origin - reach, self._origin + reach)


def _balance(rows: list[Polynomial], leading: list[Mask], is_moving: Mask) -> Array:
    """The logarithms of the units in which the leading coefficients of each row are most alike."""
    powers, sizes = [], []
    for row, top in zip(rows, leading, strict=True):
        own, logs = row.powers[top] * is_moving, np.log(np.abs(row.coefficients[top]))
        is_pure = ((own > 0).sum(axis=1) == 1) & ~row.powers[top][:, ~is_moving].any(axis=1)
        say = np.where(is_pure, 1.0, _MIXED_TERM)
        powers.append(say[:, None] * (own - np.average(own, axis=0, weights=say**2)))
        sizes.append(say * (logs - np.average(logs, weights=say**2)))
    # The ridge keeps a unit that no row speaks of at 1.
    ridge = _MIXED_TERM**2 * np.eye(len(is_moving))
    wanted = np.concatenate([*sizes, np.zeros(len(ridge))])
    return np.where(is_moving, -np.linalg.lstsq(np.vstack([*powers, ridge]), wanted, rcond=None)[0], 0.0)
