"""Numerical evaluation of the operations in formulas.

Every value has one extra leading axis, of length 1 or with an entry for each member of a group, so that a
member's formula is evaluated for all members at once.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from .arrays import Array

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "add": lambda *terms: reduce(np.add, terms),
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "abs": np.abs,
    "min": lambda *terms: reduce(np.minimum, terms),
    "max": lambda *terms: reduce(np.maximum, terms),
}
REDUCTIONS: dict[str, Callable[..., Any]] = {"sum": np.sum, "least": np.min, "greatest": np.max}


def apply(op: str, data: Any, values: Sequence[Array]) -> Array:
    """Apply one operation. A value outside its domain gives NaN or infinity, without a warning."""
    first = values[0]
    with np.errstate(all="ignore"):
        if op in ELEMENTWISE:
            rank = max(value.ndim for value in values)
            return ELEMENTWISE[op](*(_with_rank(value, rank) for value in values))
        if op in REDUCTIONS:
            return REDUCTIONS[op](first, axis=tuple(range(1, first.ndim)) if data is None else data + 1)
        if op == "matmul":
            left, right = "ij"[3 - first.ndim :], "jk"[: values[1].ndim - 1]
            return np.einsum(f"...{left},...{right}->...{left[:-1]}{right[1:]}", *values)
    if op == "scatter":
        sums = np.zeros((len(first), math.prod(data.shape)))
        np.add.at(sums.T, data.positions.ravel(), first.reshape(len(first), -1).T)
        return sums.reshape(len(first), *data.shape)
    if op == "take":
        return first.reshape(len(first), -1)[:, data.positions]
    return np.stack(np.broadcast_arrays(*values), axis=1)


def _with_rank(value: Array, rank: int) -> Array:
    """Insert axes after the leading one, so that the remaining axes broadcast as in NumPy."""
    return value.reshape(value.shape[:1] + (1,) * (rank - value.ndim) + value.shape[1:])
