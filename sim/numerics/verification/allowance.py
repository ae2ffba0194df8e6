"""The one rule for how much gain a certificate forgives.

A gain is forgiven up to the tolerance times the payoff, or times the terms of the objective that the
deviation changes if those are smaller, plus rounding error. All of it is measured at the profile, so a
shift, a change of units, or a term that is zero there changes nothing beyond rounding.
"""

import numpy as np

from ...model.arrays import Array, magnitude
from ..autodiff.expression import Expression
from ..autodiff.graph import Flattened, Graph
from ..autodiff.rounding import rounding_errors
from ..autodiff.symbolic import Symbolic, is_sparse

_RESOLUTION = 1e-2
"""Decisions count as known to this share of the tolerance, in their unit."""
_LAST_DIGITS = 1e-14


def resolution(tolerance: float, x: Array, unit: Array | float) -> Array:
    """The distance within which two values of a decision count as the same. `unit` is at most 1."""
    return _RESOLUTION * tolerance * unit + _LAST_DIGITS * np.abs(x)


def forgiven(tolerance: float, payoff: Array, terms: Array, rounding: Array) -> Array:
    """The rule itself, given the size of the terms at stake."""
    return tolerance * np.minimum(magnitude(payoff), terms) + rounding


class Allowance:
    """The rule for `cost(x, context)`. Arguments have a row for each point."""

    def __init__(self, x: Symbolic, context: Symbolic, cost: Symbolic) -> None:
        if not is_sparse(x):
            graph = Graph.of_scalars([x, context], cost)
            x, context = map(Expression.symbols, graph.input_sizes)
            (cost,) = graph.call([x, context])
        flat = Flattened([cost], [x, context])
        self._graph, terms = flat.graph, flat.graph.without_top_sums()
        varies = self._graph.degrees(flat.first_input())[terms.columns] > 0
        self._nodes, self._weights = terms.columns[varies], terms.weights[varies]
        self._is_linear = self._nodes < x.numel()

    def at(self, tolerance: float, x: Array, context: Array) -> Array:
        """The most that any deviation from x is forgiven. A proof has to bound every gain by this."""
        return forgiven(tolerance, *self.at_stake(tolerance, x, None, context))

    def for_move(self, tolerance: float, x: Array, there: Array, context: Array) -> Array:
        """What the move from x to `there` is forgiven."""
        return forgiven(tolerance, *self.at_stake(tolerance, x, there, context))

    def at_stake(
        self, tolerance: float, x: Array, there: Array | None, context: Array
    ) -> tuple[Array, Array, Array]:
        """The cost, the terms that a move changes, and the rounding error. Without a move, all terms count.

        A term lends no more than its own change.
        """
        (cost, before, sizes), rounding = self.terms(x, context), self.rounding(x, context)
        if there is not None:
            with np.errstate(invalid="ignore"):
                sizes = np.fmin(sizes, np.abs(self.terms(there, context)[1] - before) / tolerance)
            rounding = rounding + self.rounding(there, context)
        return cost, sizes.sum(axis=1), rounding

    def terms(self, x: Array, context: Array) -> tuple[Array, Array, Array]:
        """The cost, the value of each term that x moves, and the size that each counts with."""
        inputs = np.hstack([x, context])
        with np.errstate(all="ignore"):
            cost = self._graph.evaluate(inputs)[0][:, 0]
            values = self._graph.node_values(inputs)[self._nodes].T * self._weights
            sizes, linear = magnitude(values), self._is_linear
            # Shifting a variable moves an amount between its linear term and the constant.
            with_constant, alone = np.abs(cost - values[:, ~linear].sum(axis=1)), sizes[:, linear].sum(axis=1)
            sizes[:, linear] *= np.fmin(1.0, with_constant / alone)[:, None]
        return cost, values, sizes

    def rounding(self, x: Array, context: Array) -> Array:
        """A bound on the error with which the cost is computed."""
        return 2 * rounding_errors(self._graph, np.hstack([x, context]))[:, 0]
