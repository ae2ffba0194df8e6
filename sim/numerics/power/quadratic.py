"""Separable convex quadratic programs, by piecewise linear costs and then the KKT equations.

The simplex method on ever finer pieces finds the constraints that bind. The KKT equations on those give the
exact solution. Unlike an interior-point method, this copes with reactances of very different sizes.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Mask
from .program import Program
from .simplex import ROUNDING, TOLERANCE, Simplex, SolverError

_PIECES = 8
"""Equal pieces cover an interval around each variable. One more on each side reaches to its bound."""
_SHRINK, _GROW = 0.25, 2.0
"""An interval shrinks to two of its pieces if it holds the solution, and otherwise grows."""
_LEAST_RADIUS = 10 * TOLERANCE
"""The pieces of a smaller interval would be lost in the solver's tolerance."""
_MAX_PASSES = 60
"""Twenty passes take an interval from 1e9 MW to a kilowatt. The rest are for intervals that must move."""
_ACTIVE_SET_STEPS = 4
_PROXIMAL = 1e-9
"""Regularizes the KKT equations, which ties and redundant constraints make singular."""
_REFINEMENTS = 10
_RESIDUAL = 1e-9
"""The error in the KKT conditions, in MW and in prices, up to which a solution is exact."""


def solve_quadratic(simplex: Simplex, program: Program, start: Any) -> Array:
    """A point that meets the KKT conditions, from the basis `start` or None.

    Variables with quadratic costs need finite bounds. Raises `InfeasibleError` or `SolverError`.
    """
    count, highs = len(program.cost), simplex.highs
    curved = np.flatnonzero((program.quadratic > 0) & (program.lower < program.upper)[:count])
    lower, upper = program.lower[curved, None], program.upper[curved, None]
    simplex.load(program.fixing(curved, program.lower), start)
    copies = program.matrix[:, np.repeat(curved, _PIECES + 2)]
    added, zeros = copies.shape[1], np.zeros(copies.shape[1])
    highs.addCols(added, zeros, zeros, zeros, copies.nnz, copies.indptr[:-1], copies.indices, copies.data)
    pieces = np.arange(count, count + added, dtype=np.int32)
    centre, radius = (lower + upper) / 2, (upper - lower) / 2
    for _ in range(_MAX_PASSES):
        inner = (centre + radius * np.linspace(-1, 1, _PIECES + 1)).clip(lower, upper)
        points = np.hstack([lower, inner, upper])
        slopes = program.cost[curved, None] + program.quadratic[curved, None] * (
            points[:, 1:] + points[:, :-1]
        )
        highs.changeColsCost(added, pieces, slopes.ravel())
        highs.changeColsBounds(added, pieces, zeros, np.diff(points).ravel())
        vertex = simplex.resolve()
        values, is_active = np.delete(vertex.values, pieces), ~np.delete(vertex.is_basic, pieces)
        values[curved] += vertex.values[pieces].reshape(len(curved), _PIECES + 2).sum(axis=1)
        is_active[curved] = True  # if on a bound
        # Where multipliers are not unique, the pieces choose them, only as exactly as their slopes allow.
        is_finest = radius.max(initial=0.0) <= _LEAST_RADIUS
        error = max(TOLERANCE, _LEAST_RADIUS * program.quadratic[curved].max(initial=0.0) * is_finest)
        if (exact := _polish(program, values, vertex.duals[count + added :], is_active, error)) is not None:
            return exact
        found = values[curved, None]
        is_inside = np.abs(found - centre) < radius * (1 - 1 / _PIECES)
        is_inside |= np.minimum(found - lower, upper - found) <= TOLERANCE
        centre, radius = (
            found,
            (radius * np.where(is_inside, _SHRINK, _GROW)).clip(_LEAST_RADIUS, upper - lower),
        )
    raise SolverError("the quadratic costs' optimality conditions are not met")


def linearized(program: Program, x: Array) -> Program:
    """The linear program of the gradient at x. At a minimizer, it has the same multipliers."""
    return replace(program, cost=program.cost + 2 * program.quadratic * x, quadratic=np.zeros(len(x)))


def _polish(program: Program, values: Array, prices: Array, is_active: Mask, error: float) -> Array | None:
    """Primal-dual active-set steps from a guess. None unless they reach the KKT conditions.

    A multiplier may have the wrong sign by `error`.
    """
    count, lower, upper = len(program.cost), program.lower, program.upper
    x, is_equal, wrong = values[:count], lower == upper, np.inf
    at_lower = is_equal | (is_active & (values - lower <= TOLERANCE))
    at_upper = ~at_lower & is_active & (upper - values <= TOLERANCE)
    for _ in range(_ACTIVE_SET_STEPS):
        is_active = at_lower | at_upper
        x, prices, is_solved = _on_active_set(program, is_active, np.where(at_lower, lower, upper), x, prices)
        values = program.values_at(x)
        duals = np.append(program.cost + 2 * program.quadratic * x - program.matrix.T @ prices, prices)
        slack = TOLERANCE / 10 + ROUNDING * np.abs(values).max()  # a zero may be a difference of the largest
        below, above = ~is_active & (values < lower - slack), ~is_active & (values > upper + slack)
        leaves = ~is_equal & ((at_lower & (duals < -error)) | (at_upper & (duals > error)))
        before, wrong = wrong, (below | above | leaves).sum()
        if not wrong:
            return x.clip(lower[:count], upper[:count]) if is_solved else None
        if wrong >= before or not is_solved:
            return None
        at_lower, at_upper = (at_lower & ~leaves) | below, (at_upper & ~leaves) | above
    return None


def _on_active_set(
    program: Program, is_active: Mask, targets: Array, x: Array, prices: Array
) -> tuple[Array, Array, bool]:
    """Solve the KKT equations with the active values at their targets, by proximal steps."""
    from scipy.sparse.linalg import splu

    count, matrix = len(x), program.matrix
    is_free, is_bound = ~is_active[:count], is_active[count:]
    x, prices = np.where(is_free, x, targets[:count]), np.where(is_bound, prices, 0.0)
    is_unknown, free = np.append(is_free, is_bound), is_free.sum()
    if not is_unknown.any():
        return x, prices, True
    rows, columns = matrix.indices, np.repeat(np.arange(count), np.diff(matrix.indptr))
    kept, place = is_free[columns] & is_bound[rows], np.cumsum(is_unknown) - 1
    below, right, entries = place[count + rows[kept]], place[columns[kept]], matrix.data[kept]
    diagonal = np.append(2 * program.quadratic[is_free] + _PROXIMAL, np.full(is_bound.sum(), -_PROXIMAL))
    own = np.arange(len(diagonal))
    indices = np.concatenate([own, below, right]), np.concatenate([own, right, below])
    try:
        factors = splu(sparse.csc_matrix((np.concatenate([diagonal, entries, entries]), indices)))
    except RuntimeError:  # singular in spite of the proximal terms
        return x, prices, False
    # On a steep cost, a small error in an amount is a large one in a price. So refine further if possible.
    wanted, accepted = np.full(len(diagonal), _RESIDUAL), None
    wanted[free:] /= max(1.0, diagonal.max())
    for _ in range(_REFINEMENTS):
        by_price, by_amount = matrix.data * prices[rows], matrix.data * x[columns]
        gradient = program.cost + 2 * program.quadratic * x
        sums = np.bincount(columns, by_price, count), np.bincount(rows, by_amount, len(prices))
        sizes = np.append(
            np.bincount(columns, abs(by_price), count), np.bincount(rows, abs(by_amount), len(prices))
        )
        residual = np.append(sums[0] - gradient, targets[count:] - sums[1])[is_unknown]
        error = np.abs(residual) - ROUNDING * sizes[is_unknown]
        if (error <= wanted).all():
            return x, prices, True
        if accepted is None and error.max() <= _RESIDUAL:
            accepted = x.copy(), prices.copy(), True
        step = factors.solve(residual)
        x[is_free] += step[:free]
        prices[is_bound] -= step[free:]
    return accepted or (x, prices, False)
