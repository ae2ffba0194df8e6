"""A parametric nonlinear program, solved repeatedly as its parameters (the *context*) change.

Large programs go to an interior-point method, small convex quadratic ones to OSQP, and the rest to IPOPT,
as do those that the first two leave undecided. Every answer is polished, and counts as optimal only if it
then passes a test of the KKT conditions that is independent of the solver.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from ...model.arrays import Array, magnitude
from ..autodiff.kernel import Kernel
from ..autodiff.symbolic import Symbolic, depends, gradient, jacobian, symbols
from ..linalg.factorization import SingularMatrix
from ..tolerances import OPTIMALITY, ROUNDING
from .active_set import LocalModel, NlpBounds, newton_step, polish, push_inside, scales_at
from .backends import Ipopt, Osqp
from .dual_bound import admissible_multipliers, suboptimality_bound
from .large_program import LargeProgram

_LARGE = 200
"""Beyond this many variables and constraints, OSQP's first-order steps are too slow on linear costs."""
_QUADRATIC_BOUND_STEPS, _BOUND_STEPS = 5, 80
"""The most Newton steps in `bound`. At a flat minimum such as that of x^4, they converge only linearly."""
_NEGLIGIBLE_MOVE = 1e-10
"""Over this share of each variable's size, a smooth problem equals its quadratic model to rounding."""
DIVERGENCE = 1e13
"""A point this many times its starting size counts as having diverged to infinity."""


@dataclass(frozen=True)
class Solution:
    """The result of a local solve. If it `failed`, x is the point with the least KKT error."""

    status: Literal["optimal", "infeasible", "unbounded", "failed"]
    x: Array
    multipliers: Array


class Program:
    """Minimize `cost(x, context)` subject to bounds on x and on `constraints(x, context)`.

    The arguments are symbolic columns. `marginal` is the gradient of the cost, if the caller already has it.
    """

    def __init__(
        self, x: Symbolic, context: Symbolic, cost: Symbolic, constraints: Symbolic, marginal: Symbolic = None
    ) -> None:
        self._symbols = x, context, cost, constraints
        multipliers = symbols("multipliers", constraints.numel(), x)
        marginal = gradient(cost, x) if marginal is None else marginal
        hessian = jacobian(marginal + gradient(constraints, x, multipliers), x)
        self._is_affine = ~depends(constraints, x, order=2)
        self.is_quadratic = bool(self._is_affine.all() and not depends(marginal, x, order=2).any())
        self._is_large = x.numel() + constraints.numel() > _LARGE
        matrices = [jacobian(constraints, x), hessian]
        self._kernel = Kernel([x, context, multipliers], [cost, marginal, constraints], matrices)
        self._workspaces: dict[Any, LargeProgram | Osqp] = {}

    @cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(*self._symbols)

    def solve(
        self, start: Array, context: Array, bounds: NlpBounds, unit: Array, client: Any = None
    ) -> Solution:
        """Find a local minimum from `start`, in up to four solves that each rescale at the last one's answer.

        `unit` is the least size that each variable is measured against. Each `client`, any hashable key,
        keeps its own warm workspace, so that its answers do not depend on other clients' solves. Without a
        client, the solve starts cold.
        """
        model_at = partial(self._model_at, context, bounds, unit)
        with np.errstate(all="ignore"):
            here = model_at(np.clip(start, bounds.lower, bounds.upper), np.zeros(len(self._is_affine)))
            bounds = self._without_constant_constraints(bounds, here)
            diverged = DIVERGENCE * np.maximum(np.abs(here.x), np.maximum(unit, 1)).max()
            best, least_error = here, np.inf
            for attempt in range(4):
                scales, result = scales_at(here, unit), None
                if attempt == 0 and (self.is_quadratic or self._is_large):
                    result = self._workspace(client).solve(here, model_at, bounds, scales)
                if result is None:
                    result = self._ipopt.solve(here.x, context, bounds, scales)
                point = np.clip(result.x, bounds.lower, bounds.upper)
                if not np.isfinite(point).all():
                    break
                here = model_at(point, np.nan_to_num(result.multipliers))
                if result.status == "unbounded" or np.abs(point).max() > diverged:
                    return Solution("unbounded", point, here.multipliers)
                if result.status == "infeasible":
                    return Solution("infeasible", point, here.multipliers)
                here, error = polish(here, model_at, bounds, partial(scales_at, unit=unit))
                if error < least_error:
                    best, least_error = here, error
                if error <= OPTIMALITY:
                    break
        return Solution("optimal" if least_error <= OPTIMALITY else "failed", best.x, best.multipliers)

    def bound(
        self,
        x: Array,
        multipliers: Array,
        context: Array,
        bounds: NlpBounds,
        unit: Array,
        goal: float,
        accuracy: float = ROUNDING,
        visited: list[Array] | None = None,
    ) -> float:
        """For a convex problem, a dual upper bound on the cost at x less the least cost. It may be infinite.

        Newton steps improve the point and the multipliers at which the bound is taken, until it is at most
        `goal`. `accuracy` is the relative error of the problem's coefficients. The point after each step is
        appended to `visited`.
        """
        model_at = partial(self._model_at, context, bounds, unit)
        with np.errstate(all="ignore"):
            here = model_at(x, admissible_multipliers(multipliers, bounds))
            bounds, cost, best = self._without_constant_constraints(bounds, here), here.cost, np.inf
            for _ in range(_QUADRATIC_BOUND_STEPS if self.is_quadratic else _BOUND_STEPS):
                scales, origin = scales_at(here, unit), here.x
                terms = magnitude(here.gradient) + here.hessian_magnitude.times(scales.size[None])[0]
                terms *= accuracy / ROUNDING
                best = min(best, cost - here.cost + _dual_gap(here, bounds, scales.size, terms))
                if best <= goal or not (here.has_finite_jacobian and np.isfinite(here.hessian.values).all()):
                    break
                # Solve for the move from here: adding it to x would round away its last digits.
                shifted = replace(bounds, lower=bounds.lower - origin, upper=bounds.upper - origin)
                try:
                    move, multipliers = newton_step(replace(here, x=0 * origin), shifted, scales)
                except (np.linalg.LinAlgError, SingularMatrix):
                    break
                if self.is_quadratic or (np.abs(move) <= _NEGLIGIBLE_MOVE * scales.size).all():
                    # The quadratic model is exact, so take the bound at the unrounded end of the move.
                    bend, rise = (each.times(move[None])[0] for each in (here.hessian, here.jacobian))
                    there = replace(here, x=move, multipliers=multipliers)
                    there = replace(there, gradient=here.gradient + bend, constraints=here.constraints + rise)
                    decrease = cost - here.cost - move @ (here.gradient + bend / 2)
                    best = min(best, decrease + _dual_gap(there, shifted, scales.size, terms))
                if best <= goal:
                    break
                here = model_at(np.clip(origin + move, bounds.lower, bounds.upper), multipliers)
                if not np.isfinite(here.cost):
                    break
                if visited is not None:
                    visited.append(here.x)
        return best

    def _model_at(self, context: Array, bounds: NlpBounds, unit: Array, x: Array, duals: Array) -> LocalModel:
        cost, marginal, constraints, slopes, hessian = self._kernel(x[None], context[None], duals[None])
        sizes = hessian.magnitudes()
        if not self.is_quadratic:
            inside = push_inside(x, np.maximum(np.abs(x), unit), bounds.lower, bounds.upper)
            if (inside != x).any():
                nearby = self._kernel(inside[None], context[None], duals[None])[-1]
                sizes = replace(hessian, values=magnitude(np.fmin(abs(hessian.values), abs(nearby.values))))
        return LocalModel(x, duals, cost[0, 0], marginal[0], constraints[0], slopes, hessian, sizes)

    def _workspace(self, client: Any) -> LargeProgram | Osqp:
        """The client's warm solver, or a new one."""
        kept = self._workspaces.get(client) or (LargeProgram(self.is_quadratic) if self._is_large else Osqp())
        if client is not None:
            self._workspaces[client] = kept
        return kept

    def _without_constant_constraints(self, bounds: NlpBounds, here: LocalModel) -> NlpBounds:
        """Lift the bounds of affine constraints that do not depend on x here: only rivals can meet them."""
        varies = np.zeros(len(here.constraints), dtype=bool)
        varies[here.jacobian.rows[here.jacobian.values[0] != 0]] = True
        constant = self._is_affine & ~varies
        row_lower = np.where(constant, -np.inf, bounds.row_lower)
        return replace(bounds, row_lower=row_lower, row_upper=np.where(constant, np.inf, bounds.row_upper))


def _dual_gap(here: LocalModel, bounds: NlpBounds, size: Array, terms: Array) -> float:
    """The dual bound on the cost at `here` less the least cost."""
    point = here.x[None], here.gradient[None], here.constraints[None]
    return float(suboptimality_bound(*point, here.jacobian, here.multipliers[None], bounds, size, terms)[0])
