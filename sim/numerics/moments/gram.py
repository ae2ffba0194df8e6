"""The semidefinite program that suggests the Gram matrices of a sum-of-squares identity."""

from typing import Any

import numpy as np

from ...model.arrays import Array
from . import conic

_ACCURACY = 1e-11
"""As much as the solver can give, since small eigenvalues must be told from zero."""


def most_definite(equations: Any, sides: list[int], solver: str, seconds: float) -> Array | None:
    """Solve `equations @ v == 0` for matrices of total trace 1 whose least eigenvalue is greatest.

    v holds the upper triangle of a symmetric matrix of each of the `sides`, row by row, and then free
    numbers. Returns None if the solver fails. An interior-point method ends at a solution of highest rank.
    """
    cp = conic.cvxpy()
    entries, least = cp.Variable(equations.shape[1]), cp.Variable()
    places = triangle_places(sides)
    constraints = [equations @ entries == 0, cp.sum(entries[np.concatenate([*map(np.diag, places)])]) == 1]
    if scalars := [int(each[0, 0]) for each in places if len(each) == 1]:
        constraints.append(entries[scalars] >= least)
    for each in places:
        if len(each) > 1:
            constraints.append(
                cp.reshape(entries[each.ravel()], each.shape, "C") >> least * np.eye(len(each))
            )
    status = conic.solve(cp.Problem(cp.Maximize(least), constraints), solver, seconds, _ACCURACY)
    is_usable = status != "failed" and entries.value is not None and np.isfinite(entries.value).all()
    return entries.value if is_usable else None


def triangle_places(sides: list[int]) -> list[Any]:
    """For each matrix, the position in v of each of its entries."""
    found, start = [], 0
    for side in sides:
        places, (rows, columns) = np.zeros((side, side), dtype=np.intp), np.triu_indices(side)
        places[rows, columns] = places[columns, rows] = start + np.arange(len(rows))
        found.append(places)
        start += len(rows)
    return found
