"""Minimize a smooth cost subject to equations, bounds and complementarity pairs.

Fixing one side of every pair leaves a smooth program, a *piece* of the MPCC. A local solve is an active-set
method over the pieces. It keeps integer variables fixed. A global solve is by branch and bound.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...model.arrays import Array, Mask, magnitude
from ..autodiff.kernel import SparseBatch
from ..linalg.scaling import natural_sizes
from ..nlp.active_set import NlpBounds, push_inside
from ..nlp.program import DIVERGENCE, Solution
from ..nlp.scip import GlobalSolution
from ..tolerances import FEASIBILITY, OPTIMALITY, ROUNDING
from .assignments import MAX_ASSIGNMENTS, search_assignments
from .branching import BranchAndBound, BranchingResult, Grid, default_nodes
from .formulas import Mpcc
from .quadratic import EqualityConstrainedQp, MpccSolution
from .reformulation import Reformulation

_ZERO = 1e-9
"""A side's relative gap, or its scaled multiplier, counts as zero up to this when a pair is switched."""
_MAX_STALLS = 4
"""A local solve ends after this many pieces in a row that do not lower the cost."""
_MULTIPLIER_CAP = 1e4
"""Followers' multipliers that are not unique and diverge are held to this many times their size."""
_RETRY_REACH = 10.0
"""A solve that fails from a feasible start is repeated within this many sizes of that start."""
_FIXED_SIZE = 1e-20
"""Shrinks a fixed variable's unit, or a derivative that is steep at its bound would loosen the tolerances."""
_SMALL = 30
"""Up to this many variables, dense matrices are the quickest way to a piece and to a proof."""
_MEDIUM = 150
"""Beyond this many variables, dense branching rarely finishes what SCIP has left open."""
_SCIP_GAP_SHARE = 0.5
"""SCIP closes this share of the gap. The rest is for the error of its bound and of its point's cost."""
SCIP_NODES, _SPATIAL_NODES = 50_000, 3000
"""SCIP's default node limits, for a separable convex cost and for other problems, whose nodes cost more."""
_SECONDS = 60.0
"""The default time limit of a global solve. A small problem reaches its node limit long before."""


def time_limit(nodes: int | None) -> float:
    """The seconds that go with a node limit. One above `SCIP_NODES` raises them in proportion."""
    return _SECONDS * max(1.0, (nodes or 0) / SCIP_NODES)


class MpccInstance:
    """An MPCC with values for its parameters and bounds, scaled for the neighbourhood of the point `near`.

    `unit` is a first guess at each variable's size. A quadratic problem is solved for the move from `near`,
    and its accuracy is relative to `cost_scale`, kept between the cost of a unit move and `cost_size`.

    Attributes
    ----------
    least_size
        The size that the coefficients suggest for each variable. It is measured against this near zero.
    size
        The larger of that and the variable's magnitude at `near`.
    cost_size, equation_size
        The magnitudes of the terms of the cost and of each equation, at those sizes.
    """

    def __init__(
        self,
        mpcc: Mpcc,
        context: Array,
        lower: Array,
        upper: Array,
        unit: Array,
        near: Array,
        cost_scale: float = np.inf,
    ) -> None:
        self.mpcc, self.pairs, self.context, self.lower, self.upper = mpcc, mpcc.pairs, context, lower, upper
        guess, widest = np.maximum(np.abs(near), unit), np.where(upper > lower, upper - lower, np.inf)
        centre = np.zeros_like(near) if mpcc.is_quadratic else push_inside(near, guess, lower, upper)
        _, gradient, equations, jacobian, hessian = self.at(centre)
        guess = np.where(np.isfinite(widest) & mpcc.is_quadratic, np.maximum(guess, widest), guess)
        self.least_size = natural_sizes([(equations, jacobian), (gradient, hessian)], centre, guess, widest)
        self.size = size = np.maximum(np.abs(near), self.least_size)
        cost_terms = (magnitude(gradient) + hessian.magnitudes().times(size[None])[0]) * size
        self.cost_size = float(cost_terms.max()) or 1.0
        terms = jacobian.magnitudes().times(size[None])[0]
        self.equation_size = np.where(terms > 0, terms, 1.0)
        self._origin, self._unit = np.clip(near, lower, upper), unit
        # Where the payoff is zero, the cheapest move of one unit sets the accuracy.
        step, slope = np.minimum(unit, self.least_size), magnitude(self.at(self._origin)[1])
        moves = (slope + hessian.magnitudes().times(step[None])[0]) * step
        self._cost_scale = min(self.cost_size, max(cost_scale, float(moves[moves > 0].min(initial=np.inf))))
        coefficients = np.concatenate([gradient, equations, jacobian.values[0], hessian.values[0]])
        self._is_quadratic = mpcc.is_quadratic and bool(np.isfinite(coefficients).all())

    def at(self, point: Array) -> tuple[float, Array, Array, SparseBatch, SparseBatch]:
        """The cost, its gradient, the equations' values, their Jacobian, and the cost's Hessian."""
        cost, gradient, equations, jacobian, hessian = self.mpcc.kernel(point[None], self.context[None])
        return float(cost[0, 0]), gradient[0], equations[0], jacobian, hessian

    def cost(self, point: Array) -> float:
        return self.at(point)[0]

    def infeasibility(self, point: Array) -> float:
        """The largest relative violation of an equation, a bound or a pair; infinite if one has no value."""
        size = np.maximum(np.abs(point), self.size)
        residuals = np.abs(self.at(point)[2]) / self.equation_size
        outside = (self.lower - point) / size, (point - self.upper) / size
        error = np.concatenate([residuals, *outside, self.pairs.gaps(point, size).min(axis=0)]).max()
        return float(error) if np.isfinite(error) else np.inf

    def equation_errors(self, point: Array, size: Array | None = None) -> Array:
        """Each equation's residual over the size of its terms at this point; infinite if it has no value.

        `size` replaces the variables' own sizes in those terms.
        """
        _, _, values, jacobian, _ = self.at(point)
        size = np.maximum(np.abs(point), self.size) if size is None else size
        terms = jacobian.magnitudes().times(size[None])[0]
        return np.nan_to_num(np.abs(values) / np.where(terms > 0, terms, 1.0), nan=np.inf, posinf=np.inf)

    @property
    def is_large_linear(self) -> bool:
        """Whether it is not small and every piece is a linear program, which suits the simplex method."""
        return len(self.size) > _SMALL and self._reformulation.is_linear

    def rounded(self, point: Array) -> Array:
        """The point with its integer variables at the nearest whole numbers within their bounds."""
        whole = np.clip(np.round(point), np.ceil(self.lower), np.floor(self.upper))
        return np.where(self.mpcc.is_integer, whole, point)

    def solve_locally(self, start: Array, pattern: Mask | None = None) -> MpccSolution:
        """Find a local minimum by an active-set method, from `pattern` or else the one nearest to `start`.

        Solve a piece. In each pair that has both sides at their bounds, and whose fixed side has a multiplier
        of the wrong sign, fix the other side instead. Repeat until a pattern recurs or the cost stalls.
        """
        pairs, indices, start = self.pairs, self.pairs.indices, self.rounded(start)
        pattern = pairs.nearest_pattern(start, self.size) if pattern is None else pattern
        best = piece = self._solve_piece(start, pattern)
        seen, stalls, cost = {pattern.tobytes()}, 0, self.cost(best.point)
        while piece.status == "optimal" and stalls < _MAX_STALLS and len(seen) < 20 + 3 * len(pairs):
            duals = pairs.signs * piece.bound_multipliers[indices] * self.size[indices] / self._cost_scale
            wrong = pattern & (duals < -_ZERO) & (pairs.gaps(piece.point, self.size)[::-1] <= _ZERO)
            wrong[1] &= ~wrong[0]
            pattern = np.where(wrong.any(axis=0), wrong[::-1], pattern)
            if pattern.tobytes() in seen:
                break
            seen.add(pattern.tobytes())
            piece = self._solve_piece(piece.point, pattern)
            if piece.status == "unbounded":
                return piece
            reached = self.cost(piece.point) if piece.status == "optimal" else np.inf
            stalls = 0 if reached < cost - ROUNDING * self._cost_scale else stalls + 1
            best, cost = (piece, reached) if reached <= cost else (best, cost)
        return best

    def solve_from_relaxation(self, start: Array) -> MpccSolution:
        """A local minimum from the active set at which the cost is least without complementarity.

        That is the outcome which a leader would dictate. Tolls or taxes can often bring it about.
        """
        relaxed = self._solve_near(start, self.lower, self.upper).x
        is_active = self.pairs.gaps(relaxed, np.maximum(np.abs(relaxed), self.size))[0] <= FEASIBILITY
        pattern = np.array([is_active, ~is_active])
        lower, upper = self.pairs.fix_sides(self.lower, self.upper, pattern)
        if (lower <= upper).all():
            relaxed = self._solve_near(np.clip(relaxed, lower, upper), lower, upper).x
        return self.solve_locally(relaxed, pattern)

    def solve_globally(
        self,
        incumbent: Array | None,
        gap: float,
        nodes: int | None,
        share: float = 1.0,
        deadline: float = np.inf,
    ) -> BranchingResult:
        """Look for a point cheaper than `incumbent` by branch and bound, to the absolute optimality `gap`.

        The node limit is `share` of `nodes`, or of a default that suits the problem. `deadline` is a time of
        `time.monotonic`. SCIP needs bounds on the variables of nonconvex terms, and cannot show a ray. Our
        own branching needs neither, but is dense and only for quadratic problems. So each tries where the
        other gives no proof.
        """
        if nodes == 0:
            return BranchingResult(None, False, is_exhausted=True)

        def limit(default: int) -> int:
            return int(np.ceil((nodes or default) * share))

        deadline = min(deadline, time.monotonic() + time_limit(nodes))
        is_separable, is_small = self._reformulation.is_separable, len(self.size) <= _SMALL
        dense = partial(
            self._search_densely, gap=gap, nodes=limit(default_nodes(len(self.size))), deadline=deadline
        )
        first = BranchingResult(None, False)
        # The cost is often convex on the followers' equations alone, which spatial branching does not see.
        is_quicker = is_small or (incumbent is not None and not is_separable)
        if is_dense_first := self._is_quadratic and is_quicker:
            if (first := dense(incumbent)).complete:
                return first
            incumbent = first.best.point if first.best else incumbent
        most = limit(SCIP_NODES if is_separable else _SPATIAL_NODES)
        found = self._reformulation.solve(incumbent, gap * _SCIP_GAP_SHARE, most, deadline)
        last = self._checked(found, incumbent, gap)
        point = last.best.point if last.best else incumbent
        is_tight = point is not None and self.cost(point) - last.bound <= OPTIMALITY * abs(self.cost(point))
        if self.mpcc.is_integer.any() and not (
            last.complete or is_tight or (is_separable and last.is_exhausted)
        ):
            solve = partial(MpccInstance.solve_globally, gap=gap, nodes=nodes, share=share, deadline=deadline)
            each = self._by_assignments(solve, point, gap, min(most, MAX_ASSIGNMENTS), deadline)
            if each.complete:
                return replace(each, best=each.best or last.best or first.best)
            return replace(last, best=each.best or last.best or first.best)
        # A cost of zero may leave no gap at all, and only exact solves of the pieces prove that. A search
        # with a share of the nodes is for a best response, which needs no proof.
        needs_exactness = (
            share == 1
            and last.is_coarse
            and incumbent is not None
            and not last.best
            and len(self.size) <= _MEDIUM
        )
        is_beyond_scip = found.status == "failed" or not is_separable or needs_exactness
        if self._is_quadratic and is_beyond_scip and not (is_dense_first or last.complete):
            first, last = last, dense(last.best.point if last.best else incumbent)
            if incumbent is None and not (first.best or last.best):
                # Dense elimination is too fragile to prove infeasibility.
                last = replace(last, complete=False, bound=-np.inf)
        is_exhausted, is_coarse = last.is_exhausted or first.is_exhausted, last.is_coarse or first.is_coarse
        return replace(last, best=last.best or first.best, is_exhausted=is_exhausted, is_coarse=is_coarse)

    def _by_assignments(
        self,
        solve: Callable[..., BranchingResult],
        incumbent: Array | None,
        gap: float,
        count: int,
        deadline: float,
    ) -> BranchingResult:
        """Fix the integers in turn, and `solve` an instance that is scaled for those values."""
        whole, near = self.mpcc.is_integer, self.rounded(self._origin if incumbent is None else incumbent)

        def solve_at(assignment: Array) -> tuple[BranchingResult, float]:
            is_incumbents = incumbent is not None and np.array_equal(assignment, near[whole])
            # Another assignment's slacks and multipliers say nothing about the sizes at this one.
            kept = near if is_incumbents else np.where(self.mpcc.is_strategy, near, 0.0)
            lower, upper, point = self.lower.copy(), self.upper.copy(), kept.copy()
            lower[whole] = upper[whole] = point[whole] = assignment
            context = np.append(self.context, assignment)
            fixed = MpccInstance(self.mpcc.with_given_integers, context, lower, upper, self._unit, point)
            found = solve(fixed, incumbent if is_incumbents else None)
            return found, self.cost(found.best.point) if found.best else np.inf

        box, to_beat = (
            (self.lower[whole], self.upper[whole]),
            np.inf if incumbent is None else self.cost(incumbent),
        )
        return search_assignments(solve_at, box, near[whole], to_beat, gap, count, deadline)

    def _checked(self, found: GlobalSolution, incumbent: Array | None, gap: float) -> BranchingResult:
        """SCIP's point counts after a local solve on its active set, and its bound against that cost."""
        best, cost = None, np.inf if incumbent is None else self.cost(incumbent)
        if found.x is not None and cost - found.bound > gap:
            polished = self.solve_locally(found.x)
            if polished.status == "unbounded":
                return BranchingResult(polished, True)
            if polished.status == "optimal" and self.cost(polished.point) < cost:
                best, cost = polished, self.cost(polished.point)
        if found.status == "infeasible" or 0 <= cost - found.bound <= gap:
            return BranchingResult(best, True, found.bound)
        bound = found.bound if found.bound <= cost else -np.inf
        return BranchingResult(
            best, False, bound, is_exhausted=found.status == "stopped", is_coarse=found.status == "optimal"
        )

    def _search_densely(
        self, incumbent: Array | None, gap: float, nodes: int, deadline: float
    ) -> BranchingResult:
        def solve_locally(start: Array, pattern: Mask) -> MpccSolution:
            start = np.where(self.mpcc.is_integer, self._origin + start * self.size, self._origin)
            solution = self.solve_locally(start, pattern)
            return replace(solution, point=self._scale(solution.point))

        weights = self.size[self.pairs.indices].prod(axis=0) * self.pairs.is_dual
        to_beat = np.inf if incumbent is None else self._qp.cost(self._scale(incumbent))
        pairs, grid = (
            self.pairs.rescale(self._origin, self.size),
            Grid(self.mpcc.is_integer, self._origin, self.size),
        )
        lower, upper = self._scale(self.lower), self._scale(self.upper)
        tree = BranchAndBound(self._qp, pairs, weights, grid, solve_locally)
        found = tree.solve(lower, upper, to_beat, gap / self._cost_scale, nodes, deadline)
        best = found.best and self._unscale(found.best)
        best = best and replace(best, point=self.rounded(best.point))
        # The bound is kept as a distance from the best point, whose cost is known to more digits.
        if (point := best.point if best else incumbent) is None or not found.complete:
            return replace(found, best=best)
        distance = (self._qp.cost(self._scale(point)) - found.bound) * self._cost_scale
        return replace(found, best=best, bound=self.cost(point) - distance)

    def _solve_piece(self, start: Array, pattern: Mask) -> MpccSolution:
        """Minimize with the pattern's sides fixed: as a convex QP if it is one, and otherwise locally."""
        lower, upper = self.pairs.fix_sides(self.lower, self.upper, pattern)
        lower, upper = (np.where(self.mpcc.is_integer, self.rounded(start), end) for end in (lower, upper))
        if (lower > upper).any():
            return MpccSolution("infeasible", start, start)
        if self.is_large_linear:
            piece = self._reformulation.solve_piece(lower, upper)
            is_solved = piece.status == "optimal" and self.infeasibility(piece.point) <= OPTIMALITY
            if is_solved or piece.status == "infeasible":
                return piece
        if self._is_quadratic:
            piece = self._qp.minimize(self._scale(lower), self._scale(upper))
            if piece.status not in ("indefinite", "failed"):
                return self._unscale(piece)
        found = self._solve_nlp(start, lower, upper)
        if found.status == "unbounded" and not self._is_ray(start, found.x):
            cap = np.where(self.mpcc.is_strategy, np.inf, _MULTIPLIER_CAP * self.size)
            found = self._solve_nlp(start, np.maximum(lower, -cap), np.minimum(upper, cap))
        if found.status in ("infeasible", "failed") and self.infeasibility(start) <= FEASIBILITY:
            found = self._solve_near(start, lower, upper)
        status: Any = found.status
        if status == "unbounded" and not self._is_ray(start, found.x):
            status = "failed"
        if status == "optimal" and self.infeasibility(found.x) > OPTIMALITY:
            status = "infeasible"
        _, gradient, _, jacobian, _ = self.at(found.x)
        bound_multipliers = gradient + jacobian.transposed().times(found.multipliers[None])[0]
        return MpccSolution(status, found.x, bound_multipliers)

    def _solve_near(self, start: Array, lower: Array, upper: Array) -> Solution:
        """Solve a degenerate problem, within a box and with the fixed variables' usual units.

        Where the minima form a ray, as tolls do, IPOPT's barrier drifts out along it. And shrunken units
        would scale the equation of a node whose flows are all held at zero to noise.
        """
        reach = _RETRY_REACH * np.maximum(np.abs(start), self.size)
        return self._solve_nlp(start, np.maximum(lower, start - reach), np.minimum(upper, start + reach), 1.0)

    def _solve_nlp(
        self, start: Array, lower: Array, upper: Array, fixed_size: float = _FIXED_SIZE
    ) -> Solution:
        zeros = np.zeros(len(self.equation_size))
        unit = np.where(lower == upper, fixed_size, 1.0) * self.least_size
        return self.mpcc.program.solve(start, self.context, NlpBounds(lower, upper, zeros, zeros), unit)

    def _is_ray(self, start: Array, far: Array) -> bool:
        """Whether a strategy, and not just a multiplier, has diverged at a feasible and cheaper point."""
        has_diverged = np.abs(far) > DIVERGENCE**0.5 * np.maximum(np.abs(start), self.size)
        return bool(
            has_diverged[self.mpcc.is_strategy].any()
            and (self.equation_errors(far) <= OPTIMALITY).all()
            and self.cost(far) < self.cost(start)
        )

    def _scale(self, point: Array) -> Array:
        return (point - self._origin) / self.size

    def _unscale(self, solution: MpccSolution) -> MpccSolution:
        """The solution in the original variables. One that is at a bound stays exactly there."""
        point = np.clip(self._origin + solution.point * self.size, self.lower, self.upper)
        for bound in (self.lower, self.upper):
            point = np.where(solution.point == self._scale(bound), bound, point)
        return MpccSolution(solution.status, point, solution.bound_multipliers * self._cost_scale / self.size)

    @cached_property
    def _reformulation(self) -> Reformulation:
        return Reformulation(self.mpcc, self.context, self.lower, self.upper, self.size)

    @cached_property
    def _qp(self) -> EqualityConstrainedQp:
        """The quadratic problem without its pairs, in the scaled variables."""
        (_, gradient, equations, jacobian, hessian), size = self.at(self._origin), self.size
        return EqualityConstrainedQp(
            hessian.dense()[0] * np.outer(size, size) / self._cost_scale,
            gradient * size / self._cost_scale,
            jacobian.dense()[0] * size / self.equation_size[:, None],
            -equations / self.equation_size,
        )
