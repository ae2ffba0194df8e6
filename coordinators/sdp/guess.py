"""Guess a box around a feasible set where none can be proven. It guides a search, and proves nothing."""

import math
from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.moments.propagation import EmptySet
from ...sim.numerics.moments.rational_program import RationalProgram
from .client import SdpClient
from .narrowing import narrow_box
from .scaled_program import ScaledProgram

_MAX_PASSES = 3
"""The most rounds of bounding, each at one more relaxation order."""
_FAR_DECADES, _SAMPLES = 15, 4096
"""Feasible points are sought up to this many powers of ten away. So many random ones test a guessed box."""


class NotBounded(Exception):
    """No bound was found for a variable. The argument is its index."""


def guess_box(
    sdp: SdpClient, program: RationalProgram, around: Array | None = None, cutoff: float = math.inf
) -> RationalProgram | None:
    """The program with bounds from relaxations without a box, or None if the set seems to be empty.

    The box is meant to contain the feasible points with a value of at most `cutoff`. Its bounds hold only to
    the solver's tolerance, which can miss a distant point, so random distant points are tried too. Raises
    `NotBounded` if a variable stays unbounded, or if such a point refutes the box.
    """
    found = program
    for attempt in range(_MAX_PASSES):
        if found.is_bounded:
            break
        scaled = ScaledProgram(sdp, found, around)
        try:
            found = narrow_box(sdp, scaled, cutoff, attempt)
        except EmptySet:
            # Without a box, the solver takes a set that lies far out for an empty one.
            if attempt or around is not None or (around := _far_point(found)) is None:
                return None
            found = replace(found, unit=np.maximum(found.unit, np.abs(around).max()))
            continue
        if not found.is_bounded and attempt == 0:
            # The sizes may be so far off that the solver cannot tell. Extreme points suggest better ones.
            found = replace(found, unit=np.maximum(found.unit, _extent(found, scaled.centre, cutoff)))
    if not found.is_bounded:
        raise NotBounded(int(np.argmin(np.isfinite(found.upper - found.lower))))
    if not program.is_bounded:
        random, centre = np.random.default_rng(0), (found.lower + found.upper) / 2
        shape = _SAMPLES, len(centre)
        directions = random.normal(size=shape) * (random.random(shape) < 0.7)
        steps = directions * found.size * 10 ** random.uniform(0, _FAR_DECADES, (_SAMPLES, 1))
        far = program.feasible(np.clip(centre + steps, program.lower, program.upper))
        outside = ((far < found.lower) | (far > found.upper))[program.values(far) < cutoff]
        if outside.any():
            raise NotBounded(int(outside.any(axis=0).argmax()))
    return found


def _far_point(program: RationalProgram) -> Array | None:
    """A feasible point from local searches at growing scales, or None."""
    for decades in range(0, _FAR_DECADES, 3):
        wider = replace(program, unit=program.unit * 10.0**decades)
        if len(points := program.feasible(wider.descend(wider.starts(3)))):
            return points[0]
    return None


def _extent(program: RationalProgram, centre: Array, cutoff: float) -> Array:
    """The largest magnitude of each variable that local searches reach. Zero if `cutoff` is finite."""
    if math.isfinite(cutoff):
        return np.zeros(len(centre))
    x, points = program.parts()[0], [centre[None]]
    for axis in np.flatnonzero(np.isinf(program.upper - program.lower)).tolist():
        for sign in (1, -1):
            points.append(program.with_cost(x, sign * x[axis]).descend(centre[None] + program.unit / 7))
    reach = np.abs(np.vstack(points)).max(axis=0)
    if (reach > 1e12 * program.unit).any():
        raise NotBounded(int(np.argmax(reach / program.unit)))
    return reach
