"""A player's formulas and their exact derivatives, evaluated for all of an agent's members at once."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...sim.model.arrays import Array, magnitude
from ...sim.numerics.autodiff.kernel import Kernel, SparseBatch
from ...sim.numerics.autodiff.symbolic import gradient, jacobian, product, stack, symbols
from ...sim.tracing.start import clip_inside
from ...sim.tracing.template import Members, Template
from ..messages import (
    ComputeSignalTerms,
    Differentiate,
    EvaluateCosts,
    KktBlock,
    PlayerInputs,
    SignalTerms,
    TrialCosts,
)

_SINGULARITY_MARGIN = 1e-12
"""A derivative that is not finite on a bound is taken this share of the variable's size inside it."""
_CURVATURE_MARGIN = 1e-3
"""Near a bound, curvature is also measured this share of the variable's size inside, and the less counts."""


class PlayerDerivatives:
    """Evaluates a template's terms, costs and KKT conditions, with kernels compiled on first use.

    Arrays have a row for each member, or for each member in the slice `rows` where a method takes one.
    """

    def __init__(self, template: Template, members: Members) -> None:
        self.template, self.members, self.parts = template, members, template.parts()
        self._own = Kernel([self.parts.x, self.parts.data], [self.parts.own])
        self._terms: dict[bool, Kernel] = {}
        self._conditions: dict[bool, Kernel] = {}

    def rest(self, inputs: PlayerInputs, rows: slice = slice(None)) -> Array:
        """The rivals' part of each signal read: the signal less the member's own term."""
        return inputs.signals - self._own(inputs.x, self.members.data[rows])[0]

    def context(self, inputs: PlayerInputs, rows: slice = slice(None)) -> Array:
        """The parameters of the members' problems: `rest`, then their data."""
        return np.hstack([self.rest(inputs, rows), self.members.data[rows]])

    def terms(self, x: Array, relaxed: bool, rows: slice = slice(None)) -> list[Any]:
        """The members' exact or relaxed terms in the signals that they write, and the terms' Jacobian."""
        if relaxed not in self._terms:
            parts = self.parts
            terms = parts.relaxed_terms if relaxed else parts.terms
            self._terms[relaxed] = Kernel([parts.x, parts.data], [terms], [jacobian(terms, parts.x)])
        return self._terms[relaxed](x, self.members.data[rows])

    def size(self, x: Array) -> Array:
        """The scale of each variable: see `Template.error_scale`."""
        return self.template.error_scale(x, self.members.unit)

    def signal_terms(self, message: ComputeSignalTerms) -> SignalTerms:
        """The members' terms in the signals that they write, with the scale of each."""
        terms, slopes = self.terms(message.x, message.relaxed)
        return SignalTerms(terms, slopes.magnitudes().times(self.size(message.x)))

    def evaluate(self, message: EvaluateCosts) -> TrialCosts:
        """The costs of trial strategies and their derivatives, weighted as in the Nikaido-Isoda function."""
        rest = self.rest(message.inputs)
        cost, marginal, externality, *slopes = self._marginals(message.trial, rest, self.members.data)
        weight = self.members.weight[:, None]
        return TrialCosts((weight * cost)[:, 0], weight * marginal, weight * externality, *slopes)

    def differentiate(self, message: Differentiate) -> KktBlock:
        """The residuals of the members' KKT conditions, with their scales and Jacobians."""
        inputs, members = message.inputs, self.members
        common = message.signal_prices is not None
        if common not in self._conditions:
            self._conditions[common] = self._kkt_kernel(common)
        prices = 0.0 if message.signal_prices is None else message.signal_prices
        prices = np.broadcast_to(prices, (len(members), len(self.template.writes)))
        rest = inputs.signals - self._lifted_own(inputs.x, members.data)[0]
        arguments = rest, members.data, members.weight, message.multipliers, prices
        stationarity, rows, marginal, *blocks = self._conditions[common](inputs.x, *arguments)
        size = self.size(inputs.x)
        if not all(np.isfinite(block.values).all() for block in blocks):
            # As with q^1.5 at q = 0, a second derivative may be infinite on a bound and fine just inside.
            inside = clip_inside(inputs.x, members.lower, members.upper, _SINGULARITY_MARGIN * size)
            nearby = self._conditions[common](inside, *arguments)[3:]
            blocks = [_replace_nonfinite(block, near) for block, near in zip(blocks, nearby, strict=True)]
        (
            hessian,
            own_slopes,
            _,
            gradient_by_signals,
            constraints_by_x,
            _,
            constraints_by_signals,
            terms_by_x,
        ) = blocks
        rivals = (inputs.spread - own_slopes.magnitudes().times(size)).clip(min=0)
        curvature, coupling = hessian.magnitudes().times(size), gradient_by_signals.magnitudes().times(rivals)
        inside = clip_inside(inputs.x, members.lower, members.upper, _CURVATURE_MARGIN * size)
        shifted = (inside != inputs.x).any(axis=1, keepdims=True)
        if shifted.any() and not self.template.has_affine_conditions:
            # Curvature that is steep only at the very bound would make any gradient look small.
            nearby = self._conditions[common](inside, *arguments)[3:]
            least = np.minimum(curvature, nearby[0].magnitudes().times(size))
            curvature = np.where(shifted, least, curvature)
            coupling = np.where(shifted, np.minimum(coupling, nearby[3].magnitudes().times(rivals)), coupling)
        dual_part = constraints_by_x.magnitudes().transposed().times(np.abs(message.multipliers))
        dual_part += terms_by_x.magnitudes().transposed().times(np.abs(prices))
        scale = magnitude(marginal) + dual_part + coupling + curvature
        constraint_scale = constraints_by_x.magnitudes().times(size)
        constraint_scale = constraint_scale + constraints_by_signals.magnitudes().times(rivals)
        return KktBlock(stationarity, rows, scale, curvature, coupling, constraint_scale, *blocks[2:])

    @cached_property
    def _lifted_own(self) -> Kernel:
        parts = self.parts
        return Kernel([parts.x, parts.data], [parts.lifted_own]) if self.template.sums else self._own

    @cached_property
    def _marginals(self) -> Kernel:
        parts = self.parts
        vectors = [parts.cost, gradient(parts.cost, parts.x), gradient(parts.cost, parts.rest)]
        jacobians = [jacobian(part, parts.x) for part in (parts.own, parts.relaxed_terms)]
        return Kernel(parts[:3], vectors, jacobians)

    def _kkt_kernel(self, common: bool) -> Kernel:
        """Compile the KKT block. With `common`, shared constraints enter through the signals' prices."""
        parts, x, rest = self.parts, self.parts.x, self.parts.rest
        rows = parts.constraints[: self.template.private_rows, 0] if common else parts.constraints
        terms = parts.relaxed_terms if common else parts.terms
        weight = symbols("weight", 1, x)
        multipliers = symbols("multipliers", rows.numel(), x)
        prices = symbols("prices", terms.numel(), x)
        marginal = weight * parts.cost_gradient
        stationarity = marginal + gradient(
            stack([rows, terms]), x, stack([multipliers, prices * float(common)])
        )
        own_slopes = jacobian(parts.lifted_own, x)
        hessian, gradient_by_signals = jacobian(stationarity, x), jacobian(stationarity, rest)
        constraints_by_x, constraints_by_signals = jacobian(rows, x), jacobian(rows, rest)
        matrices = [
            hessian,
            own_slopes,
            hessian - product(gradient_by_signals, own_slopes),
            gradient_by_signals,
            constraints_by_x,
            constraints_by_x - product(constraints_by_signals, own_slopes),
            constraints_by_signals,
            jacobian(terms, x),
        ]
        return Kernel([*parts[:3], weight, multipliers, prices], [stationarity, rows, marginal], matrices)


def _replace_nonfinite(block: SparseBatch, near: SparseBatch) -> SparseBatch:
    """`block` with each entry that is not finite taken from `near`, or zero if that is not finite either."""
    stand_in = np.where(np.isfinite(near.values), near.values, 0.0)
    return replace(block, values=np.where(np.isfinite(block.values), block.values, stand_in))
