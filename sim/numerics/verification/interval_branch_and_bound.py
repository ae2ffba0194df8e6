"""Global minimization over one variable by interval branch and bound, for many problems at once."""

import numpy as np

from ...model.arrays import Array, Indices
from ..autodiff.graph import casadi
from ..autodiff.kernel import Kernel
from ..autodiff.symbolic import Symbolic, stack
from ..autodiff.tape import Tape
from .intervals import enclose

_LEVELS = 120
_BOXES_PER_PROBLEM = 200
_BATCH = 2048
_REACH = 1e30


class IntervalBranchAndBound:
    """Minimizes `cost(x, context)` over an interval of the scalar x."""

    def __init__(self, x: Symbolic, context: Symbolic, cost: Symbolic) -> None:
        slope = casadi.jacobian(cost, x)
        jet = stack([cost, slope, casadi.jacobian(slope, x)])
        self._jet = Kernel([x, context], [jet])
        self._cost_tape, self._jet_tape = Tape([x, context], cost), Tape([x, context], jet[1:])

    def minimize(
        self, start: Array, lower: Array, upper: Array, context: Array, size: Array, slack: Array
    ) -> tuple[Array, Array]:
        """The best point of each problem, and a lower bound on its cost.

        The bound is within `slack` of the best cost, or else it is minus infinity.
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
        count = len(start)
        best, value = self._descend(start, lower, upper, context)
        least = np.full(count, np.inf)
        owner = np.tile(np.arange(count), 2)
        left, right = np.concatenate([lower, best]), np.concatenate([best, upper])
        for _ in range(_LEVELS):
            if not len(owner):
                break
            ends = [self._at(end, context[owner]) for end in (left, right)]
            for end, jet in zip((left, right), ends, strict=True):
                _improve(best, value, owner, end, jet[:, 0])
            bound = self._lower_bound(left, right, context[owner], *ends)
            alive = (left < right) & ~(bound >= (value - slack)[owner])
            middle = _split(left, right, size[owner])
            crowded = np.bincount(owner[alive], minlength=count) > _BOXES_PER_PROBLEM
            stuck = alive & (crowded[owner] | ~((left < middle) & (middle < right) & (abs(middle) < _REACH)))
            closed = ~alive & (left < right)
            np.minimum.at(least, owner[closed], bound[closed])
            least[owner[stuck]] = -np.inf
            alive &= ~stuck
            owner = np.tile(owner[alive], 2)
            left, right = np.append(left[alive], middle[alive]), np.append(middle[alive], right[alive])
        least[owner] = -np.inf
        return self._descend(best, lower, upper, context)[0], np.minimum(least, value)

    def _at(self, x: Array, context: Array) -> Array:
        (jet,) = self._jet(x[:, None], context)
        return np.where((np.isfinite(x) & np.isfinite(jet[:, 0]))[:, None], jet, np.nan)

    def _descend(self, x: Array, lower: Array, upper: Array, context: Array) -> tuple[Array, Array]:
        """Newton steps, kept only where they lower the cost."""
        jet = self._at(x, context)
        for _ in range(8):
            trial = np.clip(x - jet[:, 1] / jet[:, 2], lower, upper)
            there = self._at(trial, context)
            better = there[:, 0] < jet[:, 0]
            x, jet = np.where(better, trial, x), np.where(better[:, None], there, jet)
            if not better.any():
                break
        return x, jet[:, 0]

    def _lower_bound(
        self, left: Array, right: Array, context: Array, at_left: Array, at_right: Array
    ) -> Array:
        low, high = np.column_stack([left, context]), np.column_stack([right, context])
        cost, jet = enclose(self._cost_tape, low, high), enclose(self._jet_tape, low, high)
        nowhere_defined = cost.undefined & np.isnan(cost.low[:, 0]) & np.isnan(cost.high[:, 0])
        bound = np.where(nowhere_defined, np.inf, cost.low[:, 0])
        continuous, width = ~(cost.pole | cost.undefined), right - left
        bend = np.where(cost.kinked, np.nan, jet.low[:, 1])
        for end, steepest, inward in ((at_left, jet.low[:, 0], 1), (at_right, -jet.high[:, 0], -1)):
            slope = inward * end[:, 1]
            by_slope = np.where(steepest >= 0, 0.0, steepest * width)
            reach = np.where(bend > 0, np.clip(-slope / bend, 0, width), width)
            by_bend = np.where(
                (slope >= 0) & (bend >= 0), 0.0, np.minimum(0, reach * (slope + bend * reach / 2))
            )
            drop = np.fmax(by_slope, np.where(np.isfinite(slope), by_bend, np.nan))
            bound = np.fmax(bound, np.where(continuous, end[:, 0] + drop, np.nan))
        concave = continuous & ~cost.kinked & (jet.high[:, 1] <= 0)
        return np.fmax(bound, np.where(concave, np.minimum(at_left[:, 0], at_right[:, 0]), np.nan))


def _improve(best: Array, value: Array, owner: Indices, points: Array, values: Array) -> None:
    better = np.flatnonzero(values < value[owner])
    better = better[np.lexsort((points[better], values[better]))]
    problems, first = np.unique(owner[better], return_index=True)
    best[problems], value[problems] = points[better[first]], values[better[first]]


def _split(left: Array, right: Array, size: Array) -> Array:
    """The midpoint, or a point nearer to the modest end of a box that spans orders of magnitude."""
    from_left, from_right = left + 8 * np.maximum(abs(left), size), right - 8 * np.maximum(abs(right), size)
    middle = left / 2 + right / 2
    return np.where(abs(left) < abs(right), np.minimum(middle, from_left), np.maximum(middle, from_right))
