"""Bound how far a convex problem's cost can fall below its value at a point, by Lagrangian duality.

For any multipliers of the right signs, the Lagrangian is convex and nowhere above the cost on the feasible
set. So its tangent plane at any point, minimized over the variables' bounds, is below the least cost. The
point and the multipliers need not be optimal, nor even feasible: errors in them only loosen the bound.
"""

import numpy as np

from ..model.arrays import Array
from .active_set import Limits
from .kernel import Blocks

ROUNDING = 1e-12
"""A reduced cost within this share of its terms is rounding error, and opens no ray of descent."""


def admissible(multipliers: Array, limits: Limits) -> Array:
    """The multipliers, with zero for those whose sign points to a limit that a row does not have."""
    limit = np.where(multipliers > 0, limits.row_upper, limits.row_lower)
    return np.where(np.isfinite(limit) & np.isfinite(multipliers), multipliers, 0.0)


def greatest_descent(
    x: Array,
    gradient: Array,
    rows: Array,
    jacobian: Blocks,
    multipliers: Array,
    limits: Limits,
    size: Array,
    terms: Array,
) -> Array:
    """An upper bound on the cost at x less the least feasible cost, for each row of the arguments.

    `terms` are the magnitudes of what the gradient adds up. A reduced cost that is rounding error by that
    measure is charged over the variable's `size`, and any other over the whole distance to its bound.
    """
    multipliers, columns = admissible(multipliers, limits), jacobian.transposed()
    reduced = gradient + columns.times(multipliers)
    noise = ROUNDING * (terms + columns.magnitudes().times(np.abs(multipliers)))
    room = np.where(reduced > 0, x - limits.lower, limits.upper - x)
    room = np.where(np.abs(reduced) <= noise, np.minimum(room, size), room)
    slack = np.where(multipliers > 0, limits.row_upper, limits.row_lower) - rows
    descent = np.where(room == 0, 0.0, np.abs(reduced) * room).sum(axis=1)
    descent += np.where(multipliers == 0, 0.0, multipliers * slack).sum(axis=1)
    return np.where(np.isnan(descent), np.inf, descent)
