"""Find a box that is proven to contain a feasible set, or a sublevel set of the objective on it.

Interval propagation bounds what it can. Dominant powers or leading forms bound the rest, and relaxations on
the resulting box shrink it. No step assumes a box that an earlier one has not proven.
"""

import math
from contextlib import suppress

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.moments.dominant_powers import dominance_box
from ...sim.numerics.moments.leading_forms import LeadingForms, RecessionTest
from ...sim.numerics.moments.polynomial import NotPolynomial, Polynomial
from ...sim.numerics.moments.propagation import EmptySet, Propagation
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.moments.relaxation import SemialgebraicSet
from ...sim.numerics.moments.sparsity import with_cover
from .client import SdpClient, TooLarge
from .narrowing import extent, narrow_box, pad_box
from .scaled_program import NotPositive, ScaledProgram

_MAX_TESTS = 12
"""The most recession tests that are tried in one round. If none passes, no box is proven."""
_FEW_UNBOUNDED, _MAX_FORM_VARIABLES = 5, 100
"""With more unbounded variables, dominant powers come first. Leading forms take at most so many."""
_INSIDE = 0.999
"""Directions that stay below this on every axis are clear of the surface of the unit box."""
_FEW_AXES, _MAX_AXES = 3, 100
"""Above the first, a test begins with the length of a direction. Above the second, it ends there."""
_MAX_PASSES, _PROGRESS = 12, 3.0
"""The most passes of shrinking, and the factor by which some variable's range must fall in each."""
_FEW_MOMENTS = 130
"""A relaxation up to this size is so cheap that the next order is tried too."""


def prove_box(
    sdp: SdpClient, program: RationalProgram, around: Array | None = None, cutoff: float = math.inf
) -> RationalProgram | None:
    """The program with finite bounds that contain every feasible point with a value of at most `cutoff`.

    Free variables are centred at `around`, by default 0. Returns None if no such box could be proven, and
    raises `EmptySet` if there is proven to be no such point.
    """
    part, around = program.sublevel_set(cutoff), np.zeros(len(program.lower)) if around is None else around
    while True:
        propagation = Propagation(part)
        if (part := pad_box(part, propagation.lower, propagation.upper)).is_bounded:
            break
        try:
            if (count := np.isinf(part.upper - part.lower).sum()) > _FEW_UNBOUNDED:
                part = dominance_box(part, around)
                if np.isinf(part.upper - part.lower).sum() < count:
                    continue
            if len(part.lower) > _MAX_FORM_VARIABLES or sdp.seconds_left() <= 0:
                return None
            tests = LeadingForms(propagation, part.lower, part.upper, around).recession_tests()
            tried = (each for each, _ in zip(tests, range(_MAX_TESTS), strict=False))
            test = next((each for each in tried if _passes(sdp, each)), None)
        except NotPolynomial:
            return None
        if test is None:
            return None
        if (part := part.within(test.lower, test.upper)).has_empty_box:
            raise EmptySet
    return program.within(part.lower, part.upper)


def tighten_box(sdp: SdpClient, program: RationalProgram, cutoff: float = math.inf) -> RationalProgram:
    """Tighten a bounded program's box around its points with a value of at most `cutoff`.

    Passes go on while they make progress and their relaxations fit the budget. May raise `EmptySet`.
    """
    part = program.sublevel_set(cutoff)
    with suppress(TooLarge, NotPolynomial):
        for _ in range(_MAX_PASSES):
            before, part = part, _shrink_once(sdp, part, 0)
            if not _has_shrunk(part, before) and len(part.lower) <= 3:
                part = _shrink_once(sdp, part, 1)
            # The hierarchy zooms in on the good points by itself, once their box has a modest size.
            if not _has_shrunk(part, before) or (math.isfinite(cutoff) and (part.size <= program.unit).all()):
                break
    return program.within(part.lower, part.upper)


def _has_shrunk(after: RationalProgram, before: RationalProgram) -> bool:
    return bool((_PROGRESS * (after.upper - after.lower) < before.upper - before.lower).any())


def _shrink_once(sdp: SdpClient, part: RationalProgram, extra_orders: int) -> RationalProgram:
    """One pass of bound tightening, at `extra_orders` above the lowest order if that is cheap."""
    with suppress(NotPositive):
        scaled = ScaledProgram(sdp, part)
        is_cheap = scaled.region.size(scaled.region.least_order() + extra_orders).moments <= _FEW_MOMENTS
        return narrow_box(sdp, scaled, math.inf, extra_orders) if is_cheap or not extra_orders else part
    # In a box that is far too wide, no relaxation can tell a denominator from zero.
    centre, radius = (part.lower + part.upper) / 2, (part.upper - part.lower) / 2
    constraints = LeadingForms(Propagation(part), part.lower, part.upper, centre).constraints()
    sides = [1.0 - each * each for each in Polynomial.coordinates(len(centre))]
    inequalities = [each for each, equal in constraints if each.degree and not equal]
    equations = tuple(each for each, equal in constraints if each.degree and equal)
    low, high = extent(sdp, SemialgebraicSet(len(centre), (*sides, *inequalities), equations))
    return pad_box(part, centre + radius * low, centre + radius * high, radius)


def _passes(sdp: SdpClient, test: RecessionTest) -> bool:
    """Whether relaxations prove that no direction of the test reaches the surface of the unit box."""
    region, axes = test.directions, Polynomial.coordinates(test.directions.variables)
    objectives, least = [axes[at] * sign for at in test.axes for sign in (1.0, -1.0)], region.least_order()
    with suppress(TooLarge):
        if len(test.axes) > _FEW_AXES:
            # One bound on the length of a direction can replace two for each axis.
            length = sum((axes[at] * axes[at] * -1.0 for at in test.axes), axes[0] * 0.0)
            region = with_cover(region, [length], least)
            if sdp.bounds([length], region, least)[0].proven >= -(_INSIDE**2):
                return True
            if len(test.axes) > _MAX_AXES:
                return False
        for order in range(least, least + 1 + (region.size(least + 1).moments <= _FEW_MOMENTS)):
            bounds = zip(objectives, sdp.bounds(objectives, region, order), strict=True)
            objectives = [each for each, bound in bounds if bound.proven < -_INSIDE]
            if not objectives:
                return True
    return False
