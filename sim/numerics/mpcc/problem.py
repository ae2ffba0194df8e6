"""Minimize a smooth cost under equations, bounds and complementarity pairs."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...model.arrays import Array, Mask, magnitude
from ..active_set import Limits
from ..autodiff.graph import casadi
from ..autodiff.symbolic import Symbolic, depends, stack
from ..kernel import Blocks, Kernel
from ..natural_sizes import natural_sizes
from ..program import Program
from .branching import Exploration, Tree
from .pairs import Pairs
from .quadratic import Piece, Quadratic

MAX_DENSE = 1500
"""The most variables of a problem that is branched on."""
_ON_BOUND = 1e-9
_STALLS = 4


class Mpcc:
    """The formulas of a problem, for any context."""

    def __init__(
        self, point: Symbolic, context: Symbolic, cost: Symbolic, rows: Symbolic, pairs: Pairs
    ) -> None:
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


class Instance:
    """A problem in one context, with sizes that fit the neighbourhood of `near`."""

    def __init__(
        self, mpcc: Mpcc, context: Array, lower: Array, upper: Array, unit: Array, near: Array
    ) -> None:
        self.mpcc, self.pairs, self.context, self.lower, self.upper = mpcc, mpcc.pairs, context, lower, upper
        guess, widest = np.maximum(np.abs(near), unit), np.where(upper > lower, upper - lower, np.inf)
        margin = np.minimum(1e-3 * guess, (upper - lower) / 2)
        centre = np.zeros_like(near) if mpcc.is_quadratic else np.clip(near, lower + margin, upper - margin)
        self._centre = _, gradient, rows, jacobian, hessian = self.at(centre)
        guess = np.where(np.isfinite(widest) & mpcc.is_quadratic, np.maximum(guess, widest), guess)
        self.floor = natural_sizes([(rows, jacobian), (gradient, hessian)], centre, guess, widest)
        self.size = size = np.maximum(np.abs(near), self.floor)
        stakes = (magnitude(gradient) + hessian.magnitudes().times(size[None])[0]) * size
        self.cost_size = float(stakes.max()) or 1.0
        row_size = jacobian.magnitudes().times(size[None])[0]
        self.row_size = np.where(row_size > 0, row_size, 1.0)

    def at(self, point: Array) -> tuple[float, Array, Array, Blocks, Blocks]:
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

    def descend(self, start: Array, pattern: Mask | None = None) -> Piece:
        """A local minimum: solve on one pattern, release what its multipliers say should move, and repeat."""
        pairs, places = self.pairs, self.pairs.places
        pattern = pairs.nearest(start, self.size) if pattern is None else pattern
        best = piece = self._piece(start, pattern)
        seen, stalls, cost = {pattern.tobytes()}, 0, self.cost(best.point)
        while piece.status == "optimal" and stalls < _STALLS and len(seen) < 20 + 3 * len(pairs):
            pull = pairs.signs * piece.force[places] * self.size[places] / self.cost_size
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
            stalls = 0 if reached < cost - 1e-12 * self.cost_size else stalls + 1
            best, cost = (piece, reached) if reached <= cost else (best, cost)
        return best

    def explore(self, incumbent: Array | None, slack: float, budget: int) -> Exploration:
        """Branch for a point that beats `incumbent`, if the problem is quadratic."""
        if not self.mpcc.is_quadratic or not budget:
            return Exploration(None, False)
        size = self.size

        def descend(pattern: Mask) -> Piece:
            piece = self.descend(np.clip(size, self.lower, self.upper), pattern)
            return replace(piece, point=piece.point / size)

        weights = size[self.pairs.places].prod(axis=0) * self.pairs.is_dual
        to_beat = np.inf if incumbent is None else self._quadratic.cost(incumbent / size)
        tree = Tree(self._quadratic, self.pairs.scaled(size), weights, descend)
        found = tree.explore(self.lower / size, self.upper / size, to_beat, slack / self.cost_size, budget)
        return replace(found, best=found.best and self._unscaled(found.best))

    def _piece(self, start: Array, pattern: Mask) -> Piece:
        lower, upper = self.pairs.pinned(self.lower, self.upper, pattern)
        if (lower > upper).any():
            return Piece("infeasible", start, start)
        if self.mpcc.is_quadratic:
            piece = self._quadratic.minimize(lower / self.size, upper / self.size)
            if piece.status not in ("indefinite", "failed"):
                return self._unscaled(piece)
        zeros = np.zeros(len(self.row_size))
        # A pinned variable has no size, or a slope that is steep at its bound would loosen the tolerances.
        unit = np.where(lower == upper, 1e-20, 1.0) * self.floor
        found = self.mpcc.program.solve(start, self.context, Limits(lower, upper, zeros, zeros), unit)
        _, gradient, _, jacobian, _ = self.at(found.x)
        force = gradient + jacobian.transposed().times(found.multipliers[None])[0]
        status: Any = found.status
        if status == "optimal" and self.infeasibility(found.x) > 1e-7:
            status = "infeasible"
        return Piece(status, found.x, force)

    def _unscaled(self, piece: Piece) -> Piece:
        point = np.clip(piece.point * self.size, self.lower, self.upper)
        return Piece(piece.status, point, piece.force * self.cost_size / self.size)

    @cached_property
    def _quadratic(self) -> Quadratic:
        (_, gradient, rows, jacobian, hessian), size = self._centre, self.size
        return Quadratic(
            hessian.dense()[0] * np.outer(size, size) / self.cost_size,
            gradient * size / self.cost_size,
            jacobian.dense()[0] * size / self.row_size[:, None],
            -rows / self.row_size,
        )
