"""Shrink a box to the points of a set, or to those that are good enough, by bounding each variable."""

import math
from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array, magnitude
from ...sim.numerics.moments.bounds import MomentBound
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.propagation import EmptySet
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.moments.relaxation import SemialgebraicSet
from .client import SdpClient
from .scaled_program import ScaledProgram

_ACCURACY = 1e-6
"""On the unit box, bounds that cross by less than this may do so by rounding."""
_MARGIN, _GUESSED_MARGIN = 1e-3, 2e-2
"""Shares of the width. With them the set's own constraints bind a local search, and the box does not."""
_SPOILED, _THICKNESS = 0.5, 1e-7
"""A bound that is off by this much of the radius is tried again, with this slack in each normalized row."""
_HEADROOM = 1e-9
"""The solver needs an interior, so a ceiling is raised by this share of the range of values on the box."""
_THINNEST = 2e-15
"""A box keeps a few floats to each side of a point."""


def narrowed(sdp: SdpClient, view: ScaledProgram, ceiling: float, extra_orders: int = 0) -> RationalProgram:
    """It loses no point whose value is at most `ceiling`, provided that the view has a box."""
    region = view.region
    if math.isfinite(ceiling):
        cuts = (each.normalized() + _HEADROOM for each in view.at_most(ceiling))
        region = replace(region, inequalities=(*region.inequalities, *cuts))
    low, high = extent(sdp, region, extra_orders)
    lower, upper = view.centre + view.radius * low, view.centre + view.radius * high
    return padded(view.form, lower, upper, view.radius)


def extent(sdp: SdpClient, region: SemialgebraicSet, extra_orders: int = 0) -> tuple[Array, Array]:
    """A lower and an upper bound on each variable of a region."""
    axes = Polynomial.coordinates(region.variables)
    objectives, order = [*axes, *(each * -1.0 for each in axes)], region.least_order() + extra_orders
    bounds = sdp.bounds(objectives, region, order)
    proven = np.array([each.proven for each in bounds])
    # A set that is a speck in its box has huge multipliers, whose error spoils the bound.
    spoiled = [at for at, each in enumerate(objectives) if region.is_boxed and _is_spoiled(each, bounds[at])]
    if spoiled:
        again = sdp.bounds([objectives[at] for at in spoiled], _thickened(region), order)
        proven[spoiled] = np.maximum(proven[spoiled], [each.proven for each in again])
    low, high = np.split(proven, 2)
    if np.isposinf([low, high]).any() or (low + high > _ACCURACY).any():
        raise EmptySet
    if region.is_boxed:
        return low, -high
    margin = _GUESSED_MARGIN * np.where(np.isfinite(low + high), -(low + high), 1.0)
    return low - margin, margin - high


def _is_spoiled(objective: Polynomial, bound: MomentBound) -> bool:
    """Whether the bound is far below every point that the relaxation suggests."""
    least = objective(bound.atoms.points).min() if bound.atoms else 1.0
    return bool(least - bound.proven > _SPOILED)


def _thickened(region: SemialgebraicSet) -> SemialgebraicSet:
    rows = [*region.inequalities, *region.equations, *(each * -1.0 for each in region.equations)]
    return SemialgebraicSet(region.variables, tuple(each.normalized() + _THICKNESS for each in rows))


def padded(form: RationalProgram, lower: Array, upper: Array, radius: Array | float = 0.0) -> RationalProgram:
    """The form within these bounds and a margin. They were found in a box of this `radius`."""
    margin = _ACCURACY * radius + _MARGIN * magnitude(upper - lower)
    margin = np.maximum(margin, _THINNEST * np.maximum(magnitude(lower), magnitude(upper)))
    return form.within(lower - margin, upper + margin)
