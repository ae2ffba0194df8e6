"""Tell whether points meet a set's rows to rounding error, and move those that nearly do onto the set.

A tolerance on the rows would not do. At a cusp, a point that misses them by 1e-9 can be better by 1e-3 than
any that is feasible, and its value is then no upper bound.
"""

import numpy as np

from ...model.arrays import Array, Mask, magnitude
from ..autodiff.graph import Graph, casadi
from ..autodiff.kernel import Kernel
from ..autodiff.rounding import rounding_errors
from ..autodiff.symbolic import Symbolic

_EPSILON = float(np.finfo(float).eps)
_STEPS = 100
"""Where a row's slope vanishes on the set, each Gauss-Newton step gains only a fixed share."""
_BINDING = 1e3
"""A row within this many rounding errors of zero is active."""
_LADDER = np.geomspace(1e-16, 1.0, 33)
_DEPENDENT = 1e-10
"""Rows whose directions differ by less count as one."""


class ConstraintFunctions:
    """Each is at most zero, or zero where `equal`. Arguments have a row for each point."""

    def __init__(self, x: Symbolic, rows: Symbolic, equal: Mask) -> None:
        self._kernel, self._equal = Kernel([x], [rows], [casadi.jacobian(rows, x)]), equal
        self._graph = Graph.of_scalars([x], rows) if len(equal) else None

    def rounding(self, points: Array) -> Array:
        """The error of evaluating each row, and its change over the last digit of each variable."""
        if self._graph is None or not len(points):
            return np.zeros((len(points), len(self._equal)))
        last_digits = self._kernel(points)[1].magnitudes().times(_EPSILON * np.abs(points))
        return magnitude(rounding_errors(self._graph, points)) + last_digits

    def hold(self, points: Array) -> Mask:
        return np.asarray((self._excess(self._kernel(points)[0]) <= self.rounding(points)).all(axis=1))

    def violations(self, points: Array, size: Array) -> Array:
        """The largest excess of a row, relative to its change over moves of this size."""
        rows, slopes = self._kernel(points)
        with np.errstate(all="ignore"):
            excess = self._excess(rows)
            shares = np.where(excess <= 0, 0.0, excess / slopes.magnitudes().times(size))
        return np.nan_to_num(shares, nan=np.inf).max(axis=1, initial=0.0)

    def restored(self, point: Array, lower: Array, upper: Array, size: Array) -> Array:
        """The end of Gauss-Newton steps toward the set, within the bounds. It may still be infeasible."""
        held, is_free = self._equal.copy(), upper > lower
        for _ in range(_STEPS):
            rows, slopes = self._kernel(point[None])
            if not np.isfinite(rows).all() or not np.isfinite(slopes.values).all():
                break
            if not (broken := self._excess(rows)[0] > self.rounding(point[None])[0]).any():
                break
            held |= broken
            matrix = slopes.dense()[0][held] * size * is_free
            norms = np.linalg.norm(matrix, axis=1)
            norms[norms == 0] = np.inf
            excess = np.where(self._equal, rows[0], rows[0].clip(min=0))[held] / norms
            aim = point - size * np.linalg.lstsq(matrix / norms[:, None], excess, rcond=_DEPENDENT)[0]
            if (aim == point).all():
                break
            point = np.clip(aim, lower, upper)
            is_free = is_free & (point == aim)
        return point

    def priced_rounding(self, point: Array, marginal: Array, size: Array) -> float:
        """What the active rows' rounding error is worth at their multipliers.

        `marginal` is the gradient of the cost, and `size` is zero for a variable at a bound.
        """
        (rows, slopes), errors = self._kernel(point[None]), self.rounding(point[None])[0]
        matrix = np.nan_to_num(slopes.dense()[0], posinf=0.0, neginf=0.0) * size
        norms = np.linalg.norm(matrix, axis=1)
        if not (active := (np.abs(rows[0]) <= _BINDING * errors) & (norms > 0)).any():
            return 0.0
        directions = matrix[active] / norms[active, None]
        prices = np.linalg.lstsq(directions.T, marginal * size, rcond=_DEPENDENT)[0]
        blurs = errors[active] / norms[active]
        for at, row in enumerate(np.flatnonzero(active)):
            # Where a row's slope vanishes, its curvature limits how far the boundary is blurred.
            there = self._kernel(point + _LADDER[:, None] * directions[at] * size)[0][:, row]
            is_seen = np.abs(there - rows[0, row]) > 2 * errors[row]
            blurs[at] = min(blurs[at], _LADDER[is_seen].min(initial=1.0))
        return float(np.abs(prices) @ blurs)

    def _excess(self, rows: Array) -> Array:
        return np.where(self._equal, np.abs(rows), rows)
