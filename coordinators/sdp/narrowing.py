"""Optimization-based bound tightening: shrink a box by minimizing and maximizing each variable."""

import math
from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array, magnitude
from ...sim.numerics.moments.bounds import MomentBound
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.propagation import EmptySet
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.moments.relaxation import SemialgebraicSet
from ...sim.numerics.moments.sparsity import with_cover
from .client import SdpClient
from .scaled_program import ScaledProgram

_BOUND_ERROR = 1e-6
"""On the unit box, bounds that cross by less than this may do so by rounding."""
_MARGIN, _GUESSED_MARGIN = 1e-3, 2e-2
"""Shares of the width that widen a proven box and a guessed one, so that their faces are not active."""
_SPOILED, _THICKNESS = 0.5, 1e-7
"""A bound this far below its atoms is computed again, with this slack in each normalized constraint."""
_HEADROOM = 1e-9
"""The solver needs an interior, so each normalized sublevel constraint gets this slack."""
_LEAST_MARGIN = 2e-15
"""The least relative margin, which keeps a few floats to each side of a point."""


def narrow_box(
    sdp: SdpClient, scaled: ScaledProgram, cutoff: float, extra_orders: int = 0
) -> RationalProgram:
    """The program with tighter bounds, from relaxations `extra_orders` above the lowest order.

    If the program has finite bounds, no feasible point with a value of at most `cutoff` is lost. Raises
    `EmptySet` if the relaxations have no such point.
    """
    region = scaled.region
    if math.isfinite(cutoff):
        cuts = (each.normalized() + _HEADROOM for each in scaled.sublevel_set(cutoff))
        region = replace(region, inequalities=(*region.inequalities, *cuts))
    else:
        region = with_cover(region, [], region.least_order() + extra_orders)
    low, high = (_extent_by_cliques if region.cover else extent)(sdp, region, extra_orders)
    lower, upper = scaled.centre + scaled.radius * low, scaled.centre + scaled.radius * high
    return pad_box(scaled.program, lower, upper, scaled.radius)


def extent(sdp: SdpClient, region: SemialgebraicSet, extra_orders: int = 0) -> tuple[Array, Array]:
    """A lower and an upper bound on each variable of a region. Raises `EmptySet` if they cross.

    If the region is not boxed, they are estimates with a margin.
    """
    axes = Polynomial.coordinates(region.variables)
    objectives, order = [*axes, *(each * -1.0 for each in axes)], region.least_order() + extra_orders
    bounds = sdp.bounds(objectives, region, order)
    proven = np.array([each.proven for each in bounds])
    # A set that is tiny within its box has huge multipliers, whose error spoils the bound.
    spoiled = [at for at, each in enumerate(objectives) if region.is_boxed and _is_spoiled(each, bounds[at])]
    if spoiled:
        again = sdp.bounds([objectives[at] for at in spoiled], _thicken(region), order)
        proven[spoiled] = np.maximum(proven[spoiled], [each.proven for each in again])
    low, high = np.split(proven, 2)
    if np.isposinf([low, high]).any() or (low + high > _BOUND_ERROR).any():
        raise EmptySet
    if region.is_boxed:
        return low, -high
    margin = _GUESSED_MARGIN * np.where(np.isfinite(low + high), -(low + high), 1.0)
    return low - margin, margin - high


def _extent_by_cliques(sdp: SdpClient, region: SemialgebraicSet, extra_orders: int) -> tuple[Array, Array]:
    """The `extent` of each clique under the constraints within it, which costs little in a long chain."""
    high = np.full(region.variables, 1.0 if region.is_boxed else np.inf)
    low = -high
    for clique, part in zip(region.cliques, region.parts(), strict=True):
        if part.equations or len(part.inequalities) > len(clique) * region.is_boxed:  # more than its box
            at, (own_low, own_high) = list(clique), extent(sdp, part, extra_orders)
            low[at], high[at] = np.maximum(low[at], own_low), np.minimum(high[at], own_high)
    if (low - high > _BOUND_ERROR).any():
        raise EmptySet
    return low, high


def _is_spoiled(objective: Polynomial, bound: MomentBound) -> bool:
    """Whether the bound is far below every point that the relaxation suggests."""
    least = objective(bound.atoms.points).min() if bound.atoms else 1.0
    return bool(least - bound.proven > _SPOILED)


def _thicken(region: SemialgebraicSet) -> SemialgebraicSet:
    """The region with every constraint relaxed by `_THICKNESS`, which gives it an interior."""
    constraints = [*region.inequalities, *region.equations, *(each * -1.0 for each in region.equations)]
    return SemialgebraicSet(region.variables, tuple(each.normalized() + _THICKNESS for each in constraints))


def pad_box(
    program: RationalProgram, lower: Array, upper: Array, radius: Array | float = 0.0
) -> RationalProgram:
    """The program within these bounds plus a margin. `radius` is that of the box they were computed on."""
    margin = _BOUND_ERROR * radius + _MARGIN * magnitude(upper - lower)
    margin = np.maximum(margin, _LEAST_MARGIN * np.maximum(magnitude(lower), magnitude(upper)))
    return program.within(lower - margin, upper + margin)
