"""A box that is proven to hold a set, or its points that are good enough.

Interval propagation bounds what it can. Leading forms bound the rest, and relaxations on the box that
results shrink it. No step assumes a box that an earlier one has not proven.
"""

import math
from contextlib import suppress

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.moments.leading_forms import LeadingForms, RecessionTest
from ...sim.numerics.moments.polynomial import NotPolynomial, Polynomial
from ...sim.numerics.moments.propagation import EmptySet, Propagation
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.moments.relaxation import SemialgebraicSet
from .client import SdpClient, TooLarge
from .narrowing import extent, narrowed, padded
from .scaled_program import NotPositive, ScaledProgram

_HORIZONS = 12
"""The most relaxations of leading forms that are tried before some variable is bounded."""
_INSIDE = 0.999
"""Directions that stay below this on every axis are clear of the surface of the unit box."""
_PASSES, _PROGRESS = 12, 3.0
"""Shrinking goes on while some variable's range falls by this factor."""
_FEW_MOMENTS = 130
"""A relaxation up to this size is so cheap that the next order is tried too."""


def enclosed(
    sdp: SdpClient, form: RationalProgram, around: Array | None = None, ceiling: float = math.inf
) -> RationalProgram | None:
    """The form in a box that loses no feasible point whose value is at most `ceiling`.

    None if no such box could be proven. Raises `EmptySet` if there is proven to be no such point.
    """
    part, around = form.at_most(ceiling), np.zeros(len(form.lower)) if around is None else around
    while True:
        known = Propagation(part)
        if (part := padded(part, known.lower, known.upper)).is_bounded:
            break
        try:
            horizons = LeadingForms(known, part.lower, part.upper, around).horizons()
            tried = (each for each, _ in zip(horizons, range(_HORIZONS), strict=False))
            horizon = next((each for each in tried if _is_closed(sdp, each)), None)
        except NotPolynomial:
            return None
        if horizon is None:
            return None
        if (part := part.within(horizon.lower, horizon.upper)).is_void:
            raise EmptySet
    return form.within(part.lower, part.upper)


def fitted(sdp: SdpClient, form: RationalProgram, ceiling: float = math.inf) -> RationalProgram:
    """A bounded form, shrunk for as long as that pays and the relaxations fit the budget."""
    part = form.at_most(ceiling)
    with suppress(TooLarge, NotPolynomial):
        for _ in range(_PASSES):
            before, part = part, _shrunk(sdp, part, 0)
            if not _has_shrunk(part, before) and len(part.lower) <= 3:
                part = _shrunk(sdp, part, 1)
            # The hierarchy zooms in on the good points by itself, once their box has a modest size.
            if not _has_shrunk(part, before) or (math.isfinite(ceiling) and (part.size <= form.unit).all()):
                break
    return form.within(part.lower, part.upper)


def _has_shrunk(after: RationalProgram, before: RationalProgram) -> bool:
    return bool((_PROGRESS * (after.upper - after.lower) < before.upper - before.lower).any())


def _shrunk(sdp: SdpClient, part: RationalProgram, extra_orders: int) -> RationalProgram:
    with suppress(NotPositive):
        view = ScaledProgram(sdp, part)
        is_cheap = view.region.size(view.region.least_order() + extra_orders).moments <= _FEW_MOMENTS
        return narrowed(sdp, view, math.inf, extra_orders) if is_cheap or not extra_orders else part
    # In a box that is far too wide, no relaxation can tell a denominator from zero.
    centre, radius = (part.lower + part.upper) / 2, (part.upper - part.lower) / 2
    rows = [
        each
        for each in LeadingForms(Propagation(part), part.lower, part.upper, centre).rows()
        if each[0].degree
    ]
    sides = [1.0 - each * each for each in Polynomial.coordinates(len(centre))]
    region = SemialgebraicSet(
        len(centre),
        (*sides, *(row for row, equal in rows if not equal)),
        tuple(row for row, equal in rows if equal),
    )
    low, high = extent(sdp, region)
    return padded(part, centre + radius * low, centre + radius * high, radius)


def _is_closed(sdp: SdpClient, horizon: RecessionTest) -> bool:
    """Whether no direction reaches the surface of the unit box."""
    region, axes = horizon.directions, Polynomial.coordinates(horizon.directions.variables)
    objectives, least = [axes[at] * way for at in horizon.axes for way in (1.0, -1.0)], region.least_order()
    with suppress(TooLarge):
        for order in range(least, least + 1 + (region.size(least + 1).moments <= _FEW_MOMENTS)):
            bounds = sdp.bounds(objectives, region, order)
            objectives = [
                each for each, bound in zip(objectives, bounds, strict=True) if bound.proven < -_INSIDE
            ]
            if not objectives:
                return True
    return False
