"""The global minimum of a quadratic cost under affine equations and complementarity, by branching on pairs.

A node holds one side of some pairs on its bound, and drops the complementarity of the rest. There is no
big-M, and no variable needs a bound. Two things make this work for costs that are not convex, such as a
price times a quantity:

- The sum of slack times multiplier is zero at every feasible point, so any multiple of it may be added to
  the cost. The largest multiple that leaves a node convex gives it a bound.
- Where every pair is decided and the cost still curves down along some line, a minimum lies where that
  line meets a bound, so those bounds are branched on in turn.
"""

import heapq
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...model.arrays import Array, Mask
from .pairs import Pairs
from .quadratic import FLAT, EqualityConstrainedQp, MpccSolution
from .reduced import ReducedProgram, Subspace


@dataclass(frozen=True)
class BranchingResult:
    best: MpccSolution | None
    """What beats the cost to beat, if anything."""
    complete: bool
    """Whether every node was closed, so that nothing is better than that by more than the slack."""


@dataclass(frozen=True)
class _Node:
    lower: Array
    upper: Array
    bound: float = -np.inf
    relaxation: ReducedProgram | None = None
    """A convex stand-in for the cost, which serves a node and all below it."""


class BranchAndBound:
    """`weights` are the units of each pair's product, and `descend` finds a local minimum from a pattern."""

    def __init__(
        self,
        problem: EqualityConstrainedQp,
        pairs: Pairs,
        weights: Array,
        descend: Callable[[Mask], MpccSolution],
    ) -> None:
        self._problem, self._pairs, self._descend = problem, pairs, descend
        self._ones = np.ones(len(problem.slope))
        factor = weights / (weights.max(initial=0.0) or 1.0) * pairs.signs.prod(axis=0)
        self._products, self._product_slope = np.zeros_like(problem.curvature), np.zeros_like(problem.slope)
        for side in (0, 1):
            np.add.at(self._products, (pairs.places[side], pairs.places[1 - side]), factor)
            np.add.at(self._product_slope, pairs.places[side], -factor * pairs.edges[1 - side])
        self._product_constant = float(factor @ pairs.edges.prod(axis=0))
        self._best: MpccSolution | None = None
        self._cost, self._slack, self._complete = np.inf, 0.0, True

    def explore(
        self, lower: Array, upper: Array, to_beat: float, slack: float, budget: int
    ) -> BranchingResult:
        self._cost, self._slack, order = to_beat, slack, itertools.count(0, -1)
        queue, seen = [(-np.inf, next(order), _Node(lower, upper))], set()
        while queue and queue[0][0] < self._cost - slack:
            if len(seen) >= budget:
                return BranchingResult(self._best, False)
            node = heapq.heappop(queue)[2]
            if (key := hash((node.lower.tobytes(), node.upper.tobytes()))) not in seen:
                seen.add(key)
                for child in self._children(node, dive=len(seen) % 50 == 1):
                    heapq.heappush(queue, (child.bound, next(order), child))
        return BranchingResult(self._best, self._complete)

    def _children(self, node: _Node, dive: bool) -> Iterator[_Node]:
        pairs, lower, upper = self._pairs, node.lower, node.upper
        held = (lower[pairs.places] == pairs.edges) & (upper[pairs.places] == pairs.edges)
        undecided = ~held.any(axis=0)
        if not undecided.any():
            yield from self._faces(node)
            return
        relaxation, bound = node.relaxation, node.bound
        if relaxation is None:
            if (space := self._problem.subspace(lower, upper)) is None:
                return
            relaxation = self._convexified(space)
            if not isinstance(relaxation, ReducedProgram):
                if self._problem.feasible(space, lower, upper).status != "infeasible":
                    yield from self._split(node, undecided, np.abs(relaxation[pairs.places]), bound, None)
                return
        answer = relaxation.solve(lower, upper)
        if answer.status == "infeasible":
            return
        gaps = np.nan_to_num(np.abs(answer.x[pairs.places]))
        if answer.status == "optimal":
            point, bound = answer.x, max(bound, answer.bound)
            gaps = pairs.gaps(point, self._ones)
            if bound < self._cost - self._slack and (dive or gaps.min(axis=0).max() < 1e-5):
                self._offer(self._descend(np.where(undecided, pairs.nearest(point, self._ones), held)))
        yield from self._split(node, undecided, gaps, bound, relaxation)

    def _split(
        self, node: _Node, undecided: Mask, gaps: Array, bound: float, relaxation: ReducedProgram | None
    ) -> Iterator[_Node]:
        pair = int(np.argmax(np.where(undecided, (gaps + 1e-9).prod(axis=0), -np.inf)))
        for side in np.argsort(-gaps[:, pair]):
            pattern = np.zeros(gaps.shape, dtype=bool)
            pattern[side, pair] = True
            yield _Node(*self._pairs.pinned(node.lower, node.upper, pattern), bound, relaxation)

    def _faces(self, node: _Node) -> Iterator[_Node]:
        """Solve a node whose pairs are all decided, or else pass it on to those of its faces that matter."""
        problem, lower, upper = self._problem, node.lower, node.upper
        piece = problem.minimize(lower, upper)
        if piece.status != "indefinite":
            self._complete &= piece.status != "failed"
            self._offer(piece)
            return
        space = problem.subspace(lower, upper)
        if space is None or problem.feasible(space, lower, upper).status == "infeasible":
            return
        line = np.where(np.abs(piece.point) > 1e-11 * np.abs(piece.point).max(), piece.point, 0.0)
        stops = [np.where(way > 0, upper, np.where(way < 0, lower, np.inf)) for way in (line, -line)]
        for way, edges in zip((line, -line), stops, strict=True):
            if not np.isfinite(edges).any():
                far = problem.along(space, way, lower, upper)
                self._complete &= far.status != "failed"
                self._offer(far)
                return
        for edges in stops:
            for place in np.flatnonzero(np.isfinite(edges)):
                low, high = lower.copy(), upper.copy()
                low[place] = high[place] = edges[place]
                yield _Node(low, high, node.bound)

    def _convexified(self, space: Subspace) -> ReducedProgram | Array:
        """The relaxation with the largest multiple of the products, or a direction that none makes convex."""
        problem, even = self._problem, space.balanced(self._problem.curvature)
        (own, own_size), (added, added_size) = even.reduced(problem.curvature), even.reduced(self._products)
        multiple = 100 * max(own_size, 1.0) / added_size if added_size else 0.0
        direction = np.zeros(len(own))
        for _ in range(80):  # Newton's method on the least eigenvalue, which is concave in the multiple
            values, vectors = np.linalg.eigh(own + multiple * added)
            if not len(values) or values[0] >= -FLAT * (own_size + abs(multiple) * added_size):
                break
            direction = vectors[:, 0]
            if (rate := direction @ added @ direction) >= -FLAT * added_size:
                return even.basis @ direction
            multiple = float(-(direction @ own @ direction) / rate)
            if (
                abs(multiple) * added_size < 1e-4 * own_size
                and np.linalg.eigvalsh(own)[0] >= -FLAT * own_size
            ):
                multiple = 0.0
        else:
            return even.basis @ direction
        curvature = problem.curvature + multiple * self._products
        slope = problem.slope + multiple * self._product_slope
        return ReducedProgram(space, curvature, slope, multiple * self._product_constant)

    def _offer(self, piece: MpccSolution) -> None:
        if piece.status in ("optimal", "unbounded"):
            cost = -np.inf if piece.status == "unbounded" else self._problem.cost(piece.point)
            if cost < self._cost:
                self._best, self._cost = piece, cost
