"""Minimize a smooth cost under equations, bounds and complementarity pairs."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...model.arrays import Array, Mask, magnitude
from ..autodiff.graph import casadi
from ..autodiff.kernel import Kernel, SparseBatch
from ..autodiff.symbolic import Symbolic, depends, stack
from ..linalg.scaling import natural_sizes
from ..nlp.active_set import NlpBounds
from ..nlp.program import RUNAWAY, Program, Solution
from .branching import BranchAndBound, BranchingResult
from .pairs import Pairs
from .quadratic import EqualityConstrainedQp, MpccSolution

MAX_DENSE = 1500
"""The most variables of a problem that is branched on."""
_ON_BOUND, _FEASIBLE = 1e-9, 1e-7
_STALLS = 4
_MULTIPLIER_CAP = 1e4
"""Where multipliers are not unique and run away, they are held to this many times their size."""


class Mpcc:
    """The formulas of a problem, for any context. The first `strategies` variables are someone's choice."""

    def __init__(
        self,
        point: Symbolic,
        context: Symbolic,
        cost: Symbolic,
        rows: Symbolic,
        pairs: Pairs,
        strategies: int,
    ) -> None:
        self.strategies: Mask = np.arange(point.numel()) < strategies
        self.symbols, self.pairs = (point, context, cost, rows), pairs
        hessian, gradient = casadi.hessian(cost, point)
        curved = depends(rows, point, order=2).any() or depends(stack(hessian.nonzeros()), point).any()
        self.is_quadratic = not curved and point.numel() <= MAX_DENSE
        self.kernel = Kernel(
            [point, context], [cost, gradient, rows], [casadi.jacobian(rows, point), hessian]
        )

    @cached_property
    def program(self) -> Program:
        return Program(*self.symbols)


class MpccInstance:
    """A problem in one context, with sizes that fit the neighbourhood of `near`.

    A quadratic one is solved for the move from `near`, accurately against a cost of `stake`.
    """

    def __init__(
        self,
        mpcc: Mpcc,
        context: Array,
        lower: Array,
        upper: Array,
        unit: Array,
        near: Array,
        stake: float = np.inf,
    ) -> None:
        self.mpcc, self.pairs, self.context, self.lower, self.upper = mpcc, mpcc.pairs, context, lower, upper
        guess, widest = np.maximum(np.abs(near), unit), np.where(upper > lower, upper - lower, np.inf)
        margin = np.minimum(1e-3 * guess, (upper - lower) / 2)
        centre = np.zeros_like(near) if mpcc.is_quadratic else np.clip(near, lower + margin, upper - margin)
        _, gradient, rows, jacobian, hessian = self.at(centre)
        guess = np.where(np.isfinite(widest) & mpcc.is_quadratic, np.maximum(guess, widest), guess)
        self.floor = natural_sizes([(rows, jacobian), (gradient, hessian)], centre, guess, widest)
        self.size = size = np.maximum(np.abs(near), self.floor)
        stakes = (magnitude(gradient) + hessian.magnitudes().times(size[None])[0]) * size
        self.cost_size = float(stakes.max()) or 1.0
        row_size = jacobian.magnitudes().times(size[None])[0]
        self.row_size = np.where(row_size > 0, row_size, 1.0)
        self._origin = np.clip(near, lower, upper)
        # Where the payoff is zero, the cheapest move of one unit sets the accuracy.
        step, slope = np.minimum(unit, self.floor), magnitude(self.at(self._origin)[1])
        moves = (slope + hessian.magnitudes().times(step[None])[0]) * step
        self._stake = min(self.cost_size, max(stake, float(moves[moves > 0].min(initial=np.inf))))
        coefficients = np.concatenate([gradient, rows, jacobian.values[0], hessian.values[0]])
        self._is_quadratic = mpcc.is_quadratic and bool(np.isfinite(coefficients).all())

    def at(self, point: Array) -> tuple[float, Array, Array, SparseBatch, SparseBatch]:
        """The cost, its gradient, the rows, their Jacobian and the cost's Hessian."""
        cost, gradient, rows, *blocks = self.mpcc.kernel(point[None], self.context[None])
        return float(cost[0, 0]), gradient[0], rows[0], blocks[0], blocks[1]

    def cost(self, point: Array) -> float:
        return self.at(point)[0]

    def infeasibility(self, point: Array) -> float:
        size = np.maximum(np.abs(point), self.size)
        parts = [
            np.abs(self.at(point)[2]) / self.row_size,
            (self.lower - point) / size,
            (point - self.upper) / size,
        ]
        error = np.concatenate([*parts, self.pairs.gaps(point, size).min(axis=0)]).max()
        return float(error) if np.isfinite(error) else np.inf

    def row_errors(self, point: Array, size: Array | None = None) -> Array:
        """Each row's residual over the size of its terms at this point; infinite where it has no value."""
        _, _, rows, jacobian, _ = self.at(point)
        size = np.maximum(np.abs(point), self.size) if size is None else size
        terms = jacobian.magnitudes().times(size[None])[0]
        return np.nan_to_num(np.abs(rows) / np.where(terms > 0, terms, 1.0), nan=np.inf, posinf=np.inf)

    def descend(self, start: Array, pattern: Mask | None = None) -> MpccSolution:
        """A local minimum: solve on one pattern, release what its multipliers say should move, and repeat."""
        pairs, places = self.pairs, self.pairs.places
        pattern = pairs.nearest(start, self.size) if pattern is None else pattern
        best = piece = self._piece(start, pattern)
        seen, stalls, cost = {pattern.tobytes()}, 0, self.cost(best.point)
        while piece.status == "optimal" and stalls < _STALLS and len(seen) < 20 + 3 * len(pairs):
            pull = pairs.signs * piece.force[places] * self.size[places] / self._stake
            wrong = pattern & (pull < -_ON_BOUND) & (pairs.gaps(piece.point, self.size)[::-1] <= _ON_BOUND)
            wrong[1] &= ~wrong[0]
            pattern = np.where(wrong.any(axis=0), wrong[::-1], pattern)
            if pattern.tobytes() in seen:
                break
            seen.add(pattern.tobytes())
            piece = self._piece(piece.point, pattern)
            if piece.status == "unbounded":
                return piece
            reached = self.cost(piece.point) if piece.status == "optimal" else np.inf
            stalls = 0 if reached < cost - 1e-12 * self._stake else stalls + 1
            best, cost = (piece, reached) if reached <= cost else (best, cost)
        return best

    def explore(self, incumbent: Array | None, slack: float, budget: int) -> BranchingResult:
        """Branch for a point that beats `incumbent`, if the problem is quadratic."""
        if not self._is_quadratic or not budget:
            return BranchingResult(None, False)
        size = self.size

        def descend(pattern: Mask) -> MpccSolution:
            piece = self.descend(self._origin, pattern)
            return replace(piece, point=self._scaled(piece.point))

        weights = size[self.pairs.places].prod(axis=0) * self.pairs.is_dual
        to_beat = np.inf if incumbent is None else self._quadratic.cost(self._scaled(incumbent))
        tree = BranchAndBound(self._quadratic, self.pairs.scaled(self._origin, size), weights, descend)
        found = tree.explore(
            self._scaled(self.lower), self._scaled(self.upper), to_beat, slack / self._stake, budget
        )
        return replace(found, best=found.best and self._unscaled(found.best))

    def _piece(self, start: Array, pattern: Mask) -> MpccSolution:
        lower, upper = self.pairs.pinned(self.lower, self.upper, pattern)
        if (lower > upper).any():
            return MpccSolution("infeasible", start, start)
        if self._is_quadratic:
            piece = self._quadratic.minimize(self._scaled(lower), self._scaled(upper))
            if piece.status not in ("indefinite", "failed"):
                return self._unscaled(piece)
        found = self._solve(start, lower, upper)
        if found.status == "unbounded" and not self._is_ray(start, found.x):
            cap = np.where(self.mpcc.strategies, np.inf, _MULTIPLIER_CAP * self.size)
            found = self._solve(start, np.maximum(lower, -cap), np.minimum(upper, cap))
        _, gradient, _, jacobian, _ = self.at(found.x)
        force = gradient + jacobian.transposed().times(found.multipliers[None])[0]
        status: Any = found.status
        if status == "unbounded" and not self._is_ray(start, found.x):
            status = "failed"
        if status == "optimal" and self.infeasibility(found.x) > _FEASIBLE:
            status = "infeasible"
        return MpccSolution(status, found.x, force)

    def _solve(self, start: Array, lower: Array, upper: Array) -> Solution:
        zeros = np.zeros(len(self.row_size))
        # A pinned variable has no size, or a slope that is steep at its bound would loosen the tolerances.
        unit = np.where(lower == upper, 1e-20, 1.0) * self.floor
        return self.mpcc.program.solve(start, self.context, NlpBounds(lower, upper, zeros, zeros), unit)

    def _is_ray(self, start: Array, far: Array) -> bool:
        """Whether the strategies have left for infinity, feasibly and at a falling cost."""
        has_left = np.abs(far) > RUNAWAY**0.5 * np.maximum(np.abs(start), self.size)
        return bool(
            has_left[self.mpcc.strategies].any()
            and (self.row_errors(far) <= _FEASIBLE).all()
            and self.cost(far) < self.cost(start)
        )

    def _scaled(self, point: Array) -> Array:
        return (point - self._origin) / self.size

    def _unscaled(self, piece: MpccSolution) -> MpccSolution:
        point = np.clip(self._origin + piece.point * self.size, self.lower, self.upper)
        for edge in (self.lower, self.upper):
            point = np.where(piece.point == self._scaled(edge), edge, point)
        return MpccSolution(piece.status, point, piece.force * self._stake / self.size)

    @cached_property
    def _quadratic(self) -> EqualityConstrainedQp:
        (_, gradient, rows, jacobian, hessian), size = self.at(self._origin), self.size
        return EqualityConstrainedQp(
            hessian.dense()[0] * np.outer(size, size) / self._stake,
            gradient * size / self._stake,
            jacobian.dense()[0] * size / self.row_size[:, None],
            -rows / self.row_size,
        )
