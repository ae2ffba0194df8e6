"""Bound how far a convex problem's cost can fall below its value at a point, by Lagrangian duality.

For any multipliers of the right signs, the Lagrangian is convex and nowhere above the cost on the feasible
set. So its tangent plane at any point, minimized over the variables' bounds, is below the least cost. The
point and the multipliers need not be optimal, nor even feasible: errors in them only loosen the bound.
"""

import numpy as np

from ...model.arrays import Array, magnitude
from ..autodiff.kernel import SparseBatch
from ..nlp.active_set import NlpBounds

ROUNDING = 1e-12
"""A reduced cost within this share of its terms is rounding error, and opens no ray of descent."""
_MODERATE = 1e3
"""Multipliers that pull harder than this many times the steepest cost cancel, and excuse no more rounding."""
_TRACE = 1e-10


def admissible(multipliers: Array, limits: NlpBounds) -> Array:
    """The multipliers, with zero for those whose sign points to a limit that a row does not have."""
    limit = np.where(multipliers > 0, limits.row_upper, limits.row_lower)
    return np.where(np.isfinite(limit) & np.isfinite(multipliers), multipliers, 0.0)


def greatest_descent(
    x: Array,
    gradient: Array,
    rows: Array,
    jacobian: SparseBatch,
    multipliers: Array,
    limits: NlpBounds,
    size: Array,
    terms: Array,
) -> Array:
    """An upper bound on the cost at x less the least feasible cost, for each row of the arguments.

    `terms` are the magnitudes of what the gradient adds up. A reduced cost that is rounding error of the
    gradient and the multipliers is zero. One that is so only by those terms, as under a stiff penalty, is
    charged over the variable's `size`, and any other over the whole distance to its bound.
    """
    multipliers, columns = admissible(multipliers, limits), jacobian.transposed()
    steepest = _MODERATE * magnitude(gradient).max(axis=1, keepdims=True)

    def descent(multipliers: Array) -> Array:
        reduced, pull = gradient + columns.times(multipliers), columns.magnitudes().times(np.abs(multipliers))
        room = np.where(reduced > 0, x - limits.lower, limits.upper - x)
        room = np.where(np.abs(reduced) <= ROUNDING * (terms + pull), np.minimum(room, size), room)
        is_zero = (room == 0) | (
            np.abs(reduced) <= ROUNDING * (magnitude(gradient) + np.minimum(pull, steepest))
        )
        slack = np.where(multipliers > 0, limits.row_upper, limits.row_lower) - rows
        total = np.where(is_zero, 0.0, np.abs(reduced) * room).sum(axis=1)
        total += np.where(multipliers == 0, 0.0, multipliers * slack).sum(axis=1)
        return np.where(np.isnan(total), np.inf, total)

    found = descent(multipliers)
    if np.isinf(found).any() and multipliers.size:
        # On a variable that costs nothing, even the trace of a multiplier opens a ray.
        worth = np.abs(multipliers) * jacobian.magnitudes().times(np.broadcast_to(size, x.shape))
        found = np.minimum(found, descent(multipliers * (worth > _TRACE * worth.max(axis=1, keepdims=True))))
    return found
