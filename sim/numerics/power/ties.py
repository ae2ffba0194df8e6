"""Choose among dispatches of equal cost, by a second program over them. Prices take no part in it."""

from dataclasses import replace

import numpy as np

from ...model.arrays import Array, Mask
from .program import Program
from .quadratic import solve_quadratic
from .simplex import TOLERANCE, Simplex, Vertex


def break_ties(
    simplex: Simplex, program: Program, values: Array, vertex: Vertex, ranks: Array, shares: Array | None
) -> Array:
    """Of the program's solutions, the one that makes `ranks @ x` least.

    `values` is one solution, and `vertex` solves the program as linearized there. What the ranks leave open
    is divided pro rata among the variables with a positive weight in `shares`. That minimizes the weighted
    sum of amount**2 / range, which makes equal shares wherever the network allows.
    """
    count = len(ranks)
    is_held = _is_held(program, vertex)
    is_held[:count] |= program.quadratic > 0  # A strictly convex cost has the same amount in every solution.
    if (is_held | vertex.is_basic).all():
        return values[:count]
    moves = _moves(program, values, is_held, ranks)
    if shares is None and _is_best_unmoved(simplex, moves, vertex):
        return values[:count]
    simplex.change_to(moves, vertex)
    if shares is None:
        return values[:count] + simplex.variables()
    vertex = simplex.resolve()
    x = values[:count] + vertex.values[:count]
    if ((is_held := _is_held(moves, vertex)) | vertex.is_basic).all():
        return x
    moves = _moves(moves, vertex.values, is_held, np.zeros(count))
    ranges = (moves.upper - moves.lower)[:count]
    if not (is_shared := (shares > 0) & (ranges > TOLERANCE)).any():
        return x
    quadratic = np.zeros(count)
    # Any common factor gives the same shares. This one keeps the curvatures as near to 1 as they can be.
    middle = np.sqrt(ranges[is_shared].min() * ranges[is_shared].max())
    quadratic[is_shared] = shares[is_shared] * middle / ranges[is_shared]
    cost = -2 * quadratic * np.where(is_shared, moves.lower[:count], 0.0)
    return x + solve_quadratic(simplex, replace(moves, cost=cost, quadratic=quadratic), vertex.basis)


def _is_best_unmoved(simplex: Simplex, moves: Program, vertex: Vertex) -> bool:
    """Whether the vertex's basis proves that no move lowers the cost of `moves`, which spares a solve."""
    if (duals := simplex.duals_for(moves, vertex)) is None:
        return False
    return not (((duals < -TOLERANCE) & (moves.upper > 0)) | ((duals > TOLERANCE) & (moves.lower < 0))).any()


def _is_held(program: Program, vertex: Vertex) -> Mask:
    """The values that cannot leave their bounds, or not without raising the cost."""
    return (program.lower == program.upper) | ((np.abs(vertex.duals) > TOLERANCE) & ~vertex.is_basic)


def _moves(program: Program, values: Array, is_held: Mask, cost: Array) -> Program:
    """The linear program over the moves from `values`. A value that is on a bound is exactly on it."""
    lower, upper = program.lower - values, program.upper - values
    lower[is_held | (lower >= -TOLERANCE)] = upper[is_held | (upper <= TOLERANCE)] = 0.0
    return Program(program.matrix, cost, np.zeros(len(cost)), lower, upper)
