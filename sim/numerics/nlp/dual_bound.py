"""Bound how far a convex problem's cost can fall below its value at a point, by Lagrangian duality.

For any multipliers of the right signs, the Lagrangian is convex and nowhere above the cost on the feasible
set. So its tangent plane at any point, minimized over the variables' bounds, is below the least cost. The
point and the multipliers need not be optimal, nor even feasible: errors in them only loosen the bound.
"""

import numpy as np

from ...model.arrays import Array, magnitude
from ..autodiff.kernel import SparseBatch
from ..tolerances import ROUNDING
from .active_set import NlpBounds

_MAX_MULTIPLIER_TERMS = 1e3
"""The multipliers' terms widen the rounding tolerance only up to this multiple of the largest gradient
entry. Larger ones cancel each other."""
_NEGLIGIBLE_MULTIPLIER = 1e-10
"""If the bound is infinite, it is tried again without multipliers that weigh below this share of the most."""


def admissible_multipliers(multipliers: Array, limits: NlpBounds) -> Array:
    """The multipliers, with zero for any that is not finite or whose sign refers to an infinite bound.

    A positive multiplier belongs to a constraint's upper bound, and a negative one to its lower bound.
    """
    limit = np.where(multipliers > 0, limits.row_upper, limits.row_lower)
    return np.where(np.isfinite(limit) & np.isfinite(multipliers), multipliers, 0.0)


def suboptimality_bound(
    x: Array,
    gradient: Array,
    constraints: Array,
    jacobian: SparseBatch,
    multipliers: Array,
    limits: NlpBounds,
    size: Array,
    terms: Array,
) -> Array:
    """An upper bound on the cost at `x` minus the optimal cost, for each convex problem of a batch.

    A reduced cost (an entry of the Lagrangian's gradient) counts as zero if it is within rounding error of
    the gradient and the multipliers. If it is within rounding error only of `terms`, as under a steep
    penalty, it is multiplied by at most the variable's `size`. Any other is multiplied by the whole distance
    to the variable's bound, so the result may be infinite.

    Parameters:
        x, gradient: the points and the costs' gradients there, of shape (problems, variables).
        constraints, multipliers: the constraints' values at `x` and any multipliers, one row a problem.
        jacobian: the constraints' Jacobians at `x`.
        limits: the bounds on the variables and on the constraints.
        size: the typical size of each variable.
        terms: for each entry of the gradient, the summed magnitudes of its terms.
    """
    multipliers, columns = admissible_multipliers(multipliers, limits), jacobian.transposed()
    cap = _MAX_MULTIPLIER_TERMS * magnitude(gradient).max(axis=1, keepdims=True)

    def bound_with(multipliers: Array) -> Array:
        reduced = gradient + columns.times(multipliers)
        multiplier_terms = columns.magnitudes().times(np.abs(multipliers))
        room = np.where(reduced > 0, x - limits.lower, limits.upper - x)
        room = np.where(
            np.abs(reduced) <= ROUNDING * (terms + multiplier_terms), np.minimum(room, size), room
        )
        noise = ROUNDING * (magnitude(gradient) + np.minimum(multiplier_terms, cap))
        is_zero = (room == 0) | (np.abs(reduced) <= noise)
        slack = np.where(multipliers > 0, limits.row_upper, limits.row_lower) - constraints
        total = np.where(is_zero, 0.0, np.abs(reduced) * room).sum(axis=1)
        total += np.where(multipliers == 0, 0.0, multipliers * slack).sum(axis=1)
        return np.where(np.isnan(total), np.inf, total)

    found = bound_with(multipliers)
    if np.isinf(found).any() and multipliers.size:
        # For an unbounded variable with zero cost, even a tiny multiplier makes the bound infinite.
        weight = np.abs(multipliers) * jacobian.magnitudes().times(np.broadcast_to(size, x.shape))
        kept = weight > _NEGLIGIBLE_MULTIPLIER * weight.max(axis=1, keepdims=True)
        found = np.minimum(found, bound_with(multipliers * kept))
    return found
