"""Branch and bound on sparse relaxations, with one semidefinite program for each box.

That program gives a bound, candidate points, and the range of every variable over the points that are as good
as the best (see `moments.marginals`). The box is shrunk to those ranges, and split where one has a hole. If
neither is possible, a stronger relaxation is tried, and then the box is bisected.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.moments.bounds import MomentBound
from ...sim.numerics.moments.marginals import Marginals
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.propagation import EmptySet, Propagation
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.moments.relaxation import SemialgebraicSet
from ...sim.numerics.moments.sparsity import Level, is_wide
from .box_search import HEADROOM, SHRINKS, SOLVER_ERROR, BoxSearch, points_in
from .client import SdpClient, TooLarge
from .incumbents import Incumbents
from .lifting import lift, program_bound
from .narrowing import pad_box
from .scaled_program import ScaledProgram

_COEFFICIENT_ERROR = 1e-11
"""The share of the objective's range on a box that is allowed for rounding in the polynomials."""
_KNOWN_POINT = 1e-3
"""On the unit box, a candidate this near a known point needs no local search."""
_AFFORDABLE_WORK, _AFFORDABLE_GROWTH = 2e9, 30.0
"""A stronger relaxation is tried if its factorization takes so little work, or so many times the first's."""
_USEFUL, _MAX_USELESS = 0.5, 2
"""A stronger relaxation is useful if it closes this share of the gap. So many may fail to be."""
_MAX_MINIMIZERS = 16
"""With this many minimizers listed, no box is divided only to find more. A chain may have 2^n."""
_LEAST_PART = 0.2
"""Each part of a bisected box has at least this share of its width."""


@dataclass(frozen=True, order=True)
class _Node:
    """A box that is still to be searched. Nodes are ordered by their proven bound."""

    bound: float
    box: RationalProgram = field(compare=False)
    level: int = field(default=0, compare=False)
    """The index of the relaxation to solve."""
    useful: int = field(default=0, compare=False)
    """The index of the strongest relaxation that was worth its cost."""
    tries: int = field(default=_MAX_USELESS, compare=False)
    """How many more of the stronger relaxations may be tried in vain."""


class RangeBranching(BoxSearch):
    """A `BoxSearch` that takes the box of least bound first. `levels` are relaxations with their work.

    Whatever stops `run`, `bound` holds on all boxes but those that `at_minimizers` covers.
    """

    def __init__(
        self,
        sdp: SdpClient,
        program: RationalProgram,
        incumbents: Incumbents,
        levels: list[tuple[Level, float]],
        target: Callable[[], float] | None,
    ) -> None:
        super().__init__(sdp, program, incumbents, target)
        most = max(_AFFORDABLE_WORK, _AFFORDABLE_GROWTH * levels[0][1])
        self._levels = [level for level, work in levels if work <= most]
        self._open: list[_Node] = []
        self._closed, self._subject = math.inf, ""
        self.order = self._levels[0].order
        """The order of the last relaxation."""

    @property
    def bound(self) -> float:
        # Points that ranges have cut off are only known to be no better than the best.
        return min([self.value, self._closed, *(node.bound for node in self._open)])

    def run(self, root: ScaledProgram, known: float, subject: str) -> None:
        """Search the box of `root`, on which `known` is a bound. `subject` names it in progress events."""
        self._open, self._subject = [_Node(known, root.program)], subject
        try:
            while self._open and self._budget >= 0:
                self._budget -= 1
                node = self._open[0]
                try:
                    scaled = root if node.box is root.program else ScaledProgram(self._sdp, node.box)
                    children = self._visit(node, scaled)
                except EmptySet:
                    children = self._close(self._seems_empty(node.box, node.bound))
                heapq.heappop(self._open)
                for child in children:
                    heapq.heappush(self._open, child)
        finally:
            self._leaves += [(node.box, False) for node in self._open]

    def _visit(self, node: _Node, scaled: ScaledProgram) -> list[_Node]:
        """Bound a box, and return the boxes that take its place."""
        level = self._cutoff(scaled, HEADROOM)
        objective, region = lift(scaled, level)
        level, divisor = level if math.isfinite(level) else 0.0, scaled.least_denominator(scaled.cost)
        variation = objective.variation / divisor
        bound = max(node.bound, node.box.interval_bound, program_bound(scaled, level, objective.lower_bound))
        if self._is_pruned(bound, scaled, variation):
            return self._close(bound)
        try:
            found = self._relax(scaled, objective, region, node.level)
        except TooLarge:
            if node.level == node.useful:
                raise
            del self._levels[node.level :]
            return [replace(node, level=node.useful)]
        bound, marginals = max(bound, program_bound(scaled, level, found.proven)), found.marginals
        node = self._judged(node, bound)
        least = min(
            bound, self.value, self._closed, self.at_minimizers, *(each.bound for each in self._open[1:])
        )
        self._sdp.report(self._subject, self.order, least, found.atoms.ranks if found.atoms else ())
        if self._is_pruned(bound, scaled, variation):
            return self._close(bound)
        if self._is_resolved(node.box):
            return self._close(self._record_leaf(scaled, bound, True))
        polynomials = [objective, *region.inequalities, *region.equations]
        if marginals is None or not math.isfinite(self.value):
            whole = list(np.column_stack([node.box.lower, node.box.upper])[:, None])
            return self._strengthen(node) or self._bisect(node, scaled, polynomials, marginals, whole)

        def ranges(headroom: float) -> list[Array]:
            excess = min(0.0, self._cutoff(scaled, headroom) - level) * divisor
            return _ranges(scaled, marginals, excess + _COEFFICIENT_ERROR * objective.variation)

        good, has_wide = ranges(HEADROOM), any(map(is_wide, polynomials[1:]))
        node = replace(node, box=self._hull(scaled.program, good, has_wide))
        if children := self._narrow(node, scaled, good, self.value - bound <= SOLVER_ERROR * variation):
            return children
        if self._is_small(scaled.program):
            core, width = self._hull(scaled.program, ranges(1.0), has_wide), node.box.upper - node.box.lower
            if ((core.upper - core.lower < SHRINKS * width) | self._resolved_axes(core)).all():
                return self._close(self._record_leaf(ScaledProgram(self._sdp, core), bound, True))
        return self._strengthen(node) or self._bisect(node, scaled, polynomials, marginals, good)

    def _relax(
        self, scaled: ScaledProgram, objective: Polynomial, region: SemialgebraicSet, index: int
    ) -> MomentBound:
        """Solve a relaxation, and search locally from its points. Raises `EmptySet` if it has none."""
        level = self._levels[min(index, len(self._levels) - 1)]
        self.order = max(level.order, region.least_order(objective))
        (found,) = self._sdp.bounds([objective], level.apply(region, [objective]), self.order)
        if found.proven == math.inf:
            raise EmptySet
        if found.atoms:
            starts, box = scaled.points(found.atoms.points), scaled.program
            apart = np.abs(starts[:, None] - points_in(box, self._incumbents.points)) / box.size
            self._search(box, starts[~(apart.max(axis=2) < _KNOWN_POINT).any(axis=1)])
        return found

    def _judged(self, node: _Node, bound: float) -> _Node:
        """The node with its new bound, and with a note of whether a stronger relaxation was useful."""
        if node.level == node.useful or bound - node.bound > _USEFUL * (self.value - node.bound) > 0:
            return replace(node, bound=bound, useful=node.level)
        return replace(node, bound=bound, tries=node.tries - 1)

    def _hull(self, box: RationalProgram, ranges: list[Array], has_wide: bool) -> RationalProgram:
        """The part of a box around these ranges and its known minimizers, tightened by wide constraints."""
        ends = np.array([[each[0, 0], each[-1, 1]] for each in ranges]).T
        ends = np.vstack([ends, points_in(box, self._incumbents.minimizers)])
        box = pad_box(box, ends.min(axis=0), ends.max(axis=0))
        if has_wide:
            implied = Propagation(box)
            box = pad_box(box, implied.lower, implied.upper)
        return box

    def _narrow(self, node: _Node, before: ScaledProgram, ranges: list[Array], is_exact: bool) -> list[_Node]:
        """The node's box if it has shrunk enough, or its parts on each side of a hole, or else no box.

        `is_exact` tells whether the gap is only the solver's error, which any smaller box reduces.
        """
        is_open, child = ~self._resolved_axes(before.program), replace(node, level=node.useful)
        holes = np.array([_holes(each).max(initial=0.0) for each in ranges]) / before.program.size * is_open
        has_halved = (node.box.upper - node.box.lower < before.radius)[is_open]
        if is_exact and has_halved.all():
            # On a much smaller box the first relaxation may do, and the solver is more accurate on it.
            return [_Node(node.bound, node.box)]
        if has_halved.mean() > 0.5 or (is_exact and has_halved.any() and not holes.any()):
            return [replace(child, tries=max(node.tries, 1))]
        if not is_exact or not holes.any() or self._has_enough(node):
            return []
        at = int(holes.argmax())
        parts = (_slice(node.box, at, *ends) for ends in ranges[at])
        boxes = (pad_box(node.box, each.lower, each.upper) for each in parts)
        return [replace(child, box=each) for each in boxes if not each.has_empty_box]

    def _strengthen(self, node: _Node) -> list[_Node]:
        """The node with the next relaxation, or no node if that is not worth trying."""
        if node.tries <= 0 or node.level + 1 >= len(self._levels) or self._has_enough(node):
            return []
        # Proving a list of minimizers complete is worth only one more order.
        if self._is_tight(node) and self._levels[node.level + 1].order > self._levels[0].order + 1:
            return []
        return [replace(node, level=node.level + 1)]

    def _bisect(
        self,
        node: _Node,
        scaled: ScaledProgram,
        polynomials: list[Polynomial],
        marginals: Marginals | None,
        ranges: list[Array],
    ) -> list[_Node]:
        """Cut the box in the variable in which the relaxation errs most, unless its gap is closed.

        It errs where a variable is spread out, and enters nonlinear terms of the objective or a constraint.
        """
        count, box = len(ranges), node.box
        means, spread = (
            (marginals.means, marginals.variances) if marginals else (np.zeros(count), np.ones(count))
        )
        errors = spread[:count] * _curvatures(polynomials)[:count] * ~self._resolved_axes(box)
        if self._is_tight(node) or not errors.any():
            return self._close(self._record_leaf(scaled, node.bound, False))
        own = ranges[at := int(errors.argmax())]
        if len(own) > 1:
            hole = int(_holes(own).argmax())
            left, right = own[hole, 1], own[hole + 1, 0]
        else:
            margin, mean = _LEAST_PART * (box.upper[at] - box.lower[at]), scaled.points(means[None])[0, at]
            left = right = np.clip(mean, box.lower[at] + margin, box.upper[at] - margin)
        halves = _slice(box, at, -math.inf, left), _slice(box, at, right, math.inf)
        return [replace(node, box=each, level=node.useful) for each in halves if not each.has_empty_box]

    def _cutoff(self, scaled: ScaledProgram, headroom: float) -> float:
        """The best value, plus this many rounding errors."""
        return self.value + headroom * self._rounding(scaled) if math.isfinite(self.value) else math.inf

    def _is_pruned(self, bound: float, scaled: ScaledProgram, variation: float) -> bool:
        return math.isfinite(self.value) and self._is_ruled_out(bound, scaled, variation)

    def _is_tight(self, node: _Node) -> bool:
        """Whether the node's gap is within the allowance, so that only further minimizers are sought."""
        return self._target is None and self.value - node.bound <= self._incumbents.allowed

    def _has_enough(self, node: _Node) -> bool:
        return self._is_tight(node) and len(self._incumbents.minimizers) >= _MAX_MINIMIZERS

    def _close(self, bound: float) -> list[_Node]:
        """Note the bound of a part that needs no more search. No box takes its place."""
        self._closed = min(self._closed, bound)
        return []


def _ranges(scaled: ScaledProgram, marginals: Marginals, level: float) -> list[Array]:
    """For each variable, the intervals outside which the polynomial objective is above `level`."""
    found = [marginals.ranges(at, level) for at in range(len(scaled.centre))]
    if not all(map(len, found)):
        raise EmptySet
    return [scaled.centre[at] + scaled.radius[at] * each for at, each in enumerate(found)]


def _holes(intervals: Array) -> Array:
    """The distances between successive intervals."""
    return intervals[1:, 0] - intervals[:-1, 1]


def _slice(box: RationalProgram, variable: int, low: float, high: float) -> RationalProgram:
    """The part of a box where one variable lies between `low` and `high`."""
    lower, upper = box.lower.copy(), box.upper.copy()
    lower[variable], upper[variable] = low, high
    return box.within(lower, upper)


def _curvatures(polynomials: list[Polynomial]) -> Array:
    """For each variable, the size of its nonlinear terms, each relative to its polynomial's largest term.

    A constraint in one variable does not count, since a relaxation has it exactly.
    """
    total = np.zeros(polynomials[0].variables)
    for at, each in enumerate(polynomials):
        if each.degree > 1 and (at == 0 or len(each.support) > 1):
            sizes = np.abs(each.coefficients) * each.powers.any(axis=1)
            total += (sizes * (each.powers.sum(axis=1) > 1)) @ (each.powers > 0) / sizes.max()
    return total
