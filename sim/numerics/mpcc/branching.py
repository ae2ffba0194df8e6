"""The global minimum of a quadratic cost under affine equations and complementarity, by branching on pairs.

It serves where SCIP gives no proof, as when the variables of a product have no bounds. A node fixes one side
of some pairs at its bound, and drops the complementarity of the rest. There is no big-M, and no variable
needs a bound. Two things make this work for costs that are not convex, such as a price times a quantity:

- The sum of slack times multiplier is zero at every feasible point, so any multiple of it may be added to
  the cost. The largest multiple that leaves a node convex gives it a lower bound.
- Where every pair is decided and the cost still has negative curvature along some line, a minimum lies where
  such a line meets a bound, so those bounds are branched on in turn.
"""

import heapq
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...model.arrays import Array, Mask
from ..tolerances import ROUNDING
from .pairs import Pairs
from .quadratic import EqualityConstrainedQp, MpccSolution
from .reduced import ReducedProgram, Subspace

NEARLY_COMPLEMENTARY = 1e-5
"""A relaxed solution whose relative violation is below this is worth a local solve from its pattern."""
_GAP_OFFSET = 1e-9
"""Added to both gaps of a pair when pairs are ranked by their product, so that a zero does not erase it."""
_ZERO_ENTRY = 1e-11
"""An entry of an eigenvector this small beside the largest is rounding error, and meets no bound."""
_NEGLIGIBLE_MULTIPLE = 1e-4
"""If the products would add less than this share to a Hessian that is convex already, they are left out."""


@dataclass(frozen=True)
class BranchingResult:
    """The outcome of branch and bound."""

    best: MpccSolution | None
    """The best solution found, if any is cheaper than the incumbent."""
    complete: bool
    """Whether every node was closed, which proves that nothing is cheaper still by more than the gap."""
    bound: float = -np.inf
    """No feasible point costs less than this."""
    is_exhausted: bool = False
    """Whether the node limit or the deadline ended the search."""
    is_coarse: bool = False
    """Whether SCIP closed every node, but its tolerances leave a wider gap than was asked for."""


@dataclass(frozen=True)
class Grid:
    """Which variables v are such that `origin + size * v` must be a whole number."""

    is_integer: Mask
    origin: Array
    size: Array

    def scaled(self, values: Array) -> Array:
        return (values - self.origin) / self.size

    def unscaled(self, point: Array) -> Array:
        return self.origin + self.size * point


def default_nodes(variables: int) -> int:
    """The default node limit. A node costs about `variables**2`, so a search takes seconds."""
    return int(np.clip(1e7 / variables**2, 20, 5000))


@dataclass(frozen=True)
class _Node:
    lower: Array
    upper: Array
    cost_bound: float = -np.inf
    relaxation: ReducedProgram | None = None
    """A convex relaxation, which is valid for this node and all below it."""


class BranchAndBound:
    """Best-first branch and bound, for one solve.

    `weights` are the pairs' coefficients in the sum of products: they undo the scaling of the variables.
    `solve_locally` finds a local minimum from a point's integers and a pattern, and supplies the incumbents.
    """

    def __init__(
        self,
        problem: EqualityConstrainedQp,
        pairs: Pairs,
        weights: Array,
        grid: Grid,
        solve_locally: Callable[[Array, Mask], MpccSolution],
    ) -> None:
        self._problem, self._pairs, self._solve_locally = problem, pairs, solve_locally
        self._grid, self._ones = grid, np.ones(len(problem.gradient))
        # The Hessian, the gradient at zero and the constant of the weighted sum of the pairs' products.
        factor = weights / (weights.max(initial=0.0) or 1.0) * pairs.signs.prod(axis=0)
        self._products, self._product_gradient = np.zeros_like(problem.hessian), np.zeros_like(self._ones)
        for side in (0, 1):
            np.add.at(self._products, (pairs.indices[side], pairs.indices[1 - side]), factor)
            np.add.at(self._product_gradient, pairs.indices[side], -factor * pairs.bounds[1 - side])
        self._product_constant = float(factor @ pairs.bounds.prod(axis=0))
        self._best: MpccSolution | None = None
        self._cost, self._gap, self._complete = np.inf, 0.0, True

    def solve(
        self, lower: Array, upper: Array, to_beat: float, gap: float, nodes: int, deadline: float
    ) -> BranchingResult:
        """Search at most `nodes` nodes for a cost below `to_beat`, pruning those that cannot gain `gap`."""
        self._cost, self._gap, order = to_beat, gap, itertools.count(0, -1)
        queue, seen = [(-np.inf, next(order), _Node(lower, upper))], set()
        while queue and queue[0][0] < self._cost - gap:
            if len(seen) >= nodes or time.monotonic() >= deadline:
                return BranchingResult(self._best, False, is_exhausted=True)
            node = heapq.heappop(queue)[2]
            if (key := hash((node.lower.tobytes(), node.upper.tobytes()))) not in seen:
                seen.add(key)
                for child in self._children(node, dive=len(seen) % 50 == 1):
                    heapq.heappush(queue, (child.cost_bound, next(order), child))
        if not self._complete:
            return BranchingResult(self._best, False)
        return BranchingResult(self._best, True, min(self._cost, queue[0][0] if queue else np.inf))

    def _children(self, node: _Node, dive: bool) -> Iterator[_Node]:
        """Bound a node and branch. With `dive`, solve locally even if its relaxation is far from feasible."""
        pairs, lower, upper = self._pairs, node.lower, node.upper
        fixed = (lower[pairs.indices] == pairs.bounds) & (upper[pairs.indices] == pairs.bounds)
        undecided = ~fixed.any(axis=0)
        if not undecided.any() and not (self._grid.is_integer & (lower < upper)).any():
            yield from self._branch_on_bounds(node)
            return
        relaxation, bound = node.relaxation, node.cost_bound
        if relaxation is None:
            if (space := self._problem.subspace(lower, upper)) is None:
                return
            relaxation = self._convexify(space)
            if not isinstance(relaxation, ReducedProgram):
                if self._problem.find_feasible(space, lower, upper).status != "infeasible":
                    yield from self._split(
                        node, undecided, np.abs(relaxation[pairs.indices]), bound, None, None
                    )
                return
        answer = relaxation.solve(lower, upper)
        if answer.status == "infeasible":
            return
        gaps = np.nan_to_num(np.abs(answer.x[pairs.indices]))
        if answer.status == "optimal":
            gaps, bound = pairs.gaps(answer.x, self._ones), max(bound, answer.lower_bound)
            if bound < self._cost - self._gap and (dive or gaps.min(axis=0).max() < NEARLY_COMPLEMENTARY):
                pattern = np.where(undecided, pairs.nearest_pattern(answer.x, self._ones), fixed)
                self._record(self._solve_locally(answer.x, pattern))
        relaxed = answer.x if answer.status == "optimal" else None
        yield from self._split(node, undecided, gaps, bound, relaxation, relaxed)

    def _split(
        self,
        node: _Node,
        undecided: Mask,
        gaps: Array,
        bound: float,
        relaxation: ReducedProgram | None,
        relaxed: Array | None,
    ) -> Iterator[_Node]:
        """Branch on the undecided pair with the largest product of `gaps`. Each child fixes one side.

        An integer variable goes first if it is fractional at the `relaxed` solution, or if no pair is left.
        """
        grid, is_open = self._grid, self._grid.is_integer & (node.lower < node.upper)
        low, high = np.round(grid.unscaled(node.lower)), np.round(grid.unscaled(node.upper))
        values = np.clip(grid.origin if relaxed is None else grid.unscaled(relaxed), low, high)
        fractions = np.where(is_open, np.abs(values - np.round(values)), -1.0)
        if fractions.max() > NEARLY_COMPLEMENTARY or not undecided.any():
            chosen, below = (
                np.arange(len(values)) == fractions.argmax(),
                np.minimum(np.floor(values), high - 1),
            )
            yield _Node(node.lower, np.where(chosen, grid.scaled(below), node.upper), bound, relaxation)
            yield _Node(np.where(chosen, grid.scaled(below + 1), node.lower), node.upper, bound, relaxation)
            return
        pair = int(np.argmax(np.where(undecided, (gaps + _GAP_OFFSET).prod(axis=0), -np.inf)))
        for side in np.argsort(-gaps[:, pair]):
            pattern = np.zeros(gaps.shape, dtype=bool)
            pattern[side, pair] = True
            yield _Node(*self._pairs.fix_sides(node.lower, node.upper, pattern), bound, relaxation)

    def _branch_on_bounds(self, node: _Node) -> Iterator[_Node]:
        """Solve a node whose pairs are all decided.

        If it is not convex, yield a child for each bound that a line of negative curvature can meet.
        """
        problem, lower, upper = self._problem, node.lower, node.upper
        piece = problem.minimize(lower, upper)
        if piece.status != "indefinite":
            self._complete &= piece.status != "failed"
            self._record(piece)
            return
        space = problem.subspace(lower, upper)
        if space is None or problem.find_feasible(space, lower, upper).status == "infeasible":
            return
        line = np.where(np.abs(piece.point) > _ZERO_ENTRY * np.abs(piece.point).max(), piece.point, 0.0)
        blocking = [np.where(ray > 0, upper, np.where(ray < 0, lower, np.inf)) for ray in (line, -line)]
        for ray, limits in zip((line, -line), blocking, strict=True):
            if not np.isfinite(limits).any():
                far = problem.follow_ray(space, ray, lower, upper)
                self._complete &= far.status != "failed"
                self._record(far)
                return
        for limits in blocking:
            for index in np.flatnonzero(np.isfinite(limits)):
                low, high = lower.copy(), upper.copy()
                low[index] = high[index] = limits[index]
                yield _Node(low, high, node.cost_bound)

    def _convexify(self, space: Subspace) -> ReducedProgram | Array:
        """The relaxation that adds the largest multiple of the products for which the cost is convex.

        If no such multiple is found, returns a direction of negative curvature instead.
        """
        problem, balanced = self._problem, space.equilibrate(self._problem.hessian)
        own, own_size = balanced.reduced_hessian(problem.hessian)
        added, added_size = balanced.reduced_hessian(self._products)
        multiple = 100 * max(own_size, 1.0) / added_size if added_size else 0.0
        direction = np.zeros(len(own))
        for _ in range(80):  # Newton's method on the least eigenvalue, which is concave in the multiple
            values, vectors = np.linalg.eigh(own + multiple * added)
            if not len(values) or values[0] >= -ROUNDING * (own_size + abs(multiple) * added_size):
                hessian = problem.hessian + multiple * self._products
                gradient = problem.gradient + multiple * self._product_gradient
                return ReducedProgram(space, hessian, gradient, multiple * self._product_constant)
            direction = vectors[:, 0]
            if (rate := direction @ added @ direction) >= -ROUNDING * added_size:
                break
            multiple = float(-(direction @ own @ direction) / rate)
            is_negligible = abs(multiple) * added_size < _NEGLIGIBLE_MULTIPLE * own_size
            if is_negligible and np.linalg.eigvalsh(own)[0] >= -ROUNDING * own_size:
                multiple = 0.0
        return balanced.basis @ direction

    def _record(self, solution: MpccSolution) -> None:
        """Make the solution the incumbent if it is feasible and cheaper."""
        if solution.is_usable:
            cost = -np.inf if solution.status == "unbounded" else self._problem.cost(solution.point)
            if cost < self._cost:
                self._best, self._cost = solution, cost
