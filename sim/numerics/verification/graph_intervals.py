"""Interval arithmetic on a `Graph`, for many boxes at once."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...model.arrays import Array, Mask
from ..autodiff.affine import Affine
from ..autodiff.graph import Graph
from .intervals import Interval, hazards, interval_of, product, sum_below


class GraphRanges:
    """Interval enclosures of every node of a graph, over the boxes from `low` to `high`.

    The arguments have shape (boxes, inputs), and the attributes `low` and `high` (nodes, boxes). `arguments`
    holds the enclosures of each layer's arguments.
    """

    def __init__(self, graph: Graph, low: Array, high: Array) -> None:
        self._graph = graph
        self.low, self.high = np.empty((2, graph.size, len(low)))
        self.low[: graph.inputs], self.high[: graph.inputs] = low.T, high.T
        self.pole, self.undefined, self.kinked = np.zeros((3, len(low)), dtype=bool)
        """For each box, whether any node may have a pole, be undefined or have a kink; see `hazards`."""
        self.arguments: list[list[Interval]] = []
        with np.errstate(all="ignore"):
            for layer in graph.layers:
                args = [self.of(arg) for arg in layer.args]
                self.arguments.append(args)
                found = args[0] if layer.op == "sum" else interval_of(layer.op, args[0], args[-1])
                self.low[layer.places], self.high[layer.places] = found
                flags: tuple[Mask, ...] = self.pole, self.undefined, self.kinked
                for flag, hit in zip(flags, hazards(layer.op, args[0], args[-1]), strict=True):
                    flag |= np.any(hit, axis=0) if np.ndim(hit) else hit

    @cached_property
    def output(self) -> Interval:
        """The lower and upper bounds of the output entries, each of shape (entries, boxes)."""
        return self.of(self._graph.output)

    def of(self, form: Affine) -> Interval:
        """Lower and upper bounds of affine forms of the nodes, rounded outward, of shape (forms, boxes)."""
        weights, positive = form.weights[:, None], form.weights[:, None] > 0
        low, high = self.low[form.columns], self.high[form.columns]
        # The upper end is minus the lower end of the opposite form.
        ends = np.stack([np.where(positive, low, -high), np.where(positive, -high, low)])
        scaled = np.flatnonzero(np.abs(form.weights) != 1)
        with np.errstate(all="ignore"):
            if len(scaled):
                ends[:, scaled] = product(np.abs(weights[scaled]), ends[:, scaled])[0]
            totals = _totals_below(form, ends)
            if form.constant.any():
                totals = sum_below(totals, np.stack([form.constant, -form.constant])[:, :, None])
        return totals[0] + 0.0, 0.0 - totals[1]


def _totals_below(form: Affine, terms: Array) -> Array:
    """Each form's sum of `terms`, which run along axis 1, added pairwise and rounded down.

    `terms` is overwritten.
    """
    lengths, starts = form.lengths, form.starts[:-1]
    if (lengths == 1).all():
        return terms
    firsts, step = np.arange(terms.shape[1]), 1
    place, length = firsts - starts[form.rows], lengths[form.rows]
    while len(firsts := firsts[(place[firsts] % (2 * step) == 0) & (place[firsts] + step < length[firsts])]):
        terms[:, firsts] = sum_below(terms[:, firsts], terms[:, firsts + step])
        step *= 2
    totals = np.zeros((len(terms), len(form), terms.shape[2]))
    totals[:, lengths > 0] = terms[:, starts[lengths > 0]]
    return totals


def row_totals(form: Affine, terms: np.ndarray) -> np.ndarray:
    """Add up `terms`, which has a row for each coefficient, by form. Booleans are combined by `or`."""
    totals, used = np.zeros((len(form), terms.shape[1]), dtype=terms.dtype), form.lengths > 0
    if len(terms):
        totals[used] = np.add.reduceat(terms, form.starts[:-1][used], dtype=terms.dtype)
    return totals
