"""Smooth stand-ins for complementarity, which need no pattern to start from."""

from functools import cached_property

import numpy as np

from ...model.arrays import Array, Mask
from ..autodiff.graph import casadi
from ..autodiff.symbolic import Symbolic, pick, stack, symbols
from ..nlp.active_set import NlpBounds
from ..nlp.program import Program, Solution
from .problem import Mpcc, MpccInstance


class Penalties:
    def __init__(self, mpcc: Mpcc) -> None:
        self._mpcc = mpcc

    def squared(
        self, instance: MpccInstance, start: Array, weight: float, bounded: Mask, scaled: bool
    ) -> tuple[Solution, float]:
        """Hori's penalized problem: equations and Fischer-Burmeister functions, squared.

        Also returns the largest of them. Only the variables in `bounded` keep their bounds.
        """
        size, row_size = (
            (instance.size, instance.row_size) if scaled else (np.ones_like(start), 1 + 0 * instance.row_size)
        )
        weight *= instance.cost_size if scaled else 1.0
        none = np.empty(0)
        limits = NlpBounds(
            np.where(bounded, instance.lower, -np.inf), np.where(bounded, instance.upper, np.inf), none, none
        )
        context = np.concatenate([instance.context, [weight], size, row_size])
        found = self._squared.solve(start, context, limits, instance.floor)
        gaps = instance.pairs.gaps(found.x, size)
        errors = np.append(instance.at(found.x)[2] / row_size, gaps.sum(axis=0) - np.hypot(*gaps))
        return found, float(np.abs(errors).max())

    def products(self, instance: MpccInstance, start: Array) -> Array | None:
        """A nearly complementary point, by a growing price on the product of each pair's sides."""
        zeros = np.zeros(len(instance.row_size))
        limits = NlpBounds(instance.lower, instance.upper, zeros, zeros)
        for weight in (1.0, 1e2, 1e4, 1e6):
            context = np.concatenate([instance.context, [weight * instance.cost_size], instance.size])
            found = self._products.solve(start, context, limits, instance.floor)
            if found.status == "infeasible":
                break
            if found.status != "unbounded":
                start = found.x
                if instance.infeasibility(start) < 1e-5:
                    return start
        return None

    @cached_property
    def _squared(self) -> Program:
        point, context, cost, rows = self._mpcc.symbols
        weight, size, row_size = (
            symbols("weight", 1),
            symbols("size", point.numel()),
            symbols("row_size", rows.numel()),
        )
        a, b = self._gaps(size)
        # The tiny constant gives the second derivative a value where both sides are zero.
        errors = stack([rows / row_size, a + b - casadi.sqrt(a**2 + b**2 + 1e-24)])
        penalized = cost + weight / 2 * casadi.sumsqr(errors)
        return Program(point, stack([context, weight, size, row_size]), penalized, stack([]))

    @cached_property
    def _products(self) -> Program:
        point, context, cost, rows = self._mpcc.symbols
        weight, size = symbols("weight", 1), symbols("size", point.numel())
        return Program(
            point, stack([context, weight, size]), cost + weight * casadi.dot(*self._gaps(size)), rows
        )

    def _gaps(self, size: Symbolic) -> list[Symbolic]:
        point, pairs = self._mpcc.symbols[0], self._mpcc.pairs
        if not len(pairs):
            return [stack([]), stack([])]
        sides = zip(pairs.places, pairs.edges, pairs.signs, strict=True)
        return [(pick(point, places) - edges) * signs / pick(size, places) for places, edges, signs in sides]
