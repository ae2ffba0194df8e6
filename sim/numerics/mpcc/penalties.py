"""Smooth penalty reformulations of an MPCC, which need no active set to start from."""

from functools import cached_property

import numpy as np

from ...model.arrays import Array, Mask
from ..autodiff.graph import casadi
from ..autodiff.symbolic import Symbolic, pick, stack, symbols
from ..nlp.active_set import NlpBounds
from ..nlp.program import Program, Solution
from .branching import NEARLY_COMPLEMENTARY
from .formulas import Mpcc
from .problem import MpccInstance

_SMOOTHING = 1e-24
"""Added under the Fischer-Burmeister square root, so that it has derivatives where both sides are zero."""


class Penalties:
    """Two penalized programs of one MPCC. Each is built when first needed, and serves all instances."""

    def __init__(self, mpcc: Mpcc) -> None:
        self._mpcc = mpcc

    def solve_quadratic_penalty(
        self, instance: MpccInstance, start: Array, weight: float, bounded: Mask, scaled: bool
    ) -> tuple[Solution, float]:
        """Solve Hori's penalized problem, and return its solution and the largest residual there.

        The residuals are the equations and the pairs' Fischer-Burmeister functions. The cost gains
        `weight / 2` times the sum of their squares. Only the variables in `bounded` keep their bounds. If
        `scaled`, the residuals and the weight are relative to the instance's sizes.
        """
        size = instance.size if scaled else np.ones_like(start)
        equation_size = instance.equation_size if scaled else 1 + 0 * instance.equation_size
        weight *= instance.cost_size if scaled else 1.0
        lower, upper = np.where(bounded, instance.lower, -np.inf), np.where(bounded, instance.upper, np.inf)
        bounds = NlpBounds(lower, upper, np.empty(0), np.empty(0))
        context = np.concatenate([instance.context, [weight], size, equation_size])
        found = self._quadratic_penalty.solve(start, context, bounds, instance.least_size)
        gaps = instance.pairs.gaps(found.x, size)
        residuals = np.append(instance.at(found.x)[2] / equation_size, gaps.sum(axis=0) - np.hypot(*gaps))
        return found, float(np.abs(residuals).max())

    def find_nearly_feasible(self, instance: MpccInstance, start: Array) -> Array | None:
        """Find a nearly complementary point by a growing penalty on each pair's product; None on failure."""
        zeros = np.zeros(len(instance.equation_size))
        bounds = NlpBounds(instance.lower, instance.upper, zeros, zeros)
        for weight in (1.0, 1e2, 1e4, 1e6):
            context = np.concatenate([instance.context, [weight * instance.cost_size], instance.size])
            found = self._product_penalty.solve(start, context, bounds, instance.least_size)
            if found.status == "infeasible":
                break
            if found.status != "unbounded":
                start = found.x
                if instance.infeasibility(start) < NEARLY_COMPLEMENTARY:
                    return start
        return None

    @cached_property
    def _quadratic_penalty(self) -> Program:
        point, context, cost, equations = self._mpcc.symbols
        weight, size = symbols("weight", 1), symbols("size", point.numel())
        equation_size = symbols("equation_size", equations.numel())
        a, b = self._gaps(size)
        residuals = stack([equations / equation_size, a + b - casadi.sqrt(a**2 + b**2 + _SMOOTHING)])
        penalized = cost + weight / 2 * casadi.sumsqr(residuals)
        return Program(point, stack([context, weight, size, equation_size]), penalized, stack([]))

    @cached_property
    def _product_penalty(self) -> Program:
        point, context, cost, equations = self._mpcc.symbols
        weight, size = symbols("weight", 1), symbols("size", point.numel())
        penalized = cost + weight * casadi.dot(*self._gaps(size))
        return Program(point, stack([context, weight, size]), penalized, equations)

    def _gaps(self, size: Symbolic) -> list[Symbolic]:
        """The two rows of `Pairs.gaps`, as formulas."""
        point, pairs = self._mpcc.symbols[0], self._mpcc.pairs
        if not len(pairs):
            return [stack([]), stack([])]
        sides = zip(pairs.indices, pairs.bounds, pairs.signs, strict=True)
        return [(pick(point, index) - bound) * sign / pick(size, index) for index, bound, sign in sides]
