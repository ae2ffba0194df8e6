"""Test feasibility to rounding error, and move nearly feasible points onto the feasible set.

A fixed tolerance would not do. At a cusp, a point that violates the constraints by 1e-9 can be better by 1e-3
than any feasible point, and its value is then no upper bound on the minimum.
"""

import numpy as np

from ...model.arrays import Array, Mask, magnitude
from ..autodiff.graph import Graph, casadi
from ..autodiff.kernel import Kernel
from ..autodiff.symbolic import Symbolic
from ..verification.rounding import rounding_errors

_EPSILON = float(np.finfo(float).eps)
_MAX_STEPS = 100
"""Many, since Gauss-Newton converges only linearly where a constraint's gradient vanishes on the set."""
_ACTIVE_ROUNDINGS = 1e3
"""A constraint within this many rounding errors of zero is active."""
_PROBES = np.geomspace(1e-16, 1.0, 33)
"""Scaled distances at which a constraint is evaluated, to find where its change exceeds rounding error."""
_RANK_CUTOFF = 1e-10
"""Normalized constraint gradients that differ by less than this count as linearly dependent."""


class ConstraintFunctions:
    """The constraints g(x) <= 0 of a program, with g(x) = 0 where `equal`, compiled for evaluation.

    `points` has shape (points, variables), and `size` is the typical size of a move in each variable.
    """

    def __init__(self, x: Symbolic, values: Symbolic, equal: Mask) -> None:
        self._kernel, self._equal = Kernel([x], [values], [casadi.jacobian(values, x)]), equal
        self._graph = Graph.of_scalars([x], values) if len(equal) else None

    def rounding(self, points: Array) -> Array:
        """The rounding error of each constraint at each point, shape (points, constraints).

        It is the error of the evaluation plus the change over the last digit of each variable.
        """
        if self._graph is None or not len(points):
            return np.zeros((len(points), len(self._equal)))
        last_digits = self._kernel(points)[1].magnitudes().times(_EPSILON * np.abs(points))
        return magnitude(rounding_errors(self._graph, points)) + last_digits

    def hold(self, points: Array) -> Mask:
        """For each point, whether all constraints hold to rounding error."""
        return np.asarray((self._violation(self._kernel(points)[0]) <= self.rounding(points)).all(axis=1))

    def violations(self, points: Array, size: Array) -> Array:
        """For each point, the largest violation relative to the constraint's change over moves of `size`."""
        return np.nan_to_num(self._shares(points, size), nan=np.inf).max(axis=1, initial=0.0)

    def distance(self, point: Array, size: Array) -> float:
        """The sum of the first-order distances to the violated constraints, in multiples of `size`.

        A constraint whose gradient vanishes at the point does not count.
        """
        shares = self._shares(point[None], size[None])
        return float(shares[np.isfinite(shares)].sum())

    def restore(self, point: Array, lower: Array, upper: Array, size: Array) -> Array:
        """Take Gauss-Newton steps toward the set, within the bounds. The result may still be infeasible."""
        active, is_free = self._equal.copy(), upper > lower
        for _ in range(_MAX_STEPS):
            values, jacobian = self._kernel(point[None])
            if not np.isfinite(values).all() or not np.isfinite(jacobian.values).all():
                break
            if not (violated := self._violation(values)[0] > self.rounding(point[None])[0]).any():
                break
            active |= violated
            matrix = jacobian.dense()[0][active] * size * is_free
            norms = np.linalg.norm(matrix, axis=1)
            norms[norms == 0] = np.inf
            violation = np.where(self._equal, values[0], values[0].clip(min=0))[active] / norms
            trial = point - size * np.linalg.lstsq(matrix / norms[:, None], violation, rcond=_RANK_CUTOFF)[0]
            if (trial == point).all():
                break
            point = np.clip(trial, lower, upper)
            is_free = is_free & (point == trial)
        return point

    def cost_of_rounding(self, point: Array, gradient: Array, size: Array) -> float:
        """The error in the cost that rounding in the active constraints causes, by their multipliers.

        The multipliers are least-squares estimates from the cost's `gradient`. `size` must be zero for a
        variable at a bound.
        """
        (values, jacobian), errors = self._kernel(point[None]), self.rounding(point[None])[0]
        matrix = np.nan_to_num(jacobian.dense()[0], posinf=0.0, neginf=0.0) * size
        norms = np.linalg.norm(matrix, axis=1)
        if not (active := (np.abs(values[0]) <= _ACTIVE_ROUNDINGS * errors) & (norms > 0)).any():
            return 0.0
        directions = matrix[active] / norms[active, None]
        multipliers = np.linalg.lstsq(directions.T, gradient * size, rcond=_RANK_CUTOFF)[0]
        shifts = errors[active] / norms[active]
        for at, row in enumerate(np.flatnonzero(active)):
            # Where the gradient vanishes, curvature limits how far rounding can shift the boundary.
            there = self._kernel(point + _PROBES[:, None] * directions[at] * size)[0][:, row]
            is_seen = np.abs(there - values[0, row]) > 2 * errors[row]
            shifts[at] = min(shifts[at], _PROBES[is_seen].min(initial=1.0))
        return float(np.abs(multipliers) @ shifts)

    def _shares(self, points: Array, size: Array) -> Array:
        values, jacobian = self._kernel(points)
        with np.errstate(all="ignore"):
            violation = self._violation(values)
            return np.where(violation <= 0, 0.0, violation / jacobian.magnitudes().times(size))

    def _violation(self, values: Array) -> Array:
        return np.where(self._equal, np.abs(values), values)
