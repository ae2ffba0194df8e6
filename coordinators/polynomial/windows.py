"""The finite part of an unbounded strategy set in which a player's atoms are sought.

A window only guides the search. Gains are bounded on the whole set.
"""

import numpy as np

from ...agents.polynomial_player import Window
from ...sim.model.arrays import Array
from ...sim.numerics.moments.global_minimum import GlobalMinimum
from ...sim.numerics.moments.rational_program import RationalProgram

_MARGIN = 2.0
"""A window extends beyond its points by this many times their spread, or their typical size."""
_RAY_LENGTH = 4.0
"""A best response without limit is followed for this many half-widths of the window."""


def window_around(feasible: RationalProgram, points: Array) -> Window:
    """The set's own bounds for each variable that has both, and for the others a range around the points."""
    is_boxed = np.isfinite(feasible.upper - feasible.lower)
    if is_boxed.all():
        return Window(feasible.lower, feasible.upper)
    margin = np.where(is_boxed, np.inf, _MARGIN * np.maximum(np.ptp(points, axis=0), feasible.unit))
    part = feasible.within(points.min(axis=0) - margin, points.max(axis=0) + margin)
    return Window(part.lower, part.upper)


def is_inside(window: Window, points: Array) -> Array:
    """For each point, whether the window holds it."""
    return ((points >= window.lower) & (points <= window.upper)).all(axis=1)


def reach_of(window: Window, response: GlobalMinimum) -> Array:
    """The points that a window should hold to include this best response, or a part of its ray."""
    if (ray := response.ray) is None:
        return response.minimizers
    step = _RAY_LENGTH * ((window.upper - window.lower) / 2)[ray.direction != 0].max()
    return (ray.origin + step * ray.direction)[None]
