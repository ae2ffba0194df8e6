"""A form as polynomials on the unit box, with the signs of its denominators settled."""

import math
from collections import Counter

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.rational import Rational, rationals
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.moments.relaxation import SemialgebraicSet
from .client import SdpClient, TooLarge

_EXTRA_ORDERS = 2
_NEGLIGIBLE = 1e-11
"""An error below this share of a row's range on the box is lost in the accuracy of the solver."""


class NotPositive(Exception):
    """A denominator cannot be shown to keep its sign. The argument is a point where it is low, or None."""


class ScaledProgram:
    """With `flips`, a denominator that is negative throughout is as good as a positive one."""

    def __init__(
        self, sdp: SdpClient, form: RationalProgram, around: Array | None = None, flips: bool = True
    ) -> None:
        self._sdp, self.form, count = sdp, form, len(form.lower)
        boxed, near = np.isfinite(form.upper - form.lower), np.zeros(count) if around is None else around
        with np.errstate(invalid="ignore"):
            self.centre = np.where(
                boxed, (form.lower + form.upper) / 2, np.clip(near, form.lower, form.upper)
            )
        self.radius = np.where(
            boxed, (form.upper - form.lower) / 2, np.maximum(np.abs(self.centre), form.unit)
        )
        axes, sides = Polynomial.coordinates(count), []
        self.inputs = [
            axis * radius + centre
            for axis, radius, centre in zip(axes, self.radius.tolist(), self.centre.tolist(), strict=True)
        ]
        outputs, divisors = rationals(form.tape, self.inputs)
        for at, axis in enumerate(axes):
            edges = (1.0, float(form.lower[at])), (-1.0, float(form.upper[at]))
            sides += (
                [1.0 - axis * axis]
                if boxed[at]
                else [way * (self.inputs[at] - edge) for way, edge in edges if math.isfinite(edge)]
            )
        first_row = len(outputs) - len(form.equal)
        errors = form.rows.rounding(self.centre[None])[0].tolist()
        rows = [
            each
            for row, equal, error in zip(outputs[first_row:], form.equal.tolist(), errors, strict=True)
            for each in _loosened(row, equal, error)
        ]
        self.region = self._region(sides, [(row, equal) for row, equal in rows if not row.factors])
        self._floors = {each: self._signed_floor(each, flips) for each in divisors}
        self.cost, *self.terms = (self._positive(each) for each in outputs[:first_row])
        self.region = self._region(sides, [(self._positive(row), equal) for row, equal in rows])

    def points(self, scaled: Array) -> Array:
        """In the form's own units."""
        return np.clip(
            self.centre + self.radius * scaled[:, : len(self.centre)], self.form.lower, self.form.upper
        )

    def at_most(self, ceiling: float) -> list[Polynomial]:
        """Polynomials that are not negative where the value is at most `ceiling`."""
        level = Rational(Polynomial.constant(ceiling, self.region.variables), Counter())
        totals = [self.cost + each for each in self.terms] or [self.cost]
        return [cut for each in totals if (cut := (level + -each).numerator).degree]

    def least_denominator(self, ratio: Rational) -> float:
        return math.prod(abs(self._floors[factor]) ** times for factor, times in ratio.factors.items())

    def range_of(self, ratio: Rational) -> tuple[float, float]:
        """Bounds on a boxed view.

        A negative numerator is lowest over the least denominator, not the greatest.
        """
        top, bottom = ratio.numerator, ratio.denominator
        bounds = self._sdp.bounds([top, top * -1.0], self.region, self.region.least_order(top))
        ends = [way * each.proven for way, each in zip((1, -1), bounds, strict=True)]
        corners = [
            end / size
            for end in ends
            for size in (self.least_denominator(ratio), bottom.offset + bottom.reach)
        ]
        return min(corners), max(corners)

    def _positive(self, ratio: Rational) -> Rational:
        numerator, factors = ratio.numerator, Counter[Polynomial]()
        for factor, times in ratio.factors.items():
            if self._floors[factor] < 0:
                flipped = next(
                    (each for each in self._floors if not len((each + factor).powers)), factor * -1.0
                )
                self._floors[flipped], numerator, factor = (
                    -self._floors[factor],
                    numerator * (-1.0) ** times,
                    flipped,
                )
            factors[factor] += times
        return Rational(numerator, factors)

    def _region(self, sides: list[Polynomial], rows: list[tuple[Rational, bool]]) -> SemialgebraicSet:
        """A row that no variable moves is someone else's to satisfy."""
        moved = [(row.numerator * -1.0, equal) for row, equal in rows if row.numerator.degree]
        inequalities, equations = (
            [each for each, equal in moved if equal == wanted] for wanted in (False, True)
        )
        axes = Polynomial.coordinates(len(self.centre))
        equations += [axes[fixed] for fixed in np.flatnonzero(self.radius == 0)]
        return SemialgebraicSet(
            len(self.centre), (*sides, *inequalities), tuple(equations), self.form.is_bounded
        )

    def _signed_floor(self, divisor: Polynomial, flips: bool) -> float:
        """The nearest that a divisor comes to zero."""
        region, lowest = self.region, None
        for way in (1.0, -1.0)[: 1 + flips] if region.is_boxed else ():
            if (least := (divisor * way).least) > 0.1 * abs(divisor.offset):
                return way * least
        for order in range(region.least_order(divisor), region.least_order(divisor) + _EXTRA_ORDERS + 1):
            try:
                bounds = self._sdp.bounds([divisor, divisor * -1.0][: 1 + flips], region, order)
            except TooLarge:
                break
            for way, bound in zip((1, -1), bounds, strict=False):
                if bound.proven > 0:
                    return way * min(bound.proven, abs(divisor.offset) + divisor.reach)
            if (atoms := bounds[0].atoms) and atoms.is_flat:
                lowest = self.points(atoms.points)[0]
                break
        raise NotPositive(lowest)


def _loosened(row: Rational, equal: bool, error: float) -> list[tuple[Rational, bool]]:
    """In a small box a row's rounding error counts, and must not cut off a feasible point."""
    if error * abs(row.denominator.offset) <= _NEGLIGIBLE * row.numerator.reach or not row.numerator.degree:
        return [(row, equal)]
    slack = Rational(Polynomial.constant(-error, row.numerator.variables), Counter())
    return [(each + slack, False) for each in (row, -row)[: 1 + equal]]
