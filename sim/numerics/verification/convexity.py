"""Prove that formulas are convex in some variables over a box, given numbers for everything else."""

from functools import cached_property
from typing import Any

import numpy as np

from ...model.arrays import Array, Indices, Mask
from ..autodiff.affine import Affine
from ..autodiff.derivatives import jacobian
from ..autodiff.expression import Expression
from ..autodiff.graph import NOT_QUADRATIC, Flattened, Graph
from ..autodiff.symbolic import Symbolic, depends, is_sparse, occur, stack
from ..linalg.semidefinite import is_semidefinite
from .graph_intervals import GraphRanges, row_totals
from .intervals import Interval, is_whole

Curvature = tuple[Any, Any]
"""Whether a node is proven convex, and whether it is proven concave. Affine nodes are both."""
_VALUES_AT_ONCE = 1_000_000


class Convexity:
    """Tests each entry of `outputs(x, context)`: by the rules of composition, then by its Hessian."""

    def __init__(self, x: Symbolic, context: Symbolic, outputs: Symbolic) -> None:
        if not is_sparse(x):
            graph = Graph.of_scalars([x, context], outputs)
            x, context = map(Expression.symbols, graph.input_sizes)
            (outputs,) = graph.call([x, context])
        self._x, self._context = x, context
        self._flat = Flattened([outputs[np.flatnonzero(depends(outputs, x, order=2))]], [x, context])
        self._hessians: dict[bytes, _Hessians] = {}

    def holds(self, lower: Array, upper: Array, context: Array) -> Mask:
        """For each row of the arguments, whether every output is proven convex."""
        graph, proven = self._flat.graph, np.ones(len(context), dtype=bool)
        batch = max(1, _VALUES_AT_ONCE // (1 + graph.work))
        for first in range(0, len(context) if len(graph.output) else 0, batch):
            rows = slice(first, first + batch)
            low, high = np.hstack([lower[rows], context[rows]]), np.hstack([upper[rows], context[rows]])
            proven[rows] = self._holds(low, high)
        return proven

    @cached_property
    def depends_on_context(self) -> Mask:
        """The entries of the context that can change the verdict."""
        output = self._flat.graph.output
        if self._is_quadratic:
            return occur(self._context, self._hessians_of(np.ones(len(output.columns), dtype=bool)).entries)
        return occur(self._context, self._flat.expression(output))

    @cached_property
    def _is_quadratic(self) -> bool:
        graph = self._flat.graph
        return bool((graph.output.largest(graph.degrees(self._flat.first_input())) < NOT_QUADRATIC).all())

    def _holds(self, low: Array, high: Array) -> Mask:
        output, (convex, concave) = self._flat.graph.output, self._by_composition(low, high)
        doubted = ~np.where(output.weights[:, None] > 0, convex[output.columns], concave[output.columns])
        proven = np.asarray(~doubted.any(axis=0))
        # First the terms in doubt by themselves, whose Hessian has tighter bounds, then their whole outputs.
        whole = np.asarray(row_totals(output, doubted).any(axis=1))[output.rows]
        trials = [np.ones_like(whole)] if self._is_quadratic else [np.asarray(doubted.any(axis=1)), whole]
        for terms in trials:
            if (boxes := ~proven).any():
                proven[boxes] = self._hessians_of(terms).are_semidefinite(low[boxes], high[boxes])
        return proven

    def _hessians_of(self, terms: Mask) -> "_Hessians":
        if (key := terms.tobytes()) not in self._hessians:
            outputs = self._flat.expression(self._flat.graph.output.only(terms))
            self._hessians[key] = _Hessians(self._x, self._context, outputs)
        return self._hessians[key]

    def _by_composition(self, low: Array, high: Array) -> Curvature:
        graph = self._flat.graph
        ranges, varies = GraphRanges(graph, low, high), graph.degrees(self._flat.first_input()) > 0
        convex, concave = np.ones((2, graph.size, len(low)), dtype=bool)

        def curvature(form: Affine) -> Curvature:
            rising, up, down = form.weights[:, None] > 0, convex[form.columns], concave[form.columns]
            return ~row_totals(form, ~np.where(rising, up, down)), ~row_totals(
                form, ~np.where(rising, down, up)
            )

        for layer, spans in zip(graph.layers, ranges.arguments, strict=True):
            args, moves = [*map(curvature, layer.args)], [arg.largest(varies)[:, None] for arg in layer.args]
            with np.errstate(all="ignore"):
                found = _compose(layer.op, args[0], args[-1], spans[0], spans[-1], moves[0], moves[-1])
            fixed = ~varies[layer.places, None]
            convex[layer.places], concave[layer.places] = fixed | found[0], fixed | found[1]
        return convex, concave


class _Hessians:
    """Those of several outputs, along the diagonal of one sparse matrix."""

    def __init__(self, x: Expression, context: Expression, outputs: Expression) -> None:
        slopes = jacobian(outputs, x)
        hessians = jacobian(slopes.entries, x)
        places = slopes.rows * x.numel() + slopes.columns
        self._size, self._rows = len(places), hessians.rows
        self._columns: Indices = places.searchsorted(
            slopes.rows[hessians.rows] * x.numel() + hessians.columns
        )
        self.entries, self.is_constant = hessians.entries, not depends(hessians.entries, x).any()
        self._graph = Graph.of([x, context], [stack([self.entries, *[outputs] * (not self.is_constant)])])

    def are_semidefinite(self, low: Array, high: Array) -> Mask:
        ranges, count = GraphRanges(self._graph, low, high), len(self._rows)
        least, most = (side[:count].T for side in ranges.output)
        smooth = self.is_constant | ~(ranges.pole | ranges.undefined | ranges.kinked)
        return smooth & is_semidefinite(self._size, self._rows, self._columns, least, most)


def _compose(
    op: str, a: Curvature, b: Curvature, first: Interval, second: Interval, a_varies: Mask, b_varies: Mask
) -> Curvature:
    def where_fixed(if_b: Curvature, if_a: Curvature) -> Curvature:
        return (~b_varies & if_b[0]) | (~a_varies & if_a[0]), (~b_varies & if_b[1]) | (~a_varies & if_a[1])

    match op:
        case "sum":
            return a
        case "mul":
            return where_fixed(_scaled(a, second), _scaled(b, first))
        case "div":
            return where_fixed(_scaled(a, second), _scaled(_raised(b, second, np.float64(-1)), first))
        case "sq" | "sqrt":
            return _raised(a, first, np.float64(2 if op == "sq" else 0.5))
        case "pow":
            growing = (first[0] > 0) & _scaled(b, (first[0] - 1, first[0] - 1))[0]
            return where_fixed(_raised(a, first, second[0]), (growing, np.False_))
        case _:
            return a[0] & (op == "exp"), a[1] & (op == "log")


def _scaled(a: Curvature, factor: Interval) -> Curvature:
    positive, negative = factor[0] >= 0, factor[1] <= 0
    zero = positive & negative
    return zero | (positive & a[0]) | (negative & a[1]), zero | (positive & a[1]) | (negative & a[0])


def _raised(a: Curvature, base: Interval, exponent: Any) -> Curvature:
    affine, positive, negative = a[0] & a[1], base[0] >= 0, base[1] <= 0
    whole = is_whole((exponent, exponent))
    even, odd = exponent % 2 == 0, exponent % 2 == 1
    steep = (exponent >= 1) & ((positive & a[0]) | (affine & (even | ~whole)) | (even & negative & a[1]))
    falling = (exponent < 0) & a[1] & (positive | ~whole)
    mirrored = odd & negative & np.where(exponent > 0, a[1], a[0])
    root = (exponent > 0) & (exponent < 1) & a[1]
    return steep | falling | ((exponent == 1) & a[0]), root | mirrored | ((exponent == 1) & a[1])
