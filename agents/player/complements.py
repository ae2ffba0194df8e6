"""The certificate of a player who has complementarity conditions in place of an objective."""

import numpy as np

from ...sim.model.arrays import Array, Mask, magnitude
from ...sim.numerics.autodiff.graph import Graph
from ...sim.numerics.autodiff.kernel import Kernel
from ...sim.numerics.autodiff.symbolic import jacobian
from ...sim.numerics.tolerances import LAST_DIGITS
from ...sim.numerics.verification.graph_intervals import row_totals
from ...sim.numerics.verification.rounding import rounding_errors
from ..messages import DeviationReport, FindDeviation
from .derivatives import PlayerDerivatives

_MAX_UNITS = 100.0
"""A variable or a signal counts toward a condition's scale with at most this many units, however large it is.

Otherwise a large offset, or two large terms that cancel, would excuse any imbalance.
"""
_SAMPLES, _SAMPLED_SHARE = 4, 0.1
"""So many random moves are taken to show at least this share of the change that the scale stands for."""


class ComplementarityCheck:
    """Takes the place of `DeviationSearch`, and measures how far each condition is from holding."""

    def __init__(self, derivatives: PlayerDerivatives) -> None:
        self._derivatives, template, parts = derivatives, derivatives.template, derivatives.parts
        lifted, sparse = parts.cost_gradient[: template.decisions, 0], template.sparse_parts()
        self._slopes = Kernel(parts[:3], [], [jacobian(lifted, parts.x), jacobian(lifted, parts.rest)])
        self._exact = Graph.of(sparse[:3], [template.exact_complements(sparse)])

    def find_deviation(self, message: FindDeviation) -> DeviationReport:
        """A report with no gain, whose `bound` is the largest `violation` of the member's conditions.

        A condition that is not zero needs its variable exactly on the bound. The report's `deviation` puts it
        there if it is within the tolerance of it.
        """
        members, x, tolerance = self._derivatives.members, message.inputs.x, message.tolerance
        own, rest = slice(self._derivatives.template.decisions), self._derivatives.rest(message.inputs)
        inputs, spread = (
            np.hstack([x, rest, members.data]),
            np.broadcast_to(message.inputs.spread, rest.shape),
        )
        values = self._exact.evaluate(inputs)[0]
        size = _capped(self._derivatives.size(x), members.unit, tolerance)
        # A value on a bound or at zero has no error, which a large coefficient could turn into an excuse.
        is_inexact = (x != members.lower) & (x != members.upper) & (x != 0)
        spread = _capped(spread, spread.clip(max=1), tolerance) * (message.inputs.signals != 0)
        scale = self._scale(inputs, values, size * is_inexact, spread)
        excess = np.abs(values) - magnitude(rounding_errors(self._exact, inputs))
        violation = np.nan_to_num(np.where(excess <= 0, 0.0, excess / scale), nan=np.inf, posinf=np.inf)
        bound = np.where(values > 0, members.lower[:, own], members.upper[:, own])
        distance = np.where(np.isnan(values), np.inf, np.abs(x[:, own] - bound))
        moved = x.copy()
        is_near = (distance <= tolerance * size[:, own]) & (violation > distance / size[:, own])
        moved[:, own] = np.where(is_near, bound, x[:, own])
        violation = np.where(distance == 0, 0.0, violation)
        violation[(scale == 0) & self._underflows(inputs)] = np.inf
        zero, done = np.zeros(len(x)), np.ones(len(x), dtype=bool)
        allowed = zero + tolerance
        return DeviationReport(
            zero, violation.max(axis=1), allowed, allowed, moved, done, done, ~done, violation
        )

    def _underflows(self, inputs: Array) -> Mask:
        """Which conditions hold an exponential that has underflowed, so that a zero of theirs is no root."""
        graph = self._exact
        values, lost = graph.node_values(inputs), np.zeros(graph.size, dtype=bool)
        for layer in graph.layers:
            if layer.op in ("exp", "pow"):
                base = layer.args[0]
                bases = (
                    row_totals(base, base.weights[:, None] * values[base.columns]) + base.constant[:, None]
                )
                lost[layer.places] = ((values[layer.places] == 0) & (bases != 0)).any(axis=1)
        return graph.output.row_max(graph.dependents(lost))

    def _scale(self, inputs: Array, values: Array, size: Array, spread: Array) -> Array:
        """Each condition's magnitude, plus its change when the variables and signals move by these sizes.

        Derivatives overstate that change near a singularity, so it is capped by what sampled moves show.
        """
        members, (width, reads) = self._derivatives.members, (size.shape[1], spread.shape[1])
        by_x, by_rest = self._slopes(*np.split(inputs, [width, width + reads], axis=1))
        linear = by_x.magnitudes().times(size) + by_rest.magnitudes().times(spread)
        random, sampled = np.random.default_rng(0), np.zeros_like(values)
        for _ in range(_SAMPLES):
            move = np.hstack([size, spread]) * random.random(width + reads)
            for way in (1, -1):
                there = inputs + np.pad(way * move, ((0, 0), (0, members.data.shape[1])))
                there[:, :width] = there[:, :width].clip(members.lower, members.upper)
                sampled = np.maximum(sampled, magnitude(self._exact.evaluate(there)[0] - values))
        return np.abs(values) + np.minimum(linear, sampled / _SAMPLED_SHARE)


def _capped(size: Array, unit: Array, tolerance: float) -> Array:
    """The size, but at most `_MAX_UNITS` units and what its last digits need under this tolerance."""
    return np.minimum(size, _MAX_UNITS * unit + LAST_DIGITS * size / tolerance)
