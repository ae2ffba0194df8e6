"""Replace abs, min and max by extra variables, and find out where that changes nothing.

Every kink is written as t = max(a, b). Where a larger t can only hurt, the equation may be relaxed to
t >= a and t >= b, which is the smooth epigraph form. Elsewhere the kink is hard: one of the two
inequalities must be made to hold with equality, and both choices have to be tried.
"""

from dataclasses import dataclass

import numpy as np

from ..model.arrays import Array, Indices, Mask
from ..numerics.autodiff.derivatives import jacobian
from ..numerics.autodiff.expression import Expression, apply
from ..numerics.autodiff.graph import Flattened, Graph, Layer, casadi
from ..numerics.autodiff.symbolic import Symbolic, as_scalars, depends, is_sparse, stack, substitute
from ..numerics.verification.graph_intervals import GraphRanges

_KINKS = ("fabs", "fmin", "fmax")
_SCALAR_KINKS = {casadi.OP_FABS, casadi.OP_FMIN, casadi.OP_FMAX}
_MAX_PIECES = 256
"""The most smooth pieces that one row is split into. Each kink can double their number."""


@dataclass(frozen=True)
class LiftedKinks:
    """Outputs in terms of new variables `t`, with two rows `a - t, b - t <= 0` for each."""

    outputs: Symbolic
    t: Symbolic
    rows: Symbolic
    exact: Symbolic
    """The value of each t, in the original variables."""
    lower: Array
    """A lower bound on each t, with a row for each box."""


def has_kinks(outputs: Symbolic) -> bool:
    """Whether an abs, min or max occurs in the formulas."""
    if is_sparse(outputs):
        return bool(_kinked(outputs).any())
    function = casadi.Function("probe", casadi.symvar(outputs), [outputs])
    return any(function.instruction_id(index) in _SCALAR_KINKS for index in range(function.n_instructions()))


def lift(outputs: Symbolic, x: Symbolic, context: Symbolic, low: Array, high: Array) -> LiftedKinks:
    """Replace each kink that depends on `x` by a new variable.

    `low` and `high` bound x and then `context`, with a row for each box. A kink whose one argument is the
    larger throughout all boxes is replaced by that argument instead.
    """
    if not has_kinks(outputs):
        none = stack([], like=x)
        return LiftedKinks(outputs, none, none, none, np.empty((len(low), 0)))
    if not is_sparse(x):
        return _lift_scalars(outputs, x, context, low, high)
    flat = Flattened([outputs], [x, context])
    graph, ranges = flat.graph, GraphRanges(flat.graph, low, high)
    varies, spans = graph.degrees(flat.first_input()) > 0, iter(ranges.arguments)
    ts, rows, exact, lowers = [], [], [], [np.empty((0, len(low)))]

    def visit(layer: Layer, args: list[Expression]) -> Expression:
        bounds = next(spans)
        if layer.op not in _KINKS:
            return apply(layer.op, *args)
        sign = -1.0 if layer.op == "fmin" else 1.0
        other = -sign if layer.op == "fabs" else sign
        a, b = sign * args[0], other * args[-1]
        a_range, b_range = (
            np.sort(way * np.array(span), axis=0) for way, span in ((sign, bounds[0]), (other, bounds[-1]))
        )
        a_wins, b_wins = (a_range[0] >= b_range[1]).all(axis=1), (b_range[0] >= a_range[1]).all(axis=1)
        moved = varies[layer.places]
        open_ = np.flatnonzero(moved & ~a_wins & ~b_wins)
        t, count = Expression.symbols(len(open_)), a.numel()
        ts.append(t)
        rows.append(stack([a[open_] - t, b[open_] - t])[np.arange(2 * len(open_)).reshape(2, -1).T.ravel()])
        exact.append(sign * flat.nodes(open_ + layer.places.start))
        lowers.append((ranges.low if sign > 0 else -ranges.high)[open_ + layer.places.start])
        choice = np.where(moved, np.where(a_wins, 1, 2), 0) * count + np.arange(count)
        choice[open_] = 3 * count + np.arange(len(open_))
        return stack([apply(layer.op, *args), sign * a, sign * b, sign * t])[choice]

    (lifted,), lower = graph.replay([x, context], visit), np.vstack(lowers).T
    lower = np.where(np.isnan(lower), -np.inf, lower)
    return LiftedKinks(lifted, stack(ts), stack(rows), stack(exact), lower)


def hard_kinks(
    lifted: LiftedKinks, outputs: Expression, equal: Mask, inputs: Expression, low: Array, high: Array
) -> Mask:
    """Which lifted kinks cannot be relaxed to their epigraph form.

    `outputs` are costs and constraints, of which `equal` marks the equations. A kink is hard if it occurs in
    an equation or in another hard kink, or unless interval arithmetic proves every formula that uses it
    nondecreasing in it. `low` and `high` bound `inputs`, with a row for each box.
    """
    count = lifted.t.numel()
    hard = np.zeros(count, dtype=bool)
    if not count:
        return hard
    everything = stack([outputs, lifted.rows])
    slopes = jacobian(everything, lifted.t)
    rows, kinks = slopes.rows, slopes.columns
    box = np.hstack([low, lifted.lower]), np.hstack([high, np.full_like(lifted.lower, np.inf)])
    rising = (GraphRanges(Graph.of([inputs, lifted.t], [slopes.entries]), *box).output[0] >= 0).all(axis=1)
    rising &= not GraphRanges(Graph.of([inputs, lifted.t], [everything[np.unique(rows)]]), *box).pole.any()
    definer = np.where(rows < outputs.numel(), -1, (rows - outputs.numel()) // 2)
    exact_row = np.append(equal, np.zeros(2 * count, dtype=bool))[rows]
    hard[kinks[(definer != kinks) & (exact_row | ~rising)]] = True
    # A kink inside an argument of a hard kink has to be exact as well.
    while len(feeding := kinks[(definer >= 0) & hard[definer] & ~hard[kinks]]):
        hard[feeding] = True
    return hard


def smooth_pieces(
    rows: Expression, equal: Mask, inputs: Expression, low: Array, high: Array
) -> tuple[Expression, Indices, bool]:
    """Split constraints with kinks into smooth ones: max(a, b) <= 0 becomes a <= 0 and b <= 0.

    A row stays as it is if it is an equation, has a hard kink, or would fall into too many pieces. Returns
    the new rows, the index in `rows` that each comes from, and whether all of them are smooth.
    """
    kinked = _kinked(rows)
    source = np.flatnonzero(kinked & ~equal)
    if not len(source):
        return rows, np.arange(rows.numel()), not kinked.any()
    lifted = lift(rows[source], inputs, stack([], like=inputs), low, high)
    hard = hard_kinks(lifted, lifted.outputs, equal[source], inputs, low, high)
    sides = [lifted.rows[side::2] + lifted.t for side in (0, 1)]
    pieces, nonsmooth = lifted.outputs, kinked & equal
    while len((uses := jacobian(pieces, lifted.t)).rows):
        nonsmooth[source[uses.rows[hard[uses.columns]]]] = True
        nonsmooth |= np.bincount(source, minlength=len(nonsmooth)) > _MAX_PIECES
        # Split on the kinks that are the last in every piece that holds them, so on one at most in each.
        is_last = np.append(uses.rows[1:] != uses.rows[:-1], True)
        ready = np.setdiff1d(uses.columns[is_last], uses.columns[~is_last])
        kept = ~nonsmooth[source]
        split = kept & depends(pieces, lifted.t[ready])
        first, second = (substitute([pieces], lifted.t[ready], side[ready])[0] for side in sides)
        pieces, source = stack([first[kept], second[split]]), np.append(source[kept], source[split])
    whole = np.flatnonzero(~kinked | nonsmooth)
    entry = np.append(whole, source)
    order = entry.argsort(kind="stable")
    return stack([rows[whole], pieces])[order], entry[order], not nonsmooth.any()


def _kinked(outputs: Expression) -> Mask:
    """For each output, whether it contains a kink."""
    graph = Flattened([outputs], []).graph
    kinks = np.zeros(graph.size, dtype=bool)
    for layer in graph.layers:
        kinks[layer.places] = layer.op in _KINKS
    return graph.output.row_max(graph.dependents(kinks))


def _lift_scalars(outputs: Symbolic, x: Symbolic, context: Symbolic, low: Array, high: Array) -> LiftedKinks:
    """`lift` for CasADi's symbols, by way of sparse expressions."""
    graph = Graph.of_scalars([x, context], outputs)
    own, given = map(Expression.symbols, graph.input_sizes)
    lifted = lift(graph.call([own, given])[0], own, given, low, high)
    inputs, results = as_scalars([own, given, lifted.t], [lifted.outputs, lifted.rows, lifted.exact])
    outputs, rows, exact = casadi.substitute(results, inputs[:2], [x, context])
    return LiftedKinks(outputs, inputs[2], rows, exact, lifted.lower)
