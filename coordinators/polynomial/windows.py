"""The finite part of an unbounded strategy set in which a player's atoms are sought.

A window only guides the search. Gains are bounded on the whole set.
"""

import numpy as np

from ...agents.polynomial_player import SearchWindow
from ...sim.model.arrays import Array, Mask
from ...sim.numerics.moments.global_minimum import GlobalMinimum
from ...sim.numerics.moments.rational_program import RationalProgram

_MARGIN = 2.0
"""A window extends beyond its points by this many times their spread, or at first their typical size."""
_RAY_LENGTH = 4.0
"""A best response without limit is followed for this many half-widths of the window."""
_SAME_PLACE = 1e-9
"""Along a variable in which the points spread over less than this share of the window, it keeps its width."""
_FARTHEST = 1e15
"""No window follows a response beyond this many typical sizes, where a float resolves none of them."""
_ZOOM = 100.0
"""A window this many times wider than is needed blurs the atoms, and is replaced."""


def first_window(feasible: RationalProgram, points: Array) -> SearchWindow:
    """The set's own bounds for each variable that has both, and for the others a range around the points."""
    if feasible.is_bounded:
        return SearchWindow(feasible.lower, feasible.upper)
    return _around(feasible, points, _MARGIN * feasible.unit)


def next_window(feasible: RationalProgram, window: SearchWindow, points: Array) -> SearchWindow | None:
    """A window around a player's atoms and its better response. None if the present one stays."""
    if (np.abs(points) > _FARTHEST * feasible.unit).any():
        return None
    spread, width = np.ptp(points, axis=0), window.upper - window.lower
    found = _around(feasible, points, np.where(spread > _SAME_PLACE * width, _MARGIN * spread, width / 2))
    is_too_wide = (_ZOOM * (found.upper - found.lower) < width).any()
    return found if is_too_wide or not is_inside(window, points).all() else None


def _around(feasible: RationalProgram, points: Array, margin: Array) -> SearchWindow:
    margin = np.where(np.isfinite(feasible.upper - feasible.lower), np.inf, margin)
    part = feasible.within(points.min(axis=0) - margin, points.max(axis=0) + margin)
    return SearchWindow(part.lower, part.upper)


def is_inside(window: SearchWindow, points: Array) -> Mask:
    """For each point, whether the window holds it."""
    return np.asarray(((points >= window.lower) & (points <= window.upper)).all(axis=1))


def reach_of(window: SearchWindow, response: GlobalMinimum) -> Array:
    """A best response, or else a point of its ray, with shape (1, variables)."""
    if (ray := response.ray) is None:
        return response.minimizers[:1]
    step = _RAY_LENGTH * ((window.upper - window.lower) / 2)[ray.direction != 0].max()
    return (ray.origin + step * ray.direction)[None]
