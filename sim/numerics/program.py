"""One optimization problem, solved again and again as its context changes.

Convex quadratic programs go to OSQP and all others to IPOPT. Both see a scaled problem, and their
answer counts as optimal only if it passes a test of the optimality conditions made here.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..model.arrays import Array, Mask
from .active_set import Limits, Local, optimality_error, refine, scales_at
from .backends import Ipopt, Osqp, Verdict
from .kernel import Kernel, Symbolic, casadi, depends, magnitude, stack, symbols

_OPTIMAL = 1e-7
RUNAWAY = 1e13
"""A point this many times its starting size counts as having left for infinity."""


@dataclass(frozen=True)
class Solution:
    status: Literal["optimal", "infeasible", "unbounded", "failed"]
    x: Array
    multipliers: Array


class Program:
    """Minimize `cost(x, context)` within bounds on x and on `rows(x, context)`."""

    def __init__(self, x: Symbolic, context: Symbolic, cost: Symbolic, rows: Symbolic) -> None:
        self._symbols = x, context, cost, rows
        multipliers = symbols("multipliers", rows.numel())
        hessian = casadi.hessian(cost + casadi.dot(multipliers, rows), x)[0]
        self.affine_rows: Mask = ~depends(rows, x, order=2)
        self.is_quadratic = bool(self.affine_rows.all() and not depends(stack(hessian.nonzeros()), x).any())
        vectors = [cost, casadi.gradient(cost, x), rows]
        self._kernel = Kernel([x, context, multipliers], vectors, [casadi.jacobian(rows, x), hessian])
        self._workspaces: dict[Any, Osqp] = {}

    @cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(*self._symbols)

    def solve(
        self, start: Array, context: Array, limits: Limits, unit: Array, client: Any = None
    ) -> Solution:
        """A local minimum from `start`. `unit` is the least size that each variable is measured against.

        Each `client` keeps its own warm workspace, so its answers do not depend on who else is served.
        Without a client, the solve starts cold.
        """

        def local(x: Array, multipliers: Array) -> Local:
            cost, gradient, rows, jacobian, hessian = self._kernel(x[None], context[None], multipliers[None])
            stiffness = hessian.magnitudes()
            if not self.is_quadratic:
                margin = np.minimum(1e-3 * np.maximum(np.abs(x), unit), (limits.upper - limits.lower) / 2)
                inside = np.clip(x, limits.lower + margin, limits.upper - margin)
                if (inside != x).any():
                    nearby = self._kernel(inside[None], context[None], multipliers[None])[-1]
                    stiffness = replace(
                        hessian, values=magnitude(np.fmin(abs(hessian.values), abs(nearby.values)))
                    )
            return Local(x, multipliers, cost[0, 0], gradient[0], rows[0], jacobian, hessian, stiffness)

        with np.errstate(all="ignore"):
            here = local(np.clip(start, limits.lower, limits.upper), np.zeros(len(self.affine_rows)))
            limits = self._without_idle_rows(limits, here)
            runaway = RUNAWAY * np.maximum(np.abs(here.x), np.maximum(unit, 1)).max()
            best, least_error = here, np.inf
            for attempt in range(4):
                scales = scales_at(here, unit)
                verdict: Verdict | None = None
                if self.is_quadratic and attempt == 0:
                    workspace = Osqp() if client is None else self._workspaces.setdefault(client, Osqp())
                    verdict = workspace.solve(here, limits, scales)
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
                here = refine(here, local, limits, unit)
                if (error := optimality_error(here, limits, unit)) < least_error:
                    best, least_error = here, error
                if error <= _OPTIMAL:
                    break
        return Solution("optimal" if least_error <= _OPTIMAL else "failed", best.x, best.multipliers)

    def _without_idle_rows(self, limits: Limits, here: Local) -> Limits:
        """A row that x cannot move is someone else's to satisfy."""
        moved = np.zeros(len(here.rows), dtype=bool)
        moved[here.jacobian.rows[here.jacobian.values[0] != 0]] = True
        idle = self.affine_rows & ~moved
        row_lower, row_upper = (
            np.where(idle, -np.inf, limits.row_lower),
            np.where(idle, np.inf, limits.row_upper),
        )
        return Limits(limits.lower, limits.upper, row_lower, row_upper)
