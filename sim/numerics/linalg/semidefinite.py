"""Test sparse symmetric matrices for positive semidefiniteness, one diagonal block at a time."""

import numpy as np
import qdldl  # pyright: ignore[reportMissingImports]
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...model.arrays import Array, Indices, Mask

_DENSE_BLOCK = 48
"""Blocks up to this order are tested by their eigenvalues, many at once, and larger ones by factoring."""
_EIGENVALUE_ROUNDING = 1e-13
"""With a unit diagonal, an eigenvalue may fall this far below zero for each entry of a row."""


def is_semidefinite(size: int, rows: Indices, columns: Indices, lower: Array, upper: Array) -> Mask:
    """For each interval matrix, whether all symmetric matrices in it are proven positive semidefinite.

    The matrices have order `size` and entries at `rows` and `columns`, which list both triangles and each
    position once. `lower` and `upper` bound the entries, and have shape (matrices, entries). The test is
    sufficient, and where `lower == upper` also necessary, both up to rounding.
    """
    if len(lower) > 1 and (lower == lower[0]).all() and (upper == upper[0]).all():
        return is_semidefinite(size, rows, columns, lower[:1], upper[:1]).repeat(len(lower))
    on_diagonal = rows == columns
    if on_diagonal.all():
        return np.asarray((lower >= 0).all(axis=1))
    diagonal = np.zeros((len(lower), size))
    diagonal[:, rows[on_diagonal]] = lower[:, on_diagonal]
    rows, columns = rows[~on_diagonal], columns[~on_diagonal]
    lower, upper = lower[:, ~on_diagonal], upper[:, ~on_diagonal]
    with np.errstate(all="ignore"):
        # Scaled to a unit diagonal, so that the variables' units do not hide a negative direction.
        scale = 1 / np.sqrt(diagonal[:, rows] * diagonal[:, columns])
        middle, radius = (
            np.where(part == 0, 0.0, part * scale / 2) for part in (lower + upper, upper - lower)
        )
        proven = np.asarray((diagonal >= 0).all(axis=1) & np.isfinite(middle + radius).all(axis=1))
    if proven.any():
        # By Gershgorin's theorem, the radii take no more from the diagonal than their sum in each row.
        adding = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (size, len(rows)))
        margin = (
            1 - (adding @ radius[proven].T).T + _EIGENVALUE_ROUNDING * (1 + np.bincount(rows, minlength=size))
        )
        proven[proven] = _is_definite(rows, columns, middle[proven], margin.astype(float))
    return proven


def _is_definite(rows: Indices, columns: Indices, entries: Array, diagonal: Array) -> Mask:
    """Test matrices with these off-diagonal `entries` and `diagonal`, one connected block at a time.

    Both arrays have a row for each matrix. Blocks of order 1 are not tested.
    """
    count, size = diagonal.shape
    block = connected_components(sparse.coo_array((np.ones(len(rows)), (rows, columns)), (size, size)))[1]
    orders, by_block = np.bincount(block), block.argsort(kind="stable")
    place = np.empty(size, dtype=np.intp)
    place[by_block] = np.arange(size) - (orders.cumsum() - orders)[block[by_block]]
    definite = np.ones(count, dtype=bool)
    for order in np.unique(orders[(orders > 1) & (orders <= _DENSE_BLOCK)]):
        number, inside = (orders == order).cumsum() - 1, np.flatnonzero(orders[block] == order)
        used, matrices = orders[block[rows]] == order, np.zeros((count, number[-1] + 1, order, order))
        matrices[:, number[block[rows[used]]], place[rows[used]], place[columns[used]]] = entries[:, used]
        matrices[:, number[block[inside]], place[inside], place[inside]] = diagonal[:, inside]
        definite &= (np.linalg.eigvalsh(matrices)[..., 0] >= 0).all(axis=1)
    if (large := orders[block] > _DENSE_BLOCK).any():
        number, used = large.cumsum() - 1, large[rows] & (rows < columns)
        for matrix in np.flatnonzero(definite):
            upper = sparse.csc_matrix(
                (entries[matrix, used], (number[rows[used]], number[columns[used]])), (number[-1] + 1,) * 2
            )
            definite[matrix] = _has_positive_pivots(upper + sparse.diags(diagonal[matrix, large]))
    return definite


def _has_positive_pivots(upper: sparse.csc_matrix) -> bool:
    """Whether the symmetric matrix with this upper triangle is positive definite, by LDL."""
    try:
        return bool((qdldl.Solver(upper.tocsc(), upper=True).factors()[1] > 0).all())
    except (RuntimeError, ValueError):  # a pivot is zero
        return False
