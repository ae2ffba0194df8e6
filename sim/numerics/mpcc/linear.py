"""Linear programs over an MPCC's affine equations: its pieces, and the pairs that can never bind."""

import time
from importlib import import_module
from typing import Any

import numpy as np

from ...model.arrays import Array, Mask
from ..tolerances import FEASIBILITY
from .pairs import Pairs
from .quadratic import MpccSolution

_MARGIN = 1e-4
"""A side that stays this far from its bound never binds. That is far above HiGHS's tolerances."""
SMALLEST = 1e-12
"""HiGHS takes smaller coefficients for zero, and cannot be set lower."""
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "small_matrix_value": SMALLEST,
    "primal_feasibility_tolerance": FEASIBILITY,
    "dual_feasibility_tolerance": FEASIBILITY,
}
_PRIMAL_SIMPLEX, _DUAL_SIMPLEX = 4, 1


class LinearRelaxation:
    """The points with `matrix @ v == targets`, as a HiGHS model that starts warm. All is well scaled."""

    def __init__(self, matrix: Any, targets: Array) -> None:
        highspy = import_module("highspy")
        self._highs, self._statuses = highspy.Highs(), highspy.HighsModelStatus
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)
        self._columns, zeros = np.arange(matrix.shape[1], dtype=np.int32), np.zeros(matrix.shape[1])
        self._matrix, self._targets = matrix, targets
        self._highs.addVars(len(zeros), zeros, zeros)
        self._highs.addRows(
            len(targets), targets, targets, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )

    def minimize(
        self, cost: Array, lower: Array, upper: Array, strategy: int = _DUAL_SIMPLEX
    ) -> MpccSolution:
        """A vertex at which `cost @ v` is least within the bounds. An unbounded program has `failed`."""
        highs, count = self._highs, len(cost)
        highs.setOptionValue("simplex_strategy", strategy)
        highs.changeColsCost(count, self._columns, cost)
        highs.changeColsBounds(count, self._columns, lower, upper)
        highs.run()
        if (status := highs.getModelStatus()) != self._statuses.kOptimal:
            return MpccSolution(
                "infeasible" if status == self._statuses.kInfeasible else "failed", cost, cost
            )
        solution = highs.getSolution()
        return MpccSolution("optimal", np.array(solution.col_value), np.array(solution.col_dual))

    def loose_sides(self, pairs: Pairs, lower: Array, upper: Array, deadline: float) -> Mask:
        """The sides that are proven never to reach their bounds, at most one of each pair."""
        loose = (pairs.signs > 0) & (self._least_values(lower, upper)[pairs.indices] > pairs.bounds + _MARGIN)
        loose[1] &= ~loose[0]
        unknown = ~np.array([loose.any(axis=0)] * 2)
        for side in np.ndindex(loose.shape):
            if not unknown[side] or loose[0, side[1]] or time.monotonic() >= deadline:
                continue
            cost = pairs.signs[side] * (self._columns == pairs.indices[side])
            # Only the cost changes, so the last basis stays feasible.
            if (nearest := self.minimize(cost, lower, upper, _PRIMAL_SIMPLEX)).status == "optimal":
                unknown &= pairs.gaps(nearest.point, np.ones(len(cost))) > _MARGIN
                loose[side] = unknown[side]
        return loose

    def _least_values(self, lower: Array, upper: Array) -> Array:
        """A lower bound on each variable, from the equations in which all others are bounded."""
        entries, least = self._matrix.tocoo(), np.full(len(lower), -np.inf)
        for sign in (1.0, -1.0):
            slopes = sign * entries.data
            most = slopes * np.where(slopes > 0, upper[entries.col], lower[entries.col])
            is_open, most = np.isinf(most), np.where(np.isinf(most), 0.0, most)
            others = np.bincount(entries.row, most)[entries.row] - most
            known = (slopes > _MARGIN) & (np.bincount(entries.row, is_open)[entries.row] == is_open)
            np.maximum.at(
                least, entries.col[known], ((sign * self._targets[entries.row] - others) / slopes)[known]
            )
        return least
