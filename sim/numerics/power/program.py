"""A sparse linear or separable quadratic program, and its assembly from blocks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Program:
    """Minimize `cost @ x + quadratic @ x**2` within bounds on x and on `matrix @ x`.

    A *value* is a variable or a constraint's left-hand side. Arrays of values have the variables first.
    """

    matrix: Any
    """In CSC format."""
    cost: Array
    quadratic: Array
    lower: Array
    """By value, as is `upper`."""
    upper: Array

    def objective(self, x: Array) -> float:
        return float((self.cost + self.quadratic * x) @ x)

    def values_at(self, x: Array) -> Array:
        return np.append(x, self.matrix @ x)

    def fixing(self, which: Mask | Indices, values: Array) -> "Program":
        """The program with the selected values held at their entries of `values`."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[which] = upper[which] = values[which]
        return replace(self, lower=lower, upper=upper)


class Assembly:
    """Collects a program. Blocks are arrays of indices, and all arguments broadcast to their shapes."""

    def __init__(self) -> None:
        self._variables: list[Array] = []
        self._constraints: list[Array] = []
        self._terms: list[list[Any]] = []

    def variables(self, shape: Any, lower: Any, upper: Any, cost: Any = 0.0, quadratic: Any = 0.0) -> Indices:
        """Add variables, and return their columns."""
        return _add_block(self._variables, shape, lower, upper, cost, quadratic)

    def constraints(self, shape: Any, lower: Any, upper: Any) -> Indices:
        """Add constraints without terms, and return their rows."""
        return _add_block(self._constraints, shape, lower, upper)

    def add(self, rows: Indices, columns: Indices, coefficients: Any) -> None:
        """Add terms to constraints."""
        if rows.size and columns.size:
            self._terms.append([each.ravel() for each in np.broadcast_arrays(rows, columns, coefficients)])

    def program(self) -> Program:
        variables, constraints = np.hstack(self._variables), np.hstack(self._constraints)
        rows, columns, coefficients = map(np.concatenate, zip(*self._terms, strict=True))
        shape = constraints.shape[1], variables.shape[1]
        matrix = sparse.csc_matrix((coefficients, (rows, columns)), shape, dtype=float)
        matrix.eliminate_zeros()
        lower, upper = np.hstack([variables[:2], constraints])
        return Program(matrix, variables[2], variables[3], lower, upper)


def _add_block(blocks: list[Array], shape: Any, *fields: Any) -> Indices:
    first, block = sum(each.shape[1] for each in blocks), np.empty((len(fields), *shape))
    for place, field in enumerate(fields):
        block[place] = field
    blocks.append(block.reshape(len(fields), -1))
    return np.arange(first, first + block[0].size).reshape(shape)
