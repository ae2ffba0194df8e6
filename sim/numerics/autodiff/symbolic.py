"""One vocabulary for formulas as sparse expressions and as CasADi's scalar graphs.

A small problem is quickest as a scalar graph, which runs without NumPy's cost for each call, and IPOPT and
the moment relaxations need one. A large problem is differentiated and evaluated as sparse matrices.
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
    return isinstance(formula, Expression | SparseMatrix)


def symbols(name: str, size: int, like: Symbolic = None) -> Symbolic:
    """New symbols of the same sort as `like`; by default CasADi's."""
    return Expression.symbols(size) if is_sparse(like) else casadi.SX.sym(name, size)


def suited_to(work: int) -> Symbolic:
    """An empty formula of the sort that suits so many operations, to pass as `like`."""
    return Expression.symbols(0) if work > SCALAR_GRAPH_LIMIT else casadi.SX(0, 1)


def constants(values: Any, like: Symbolic) -> Symbolic:
    values = np.ravel(values).astype(float)
    if is_sparse(like):
        return Expression.of(values)
    return casadi.SX(casadi.DM(values)) if len(values) else casadi.SX(0, 1)


def stack(parts: Sequence[Symbolic], like: Symbolic = None) -> Symbolic:
    """One column of all parts; unlike `vertcat`, symbolic and 0 x 1 when there are none."""
    if is_sparse(like) or any(is_sparse(part) for part in parts):
        return Expression.stacked([Expression.of(part) for part in parts])
    return casadi.vertcat(casadi.SX(0, 1), *parts)


def pick(vector: Symbolic, positions: Any) -> Symbolic:
    """The entries of a column at `positions`, as a column."""
    positions = np.asarray(positions, dtype=np.intp).ravel()
    return vector.take(positions) if is_sparse(vector) else vector[positions.tolist(), 0]


def summed(vector: Symbolic, groups: Any, count: int) -> Symbolic:
    """`count` sums, with entry i added to the sum `groups[i]`."""
    groups = np.asarray(groups, dtype=np.intp).ravel()
    if is_sparse(vector):
        return vector.summed(groups, count)
    pattern = casadi.Sparsity(count, len(groups), list(range(len(groups) + 1)), groups.tolist())
    return casadi.densify(casadi.mtimes(casadi.DM.ones(pattern), vector))


def dot(first: Symbolic, second: Symbolic) -> Symbolic:
    return (
        summed(first * second, np.zeros(first.numel()), 1) if is_sparse(first) else casadi.dot(first, second)
    )


def gradient(outputs: Symbolic, by: Symbolic, weights: Symbolic = None) -> Symbolic:
    """That of a single formula, or the sum of several formulas' gradients times `weights`."""
    if is_sparse(by):
        return derivatives.gradient(outputs, by, Expression.of(1.0) if weights is None else weights)
    if weights is None:
        return casadi.gradient(outputs, by)
    held = symbols("weights", weights.numel())
    return casadi.substitute(casadi.gradient(casadi.dot(held, outputs), by), held, weights)


def jacobian(outputs: Symbolic, by: Symbolic) -> Symbolic:
    return derivatives.jacobian(outputs, by) if is_sparse(by) else casadi.jacobian(outputs, by)


def product(matrix: Symbolic, other: Symbolic) -> Symbolic:
    """A Jacobian times another, or times a column."""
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
    """Which entries depend on the symbols `on`; with order 2, which do so other than affinely."""
    if not vector.numel() or not on.numel():
        return np.zeros(vector.numel(), dtype=bool)
    if is_sparse(on):
        return degrees(vector, on) >= order
    return np.array(casadi.which_depends(casadi.densify(vector), on, order, True), dtype=bool)


def degrees(vector: Expression, by: Expression) -> np.ndarray:
    """Each entry's degree as a polynomial in the symbols `by`, up to `NOT_QUADRATIC`."""
    flat = Flattened([vector], [by])
    return flat.graph.output.largest(flat.graph.degrees(flat.first_input()))


def occur(given: Expression, formulas: Expression) -> Mask:
    """Which of the given symbols occur in the formulas."""
    graph = Flattened([formulas], [given]).graph
    used = np.zeros(graph.size, dtype=bool)
    for form in [graph.output, *(arg for layer in graph.layers for arg in layer.args)]:
        used[form.columns] = True
    return used[: given.numel()]


def function_of(inputs: Sequence[Symbolic], outputs: Sequence[Symbolic]) -> Any:
    """Formulas in a form that can be sent to another process. `opened` gives them back."""
    if is_sparse(inputs[0]):
        return Graph.of(inputs, outputs)
    return casadi.Function("formulas", list(inputs), [*map(casadi.densify, outputs)])


def opened(function: Any) -> tuple[list[Symbolic], list[Symbolic]]:
    """The inputs and outputs of a `function_of`, on new symbols."""
    if isinstance(function, Graph):
        inputs = [Expression.symbols(size) for size in function.input_sizes]
    else:
        inputs = [symbols("input", function.numel_in(index)) for index in range(function.n_in())]
    return inputs, function.call(inputs)


def as_scalars(inputs: Sequence[Symbolic], outputs: Sequence[Symbolic]) -> tuple[list[Any], list[Any]]:
    """A function's inputs and outputs on CasADi's symbols."""
    if not is_sparse(inputs[0]):
        return list(inputs), list(outputs)
    scalars = [symbols("input", each.numel()) for each in inputs]
    return scalars, Graph.of(inputs, outputs).call(scalars)
