"""Prove that a set is bounded, from the leading forms (terms of highest degree) of its constraints.

Give each unbounded variable a weight a, and write a point as z = r^a w with w on the surface of the unit box.
Beyond some radius r, the lower terms of each constraint add at most a small slack to its leading form in w.
If no w on the surface meets all leading forms with that slack, the set lies within the radius.
"""

import math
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
"""The slacks to try. A larger one gives a smaller radius. Both are far above the error of a relaxation."""
_MIXED_WEIGHT = 1e-3
"""The weight of a mixed term in balancing the variables' units, where a pure power has weight 1."""


@dataclass(frozen=True)
class RecessionTest:
    """A sufficient condition for the feasible set to lie between `lower` and `upper`.

    It holds if the set `directions` has no point at which one of the variables `axes` is 1 or -1.
    """

    directions: SemialgebraicSet
    axes: Indices
    lower: Array
    upper: Array


class LeadingForms:
    """A program's constraints as polynomials that are nonnegative on its set, with denominators cleared.

    A bounded variable is scaled to [-1, 1], one with a single bound to [0, inf), and a free one is centred at
    `around`. Raises `NotPolynomial` if a formula is not rational.
    """

    def __init__(self, known: Propagation, lower: Array, upper: Array, around: Array) -> None:
        self._propagation, self.is_unbounded = known, np.isinf(upper - lower)
        self._is_signed = np.isfinite(lower) != np.isfinite(upper)
        with np.errstate(invalid="ignore"):
            edge = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, around))
            self._origin = np.where(self.is_unbounded, edge, (lower + upper) / 2)
        sign = np.where(self._is_signed & np.isfinite(upper), -1.0, 1.0)
        self._step = np.where(self.is_unbounded, sign * known.program.unit, (upper - lower) / 2)
        self._axes, tape = Polynomial.coordinates(len(lower)), copy(known.program.tape)
        tape.outputs = list(range(len(tape.steps)))
        places = zip(self._axes, self._step.tolist(), self._origin.tolist(), strict=True)
        self._values = rationals(tape, [axis * step + origin for axis, step, origin in places])[0]
        self._bases = [step.args[0] for step in tape.steps if step.op in ("sq", "pow")]

    def recession_tests(self) -> Iterator[RecessionTest]:
        """Yield tests for all unbounded variables together, then for subsets of them.

        The subsets are the variables of all affine constraints, of each constraint, and of each term.
        """
        known, loose = self._propagation, frozenset(np.flatnonzero(self.is_unbounded).tolist())
        terms = {row: known.terms(row) for row, _ in known.constraints}
        affine = [known.variables[row] for row in terms if self._values[row].numerator.degree == 1]
        parts = [known.variables[each] for row in terms for each in (row, *terms[row])]
        groups = dict.fromkeys(each & loose for each in [loose, frozenset[int]().union(*affine), *parts])
        for group in filter(None, groups):
            constraints = [each for each in self._inequalities(loose - group, terms) if each.degree]
            is_in = np.isin(np.arange(len(self._axes)), list(group))
            degrees = np.max([0 * is_in, *(each.powers.max(axis=0) for each in constraints)], axis=0)
            if not degrees[is_in].all():
                continue
            by_degree = np.where(is_in, np.lcm.reduce(degrees[is_in]) // degrees.clip(min=1), 0)
            for weights in [1 * is_in, by_degree] if by_degree.max() > 1 else [1 * is_in]:
                yield from self._tests(constraints, weights)

    def _same_sign(self, ratio: Rational) -> Polynomial:
        """A polynomial with the sign of the ratio, wherever that is defined."""
        found = ratio.numerator
        for factor, times in ratio.factors.items():
            if times % 2 and not self._is_nonnegative(factor):
                found = found * (-1.0 if self._is_nonnegative(factor * -1.0) else factor)
        return found

    def constraints(self) -> list[tuple[Polynomial, bool]]:
        """Each constraint as a pair (p, is_equation), which means p >= 0 or p = 0."""
        values = ((-self._values[row], equal) for row, equal in self._propagation.constraints)
        return [(each.numerator if equal else self._same_sign(each), equal) for each, equal in values]

    def _is_nonnegative(self, polynomial: Polynomial) -> bool:
        """Whether the signs of the polynomial's terms show that it is never negative."""
        powers, coefficients = polynomial.powers, polynomial.coefficients
        is_safe = (coefficients > 0) & ((powers % 2 == 0) | self._is_signed).all(axis=1)
        lost = ~is_safe & powers.any(axis=1)
        is_bounded = not powers[lost][:, self.is_unbounded].any()
        return is_bounded and polynomial.offset >= abs(coefficients[lost]).sum()

    def _inequalities(
        self, others: frozenset[int], terms: dict[int, dict[int, float]]
    ) -> Iterator[Polynomial]:
        """Yield polynomials that are nonnegative on the set, and free of the variables `others`.

        A term that contains one of those is replaced by an end of its range. The finite ranges of the bases
        of powers give further inequalities.
        """
        known = self._propagation
        for row, equal in known.constraints:
            if not known.variables[row] & others:
                numerator = self._values[row].numerator
                yield from [numerator, numerator * -1.0] if equal else [self._same_sign(-self._values[row])]
                continue
            kept = [each for each in terms[row] if not known.variables[each] & others]
            for sign in (-1.0, 1.0) if equal else (-1.0,):
                weights = {place: sign * weight for place, weight in terms[row].items()}
                ends = [each * known.ranges[at][each > 0] for at, each in weights.items() if at not in kept]
                if np.isfinite(ends).all():
                    parts = (self._number(weights[each]) * self._values[each] for each in kept)
                    yield self._same_sign(sum(parts, self._number(float(sum(ends)))))
        for base in self._bases:
            for sign, end in zip((1.0, -1.0), known.ranges[base], strict=True):
                if np.isfinite(end) and not known.variables[base] & others:
                    distance = self._values[base] + self._number(-float(end))
                    yield self._same_sign(distance * self._number(sign))

    def _number(self, value: float) -> Rational:
        return Rational(Polynomial.constant(value, len(self._axes)))

    def _tests(self, constraints: list[Polynomial], weights: Indices) -> Iterator[RecessionTest]:
        """Yield a test for each slack under these weights, unless a coordinate direction already fails it."""
        moving = np.flatnonzero(weights)
        constraints = [each for each in constraints if (each.powers @ weights).any()]
        drops = [(each.powers @ weights).max() - each.powers @ weights for each in constraints]
        scale = _balance(constraints, [drop == 0 for drop in drops], weights > 0)
        forms, lower_terms = [], []
        for row, drop in zip(constraints, drops, strict=True):
            sizes = np.log(np.abs(row.coefficients)) + row.powers @ scale
            sizes, top = sizes - sizes[drop == 0].max(), drop == 0
            forms.append(Polynomial(row.powers[top], np.sign(row.coefficients[top]) * np.exp(sizes[top])))
            for size, fall in zip(sizes[~top], drop[~top], strict=True):
                lower_terms.append((size + math.log((~top).sum()), fall))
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
                box = (1.0 - each * each for each in self._axes)
                region = SemialgebraicSet(len(weights), (*box, *loosened))
                yield RecessionTest(region, moving, self._origin - reach, self._origin + reach)


def _balance(constraints: list[Polynomial], leading: list[Mask], is_moving: Mask) -> Array:
    """The log-units that make each constraint's leading coefficients most alike, by least squares."""
    powers, sizes = [], []
    for row, top in zip(constraints, leading, strict=True):
        own, logs = row.powers[top] * is_moving, np.log(np.abs(row.coefficients[top]))
        is_pure = ((own > 0).sum(axis=1) == 1) & ~row.powers[top][:, ~is_moving].any(axis=1)
        weight = np.where(is_pure, 1.0, _MIXED_WEIGHT)
        powers.append(weight[:, None] * (own - np.average(own, axis=0, weights=weight**2)))
        sizes.append(weight * (logs - np.average(logs, weights=weight**2)))
    # The ridge keeps the unit of a variable at 1 if no leading form contains it.
    ridge = _MIXED_WEIGHT**2 * np.eye(len(is_moving))
    wanted = np.concatenate([*sizes, np.zeros(len(ridge))])
    return np.where(is_moving, -np.linalg.lstsq(np.vstack([*powers, ridge]), wanted, rcond=None)[0], 0.0)
