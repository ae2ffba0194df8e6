"""What branch-and-bound searches over boxes share: pruning, local searches and the boxes that remain."""

import math
from collections.abc import Callable

import numpy as np

from ...sim.model.arrays import Array, Mask
from ...sim.numerics.moments.rational_program import RationalProgram
from .client import SdpClient
from .incumbents import Incumbents
from .lifting import lift
from .scaled_program import ScaledProgram

_MAX_BOXES, _MAX_STARTS = 200, 16
"""The number of boxes after which none is divided further, and the most starts of one local search."""
_SEPARATION = 1e-7
"""The share of the objective's range by which a bound must exceed the best value to prune a box."""
SOLVER_ERROR = 1e-4
"""A gap below this share of the objective's range on the box is put down to the SDP solver's error."""
_SMALL_BOX = 2e-4
"""A box that is wider than this share of the set's is not tested for an isolated minimizer."""
HEADROOM, SHRINKS = 300.0, 0.8
"""A minimizer is isolated if the points within one rounding error of its value span less than `SHRINKS` of
the width of those within `HEADROOM` rounding errors. Along a continuum both widths are the same."""


class BoxSearch:
    """One branch-and-bound search of `program`. Points that it finds are added to `incumbents`.

    A box is pruned once its bound reaches `target()`. Without a target its bound must be strictly above the
    best value, so that no minimizer is lost.
    """

    def __init__(
        self,
        sdp: SdpClient,
        program: RationalProgram,
        incumbents: Incumbents,
        target: Callable[[], float] | None,
    ) -> None:
        self._sdp, self._program, self._incumbents = sdp, program, incumbents
        self._target, self._budget = target, _MAX_BOXES
        self._leaves: list[tuple[RationalProgram, bool]] = []
        """The boxes that may still hold a minimizer, and for each whether it counts as a single point."""
        self.at_minimizers = math.inf
        """A lower bound on the boxes within the resolution of a minimizer, which `bound` leaves out."""

    @property
    def value(self) -> float:
        return self._incumbents.value

    @property
    def has_all(self) -> bool:
        """Whether every remaining box counts as a single point, and is near a listed minimizer."""
        leaves = self._leaves
        return bool(leaves) and all(is_point and self._listed_near(box) for box, is_point in leaves)

    @property
    def is_confined(self) -> bool:
        """Whether each remaining box is small and near a listed minimizer. A higher order cannot help."""
        boxes = [box for box, _ in self._leaves]
        return bool(boxes) and all(self._is_small(box) and self._listed_near(box) for box in boxes)

    def _record_leaf(self, scaled: ScaledProgram, bound: float, is_point: bool) -> float:
        """Record a box that is not divided. Return its bound, or inf if `at_minimizers` takes that."""
        self._leaves.append((scaled.program, is_point))
        if self._is_resolved(scaled.program) and self._listed_near(scaled.program):
            spread = lift(scaled, self.value)[0].variation / scaled.least_denominator(scaled.cost)
            if self.value - bound <= self._incumbents.allowance.tolerance * spread:
                self.at_minimizers = min(self.at_minimizers, bound)
                return math.inf
        return bound

    def _seems_empty(self, box: RationalProgram, known: float) -> float:
        """The bound of a box in which relaxations find no good point. A known point in it overrules them."""
        if not len(inside := points_in(box, self._program.feasible(self._incumbents.points))):
            return math.inf
        if box.values(inside).min() > self.value:
            return max(known, self.value)
        self._leaves.append((box, False))
        return known

    def _rounding(self, scaled: ScaledProgram) -> float:
        """The rounding error in comparing values in this box with the best."""
        allowance, best = self._incumbents.allowance, self._incumbents.best
        assert best is not None
        return allowance.rounding(best) + allowance.rounding(scaled.centre)

    def _resolved_axes(self, box: RationalProgram) -> Mask:
        """For each variable, whether all its values in the box count as the same."""
        return box.upper - box.lower <= self._incumbents.allowance.resolution(box.lower)

    def _is_small(self, box: RationalProgram) -> bool:
        return bool((box.upper - box.lower <= 2 * _SMALL_BOX * self._program.size).all())

    def _is_resolved(self, box: RationalProgram) -> bool:
        return bool(self._resolved_axes(box).all())

    def _listed_near(self, box: RationalProgram) -> bool:
        """Whether a listed minimizer is within two widths (or resolutions) of every point of the box."""
        margin = np.maximum(box.upper - box.lower, self._incumbents.allowance.resolution(box.lower))
        listed = self._incumbents.minimizers
        is_near = (listed >= box.upper - 2 * margin) & (listed <= box.lower + 2 * margin)
        return bool(is_near.all(axis=1).any())

    def _is_ruled_out(self, bound: float, scaled: ScaledProgram, variation: float) -> bool:
        if self._target is not None:
            return bound >= self._target() or self.value < self._target()
        return bound > self.value + _SEPARATION * variation + self._rounding(scaled)

    def _search(self, box: RationalProgram, starts: Array) -> None:
        """Add local minima from these starts. A search that ends on an inner face goes on beyond it."""
        inside = points_in(box, starts)
        inside = inside[np.unique(((inside - box.lower) / box.size).round(2), axis=0, return_index=True)[1]]
        reached = box.descend(inside[np.argsort(box.values(inside))[:_MAX_STARTS]])
        on_face = (reached <= box.lower) & (box.lower > self._program.lower)
        on_face |= (reached >= box.upper) & (box.upper < self._program.upper)
        is_cut, wider = on_face.any(axis=1), self._program.within(box.lower - box.size, box.upper + box.size)
        reached = np.vstack([reached[~is_cut], wider.descend(reached[is_cut])])
        snapped = self._program.feasible(self._program.snap_to_zero(reached))
        self._incumbents.add(np.vstack([snapped, reached]))


def points_in(box: RationalProgram, points: Array) -> Array:
    """The points that lie within the box's bounds."""
    return points[((points >= box.lower) & (points <= box.upper)).all(axis=1)]
