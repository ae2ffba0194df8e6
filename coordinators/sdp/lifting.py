"""A form as one polynomial objective, which is negative where the form is below a level."""

import math

import numpy as np

from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.propagation import EmptySet
from ...sim.numerics.moments.relaxation import SemialgebraicSet
from .scaled_program import ScaledProgram


def lifted(view: ScaledProgram, best: float) -> tuple[Polynomial, SemialgebraicSet]:
    """The level is the `best` value, or 0 if none is known. One more variable stands for the largest term."""
    level, region = best if math.isfinite(best) else 0.0, view.region
    top, bottom = view.cost.numerator, view.cost.denominator
    if not view.terms:
        return top - level * bottom, region
    ranges = np.array([view.range_of(each) for each in view.terms])
    if not np.isfinite(ranges).all():
        raise EmptySet
    low, high = ranges.max(axis=0)
    high = max(low, min(high, best - view.range_of(view.cost)[0]))
    axis = Polynomial.coordinates(region.variables + 1)[-1]
    most = axis * float(0.51 * (high - low)) + float(low + high) / 2
    binding = [each for each, (_, greatest) in zip(view.terms, ranges, strict=True) if greatest >= low]
    above = [most * each.denominator.padded() - each.numerator.padded() for each in binding]
    inequalities = (*(each.padded() for each in region.inequalities), 1.0 - axis * axis, *above)
    wider = SemialgebraicSet(
        region.variables + 1, inequalities, tuple(each.padded() for each in region.equations)
    )
    return top.padded() + (most - level) * bottom.padded(), wider


def bound_on(view: ScaledProgram, level: float, proven: float) -> float:
    """The form's bound, from one on the objective that was lifted at this level."""
    bottom = view.cost.denominator
    return level + proven / (
        view.least_denominator(view.cost) if proven < 0 else bottom.offset + bottom.reach
    )
