"""Shrink a box to the points of a set, or to those that are good enough, by bounding each variable."""

import math
from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array, magnitude
from ...sim.numerics.moments.form import Form
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.propagation import Empty
from ...sim.numerics.moments.relaxation import Region
from .client import Sdp
from .view import View

_ACCURACY = 1e-6
"""On the unit box, bounds that cross by less than this may do so by rounding."""
_MARGIN, _GUESSED_MARGIN = 1e-3, 2e-2
"""Shares of the width. With them the set's own constraints bind a local search, and the box does not."""
_THINNEST = 2e-15
"""A box keeps a few floats to each side of a point."""


def narrowed(sdp: Sdp, view: View, ceiling: float, extra_orders: int = 0) -> Form:
    """It loses no point whose value is at most `ceiling`, provided that the view has a box."""
    region = view.region
    if math.isfinite(ceiling):
        region = replace(region, inequalities=(*region.inequalities, *view.at_most(ceiling)))
    low, high = extent(sdp, region, extra_orders)
    lower, upper = view.centre + view.radius * low, view.centre + view.radius * high
    return padded(view.form, lower, upper, view.radius)


def extent(sdp: Sdp, region: Region, extra_orders: int = 0) -> tuple[Array, Array]:
    """A lower and an upper bound on each variable of a region."""
    axes = Polynomial.coordinates(region.variables)
    bounds = sdp.bounds([*axes, *(each * -1.0 for each in axes)], region, region.least_order() + extra_orders)
    low, high = np.split(np.array([each.proven for each in bounds]), 2)
    if np.isposinf([low, high]).any() or (low + high > _ACCURACY).any():
        raise Empty
    if region.is_boxed:
        return low, -high
    margin = _GUESSED_MARGIN * np.where(np.isfinite(low + high), -(low + high), 1.0)
    return low - margin, margin - high


def padded(form: Form, lower: Array, upper: Array, radius: Array | float = 0.0) -> Form:
    """The form within these bounds and a margin. They were found in a box of this `radius`."""
    margin = _ACCURACY * radius + _MARGIN * magnitude(upper - lower)
    margin = np.maximum(margin, _THINNEST * np.maximum(magnitude(lower), magnitude(upper)))
    return form.within(lower - margin, upper + margin)
