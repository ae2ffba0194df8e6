"""Choose among nodal prices that are not unique.

All the multipliers of the balances support the dispatch. Those are chosen that lie nearest, in the sum of
absolute differences, to each snapshot's lowest offer. At one bus that is the highest accepted offer.
"""

from dataclasses import replace

import numpy as np

from ...model.arrays import Array, Indices, Mask
from .program import Program
from .simplex import ROUNDING, TOLERANCE, Simplex, Vertex

_CONGESTION_WEIGHT = 1e-2
"""Multipliers of branch and ramp limits count this much, so a limit that saves nothing moves no price."""
_ORDER_WEIGHT = 1e-3
"""The first bus and snapshot counts this much more than the last, to decide what is still open."""


def has_unique_prices(simplex: Simplex, program: Program, vertex: Vertex, balance: Indices) -> bool:
    """Whether the basis stays feasible under any small change of demand, so that no other prices exist.

    It does if a change in general position moves no basic value that is on a bound. `simplex` must have just
    found `vertex`.
    """
    at_lower, at_upper = _on_bounds(program, vertex.values)
    if not (is_degenerate := (at_lower | at_upper) & vertex.is_basic).any():
        return True
    change = np.zeros(program.matrix.shape[0])
    change[balance.ravel()] = 2 + np.sin(np.arange(balance.size) ** 2)
    moves = simplex.highs.getBasisSolve(change)[1]
    return bool(np.abs(moves[is_degenerate[vertex.basic]]).max() <= TOLERANCE)


def choose_prices(
    simplex: Simplex, program: Program, vertex: Vertex, balance: Indices, limits: Indices, lowest: Array
) -> Array:
    """The multipliers of the rows `balance` that the rule chooses.

    They are those of a linear program over the feasible directions at the vertex, in which each bus may buy
    or sell a little at its snapshot's price in `lowest`, and the rows `limits` are a little wider.
    """
    at_lower, at_upper = _on_bounds(program, vertex.values)
    widening = np.zeros(len(vertex.values))
    widening[len(program.cost) + limits] = _CONGESTION_WEIGHT
    lower, upper = np.where(at_lower, -widening, -np.inf), np.where(at_upper, widening, np.inf)
    simplex.change_to(replace(program, lower=lower, upper=upper), vertex)
    count, costs = balance.size, np.repeat(lowest, balance.shape[1])
    sizes, starts = np.linspace(1 + _ORDER_WEIGHT, 1, count), np.arange(count, dtype=np.int32)
    simplex.highs.addCols(count, costs, -sizes, sizes, count, starts, balance.ravel(), np.ones(count))
    simplex.run()
    return np.array(simplex.highs.getSolution().row_dual)[balance]


def _on_bounds(program: Program, values: Array) -> tuple[Mask, Mask]:
    near = TOLERANCE + ROUNDING * np.abs(values)
    return values - program.lower <= near, program.upper - values <= near
