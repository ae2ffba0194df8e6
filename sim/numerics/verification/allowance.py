"""The gap allowance: how much a deviation may gain without refuting an equilibrium. All certificates use it.

The allowance is the tolerance times the payoff, or times the terms of the objective that the deviation
changes if those are smaller, plus rounding error. All of it is measured at the profile, so a shift, a change
of units, or a term that is zero there changes nothing beyond rounding.
"""

import numpy as np

from ...model.arrays import Array, magnitude
from ..autodiff.graph import Flattened
from ..autodiff.symbolic import Symbolic, as_sparse
from ..tolerances import LAST_DIGITS
from .rounding import rounding_errors

_RESOLUTION_SHARE = 1e-2
"""Decisions count as known to this share of the tolerance, in their unit."""


def resolution(tolerance: float, x: Array, unit: Array | float) -> Array:
    """The distance within which two values of the decision `x` count as the same.

    It is a share of `tolerance` times the decision's `unit`, which is at most 1, plus the rounding error of
    x.
    """
    return _RESOLUTION_SHARE * tolerance * unit + LAST_DIGITS * np.abs(x)


def gap_allowance(tolerance: float, payoff: Array, terms: Array, rounding: Array) -> Array:
    """The allowance `tolerance * min(|payoff|, terms) + rounding`.

    `terms` is the summed size of the objective's terms that the deviation changes, and `rounding` the error
    of computing the gain.
    """
    return tolerance * np.minimum(magnitude(payoff), terms) + rounding


class Allowance:
    """Computes the gap allowance of the formula `cost(x, context)`, in which x holds the decisions.

    The methods' arrays have a row for each point, and allowances have an entry for each.
    """

    def __init__(self, x: Symbolic, context: Symbolic, cost: Symbolic) -> None:
        x, context, cost = as_sparse([x, context], cost)
        flat = Flattened([cost], [x, context])
        self._graph, terms = flat.graph, flat.graph.without_top_sums()
        varies = self._graph.degrees(flat.first_input())[terms.columns] > 0
        self._nodes, self._weights = terms.columns[varies], terms.weights[varies]
        self._is_linear = self._nodes < x.numel()

    def at(self, tolerance: float, x: Array, context: Array) -> Array:
        """The allowance at `x` with all terms counted. A proof has to bound every gain by this."""
        return gap_allowance(tolerance, *self.components(tolerance, x, None, context))

    def for_move(self, tolerance: float, x: Array, there: Array, context: Array) -> Array:
        """The allowance for the deviation from `x` to `there`."""
        return gap_allowance(tolerance, *self.components(tolerance, x, there, context))

    def components(
        self, tolerance: float, x: Array, there: Array | None, context: Array
    ) -> tuple[Array, Array, Array]:
        """The `payoff`, `terms` and `rounding` of `gap_allowance`, for the deviation from `x` to `there`.

        No term adds more to the allowance than its own change. If `there` is None, all terms count in full.
        """
        (cost, before, sizes), rounding = self.terms(x, context), self.rounding(x, context)
        if there is not None:
            with np.errstate(invalid="ignore"):
                sizes = np.fmin(sizes, np.abs(self.terms(there, context)[1] - before) / tolerance)
            rounding = rounding + self.rounding(there, context)
        return cost, sizes.sum(axis=1), rounding

    def terms(self, x: Array, context: Array) -> tuple[Array, Array, Array]:
        """The cost, and the values and sizes of its terms that depend on x, of shape (points, terms).

        A size is the term's magnitude. Those of the linear terms are scaled down so that their sum does not
        exceed the magnitude of the cost's affine part.
        """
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
        """Twice the estimated rounding error of evaluating the cost."""
        return 2 * rounding_errors(self._graph, np.hstack([x, context]))[:, 0]
