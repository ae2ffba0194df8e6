"""A box that seems to hold a set, where none is proven. It guides a search, and proves nothing."""

import math
from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.moments.propagation import EmptySet
from ...sim.numerics.moments.rational_program import RationalProgram
from .client import SdpClient
from .narrowing import narrowed
from .scaled_program import ScaledProgram

_PASSES, _FAR_DECADES = 3, 15


class NotBounded(Exception):
    """The argument is the place of a variable for which no bound was found."""


def guessed(
    sdp: SdpClient, form: RationalProgram, around: Array | None = None, ceiling: float = math.inf
) -> RationalProgram | None:
    """The form within the bounds of relaxations without a box, or None if those seem to have no point.

    Such bounds hold only to the solver's tolerance, which a far point can slip through.
    """
    found = form
    for attempt in range(_PASSES):
        if found.is_bounded:
            break
        view = ScaledProgram(sdp, found, around)
        try:
            found = narrowed(sdp, view, ceiling, attempt)
        except EmptySet:
            # Without a box, the solver takes a set that lies far out for an empty one.
            if attempt or around is not None or (around := _far_point(found)) is None:
                return None
            found = replace(found, unit=np.maximum(found.unit, np.abs(around).max()))
            continue
        if not found.is_bounded and attempt == 0:
            # The sizes may be so far off that the solver cannot tell. Extreme points suggest better ones.
            found = replace(found, unit=np.maximum(found.unit, _extent(found, view.centre, ceiling)))
    if not found.is_bounded:
        raise NotBounded(int(np.argmin(np.isfinite(found.upper - found.lower))))
    if not form.is_bounded:
        random, centre = np.random.default_rng(0), (found.lower + found.upper) / 2
        ways = random.normal(size=(4096, len(centre))) * (random.random((4096, len(centre))) < 0.7)
        far = form.feasible(
            np.clip(
                centre + ways * found.size * 10 ** random.uniform(0, _FAR_DECADES, (4096, 1)),
                form.lower,
                form.upper,
            )
        )
        outside = ((far < found.lower) | (far > found.upper))[form.values(far) < ceiling]
        if outside.any():
            raise NotBounded(int(outside.any(axis=0).argmax()))
    return found


def _far_point(form: RationalProgram) -> Array | None:
    for decades in range(0, _FAR_DECADES, 3):
        wider = replace(form, unit=form.unit * 10.0**decades)
        if len(points := form.feasible(wider.descend(wider.starts(3)))):
            return points[0]
    return None


def _extent(form: RationalProgram, centre: Array, ceiling: float) -> Array:
    """How far local searches get from the centre along each axis."""
    if math.isfinite(ceiling):
        return np.zeros(len(centre))
    x, points = form.parts()[0], [centre[None]]
    for axis in np.flatnonzero(np.isinf(form.upper - form.lower)).tolist():
        points += [form.minimizing(x, way * x[axis]).descend(centre[None] + form.unit / 7) for way in (1, -1)]
    reach = np.abs(np.vstack(points)).max(axis=0)
    if (reach > 1e12 * form.unit).any():
        raise NotBounded(int(np.argmax(reach / form.unit)))
    return reach
