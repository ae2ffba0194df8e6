"""Choose among dispatches of equal cost, by a second program over them. Prices take no part in it."""

from dataclasses import replace

import numpy as np

from ...model.arrays import Array
from .program import Program
from .quadratic import solve_quadratic
from .simplex import TOLERANCE, Simplex, SolverError, Vertex


def optimal_face(program: Program, vertex: Vertex) -> Program | None:
    """The program whose feasible set is this one's solutions, or None if `vertex` is the only one."""
    is_priced = np.abs(vertex.duals) > TOLERANCE
    if (is_priced | vertex.is_basic | (program.lower == program.upper)).all():
        return None
    return program.fixing(is_priced & ~vertex.is_basic, vertex.values)


def break_ties(simplex: Simplex, face: Program, vertex: Vertex, ranks: Array, shares: Array | None) -> Array:
    """The variables in `face` that make `ranks @ x` least, from the basis of `vertex`.

    What is still open is then divided pro rata among the variables with a positive weight in `shares`. That
    minimizes the weighted sum of amount**2 / range, which makes equal shares wherever the network allows.
    """
    count, ranked = len(ranks), replace(face, cost=ranks)
    vertex = simplex.solve(ranked, vertex.basis)
    if shares is None or (rest := optimal_face(ranked, vertex)) is None:
        return vertex.values[:count]
    ranges = (rest.upper - rest.lower)[:count]
    is_shared = (shares > 0) & (ranges > TOLERANCE)
    if not is_shared.any():
        return vertex.values[:count]
    quadratic, cost = np.zeros(count), np.zeros(count)
    quadratic[is_shared] = shares[is_shared] * np.median(ranges[is_shared]) / ranges[is_shared]
    cost[is_shared] = -2 * quadratic[is_shared] * rest.lower[:count][is_shared]
    x = solve_quadratic(replace(rest, cost=cost, quadratic=quadratic))
    if not rest.is_met_by(x):
        raise SolverError("Clarabel: no accurate pro-rata shares")
    return x
