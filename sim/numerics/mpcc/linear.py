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
_SMALLEST = 1e-12
"""HiGHS takes smaller coefficients for zero, so equations that have any are left out."""
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "small_matrix_value": _SMALLEST,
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
        entries, self._columns = matrix.tocoo(), np.arange(matrix.shape[1], dtype=np.int32)
        kept = ~np.isin(np.arange(len(targets)), entries.row[np.abs(entries.data) <= _SMALLEST])
        matrix, targets, zeros = matrix[kept], targets[kept], np.zeros(len(self._columns))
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
        loose, unknown = np.zeros(pairs.indices.shape, dtype=bool), np.ones(pairs.indices.shape, dtype=bool)
        for side in np.ndindex(loose.shape):
            if not unknown[side] or loose[0, side[1]] or time.monotonic() >= deadline:
                continue
            cost = pairs.signs[side] * (self._columns == pairs.indices[side])
            # Only the cost changes, so the last basis stays feasible.
            if (nearest := self.minimize(cost, lower, upper, _PRIMAL_SIMPLEX)).status == "optimal":
                unknown &= pairs.gaps(nearest.point, np.ones(len(cost))) > _MARGIN
                loose[side] = unknown[side]
        return loose
