"""One optimization problem, solved again and again as its context changes.

Large programs go to an interior-point method, small convex quadratic ones to OSQP, and the rest to IPOPT,
as do those that the first two leave undecided. An answer counts as optimal only if it passes a test of the
optimality conditions made here.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from ...model.arrays import Array, Mask, magnitude
from ..autodiff.kernel import Kernel
from ..autodiff.symbolic import Symbolic, depends, gradient, jacobian, symbols
from ..linalg.factorization import SingularMatrix
from ..verification.dual_bound import ROUNDING, admissible, greatest_descent
from .active_set import LocalModel, NlpBounds, NlpScales, has_slopes, newton_step, refine, scales_at
from .backends import Ipopt, Osqp, SolverResult
from .large_program import LargeProgram, ModelAtPoint

_OPTIMAL = 1e-7
_LARGE = 200
"""Beyond this many variables and rows, OSQP's first-order steps are too slow on linear costs."""
_QUADRATIC_BOUND_STEPS, _BOUND_STEPS = 5, 80
"""At a flat minimum such as that of x^4, Newton's method gains only a fixed share in each step."""
_NEGLIGIBLE_MOVE = 1e-10
"""Over this share of each variable's size, a smooth problem equals its quadratic model to rounding."""
RUNAWAY = 1e13
"""A point this many times its starting size counts as having left for infinity."""


@dataclass(frozen=True)
class Solution:
    status: Literal["optimal", "infeasible", "unbounded", "failed"]
    x: Array
    multipliers: Array


class Program:
    """Minimize `cost(x, context)` within bounds on x and on `rows(x, context)`."""

    def __init__(
        self, x: Symbolic, context: Symbolic, cost: Symbolic, rows: Symbolic, marginal: Symbolic = None
    ) -> None:
        """`marginal` is the gradient of the cost, if that is at hand."""
        self._symbols = x, context, cost, rows
        multipliers = symbols("multipliers", rows.numel(), x)
        marginal = gradient(cost, x) if marginal is None else marginal
        hessian = jacobian(marginal + gradient(rows, x, multipliers), x)
        self.affine_rows: Mask = ~depends(rows, x, order=2)
        self.is_quadratic = bool(self.affine_rows.all() and not depends(marginal, x, order=2).any())
        self._is_large = x.numel() + rows.numel() > _LARGE
        self._kernel = Kernel([x, context, multipliers], [cost, marginal, rows], [jacobian(rows, x), hessian])
        self._workspaces: dict[Any, Any] = {}

    @cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(*self._symbols)

    def solve(
        self, start: Array, context: Array, limits: NlpBounds, unit: Array, client: Any = None
    ) -> Solution:
        """A local minimum from `start`. `unit` is the least size that each variable is measured against.

        Each `client` keeps its own warm workspace, so its answers do not depend on who else is served.
        Without a client, the solve starts cold.
        """
        local = partial(self._local, context, limits, unit)
        with np.errstate(all="ignore"):
            here = local(np.clip(start, limits.lower, limits.upper), np.zeros(len(self.affine_rows)))
            limits = self._without_idle_rows(limits, here)
            runaway = RUNAWAY * np.maximum(np.abs(here.x), np.maximum(unit, 1)).max()
            best, least_error = here, np.inf
            for attempt in range(4):
                scales = scales_at(here, unit)
                verdict: SolverResult | None = None
                if attempt == 0 and (self.is_quadratic or self._is_large):
                    verdict = self._solve_in_workspace(here, local, limits, scales, client)
                if verdict is None:
                    verdict = self._ipopt.solve(here.x, context, limits, scales)
                point = np.clip(verdict.x, limits.lower, limits.upper)
                if not np.isfinite(point).all():
                    break
                here = local(point, np.nan_to_num(verdict.multipliers))
                if verdict.status == "unbounded" or np.abs(point).max() > runaway:
                    return Solution("unbounded", point, here.multipliers)
                if verdict.status == "infeasible":
                    return Solution("infeasible", point, here.multipliers)
                here, error = refine(here, local, limits, partial(scales_at, unit=unit))
                if error < least_error:
                    best, least_error = here, error
                if error <= _OPTIMAL:
                    break
        return Solution("optimal" if least_error <= _OPTIMAL else "failed", best.x, best.multipliers)

    def bound(
        self,
        x: Array,
        multipliers: Array,
        context: Array,
        limits: NlpBounds,
        unit: Array,
        goal: float,
        accuracy: float = ROUNDING,
        visited: list[Array] | None = None,
    ) -> float:
        """For a convex problem, an upper bound on the cost at x less the least cost. It may be infinite.

        Newton steps improve the point and the multipliers at which it is taken, until it is at most `goal`.
        The coefficients are known to the share `accuracy`. Each point is added to `visited`.
        """
        local = partial(self._local, context, limits, unit)
        with np.errstate(all="ignore"):
            here = local(x, admissible(multipliers, limits))
            limits, cost, best = self._without_idle_rows(limits, here), here.cost, np.inf
            for _ in range(_QUADRATIC_BOUND_STEPS if self.is_quadratic else _BOUND_STEPS):
                scales, origin = scales_at(here, unit), here.x
                terms = magnitude(here.gradient) + here.stiffness.times(scales.size[None])[0]
                terms *= accuracy / ROUNDING
                best = min(best, cost - here.cost + _descent(here, limits, scales.size, terms))
                if best <= goal or not (has_slopes(here) and np.isfinite(here.hessian.values).all()):
                    break
                # As a move from here, the step has digits that adding it to x would lose.
                around = replace(limits, lower=limits.lower - origin, upper=limits.upper - origin)
                try:
                    move, multipliers = newton_step(replace(here, x=0 * origin), around, scales)
                except (np.linalg.LinAlgError, SingularMatrix):
                    break
                if self.is_quadratic or (np.abs(move) <= _NEGLIGIBLE_MOVE * scales.size).all():
                    bend, rise = (each.times(move[None])[0] for each in (here.hessian, here.jacobian))
                    there = replace(
                        here,
                        x=move,
                        multipliers=multipliers,
                        gradient=here.gradient + bend,
                        rows=here.rows + rise,
                    )
                    fall = cost - here.cost - move @ (here.gradient + bend / 2)
                    best = min(best, fall + _descent(there, around, scales.size, terms))
                if best <= goal:
                    break
                here = local(np.clip(origin + move, limits.lower, limits.upper), multipliers)
                if not np.isfinite(here.cost):
                    break
                if visited is not None:
                    visited.append(here.x)
        return best

    def _local(
        self, context: Array, limits: NlpBounds, unit: Array, x: Array, multipliers: Array
    ) -> LocalModel:
        cost, marginal, rows, slopes, hessian = self._kernel(x[None], context[None], multipliers[None])
        stiffness = hessian.magnitudes()
        if not self.is_quadratic:
            margin = np.minimum(1e-3 * np.maximum(np.abs(x), unit), (limits.upper - limits.lower) / 2)
            inside = np.clip(x, limits.lower + margin, limits.upper - margin)
            if (inside != x).any():
                nearby = self._kernel(inside[None], context[None], multipliers[None])[-1]
                stiffness = replace(
                    hessian, values=magnitude(np.fmin(abs(hessian.values), abs(nearby.values)))
                )
        return LocalModel(x, multipliers, cost[0, 0], marginal[0], rows[0], slopes, hessian, stiffness)

    def _solve_in_workspace(
        self, here: LocalModel, local: ModelAtPoint, limits: NlpBounds, scales: NlpScales, client: Any
    ) -> SolverResult | None:
        workspace: Any = self._workspaces.get(client) or (
            LargeProgram(self.is_quadratic) if self._is_large else Osqp()
        )
        if client is not None:
            self._workspaces[client] = workspace
        return (
            workspace.solve(here, local, limits, scales)
            if self._is_large
            else workspace.solve(here, limits, scales)
        )

    def _without_idle_rows(self, limits: NlpBounds, here: LocalModel) -> NlpBounds:
        """A row that x cannot move is someone else's to satisfy."""
        moved = np.zeros(len(here.rows), dtype=bool)
        moved[here.jacobian.rows[here.jacobian.values[0] != 0]] = True
        idle = self.affine_rows & ~moved
        row_lower, row_upper = (
            np.where(idle, -np.inf, limits.row_lower),
            np.where(idle, np.inf, limits.row_upper),
        )
        return NlpBounds(limits.lower, limits.upper, row_lower, row_upper)


def _descent(here: LocalModel, limits: NlpBounds, size: Array, terms: Array) -> float:
    x, marginal, rows, multipliers = (
        each[None] for each in (here.x, here.gradient, here.rows, here.multipliers)
    )
    return float(greatest_descent(x, marginal, rows, here.jacobian, multipliers, limits, size, terms)[0])
