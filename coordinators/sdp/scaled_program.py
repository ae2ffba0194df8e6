"""A rational program as polynomials on the unit box, with denominators that are proven positive."""

import math
from collections import Counter
from functools import cached_property

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.rational import Rational, rationals
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.moments.relaxation import SemialgebraicSet
from ...sim.numerics.moments.sparsity import sparse_levels, with_cover
from .client import SdpClient, TooLarge

_EXTRA_ORDERS = 2
"""The orders above the lowest that are tried to prove the sign of a denominator."""
_NEGLIGIBLE = 1e-11
"""An error below this share of a constraint's range on the box is lost in the accuracy of the solver."""


class NotPositive(Exception):
    """A denominator cannot be shown to keep its sign. The argument is a point where it is low, or None."""


class ScaledProgram:
    """A program in the variables z, where x = `centre` + `radius` * z and a bounded x has z in [-1, 1].

    `inputs` is x as polynomials in z, `region` is the feasible set, and `cost` and `terms` are ratios with
    positive denominators. An unbounded variable is centred at `around`, by default 0. With `flips`, a
    denominator that is negative throughout is negated with its numerator.

    Raises `NotPolynomial` if a formula is not rational, and `NotPositive` if a denominator's sign is
    unproven.
    """

    def __init__(
        self, sdp: SdpClient, program: RationalProgram, around: Array | None = None, flips: bool = True
    ) -> None:
        self._sdp, self.program, count = sdp, program, len(program.lower)
        boxed = np.isfinite(program.upper - program.lower)
        near = np.clip(np.zeros(count) if around is None else around, program.lower, program.upper)
        with np.errstate(invalid="ignore"):
            self.centre = np.where(boxed, (program.lower + program.upper) / 2, near)
        unboxed = np.maximum(np.abs(self.centre), program.unit)
        self.radius = np.where(boxed, (program.upper - program.lower) / 2, unboxed)
        axes, sides = Polynomial.coordinates(count), []
        scalings = zip(axes, self.radius.tolist(), self.centre.tolist(), strict=True)
        self.inputs = [axis * radius + centre for axis, radius, centre in scalings]
        outputs, divisors = rationals(program.tape, self.inputs)
        for at, axis in enumerate(axes):
            edges = (1.0, float(program.lower[at])), (-1.0, float(program.upper[at]))
            if boxed[at]:
                sides.append(1.0 - axis * axis)
            else:
                sides += [sign * (self.inputs[at] - edge) for sign, edge in edges if math.isfinite(edge)]
        first = len(outputs) - len(program.equal)
        errors = program.constraints.rounding(self.centre[None])[0].tolist()
        constraints = []
        for ratio, equal, error in zip(outputs[first:], program.equal.tolist(), errors, strict=True):
            constraints += _loosen(ratio, equal, error)
        # The signs of the denominators are proven on the set of the polynomial constraints alone.
        polynomial = [(ratio, equal) for ratio, equal in constraints if not ratio.factors]
        self.region = self._region(sides, polynomial)
        self._margins = {each: self._signed_margin(each, flips) for each in divisors}
        self.cost, *self.terms = (self._positive(each) for each in outputs[:first])
        self.region = self._region(sides, [(self._positive(ratio), equal) for ratio, equal in constraints])

    @cached_property
    def is_sparse(self) -> bool:
        """Whether sparse relaxations of the program are much cheaper than dense ones."""
        parts = [part for each in (self.cost, *self.terms) for part in (each.numerator, each.denominator)]
        order = self.region.least_order(*parts)
        return bool(sparse_levels(self.region, parts, range(order, order + 1)))

    def points(self, scaled: Array) -> Array:
        """Map points z to x, clipped to the bounds. Further columns, such as an epigraph's, are dropped."""
        points = self.centre + self.radius * scaled[:, : len(self.centre)]
        return np.clip(points, self.program.lower, self.program.upper)

    def sublevel_set(self, cutoff: float) -> list[Polynomial]:
        """Polynomials that are nonnegative where the value is at most `cutoff`."""
        level = Rational(Polynomial.constant(cutoff, self.region.variables))
        totals = [self.cost + each for each in self.terms] or [self.cost]
        return [cut for each in totals if (cut := (level + -each).numerator).degree]

    def least_denominator(self, ratio: Rational) -> float:
        """A positive lower bound of the ratio's denominator on the set."""
        return math.prod(abs(self._margins[factor]) ** times for factor, times in ratio.factors.items())

    def range_of(self, ratio: Rational) -> tuple[float, float]:
        """A lower and an upper bound of the ratio on the set, for a program with finite bounds."""
        top, bottom = ratio.numerator, ratio.denominator
        if self.is_sparse:
            # A relaxation of the whole set for each of many terms would cost the square of their number.
            ends = [top.lower_bound, -(top * -1.0).lower_bound]
        else:
            bounds = self._sdp.bounds([top, top * -1.0], self.region, self.region.least_order(top))
            ends = [sign * each.proven for sign, each in zip((1, -1), bounds, strict=True)]
        divisors = self.least_denominator(ratio), bottom.offset + bottom.variation
        corners = [end / divisor for end in ends for divisor in divisors]
        return min(corners), max(corners)

    def _positive(self, ratio: Rational) -> Rational:
        """The same ratio, with the negative factors of its denominator negated."""
        numerator, factors = ratio.numerator, Counter[Polynomial]()
        for factor, times in ratio.factors.items():
            if self._margins[factor] < 0:
                opposites = (each for each in self._margins if not len((each + factor).powers))
                flipped = next(opposites, factor * -1.0)
                self._margins[flipped] = -self._margins[factor]
                numerator, factor = numerator * (-1.0) ** times, flipped
            factors[factor] += times
        return Rational(numerator, factors)

    def _region(self, sides: list[Polynomial], constraints: list[tuple[Rational, bool]]) -> SemialgebraicSet:
        """The set of the bounds `sides` and the constraints. One without variables is ignored."""
        moved = [(ratio.numerator * -1.0, equal) for ratio, equal in constraints if ratio.numerator.degree]
        inequalities = [each for each, equal in moved if not equal]
        equations = [each for each, equal in moved if equal]
        axes = Polynomial.coordinates(len(self.centre))
        equations += [axes[fixed] for fixed in np.flatnonzero(self.radius == 0)]
        return SemialgebraicSet(len(axes), (*sides, *inequalities), tuple(equations), self.program.is_bounded)

    def _signed_margin(self, divisor: Polynomial, flips: bool) -> float:
        """A signed bound that separates the divisor from zero on the set. Raises `NotPositive` if none."""
        region, lowest, signs = self.region, None, (1.0, -1.0) if flips else (1.0,)
        for sign in signs if region.is_boxed else ():
            if (least := (divisor * sign).lower_bound) > 0.1 * abs(divisor.offset):
                return sign * least
        for order in range(region.least_order(divisor), region.least_order(divisor) + _EXTRA_ORDERS + 1):
            try:
                bounds = self._sdp.bounds(
                    [divisor * sign for sign in signs], with_cover(region, [divisor], order), order
                )
            except TooLarge:
                break
            for sign, bound in zip(signs, bounds, strict=True):
                if bound.proven > 0:
                    return sign * min(bound.proven, abs(divisor.offset) + divisor.variation)
            if (atoms := bounds[0].atoms) and atoms.is_flat:
                lowest = self.points(atoms.points)[0]
                break
        raise NotPositive(lowest)


def _loosen(ratio: Rational, equal: bool, error: float) -> list[tuple[Rational, bool]]:
    """Relax a constraint by its rounding `error` where that matters, so that no feasible point is cut off.

    It matters in a small box. An equation then becomes two inequalities.
    """
    is_negligible = error * abs(ratio.denominator.offset) <= _NEGLIGIBLE * ratio.numerator.variation
    if is_negligible or not ratio.numerator.degree:
        return [(ratio, equal)]
    slack = Rational(Polynomial.constant(-error, ratio.numerator.variables))
    return [(each + slack, False) for each in ((ratio, -ratio) if equal else (ratio,))]
