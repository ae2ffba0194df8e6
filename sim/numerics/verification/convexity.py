"""Prove that formulas are convex in some variables over a box, for given values of all other symbols."""

from functools import cached_property
from typing import Any

import numpy as np

from ...model.arrays import Array, Indices, Mask
from ..autodiff.affine import Affine
from ..autodiff.derivatives import jacobian
from ..autodiff.expression import Expression
from ..autodiff.graph import NOT_QUADRATIC, Flattened, Graph
from ..autodiff.symbolic import Symbolic, as_sparse, depends, occurs_in, stack
from ..linalg.semidefinite import is_semidefinite
from .graph_intervals import GraphRanges, row_totals
from .intervals import Interval, interval_of, is_integer

Curvature = tuple[Any, Any]
"""Whether a node is proven convex, and whether it is proven concave. Affine nodes are both."""
_VALUES_AT_ONCE = 1_000_000
"""Boxes are tested in batches of about this many intervals, to bound the memory."""


class Convexity:
    """A sufficient test that every entry of `outputs(x, context)` is convex in x.

    It applies the composition rules of disciplined convex programming, and where those fail, tests an
    interval enclosure of the Hessian for positive semidefiniteness.
    """

    def __init__(self, x: Symbolic, context: Symbolic, outputs: Symbolic) -> None:
        x, context, outputs = as_sparse([x, context], outputs)
        self._x, self._context = x, context
        self._flat = Flattened([outputs[np.flatnonzero(depends(outputs, x, order=2))]], [x, context])
        self._hessians: dict[bytes, _Hessians] = {}

    def holds(self, lower: Array, upper: Array, context: Array) -> Mask:
        """For each row of the arguments, whether all outputs are proven convex on `lower <= x <= upper`."""
        graph, proven = self._flat.graph, np.ones(len(context), dtype=bool)
        batch = max(1, _VALUES_AT_ONCE // (1 + graph.work))
        for first in range(0, len(context) if len(graph.output) else 0, batch):
            rows = slice(first, first + batch)
            low, high = np.hstack([lower[rows], context[rows]]), np.hstack([upper[rows], context[rows]])
            proven[rows] = self._holds(low, high)
        return proven

    @cached_property
    def depends_on_context(self) -> Mask:
        """A mask of the entries of the context that can change the result of `holds`."""
        output = self._flat.graph.output
        if self._is_quadratic:
            return occurs_in(
                self._context, self._hessians_of(np.ones(len(output.columns), dtype=bool)).entries
            )
        return occurs_in(self._context, self._flat.expression(output))

    @cached_property
    def _is_quadratic(self) -> bool:
        graph = self._flat.graph
        return bool((graph.output.row_max(graph.degrees(self._flat.first_input())) < NOT_QUADRATIC).all())

    def _holds(self, low: Array, high: Array) -> Mask:
        output, (convex, concave) = self._flat.graph.output, self._by_composition(low, high)
        unproven = ~np.where(output.weights[:, None] > 0, convex[output.columns], concave[output.columns])
        proven = np.asarray(~unproven.any(axis=0))
        # Test the unproven terms alone, whose Hessian has tighter bounds, and then their whole outputs.
        whole = np.asarray(row_totals(output, unproven).any(axis=1))[output.rows]
        trials = [np.ones_like(whole)] if self._is_quadratic else [np.asarray(unproven.any(axis=1)), whole]
        for terms in trials:
            if (boxes := ~proven).any():
                proven[boxes] = self._hessians_of(terms).are_semidefinite(low[boxes], high[boxes])
        return proven

    def _hessians_of(self, terms: Mask) -> "_Hessians":
        """The cached Hessians of the outputs, restricted to the coefficients marked by `terms`."""
        if (key := terms.tobytes()) not in self._hessians:
            outputs = self._flat.expression(self._flat.graph.output.only(terms))
            self._hessians[key] = _Hessians(self._x, self._context, outputs)
        return self._hessians[key]

    def _by_composition(self, low: Array, high: Array) -> Curvature:
        """The curvature that the composition rules prove, as masks of shape (nodes, boxes)."""
        graph = self._flat.graph
        ranges, varies = GraphRanges(graph, low, high), graph.degrees(self._flat.first_input()) > 0
        convex, concave = np.ones((2, graph.size, len(low)), dtype=bool)

        def curvature(form: Affine) -> Curvature:
            positive, up, down = form.weights[:, None] > 0, convex[form.columns], concave[form.columns]
            is_convex = ~row_totals(form, ~np.where(positive, up, down))
            return is_convex, ~row_totals(form, ~np.where(positive, down, up))

        for layer, arg_ranges in zip(graph.layers, ranges.arguments, strict=True):
            args, moves = [*map(curvature, layer.args)], [arg.row_max(varies)[:, None] for arg in layer.args]
            with np.errstate(all="ignore"):
                found = _compose(
                    layer.op, args[0], args[-1], arg_ranges[0], arg_ranges[-1], moves[0], moves[-1]
                )
            fixed = ~varies[layer.places, None]
            convex[layer.places], concave[layer.places] = fixed | found[0], fixed | found[1]
        return convex, concave


class _Hessians:
    """The Hessians by x of several outputs, as the blocks of one block-diagonal sparse matrix."""

    def __init__(self, x: Expression, context: Expression, outputs: Expression) -> None:
        slopes = jacobian(outputs, x)
        hessians = jacobian(slopes.entries, x)
        places = slopes.rows * x.numel() + slopes.columns
        self._size, self._rows = len(places), hessians.rows
        column_places = slopes.rows[hessians.rows] * x.numel() + hessians.columns
        self._columns: Indices = places.searchsorted(column_places)
        self.entries, self.is_constant = hessians.entries, not depends(hessians.entries, x).any()
        # The outputs are included so that their own poles, domains and kinks are detected.
        self._graph = Graph.of([x, context], [stack([self.entries, *[outputs] * (not self.is_constant)])])

    def are_semidefinite(self, low: Array, high: Array) -> Mask:
        """For each box, whether the outputs are smooth and their Hessians proven semidefinite."""
        ranges, count = GraphRanges(self._graph, low, high), len(self._rows)
        lower, upper = (side[:count].T for side in ranges.output)
        smooth = self.is_constant | ~(ranges.pole | ranges.undefined | ranges.kinked)
        return smooth & is_semidefinite(self._size, self._rows, self._columns, lower, upper)


def _compose(
    op: str, a: Curvature, b: Curvature, first: Interval, second: Interval, a_varies: Mask, b_varies: Mask
) -> Curvature:
    """The curvature of `op` on two arguments; a unary operation has the same one twice.

    `a` and `b` are the arguments' curvatures, `first` and `second` their ranges, and `a_varies` and
    `b_varies` say whether they depend on x.
    """

    def where_fixed(if_b: Curvature, if_a: Curvature) -> Curvature:
        return (~b_varies & if_b[0]) | (~a_varies & if_a[0]), (~b_varies & if_b[1]) | (~a_varies & if_a[1])

    match op:
        case "sum":
            return a
        case "mul":
            return where_fixed(_scaled(a, second), _scaled(b, first))
        case "div":
            return where_fixed(_scaled(a, second), _scaled(_power(b, second, np.float64(-1)), first))
        case "sq" | "sqrt":
            return _power(a, first, np.float64(2 if op == "sq" else 0.5))
        case "pow":
            growing = (first[0] > 0) & _scaled(b, (first[0] - 1, first[0] - 1))[0]
            return where_fixed(_power(a, first, second[0]), (growing, np.False_))
        case "sin" | "cos":
            return _sinusoid(op, a, first)
        case _:
            return a[0] & (op == "exp"), a[1] & (op == "log")


def _scaled(a: Curvature, factor: Interval) -> Curvature:
    """The curvature of a function of curvature `a`, times a constant in the interval `factor`."""
    positive, negative = factor[0] >= 0, factor[1] <= 0
    zero = positive & negative
    return zero | (positive & a[0]) | (negative & a[1]), zero | (positive & a[1]) | (negative & a[0])


def _sinusoid(op: str, a: Curvature, angle: Interval) -> Curvature:
    """The curvature of sin or cos of a function of curvature `a` and range `angle`.

    Each is convex where it is negative, and concave where it is positive.
    """
    sine, cosine = interval_of("sin", angle, angle), interval_of("cos", angle, angle)
    value, slope = (sine, cosine) if op == "sin" else (cosine, (-sine[1], -sine[0]))
    affine, inherited = a[0] & a[1], _scaled(a, slope)
    return (value[1] <= 0) & (affine | inherited[0]), (value[0] >= 0) & (affine | inherited[1])


def _power(a: Curvature, base: Interval, exponent: Any) -> Curvature:
    """The curvature of a function of curvature `a` and range `base`, raised to a constant `exponent`."""
    affine, positive, negative = a[0] & a[1], base[0] >= 0, base[1] <= 0
    whole = is_integer((exponent, exponent))
    even, odd = exponent % 2 == 0, exponent % 2 == 1
    steep = (exponent >= 1) & ((positive & a[0]) | (affine & (even | ~whole)) | (even & negative & a[1]))
    falling = (exponent < 0) & a[1] & (positive | ~whole)
    mirrored = odd & negative & np.where(exponent > 0, a[1], a[0])
    root = (exponent > 0) & (exponent < 1) & a[1]
    return steep | falling | ((exponent == 1) & a[0]), root | mirrored | ((exponent == 1) & a[1])
