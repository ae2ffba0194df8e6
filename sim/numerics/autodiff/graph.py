"""Computational graphs: layers of elementwise operations, with a sparse affine map before each.

A last affine map gives the outputs. Evaluation, differentiation and interval bounds work on whole layers.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from ...model.arrays import Array, Indices, Mask
from .affine import Affine
from .expression import Expression, Nodes, apply
from .tape import POINTWISE, Tape

casadi: Any = ca
NOT_QUADRATIC = 3
"""The degree reported for every formula that is not a polynomial of degree two or less."""
_VALUES_AT_ONCE = 4_000_000
"""Points are evaluated in batches of about this many node values, to bound the memory."""
_CASADI_NAMES = {"mul": "times", "div": "rdivide", "pow": "power"}
"""CasADi's functions for the operations that it names differently."""
_LINEAR_WEIGHTS = {"add": (1.0, 1.0), "sub": (1.0, -1.0), "neg": (-1.0,), "twice": (2.0,)}
"""For each linear operation of a tape, the coefficients of its arguments."""


@dataclass(frozen=True, eq=False)
class Layer:
    """Nodes that apply the same operation `op` to affine forms of earlier nodes.

    `places` is the range of their node numbers. `args` has one `Affine` for each argument of the operation,
    with a row for each node.
    """

    op: str
    args: tuple[Affine, ...]
    places: slice


Visit = Callable[[Layer, list[Expression]], Expression]
"""Gives the formulas of a layer's nodes from those of its arguments; see `Graph.replay`."""


@dataclass(frozen=True, eq=False)
class Graph:
    """A picklable function from several input vectors to several output vectors.

    Nodes are numbered from zero: first the entries of the inputs, then layer by layer. `output` gives the
    entries of all outputs, one output after the other, as affine forms of the nodes.
    """

    input_sizes: tuple[int, ...]
    layers: tuple[Layer, ...]
    output: Affine
    output_sizes: tuple[int, ...]

    @classmethod
    def of(cls, inputs: Sequence[Expression], outputs: Sequence[Expression]) -> Graph:
        """The graph from the symbols `inputs` to `outputs`, which may contain no other symbol.

        Nodes that no output depends on are left out.
        """
        flat = Flattened(outputs, inputs)
        assert flat.graph.inputs == sum(each.numel() for each in inputs), "a formula holds a free symbol"
        return flat.graph

    @classmethod
    def of_scalars(cls, inputs: Sequence[Any], outputs: Any) -> Graph:
        """The graph from the CasADi symbols `inputs` to the single CasADi column `outputs`."""
        tape, symbols = Tape(inputs, outputs), Expression.symbols(sum(each.numel() for each in inputs))
        values: list[Expression] = []
        for step in tape.steps:
            args = [values[arg] for arg in step.args]
            if step.op == "input":
                values.append(symbols.take(np.array([step.value])))
            elif not args:
                values.append(Expression.of(step.value))
            elif step.op in _LINEAR_WEIGHTS:
                terms = zip(args, _LINEAR_WEIGHTS[step.op], strict=True)
                values.append(Expression.total([arg.scaled(np.array([sign])) for arg, sign in terms]))
            else:
                values.append(1 / args[0] if step.op == "inv" else apply(step.op, *args))
        ends = np.cumsum([0, *(each.numel() for each in inputs)])
        pieces = [symbols[first:last] for first, last in pairwise(ends)]
        return cls.of(pieces, [Expression.stacked([values[output] for output in tape.outputs])])

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields without the cached properties."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def inputs(self) -> int:
        """The total number of input entries."""
        return sum(self.input_sizes)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.layers[-1].places.stop if self.layers else self.inputs

    @cached_property
    def work(self) -> int:
        """About the number of scalar operations in one evaluation."""
        forms = [self.output, *(arg for layer in self.layers for arg in layer.args)]
        return self.size + sum(len(form.columns) for form in forms)

    def call(self, inputs: Sequence[Any], count: int = 1) -> list[Any]:
        """The outputs as formulas, for inputs that are all `Expression`s or all CasADi columns.

        With a `count`, the function is applied that many times, and each input and output holds that many
        vectors, one after the other.
        """
        if isinstance(inputs[0], Expression):
            return (self if count == 1 else self._repeated(count)).replay(inputs)
        if count == 1:
            return self._scalar_function.call(list(inputs))
        columns = [casadi.reshape(*each, count) for each in zip(inputs, self.input_sizes, strict=True)]
        return [casadi.vec(each) for each in self._scalar_function.map(count).call(columns)]

    def replay(self, inputs: Sequence[Expression], visit: Visit | None = None) -> list[Expression]:
        """Rebuild the outputs as expressions in `inputs`, layer by layer.

        If given, `visit(layer, arguments)` supplies each layer's formulas in place of its operation.
        """
        values = Expression.stacked([Expression.of(each) for each in inputs])
        for layer in self.layers:
            args = [values.mapped(arg) for arg in layer.args]
            values = Expression.stacked([values, visit(layer, args) if visit else apply(layer.op, *args)])
        outputs = values.mapped(self.output)
        return [outputs[first:last] for first, last in self._output_ranges]

    def evaluate(self, inputs: Array) -> list[Array]:
        """Evaluate at many points. `inputs` has a row for each, with all input entries side by side.

        Returns one array of shape (points, size) for each output.
        """
        count, step = len(inputs), max(1, _VALUES_AT_ONCE // max(self.size, len(self.output), 1))
        results = np.empty((count, len(self.output)))
        with np.errstate(all="ignore"):
            for first in range(0, count, step):
                values = self.node_values(inputs[first : first + step])
                results[first : first + step] = (self._matrices[-1][0] @ values).T + self.output.constant
        return [results[:, first:last] for first, last in self._output_ranges]

    def node_values(self, inputs: Array) -> Array:
        """The values of all nodes, of shape (nodes, points), for `inputs` with a row for each point."""
        values = np.empty((self.size, len(inputs)))
        values[: self.inputs] = inputs.T
        for layer, matrices in zip(self.layers, self._matrices, strict=False):
            pairs = zip(matrices, layer.args, strict=True)
            values[layer.places] = POINTWISE[layer.op](
                *(matrix @ values + arg.constant[:, None] for matrix, arg in pairs)
            )
        return values

    def degrees(self, variables: Mask) -> np.ndarray:
        """Each node's polynomial degree in the inputs marked by `variables`, up to `NOT_QUADRATIC`."""
        degrees = np.zeros(self.size, dtype=np.int8)
        degrees[: self.inputs] = variables
        for layer in self.layers:
            first, last = layer.args[0].row_max(degrees), layer.args[-1].row_max(degrees)
            if layer.op in ("mul", "sq"):
                found = first + last
            elif layer.op in ("sum", "div"):
                found = first + NOT_QUADRATIC * (last > 0) * (layer.op == "div")
            else:
                found = NOT_QUADRATIC * (first + last > 0)
            degrees[layer.places] = np.minimum(found, NOT_QUADRATIC)
        return degrees

    def without_top_sums(self) -> Affine:
        """The output forms, with each "sum" node in them expanded into the terms that it adds."""
        terms = self.output
        for layer in reversed(self.layers):
            if layer.op == "sum":
                inside = (terms.columns >= layer.places.start) & (terms.columns < layer.places.stop)
                added = terms.only(inside)
                added = added.renumbered(added.columns - layer.places.start).compose(layer.args[0])
                terms = Affine.total([terms.only(~inside), added, Affine.of_constants(terms.constant)])
        return terms

    def dependents(self, marked: Mask) -> Mask:
        """For each node, whether it is among the `marked` nodes or depends on one of them."""
        marked = marked.copy()
        for layer in self.layers:
            for arg in layer.args:
                marked[layer.places] |= arg.row_max(marked)
        return marked

    @cached_property
    def _output_ranges(self) -> list[tuple[int, int]]:
        return list(pairwise(np.cumsum([0, *self.output_sizes]).tolist()))

    @cached_property
    def _matrices(self) -> list[list[Any]]:
        """SciPy matrices of each layer's arguments, and last of the output."""
        forms = [*(layer.args for layer in self.layers), (self.output,)]
        return [[form.matrix(self.size) for form in args] for args in forms]

    @cached_property
    def _scalar_function(self) -> Any:
        """The same function as a CasADi scalar graph."""
        inputs = [casadi.SX.sym("input", size) for size in self.input_sizes]
        values = casadi.vertcat(casadi.SX(0, 1), *inputs)
        for layer in self.layers:
            args = [_scalar_forms(arg, values) for arg in layer.args]
            if layer.op in ("sum", "sq"):
                found = args[0] if layer.op == "sum" else args[0] * args[0]
            else:
                found = getattr(casadi, _CASADI_NAMES.get(layer.op, layer.op))(*args)
            values = casadi.vertcat(values, found)
        outputs = _scalar_forms(self.output, values)
        return casadi.Function("graph", inputs, [outputs[a:b, 0] for a, b in self._output_ranges])

    def _repeated(self, count: int) -> Graph:
        """The graph that applies this one to `count` sets of inputs; see `call`."""
        sizes = np.array([*self.input_sizes, *(len(layer.args[0]) for layer in self.layers)], dtype=np.intp)
        firsts, strides = (sizes.cumsum() - sizes).repeat(sizes), sizes.repeat(sizes)
        places = firsts * count + np.arange(self.size) - firsts

        def copies(form: Affine) -> Affine:
            tiled = form.take(np.tile(np.arange(len(form)), count))
            copy = np.arange(count).repeat(len(form.columns))
            return tiled.renumbered(places[tiled.columns] + copy * strides[tiled.columns])

        layers = []
        for layer in self.layers:
            span = slice(layer.places.start * count, layer.places.stop * count)
            layers.append(Layer(layer.op, tuple(map(copies, layer.args)), span))
        output = Affine.stacked([copies(self.output.take(np.arange(*ends))) for ends in self._output_ranges])
        input_sizes = tuple(count * size for size in self.input_sizes)
        return Graph(input_sizes, tuple(layers), output, tuple(count * size for size in self.output_sizes))


class Flattened:
    """The `graph` of some expressions, together with the map from its nodes back to expressions.

    The graph's inputs are the symbols `inputs`. If other symbols occur in `outputs`, they form one more
    input.
    """

    def __init__(self, outputs: Sequence[Expression], inputs: Sequence[Expression]) -> None:
        whole, symbols = Expression.stacked(outputs), Expression.stacked(inputs)
        self._nodes = _all_nodes([whole, symbols])
        # Close the gaps between the blocks' node numbers.
        blocks = [self._nodes[first] for first in sorted(self._nodes)]
        firsts = np.array([block.first for block in blocks], dtype=np.intp)
        counts = np.array([block.count for block in blocks], dtype=np.intp)
        offsets, total = counts.cumsum() - counts, int(counts.sum())
        shifts = firsts - offsets

        def packed(form: Affine) -> Affine:
            return form.renumbered(form.columns - shifts[firsts.searchsorted(form.columns, "right") - 1])

        output, given = packed(whole.form), packed(symbols.form).columns
        args = [[packed(arg.form) for arg in block.args] for block in blocks]
        spans = [slice(first, first + count) for first, count in zip(offsets, counts, strict=True)]
        # A backward pass finds the nodes that the outputs need, and a forward pass each node's depth.
        needed, depths = np.zeros(total, dtype=bool), np.zeros(total, dtype=np.intp)
        needed[output.columns] = True
        for span, forms in zip(reversed(spans), reversed(args), strict=True):
            for form in forms:
                needed[form.columns[needed[span][form.rows]]] = True
        for span, forms in zip(spans, args, strict=True):
            for form in forms:
                depths[span] = np.maximum(depths[span], form.row_max(depths) + 1)

        # Sort the nodes by depth and operation. Each run of equal keys with a positive depth is a layer.
        needed[given] = False
        arity = {block.op: len(block.args) for block in blocks}
        ops = sorted(arity)
        op_codes = np.array([ops.index(block.op) for block in blocks], dtype=np.intp)
        keys = depths * len(ops) + op_codes.repeat(counts)
        rest = needed.nonzero()[0]
        order = np.concatenate([given, rest[keys[rest].argsort(kind="stable")]])
        places = np.zeros(total, dtype=np.intp)
        places[order] = np.arange(len(order))
        self._numbers: Indices = order + shifts.repeat(counts)[order]

        first_inner, layers = len(order) - int((depths[rest] > 0).sum()), []
        if first_inner < len(order):
            # The first and the last argument of every node. Symbols have none, and get empty rows.
            padded = [f or [Affine.of_constants(np.zeros(n))] for f, n in zip(args, counts, strict=True)]
            sides = [Affine.stacked([forms[side] for forms in padded]) for side in (0, -1)]
            cuts = first_inner + 1 + np.flatnonzero(np.diff(keys[order[first_inner:]]))
            for first, last in pairwise([first_inner, *cuts.tolist(), len(order)]):
                op = ops[keys[order[first]] % len(ops)]
                forms = [side.take(order[first:last]) for side in sides[: arity[op]]]
                layer_args = tuple(form.renumbered(places[form.columns]) for form in forms)
                layers.append(Layer(op, layer_args, slice(first, last)))
        free = first_inner - len(given)
        self.graph = Graph(
            (*(each.numel() for each in inputs), *[free] * (free > 0)),
            tuple(layers),
            output.renumbered(places[output.columns]),
            tuple(each.numel() for each in outputs),
        )

    def expression(self, form: Affine) -> Expression:
        """Convert affine forms of the graph's nodes to an expression in the original symbols."""
        return Expression(form.renumbered(self._numbers[form.columns]), self._nodes)

    def nodes(self, places: Indices) -> Expression:
        """The graph's nodes with the numbers `places`, as an expression in the original symbols."""
        return self.expression(Affine.of_columns(places))

    def first_input(self) -> Mask:
        """A mask over all input entries that marks those of the first input."""
        return np.arange(self.graph.inputs) < self.graph.input_sizes[0]


def _all_nodes(expressions: Sequence[Expression]) -> dict[int, Nodes]:
    """Every block of nodes that the expressions refer to, directly or not, keyed by its first number."""
    found: dict[int, Nodes] = {}
    waiting = list(expressions)
    while waiting:
        nodes = waiting.pop().nodes
        for first in nodes.keys() - found.keys():
            found[first] = nodes[first]
            waiting += nodes[first].args
    return found


def _scalar_forms(form: Affine, values: Any) -> Any:
    """The affine forms as a CasADi column, given the nodes' formulas `values`."""
    if not len(form):
        return casadi.SX(0, 1)
    constant = casadi.SX(casadi.DM(form.constant))
    if not len(form.columns):
        return constant
    order = np.lexsort((form.columns, form.rows))
    pattern = casadi.Sparsity(values.numel(), len(form), form.starts.tolist(), form.columns[order].tolist())
    matrix = casadi.DM(pattern, form.weights[order].tolist()).T
    return casadi.densify(casadi.mtimes(matrix, values)) + constant
