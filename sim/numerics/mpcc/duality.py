"""Remove products such as a price times a quantity from an MPCC's cost, by strong duality.

Two kinds of product are zero at every feasible point: that of a pair's two sides, and that of an equation
with any variable. Multiples of them may be added to the cost. For a follower with a linear or quadratic
program, the sum over its pairs, and over its KKT equations each times the variable that it belongs to, is the
duality gap. A bidder's revenue needs that sum without the bidder's own units. So the multiples are not fixed,
but fitted to cancel the cost's products, which also covers complementarity systems of the same structure.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...model.arrays import Array, Indices
from ..linalg.semidefinite import is_semidefinite
from ..tolerances import ROUNDING
from .pairs import Pairs

_RIDGE, _REFINEMENTS = 1e-10, 6
"""The fit is least squares with this regularization, whose effect this many further solves remove."""
_NOISE = 1e-11
"""A fitted multiple that adds less than this share to each product of the cost stands for zero."""
_MAX_FILL = 2e6
"""The most entries that writing out the sums may add to the equations."""


def convex_cost(
    hessian: Any, gradient: Array, matrix: Any, targets: Array, pairs: Pairs, partners: Indices, sums: Indices
) -> tuple[Any, Array, float] | None:
    """A convex cost that equals `v' hessian v / 2 + gradient' v` wherever the equations and the pairs hold.

    The equations are `matrix @ v == targets`. The first belong to the variables `partners`, and the
    next define the variables `sums`. The matrices are sparse and well scaled. Returns the Hessian, the
    gradient and the constant, or None if no such cost is found.
    """
    if (written := _without_sums(matrix, targets, len(partners), sums)) is None:
        return None
    expand, shift = written
    constant = float(shift @ (hessian @ shift / 2 + gradient))
    hessian, gradient = expand.T @ hessian @ expand, expand.T @ (hessian @ shift + gradient)
    targets = (targets - matrix @ shift)[: len(partners)]
    rows = sparse.coo_array(matrix[: len(partners)] @ expand)
    width, products = len(gradient), sparse.coo_array(hessian)

    # A table with a row for each product of two variables, and a column for each identity, then the cost.
    count = len(partners) + len(pairs)
    first = np.concatenate([partners[rows.row], pairs.indices[0], products.row]).astype(np.int64)
    second = np.concatenate([rows.col, pairs.indices[1], products.col])
    cells, row = np.unique(np.minimum(first, second) * width + np.maximum(first, second), return_inverse=True)
    column = np.concatenate([rows.row, np.arange(len(partners), count), np.full(products.nnz, count)])
    values = np.concatenate([rows.data, np.ones(len(pairs)), products.data / 2])
    table = sparse.csr_array((values, (row, column)), (len(cells), count + 1))
    first, second = np.divmod(cells, width)

    # Products of variables that both have squares may stay: they are a follower's own curvature.
    squared, is_touched = first[first == second], abs(table[:, :count]) @ np.ones(count) > 0
    is_curved = np.isin(first, squared) & np.isin(second, squared)
    is_leaders = np.isin(first, partners) != np.isin(second, partners)
    must_cancel = is_touched & (~is_curved | is_leaders)
    weights = np.append(_fit(table[must_cancel]), 1.0)
    left = table @ weights
    left[np.abs(left) <= ROUNDING * (abs(table) @ np.abs(weights))] = 0.0
    if left[must_cancel].any():
        return None
    half = sparse.coo_array((left[left != 0], (first[left != 0], second[left != 0])), (width, width))
    hessian = sparse.coo_array(half + half.T)
    if not is_semidefinite(width, hessian.row, hessian.col, hessian.data[None], hessian.data[None])[0]:
        return None
    by_equation, by_pair = weights[: len(partners)], weights[len(partners) : count]
    places, factors = (
        np.concatenate([partners, *pairs.indices]),
        np.concatenate([by_equation, by_pair, by_pair]),
    )
    terms = factors * np.concatenate([targets, *pairs.bounds[::-1]])
    errors = ROUNDING * (np.abs(gradient) + np.bincount(places, np.abs(terms), width))
    gradient = gradient - np.bincount(places, terms, width)
    constant += float(by_pair @ pairs.bounds.prod(axis=0))
    return hessian.tocsr(), np.where(np.abs(gradient) > errors, gradient, 0.0), constant


def _without_sums(matrix: Any, targets: Array, first: int, sums: Indices) -> tuple[Any, Array] | None:
    """The map `v -> expand @ v + shift` that writes out the sums; None if that would be too dense."""
    width, own = matrix.shape[1], first + np.arange(len(sums))
    rows, pivots = matrix[own], matrix[own][:, sums].diagonal()
    if not pivots.all() or np.diff(rows.indptr) @ np.diff(matrix.tocsc()[:, sums].indptr) > _MAX_FILL:
        return None
    place = sparse.csr_array((1 / pivots, (sums, np.arange(len(sums)))), (width, len(sums)))
    others = sparse.diags_array(1.0 - np.isin(np.arange(width), sums))
    return sparse.csr_array((sparse.eye_array(width) - place @ rows) @ others), place @ targets[own]


def _fit(table: Any) -> Array:
    """The weights of all columns but the last that cancel it best, with each row and column scaled to 1."""
    count = table.shape[1] - 1
    if not table.nnz:
        return np.zeros(count)
    table = sparse.diags_array(1 / (abs(table[:, :count]) @ np.ones(count))) @ table
    cost = table[:, [count]].toarray()[:, 0]
    lengths = np.sqrt(table[:, :count].power(2).sum(axis=0))
    lengths[lengths == 0] = 1.0
    identities = table[:, :count] @ sparse.diags_array(1 / lengths)
    factors = splu(sparse.csc_matrix(identities.T @ identities + _RIDGE * sparse.eye_array(count)))
    weights = np.zeros(count)
    for _ in range(_REFINEMENTS):
        weights -= factors.solve(identities.T @ (identities @ weights + cost))
    return np.where(np.abs(weights) > _NOISE * np.abs(weights).max(), weights, 0.0) / lengths
