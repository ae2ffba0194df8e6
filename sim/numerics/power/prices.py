"""Choose among nodal prices that are not unique.

All the multipliers of the balances support the dispatch. Those are chosen that lie nearest, in the sum of
absolute differences, to each snapshot's lowest offer. At one bus that is the highest accepted offer.
"""

from dataclasses import replace

import numpy as np

from ...model.arrays import Array, Indices, Mask
from .program import Program
from .simplex import TOLERANCE, Simplex, Vertex

_CONGESTION_WEIGHT = 1e-2
"""Multipliers of branch and ramp limits count this much, so that a limit that saves nothing moves no price."""
_ORDER_WEIGHT = 1e-3
"""The first bus and snapshot counts this much more than the last, to decide what is still open."""


def nodal_prices(
    simplex: Simplex, program: Program, vertex: Vertex, balance: Indices, limits: Indices, lowest: Array
) -> Array:
    """The chosen multipliers of the rows `balance`. `simplex` must have just found `vertex`.

    They are the multipliers of a linear program over the feasible directions at the vertex, in which each bus
    may buy or sell a little at the price `lowest`, and the rows `limits` are a little wider.
    """
    count, values, highs = len(program.cost), vertex.values, simplex.highs
    near = TOLERANCE + 16 * np.finfo(float).eps * np.abs(values)
    at_lower, at_upper = values - program.lower <= near, program.upper - values <= near
    if _are_unique(simplex, (at_lower | at_upper) & vertex.is_basic, balance):
        return vertex.duals[count + balance]
    widening = np.zeros(len(values))
    widening[count + limits] = _CONGESTION_WEIGHT
    lower, upper = np.where(at_lower, -widening, -np.inf), np.where(at_upper, widening, np.inf)
    simplex.change_to(replace(program, lower=lower, upper=upper), vertex)
    every, trades = np.arange(balance.size, dtype=np.int32), balance.size
    sizes, costs = np.linspace(1 + _ORDER_WEIGHT, 1, trades), np.repeat(lowest, balance.shape[1])
    highs.addCols(trades, costs, -sizes, sizes, trades, every, balance.ravel(), np.ones(trades))
    simplex.run()
    return np.array(highs.getSolution().row_dual)[balance]


def _are_unique(simplex: Simplex, is_degenerate: Mask, balance: Indices) -> bool:
    """Whether the basis stays feasible under any small change of demand, which makes its prices the only ones.

    It does if a change in general position moves no basic value that is on a bound.
    """
    if not is_degenerate.any():
        return True
    highs = simplex.highs
    change, basic = np.zeros(highs.getNumRow()), highs.getBasicVariables()[1]
    change[balance.ravel()] = 2 + np.sin(np.arange(balance.size) ** 2)
    moves = highs.getBasisSolve(change)[1]
    is_stuck = is_degenerate[np.where(basic < 0, highs.getNumCol() - 1 - basic, basic)]
    return bool(np.abs(moves[is_stuck]).max() <= TOLERANCE)
