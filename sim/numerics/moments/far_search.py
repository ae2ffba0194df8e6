"""Local searches on an unbounded set, from starts at many distances. They prove nothing."""

from dataclasses import replace

import numpy as np

from ...model.arrays import Array, Mask
from ..autodiff.graph import casadi
from ..tolerances import LAST_DIGITS
from ..verification.intervals import enclose
from .program_allowance import ProgramAllowance
from .rational_program import RationalProgram

_STARTS = {1.0: 6, 1e2: 3, 1e4: 2, 1e7: 2, 1e12: 1}
"""The number of starts at each distance, as a multiple of the variables' typical sizes."""
_RESTARTS = 3
"""A search is scaled by its start, so one that has gone far is started again, this often at most."""
_NEAR = 1e6
"""Within so many typical sizes of the origin, a variable is known to ten digits of that size."""
_REACH = 10.0
"""So many times the distance that the data force is near too, since they have such rounding errors."""
_TIE_SHARE = 1e-2
"""Values within this share of the tolerance tie, and then the point nearest to the origin is preferred."""


def far_points(program: RationalProgram, allowance: ProgramAllowance, known: Array) -> Array:
    """Feasible points: the `known` ones, some near the origin, and the ends of local searches."""
    starts = [replace(program, unit=program.unit * far).starts(count) for far, count in _STARTS.items()]
    origin, x = np.clip(0.0, program.lower, program.upper)[None], program.parts()[0]
    with np.errstate(all="ignore"):
        if not len(nearest := program.feasible(origin)):
            nearest = program.with_cost(x, casadi.sumsqr(x / program.unit)).descend(starts[0][:2])
        points = np.vstack([known, nearest, program.descend(np.vstack([known, origin, *starts]))])
        for _ in range(_RESTARTS if len(points) else 0):
            best = reliable_best(program, allowance, points)
            points = np.vstack([points, program.descend(best[None])])
            if (points[-1] == best).all():
                break
    return points


def is_near(program: RationalProgram, points: Array) -> Mask:
    """For each point, whether its rounding error is negligible, or no more than that of the data.

    Bounds and constraints may keep all points far from the origin, as a demand of 1e9 does.
    """
    origin = np.clip(0.0, program.lower, program.upper)
    forced = np.abs(origin / program.unit).max() + program.constraints.distance(origin, program.unit)
    return np.asarray((np.abs(points) <= max(_NEAR, _REACH * forced) * program.unit).all(axis=1))


def highest_values(program: RationalProgram, points: Array) -> Array:
    """The most that each point's value can be when its last digits change, by interval arithmetic."""
    blur = LAST_DIGITS * np.abs(points)
    highs = enclose(program.tape, points - blur, points + blur).high[:, : 1 + program.function.numel_out(1)]
    with np.errstate(all="ignore"):
        totals = highs[:, 0] + (highs[:, 1:].max(axis=1) if highs.shape[1] > 1 else 0.0)
    return np.where(np.isnan(totals), np.inf, totals)


def reliable_best(program: RationalProgram, allowance: ProgramAllowance, points: Array) -> Array:
    """The best point once its rounding error is added to its value, since far out it may be noise."""
    with np.errstate(all="ignore"):
        worst = highest_values(program, points) + [allowance.rounding(each) for each in points]
        ties = points[worst <= worst.min() + allowance.allowed(points[worst.argmin()], _TIE_SHARE)]
    distances = np.abs(ties / program.unit).max(axis=1).clip(min=1.0)
    near = ties[distances <= 2 * distances.min()]
    return near[program.values(near).argmin()]
