"""Operations that accept both representations of a formula: a sparse `Expression` or a CasADi `SX` column.

A small problem is quickest as CasADi's scalar graph, which runs without NumPy's cost for each call, and IPOPT
and the moment relaxations need one. A large problem is differentiated and evaluated as sparse matrices. A
parameter named `like` is any formula, and selects the representation of the result.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ...model.arrays import Mask
from . import derivatives
from .derivatives import SparseMatrix
from .expression import Expression
from .graph import Flattened, Graph, casadi

# CasADi's stubs type most results as unions that cannot be combined, so its objects are opaque here.
Symbolic: TypeAlias = Any
SCALAR_GRAPH_LIMIT = 3000
"""Up to this many operations, a function is kept as a scalar graph."""


def is_sparse(formula: Symbolic) -> bool:
    """Whether the formula has the sparse representation, as opposed to CasADi's."""
    return isinstance(formula, Expression | SparseMatrix)


def symbols(name: str, size: int, like: Symbolic = None) -> Symbolic:
    """A column of new symbols in the representation of `like`; by default CasADi's."""
    return Expression.symbols(size) if is_sparse(like) else casadi.SX.sym(name, size)


def prototype_for(work: int) -> Symbolic:
    """An empty formula to pass as `like`, in the representation that is quicker for `work` operations."""
    return Expression.symbols(0) if work > SCALAR_GRAPH_LIMIT else casadi.SX(0, 1)


def constants(values: Any, like: Symbolic) -> Symbolic:
    """The numbers `values`, flattened to a constant column in the representation of `like`."""
    values = np.ravel(values).astype(float)
    if is_sparse(like):
        return Expression.of(values)
    return casadi.SX(casadi.DM(values)) if len(values) else casadi.SX(0, 1)


def stack(parts: Sequence[Symbolic], like: Symbolic = None) -> Symbolic:
    """Concatenate columns. Unlike CasADi's `vertcat`, it gives a symbolic 0 x 1 column for no parts."""
    if is_sparse(like) or any(is_sparse(part) for part in parts):
        return Expression.stacked([Expression.of(part) for part in parts])
    return casadi.vertcat(casadi.SX(0, 1), *parts)


def pick(vector: Symbolic, positions: Any) -> Symbolic:
    """The entries of a column at `positions`, as a column."""
    positions = np.asarray(positions, dtype=np.intp).ravel()
    return vector.take(positions) if is_sparse(vector) else vector[positions.tolist(), 0]


def summed(vector: Symbolic, groups: Any, count: int) -> Symbolic:
    """A column of `count` sums, in which entry i of `vector` is added to sum `groups[i]`."""
    groups = np.asarray(groups, dtype=np.intp).ravel()
    if is_sparse(vector):
        return vector.summed(groups, count)
    pattern = casadi.Sparsity(count, len(groups), list(range(len(groups) + 1)), groups.tolist())
    return casadi.densify(casadi.mtimes(casadi.DM.ones(pattern), vector))


def dot(first: Symbolic, second: Symbolic) -> Symbolic:
    """The inner product of two columns."""
    if is_sparse(first):
        return summed(first * second, np.zeros(first.numel()), 1)
    return casadi.dot(first, second)


def gradient(outputs: Symbolic, by: Symbolic, weights: Symbolic = None) -> Symbolic:
    """The gradient of a scalar formula with respect to the symbols `by`.

    With `weights`, `outputs` may be a column, and the result is its transposed Jacobian times `weights`. The
    weights are not differentiated, even if they depend on `by`.
    """
    if is_sparse(by):
        return derivatives.gradient(outputs, by, Expression.of(1.0) if weights is None else weights)
    if weights is None:
        return casadi.gradient(outputs, by)
    placeholders = symbols("weights", weights.numel())
    return casadi.substitute(casadi.gradient(casadi.dot(placeholders, outputs), by), placeholders, weights)


def jacobian(outputs: Symbolic, by: Symbolic) -> Symbolic:
    """The Jacobian of the column `outputs` with respect to the symbols `by`."""
    return derivatives.jacobian(outputs, by) if is_sparse(by) else casadi.jacobian(outputs, by)


def product(matrix: Symbolic, other: Symbolic) -> Symbolic:
    """The product of a Jacobian with another Jacobian, or with a column."""
    if is_sparse(matrix):
        return matrix @ other if isinstance(other, SparseMatrix) else matrix.times(other)
    found = casadi.mtimes(matrix, other)
    return casadi.densify(found) if other.is_dense() and other.is_column() else found


def substitute(formulas: Sequence[Symbolic], old: Symbolic, new: Symbolic) -> list[Symbolic]:
    """The formulas with `new` in place of the symbols `old`."""
    if not is_sparse(old):
        return casadi.substitute(list(formulas), [old], [casadi.densify(new)])
    flat = Flattened(formulas, [old])
    return flat.graph.replay([new, flat.nodes(np.arange(old.numel(), flat.graph.inputs))])


def depends(vector: Symbolic, on: Symbolic, order: int = 1) -> Mask:
    """Which entries of `vector` depend on the symbols `on`; with `order=2`, which do so nonlinearly."""
    if not vector.numel() or not on.numel():
        return np.zeros(vector.numel(), dtype=bool)
    if is_sparse(on):
        return degrees(vector, on) >= order
    return np.array(casadi.which_depends(casadi.densify(vector), on, order, True), dtype=bool)


def degrees(vector: Expression, by: Expression) -> np.ndarray:
    """Each entry's degree as a polynomial in the symbols `by`, up to `NOT_QUADRATIC`."""
    flat = Flattened([vector], [by])
    return flat.graph.output.row_max(flat.graph.degrees(flat.first_input()))


def occurs_in(given: Expression, formulas: Expression) -> Mask:
    """For each of the symbols `given`, whether it occurs in `formulas`."""
    graph = Flattened([formulas], [given]).graph
    used = np.zeros(graph.size, dtype=bool)
    for form in [graph.output, *(arg for layer in graph.layers for arg in layer.args)]:
        used[form.columns] = True
    return used[: given.numel()]


def function_of(inputs: Sequence[Symbolic], outputs: Sequence[Symbolic]) -> Any:
    """The function from the symbols `inputs` to `outputs`, as a `Graph` or a CasADi `Function`.

    Unlike a formula, it can be sent to another process. `inputs_and_outputs` turns it back into formulas.
    """
    if is_sparse(inputs[0]):
        return Graph.of(inputs, outputs)
    return casadi.Function("formulas", list(inputs), [*map(casadi.densify, outputs)])


def inputs_and_outputs(function: Any) -> tuple[list[Symbolic], list[Symbolic]]:
    """New symbols for the inputs of a `function_of` result, and its outputs as formulas in them."""
    if isinstance(function, Graph):
        inputs = [Expression.symbols(size) for size in function.input_sizes]
    else:
        inputs = [symbols("input", function.numel_in(index)) for index in range(function.n_in())]
    return inputs, function.call(inputs)


def as_scalars(inputs: Sequence[Symbolic], outputs: Sequence[Symbolic]) -> tuple[list[Any], list[Any]]:
    """The same symbols and formulas in CasADi's representation. Sparse ones are rebuilt on new symbols."""
    if not is_sparse(inputs[0]):
        return list(inputs), list(outputs)
    scalars = [symbols("input", each.numel()) for each in inputs]
    return scalars, Graph.of(inputs, outputs).call(scalars)


def as_sparse(inputs: Sequence[Symbolic], output: Symbolic) -> list[Expression]:
    """The symbols `inputs`, then `output`, as sparse expressions. CasADi's are rebuilt on new symbols."""
    if is_sparse(inputs[0]):
        return [*inputs, output]
    new_inputs, outputs = inputs_and_outputs(Graph.of_scalars(inputs, output))
    return new_inputs + outputs
