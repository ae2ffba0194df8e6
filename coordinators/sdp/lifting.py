"""Reduce a rational min-max program to one polynomial objective, and map its bounds back."""

import math

import numpy as np

from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.propagation import EmptySet
from ...sim.numerics.moments.relaxation import SemialgebraicSet
from .scaled_program import ScaledProgram


def lift(scaled: ScaledProgram, best: float) -> tuple[Polynomial, SemialgebraicSet]:
    """Return a polynomial objective and its set. The minimum is negative if the program's is below a level.

    The level v is `best`, or 0 if that is infinite. A cost p / q becomes p - v q. With terms it becomes p +
    (t - v) q, where one more variable, scaled to [-1, 1], gives their epigraph t. Raises `EmptySet` if a term
    has no finite range.
    """
    level, region = best if math.isfinite(best) else 0.0, scaled.region
    top, bottom = scaled.cost.numerator, scaled.cost.denominator
    if not scaled.terms:
        return top - level * bottom, region
    ranges = np.array([scaled.range_of(each) for each in scaled.terms])
    if not np.isfinite(ranges).all():
        raise EmptySet
    low, high = ranges.max(axis=0)
    high = max(low, min(high, best - scaled.range_of(scaled.cost)[0]))
    axis = Polynomial.coordinates(region.variables + 1)[-1]
    epigraph = axis * float(0.51 * (high - low)) + float(low + high) / 2
    binding = [each for each, (_, greatest) in zip(scaled.terms, ranges, strict=True) if greatest >= low]
    above = [epigraph * each.denominator.padded() - each.numerator.padded() for each in binding]
    inequalities = (*(each.padded() for each in region.inequalities), 1.0 - axis * axis, *above)
    equations = tuple(each.padded() for each in region.equations)
    wider = SemialgebraicSet(region.variables + 1, inequalities, equations)
    return top.padded() + (epigraph - level) * bottom.padded(), wider


def program_bound(scaled: ScaledProgram, level: float, proven: float) -> float:
    """Convert a lower bound `proven` on the polynomial objective at `level` to one on the program."""
    bottom = scaled.cost.denominator
    divisor = scaled.least_denominator(scaled.cost) if proven < 0 else bottom.offset + bottom.variation
    return level + proven / divisor
