"""A player's formulas and their exact derivatives, evaluated for all the members that an agent seats."""

from functools import cached_property
from typing import Any

import numpy as np

from ...sim.model.arrays import Array, magnitude
from ...sim.numerics.autodiff.kernel import Kernel, SparseBatch
from ...sim.numerics.autodiff.symbolic import gradient, jacobian, product, stack, symbols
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


class PlayerDerivatives:
    def __init__(self, template: Template, members: Members) -> None:
        self.template, self.members, self.parts = template, members, template.parts()
        self._own = Kernel([self.parts.x, self.parts.data], [self.parts.own])
        self._terms: dict[bool, Kernel] = {}
        self._conditions: dict[bool, Kernel] = {}

    def rest(self, situation: PlayerInputs, rows: slice = slice(None)) -> Array:
        """The signals as the rivals leave them, for each member in `rows`."""
        return situation.signals - self._own(situation.x, self.members.data[rows])[0]

    def context(self, situation: PlayerInputs, rows: slice = slice(None)) -> Array:
        """All that those members' problems depend on: `rest`, then their own numbers."""
        return np.hstack([self.rest(situation, rows), self.members.data[rows]])

    def terms(self, x: Array, relaxed: bool, rows: slice = slice(None)) -> list[Any]:
        """What the members add to each signal, and its derivative."""
        if relaxed not in self._terms:
            parts = self.parts
            terms = parts.relaxed_terms if relaxed else parts.terms
            self._terms[relaxed] = Kernel([parts.x, parts.data], [terms], [jacobian(terms, parts.x)])
        return self._terms[relaxed](x, self.members.data[rows])

    def size(self, x: Array) -> Array:
        return np.maximum(np.abs(x), self.members.unit)

    def contribute(self, message: ComputeSignalTerms) -> SignalTerms:
        terms, slopes = self.terms(message.x, message.relaxed)
        return SignalTerms(terms, slopes.magnitudes().times(self.size(message.x)))

    def evaluate(self, message: EvaluateCosts) -> TrialCosts:
        """Rosen's weights are applied, as in the Nikaido-Isoda function."""
        cost, marginal, externality, *slopes = self._marginals(
            message.trial, self.rest(message.situation), self.members.data
        )
        weight = self.members.weight[:, None]
        return TrialCosts((weight * cost)[:, 0], weight * marginal, weight * externality, *slopes)

    def differentiate(self, message: Differentiate) -> KktBlock:
        situation, members = message.situation, self.members
        common = message.signal_prices is not None
        if common not in self._conditions:
            self._conditions[common] = self._kkt_kernel(common)
        prices = (
            np.zeros(len(self.template.writes)) if message.signal_prices is None else message.signal_prices
        )
        prices = np.broadcast_to(prices, (len(members), len(prices)))
        rest = situation.signals - self._lifted_own(situation.x, members.data)[0]
        arguments = rest, members.data, members.weight, message.multipliers, prices
        force, rows, marginal, *blocks = self._conditions[common](situation.x, *arguments)
        size = self.size(situation.x)
        if not all(np.isfinite(block.values).all() for block in blocks):
            # As with q^1.5 at q = 0, a second derivative may be infinite on a bound and fine just inside.
            nearby = self._conditions[common](_inside(situation.x, members, 1e-12 * size), *arguments)[3:]
            blocks = [_mended(block, near) for block, near in zip(blocks, nearby, strict=True)]
        hessian, own_slopes, gradient_held, gradient_by_signals, *slopes = blocks
        rows_by_x, rows_held, rows_by_signals, terms_by_x = slopes
        rivals = (situation.spread - own_slopes.magnitudes().times(size)).clip(min=0)
        stiffness, coupling = hessian.magnitudes().times(size), gradient_by_signals.magnitudes().times(rivals)
        inside = _inside(situation.x, members, 1e-3 * size)
        shifted = (inside != situation.x).any(axis=1, keepdims=True)
        if shifted.any() and not self.template.has_affine_conditions:
            # Curvature that is steep only at the very bound would make any force look small.
            nearby = self._conditions[common](inside, *arguments)[3:]
            stiffness = np.where(
                shifted, np.minimum(stiffness, nearby[0].magnitudes().times(size)), stiffness
            )
            coupling = np.where(shifted, np.minimum(coupling, nearby[3].magnitudes().times(rivals)), coupling)
        pull = rows_by_x.magnitudes().transposed().times(np.abs(message.multipliers))
        pull += terms_by_x.magnitudes().transposed().times(np.abs(prices))
        slope = magnitude(marginal) + pull + coupling + stiffness
        row_size = rows_by_x.magnitudes().times(size) + rows_by_signals.magnitudes().times(rivals)
        matrices = gradient_held, gradient_by_signals, rows_by_x, rows_held, rows_by_signals, terms_by_x
        return KktBlock(force, rows, slope, stiffness, coupling, row_size, *matrices)

    @cached_property
    def _lifted_own(self) -> Kernel:
        parts = self.parts
        return Kernel([parts.x, parts.data], [parts.lifted_own]) if self.template.sums else self._own

    @cached_property
    def _marginals(self) -> Kernel:
        parts = self.parts
        vectors = [parts.cost, gradient(parts.cost, parts.x), gradient(parts.cost, parts.rest)]
        return Kernel(
            parts[:3], vectors, [jacobian(part, parts.x) for part in (parts.own, parts.relaxed_terms)]
        )

    def _kkt_kernel(self, common: bool) -> Kernel:
        parts, x, rest = self.parts, self.parts.x, self.parts.rest
        rows = parts.rows[: self.template.private_rows, 0] if common else parts.rows
        terms = parts.relaxed_terms if common else parts.terms
        weight, multipliers, prices = (
            symbols("weight", 1, x),
            symbols("multipliers", rows.numel(), x),
            symbols("prices", terms.numel(), x),
        )
        marginal = weight * parts.force
        force = marginal + gradient(stack([rows, terms]), x, stack([multipliers, prices * float(common)]))
        own_slopes = jacobian(parts.lifted_own, x)
        hessian, gradient_by_signals = jacobian(force, x), jacobian(force, rest)
        rows_by_x, rows_by_signals = jacobian(rows, x), jacobian(rows, rest)
        matrices = [
            hessian,
            own_slopes,
            hessian - product(gradient_by_signals, own_slopes),
            gradient_by_signals,
            rows_by_x,
            rows_by_x - product(rows_by_signals, own_slopes),
            rows_by_signals,
            jacobian(terms, x),
        ]
        return Kernel([*parts[:3], weight, multipliers, prices], [force, rows, marginal], matrices)


def _inside(x: Array, members: Members, margin: Array) -> Array:
    margin = np.minimum(margin, (members.upper - members.lower) / 2)
    return np.clip(x, members.lower + margin, members.upper - margin)


def _mended(block: SparseBatch, near: SparseBatch) -> SparseBatch:
    stand_in = np.where(np.isfinite(near.values), near.values, 0.0)
    return SparseBatch(
        block.shape, block.rows, block.columns, np.where(np.isfinite(block.values), block.values, stand_in)
    )
