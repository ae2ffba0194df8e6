"""Global minimization over one variable by interval branch and bound, for many problems at once."""

import numpy as np

from ...model.arrays import Array, Indices
from ..autodiff.graph import casadi
from ..autodiff.kernel import Kernel
from ..autodiff.symbolic import Symbolic, stack
from ..autodiff.tape import Tape
from .intervals import enclose

_MAX_DEPTH, _MAX_BOXES = 120, 200
"""A problem is left without a bound after this many bisections, or with more open boxes than this."""
_MAX_SPLIT_POINT = 1e30
"""A problem is also left without a bound if a box would have to be split this far from zero."""
_BATCH = 2048
"""The number of problems that are searched together, which bounds the memory."""


class IntervalBranchAndBound:
    """Minimizes the CasADi formula `cost(x, context)` globally over an interval of the scalar x.

    A *jet* is the cost with its first and second derivatives by x.
    """

    def __init__(self, x: Symbolic, context: Symbolic, cost: Symbolic) -> None:
        slope = casadi.jacobian(cost, x)
        jet = stack([cost, slope, casadi.jacobian(slope, x)])
        self._jet = Kernel([x, context], [jet])
        self._cost_tape, self._jet_tape = Tape([x, context], cost), Tape([x, context], jet[1:])

    def minimize(
        self, start: Array, lower: Array, upper: Array, context: Array, size: Array, slack: Array
    ) -> tuple[Array, Array]:
        """Return each problem's best point, and a lower bound on its minimum.

        The bound is within `slack` of the best cost, or else it is minus infinity. `context` has a row for
        each problem, and the other arguments an entry. `size` is the typical size of x, which guides the
        splitting of wide intervals.
        """
        batches = [slice(first, first + _BATCH) for first in range(0, len(start), _BATCH)]
        with np.errstate(all="ignore"):
            found = [
                self._branch(start[rows], lower[rows], upper[rows], context[rows], size[rows], slack[rows])
                for rows in batches
            ]
        return np.concatenate([best for best, _ in found]), np.concatenate([least for _, least in found])

    def _branch(
        self, start: Array, lower: Array, upper: Array, context: Array, size: Array, slack: Array
    ) -> tuple[Array, Array]:
        """`minimize` for one batch. Box k is `[left[k], right[k]]`, of the problem `owner[k]`."""
        count = len(start)
        best, value = self._descend(start, lower, upper, context)
        least = np.full(count, np.inf)
        owner = np.tile(np.arange(count), 2)
        left, right = np.concatenate([lower, best]), np.concatenate([best, upper])
        for _ in range(_MAX_DEPTH):
            if not len(owner):
                break
            ends = [self._jet_at(end, context[owner]) for end in (left, right)]
            for end, jet in zip((left, right), ends, strict=True):
                _update_incumbents(best, value, owner, end, jet[:, 0])
            bound = self._lower_bound(left, right, context[owner], *ends)
            is_open = (left < right) & ~(bound >= (value - slack)[owner])
            middle = _split_points(left, right, size[owner])
            crowded = np.bincount(owner[is_open], minlength=count) > _MAX_BOXES
            can_split = (left < middle) & (middle < right) & (abs(middle) < _MAX_SPLIT_POINT)
            stuck = is_open & (crowded[owner] | ~can_split)
            closed = ~is_open & (left < right)
            np.minimum.at(least, owner[closed], bound[closed])
            least[owner[stuck]] = -np.inf
            is_open &= ~stuck
            owner = np.tile(owner[is_open], 2)
            left, right = (
                np.append(left[is_open], middle[is_open]),
                np.append(middle[is_open], right[is_open]),
            )
        least[owner] = -np.inf
        return self._descend(best, lower, upper, context)[0], np.minimum(least, value)

    def _jet_at(self, x: Array, context: Array) -> Array:
        """The jet at each point, of shape (points, 3); NaN where x or the cost is not finite."""
        (jet,) = self._jet(x[:, None], context)
        return np.where((np.isfinite(x) & np.isfinite(jet[:, 0]))[:, None], jet, np.nan)

    def _descend(self, x: Array, lower: Array, upper: Array, context: Array) -> tuple[Array, Array]:
        """Take Newton steps wherever they lower the cost. Returns the points and their costs."""
        jet = self._jet_at(x, context)
        for _ in range(8):
            trial = np.clip(x - jet[:, 1] / jet[:, 2], lower, upper)
            there = self._jet_at(trial, context)
            better = there[:, 0] < jet[:, 0]
            x, jet = np.where(better, trial, x), np.where(better[:, None], there, jet)
            if not better.any():
                break
        return x, jet[:, 0]

    def _lower_bound(
        self, left: Array, right: Array, context: Array, at_left: Array, at_right: Array
    ) -> Array:
        """A lower bound on the cost over each box, given the jets at its ends.

        It is the best of the interval enclosure, first- and second-order Taylor bounds from either end, and,
        where the cost is concave, the smaller of the ends' values.
        """
        low, high = np.column_stack([left, context]), np.column_stack([right, context])
        cost, jet = enclose(self._cost_tape, low, high), enclose(self._jet_tape, low, high)
        nowhere_defined = cost.undefined & np.isnan(cost.low[:, 0]) & np.isnan(cost.high[:, 0])
        bound = np.where(nowhere_defined, np.inf, cost.low[:, 0])
        continuous, width = ~(cost.pole | cost.undefined), right - left
        curvature = np.where(cost.kinked, np.nan, jet.low[:, 1])
        for end, steepest, inward in ((at_left, jet.low[:, 0], 1), (at_right, -jet.high[:, 0], -1)):
            slope = inward * end[:, 1]
            by_slope = np.where(steepest >= 0, 0.0, steepest * width)
            reach = np.where(curvature > 0, np.clip(-slope / curvature, 0, width), width)
            parabola = np.minimum(0, reach * (slope + curvature * reach / 2))
            by_curvature = np.where((slope >= 0) & (curvature >= 0), 0.0, parabola)
            drop = np.fmax(by_slope, np.where(np.isfinite(slope), by_curvature, np.nan))
            bound = np.fmax(bound, np.where(continuous, end[:, 0] + drop, np.nan))
        concave = continuous & ~cost.kinked & (jet.high[:, 1] <= 0)
        return np.fmax(bound, np.where(concave, np.minimum(at_left[:, 0], at_right[:, 0]), np.nan))


def _update_incumbents(best: Array, value: Array, owner: Indices, points: Array, values: Array) -> None:
    """Update each problem's incumbent `best` and its `value` in place, from its best trial point."""
    better = np.flatnonzero(values < value[owner])
    better = better[np.lexsort((points[better], values[better]))]
    problems, first = np.unique(owner[better], return_index=True)
    best[problems], value[problems] = points[better[first]], values[better[first]]


def _split_points(left: Array, right: Array, size: Array) -> Array:
    """Where to split each box: at the midpoint, or nearer the smaller end if it spans orders of magnitude."""
    from_left, from_right = left + 8 * np.maximum(abs(left), size), right - 8 * np.maximum(abs(right), size)
    middle = left / 2 + right / 2
    return np.where(abs(left) < abs(right), np.minimum(middle, from_left), np.maximum(middle, from_right))
