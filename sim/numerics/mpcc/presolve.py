"""Find the complementarity pairs that an MPCC's affine equations and bounds decide by themselves."""

import time
from importlib import import_module
from typing import Any

import numpy as np

from ...model.arrays import Array, Mask
from .pairs import Pairs

_MARGIN = 1e-4
"""A side that stays this far from its bound never binds. That is 1,000 times HiGHS's tolerances."""
_SMALLEST = 1e-11
"""HiGHS takes coefficients below a tenth of this for zero, so equations that have any are left out."""


class LinearRelaxation:
    """The points with `matrix @ v == targets` within the bounds, as a warm HiGHS model. All is well scaled."""

    def __init__(self, matrix: Any, targets: Array, lower: Array, upper: Array) -> None:
        highspy = import_module("highspy")
        self._highs, self._optimal = highspy.Highs(), highspy.HighsModelStatus.kOptimal
        # Only the cost changes between solves, so the primal simplex method (4) continues from the last basis.
        options = {
            "output_flag": False,
            "presolve": "off",
            "simplex_strategy": 4,
            "small_matrix_value": _SMALLEST / 10,
        }
        for option, value in options.items():
            self._highs.setOptionValue(option, value)
        entries = matrix.tocoo()
        kept = ~np.isin(np.arange(len(targets)), entries.row[np.abs(entries.data) < _SMALLEST])
        matrix, targets = matrix[kept], targets[kept]
        self._highs.addVars(len(lower), lower, upper)
        self._highs.addRows(
            len(targets), targets, targets, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )

    def extreme(self, index: int, sign: float) -> Array | None:
        """A point at which `sign * v[index]` is least; None if there is none, or if the solve fails."""
        self._highs.changeColCost(int(index), float(sign))
        self._highs.run()
        is_solved = self._highs.getModelStatus() == self._optimal
        point = np.array(self._highs.getSolution().col_value) if is_solved else None
        self._highs.changeColCost(int(index), 0.0)
        return point

    def loose_sides(self, pairs: Pairs, deadline: float) -> Mask:
        """The sides that are proven never to reach their bounds, at most one of each pair."""
        loose, unknown = np.zeros(pairs.indices.shape, dtype=bool), np.ones(pairs.indices.shape, dtype=bool)
        for side in np.ndindex(loose.shape):
            if not unknown[side] or loose[0, side[1]] or time.monotonic() >= deadline:
                continue
            if (point := self.extreme(pairs.indices[side], pairs.signs[side])) is not None:
                unknown &= pairs.gaps(point, np.ones(len(point))) > _MARGIN
                loose[side] = unknown[side]
        return loose
