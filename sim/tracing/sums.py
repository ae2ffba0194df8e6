"""Give the long sums inside one player's problem variables of their own, so that derivatives stay sparse.

A function of a sum of n decisions has a Hessian of n^2 entries. With a variable s and the equation
s = sum, the Hessian has one entry and the Jacobian n.
"""

from dataclasses import dataclass

import numpy as np

from ..model.arrays import Array, Mask
from ..numerics.autodiff.affine import Affine
from ..numerics.autodiff.expression import Expression, apply
from ..numerics.autodiff.graph import Flattened, Graph, Layer
from ..numerics.autodiff.symbolic import depends, stack
from ..numerics.verification.graph_intervals import GraphRanges

LONG_SUM = 20
"""A sum of more terms than this is kept as a node, and may get a variable."""
_TOLERATED_FILL = 20_000
"""Sums are lifted only if they would add more entries than this to the problem's derivatives."""


@dataclass(frozen=True)
class LiftedSums:
    """Outputs in terms of new variables `s`, with a row `sum - s == 0` for each."""

    outputs: Expression
    s: Expression
    rows: Expression
    exact: Expression
    """The value of each s, in the original variables."""
    low: Array
    """With `high`, the range of each s, with a row for each box."""
    high: Array


def as_nodes(sums: Expression) -> Expression:
    """The same values, with a graph node for each long sum. Multiples of one sum get equal nodes."""
    form = sums.form
    if not (is_long := form.lengths > LONG_SUM).any():
        return sums
    long, rows = sums[is_long].form, np.arange(len(form))
    leading = long.weights[long.starts[:-1]]
    shape = Affine(long.starts, long.columns, long.weights / leading[long.rows], np.zeros(len(long)))
    rows[is_long] = len(form) + np.arange(len(long))
    return stack([sums, leading * apply("sum", Expression(shape, sums.nodes)) + long.constant])[rows]


def merge_duplicates(outputs: Expression, x: Expression, rest: Expression, data: Expression) -> Expression:
    """The outputs with common subexpressions merged, and with rivals' terms in sums of their own."""

    def visit(layer: Layer, args: list[Expression]) -> Expression:
        if layer.op != "sum":
            keys = sum(arg.form.fingerprints() * np.uint64(2 * side + 1) for side, arg in enumerate(args))
            _, firsts, copies = np.unique(keys, return_index=True, return_inverse=True)
            kept = np.sort(firsts)
            return apply(layer.op, *(arg.take(kept) for arg in args)).take(kept.searchsorted(firsts)[copies])
        return _distinct_sums(args[0], rest)

    return Graph.of([x, rest, data], [outputs]).replay([x, rest, data], visit)[0]


def lift_sums(
    outputs: Expression, x: Expression, rest: Expression, data: Expression, low: Array, high: Array
) -> LiftedSums:
    """Lift the affine sums that would fill in the derivatives. The first output is the cost.

    `low` and `high` bound x, `rest` and `data`, one box a row.
    """
    if not _worth_lifting(Flattened([outputs], [x, rest, data])).any():
        return nothing_lifted(outputs, len(low))
    outputs = stack([_factor_out_sums(outputs[:1], x, rest, data), outputs[1:]])
    flat = Flattened([merge_duplicates(outputs, x, rest, data)], [x, rest, data])
    chosen, variables, rows = _worth_lifting(flat, 0), [], []

    def visit(layer: Layer, args: list[Expression]) -> Expression:
        values, lifted = apply(layer.op, *args), chosen[layer.places]
        variables.append(Expression.symbols(int(lifted.sum())))
        rows.append(args[0][lifted] - variables[-1])
        places = np.where(lifted, len(lifted) + lifted.cumsum() - 1, np.arange(len(lifted)))
        return stack([values, variables[-1]])[places]

    (outputs,), ranges = flat.graph.replay([x, rest, data], visit), GraphRanges(flat.graph, low, high)
    least, most = np.fmax(ranges.low[chosen].T, -np.inf), np.fmin(ranges.high[chosen].T, np.inf)
    return LiftedSums(outputs, stack(variables), stack(rows), flat.nodes(np.flatnonzero(chosen)), least, most)


def nothing_lifted(outputs: Expression, boxes: int) -> LiftedSums:
    """The `LiftedSums` that leaves the outputs as they are."""
    none = Expression.symbols(0)
    return LiftedSums(outputs, none, none, none, *np.empty((2, boxes, 0)))


def _distinct_sums(sums: Expression, rest: Expression) -> Expression:
    """The same sums, each split into its own and the rivals' part, with one node for proportional parts."""
    form = sums.form
    rivals = depends(Expression(Affine.of_columns(form.columns), sums.nodes), rest)
    parts = Expression(Affine.stacked([form.only(~rivals), form.only(rivals)]), sums.nodes)
    split = parts.form
    leading = np.append(split.weights, 1.0)[split.starts[:-1]]
    shapes = Affine(split.starts, split.columns, split.weights / leading[split.rows], split.constant)
    _, firsts, copies = np.unique(shapes.fingerprints(), return_index=True, return_inverse=True)
    kept = np.sort(firsts)
    distinct = as_nodes(Expression(shapes, sums.nodes).take(kept))
    values = leading * distinct.take(kept.searchsorted(firsts)[copies])
    return values[: len(form)] + values[len(form) :] + form.constant


def _widths(flat: Flattened) -> Array:
    """For each node, how many entries of x it depends on, counting one for each path."""
    graph = flat.graph
    widths = np.zeros(graph.size)
    widths[: graph.inputs] = flat.first_input()
    for layer in graph.layers:
        widths[layer.places] = sum(_width(arg, widths) for arg in layer.args)
    return widths.clip(max=graph.input_sizes[0])


def _width(form: Affine, widths: Array) -> Array:
    return np.bincount(form.rows, widths[form.columns], len(form)).astype(float)


def _worth_lifting(flat: Flattened, tolerated: float = _TOLERATED_FILL) -> Mask:
    """Mark the nodes that are long affine sums, free of `rest`, whose gradient would fill many rows.

    None is marked unless together they would add more than `tolerated` entries to Jacobians and Hessians.
    """
    graph = flat.graph
    is_sum, rivals = np.zeros((2, graph.size), dtype=bool)
    for layer in graph.layers:
        is_sum[layer.places] = layer.op == "sum"
    if not is_sum.any():
        return is_sum
    widths, copies = _widths(flat), np.bincount(graph.output.columns, minlength=graph.size).astype(float)
    for layer in reversed(graph.layers):
        spans = [_width(arg, widths) for arg in layer.args]
        for side, arg in enumerate(layer.args):
            partners = 0.0 if layer.op == "sum" else spans[1 - side] if layer.op == "mul" else sum(spans)
            if layer.op == "div" and side == 0:
                partners = spans[1]
            copies += np.bincount(arg.columns, (copies[layer.places] + partners)[arg.rows], graph.size)
    rivals[graph.input_sizes[0] : sum(graph.input_sizes[:2])] = True
    chosen = is_sum & (graph.degrees(flat.first_input()) == 1) & ~graph.dependents(rivals)
    chosen &= (widths > LONG_SUM) & (copies > LONG_SUM)
    return chosen & ((widths * copies)[chosen].sum() > tolerated)


def _factor_out_sums(cost: Expression, x: Expression, rest: Expression, data: Expression) -> Expression:
    """The cost with each long sum s taken out of its products: sum(s*q) becomes s*sum(q).

    Once s is a variable of its own, the first form is indefinite even where the second is the square s^2.
    """
    flat = Flattened([cost], [x, rest, data])
    graph, widths, terms = flat.graph, _widths(flat), flat.graph.without_top_sums()
    weights = np.bincount(terms.columns, terms.weights, graph.size).astype(float)
    products = [layer for layer in graph.layers if layer.op == "mul"]
    spans = [np.arange(each.places.start, each.places.stop) for each in products]
    places = np.concatenate([np.arange(0), *spans])
    used = np.flatnonzero(weights[places])
    places = places[used]
    a, b = (Affine.stacked([layer.args[side] for layer in products]).take(used) for side in (0, 1))
    uses = np.bincount(np.append(a.columns, b.columns), minlength=graph.size)
    common = (widths > LONG_SUM) & (uses > LONG_SUM)

    def without_common(form: Affine) -> Expression:
        return flat.expression(form.only(~common[form.columns])) + form.constant

    partners = []
    for form, other in ((a, flat.expression(b)), (b, without_common(a))):
        held = form.only(common[form.columns])
        rows, values = (common.cumsum() - 1)[held.columns], held.weights * weights[places][held.rows]
        sums = Affine.of_entries(rows, held.rows, values, np.zeros(common.sum()))
        partners.append(other.mapped(sums))
    pieces = [
        flat.expression(terms.only(~np.isin(terms.columns, places))) + terms.constant,
        weights[places] * (without_common(a) * without_common(b)),
        flat.nodes(np.flatnonzero(common)) * _distinct_sums(partners[0] + partners[1], rest),
    ]
    whole = stack(pieces)
    return whole.summed(np.zeros(whole.numel(), dtype=np.intp), 1)
