"""Test sparse symmetric matrices for positive semidefiniteness, one diagonal block at a time."""

import numpy as np
import qdldl  # pyright: ignore[reportMissingImports]
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...model.arrays import Array, Indices, Mask

_DENSE_BLOCK = 48
"""Blocks up to this order are tested by their eigenvalues, many at once, and larger ones by factoring."""
_ROUNDING = 1e-13
"""With a unit diagonal, an eigenvalue may fall this far below zero for each entry of a row."""


def is_semidefinite(size: int, rows: Indices, columns: Indices, least: Array, most: Array) -> Mask:
    """Whether every symmetric matrix with entries between `least` and `most` is positive semidefinite.

    Both triangles are given, each place once. `least` and `most` have a row for each matrix of this pattern.
    """
    if len(least) > 1 and (least == least[0]).all() and (most == most[0]).all():
        return is_semidefinite(size, rows, columns, least[:1], most[:1]).repeat(len(least))
    on_diagonal = rows == columns
    if on_diagonal.all():
        return np.asarray((least >= 0).all(axis=1))
    diagonal = np.zeros((len(least), size))
    diagonal[:, rows[on_diagonal]] = least[:, on_diagonal]
    rows, columns, least, most = (
        rows[~on_diagonal],
        columns[~on_diagonal],
        least[:, ~on_diagonal],
        most[:, ~on_diagonal],
    )
    with np.errstate(all="ignore"):
        # Scaled to a unit diagonal, so that the variables' units do not hide a negative direction.
        scale = 1 / np.sqrt(diagonal[:, rows] * diagonal[:, columns])
        middle, radius = (np.where(part == 0, 0.0, part * scale / 2) for part in (least + most, most - least))
        sound = np.asarray((diagonal >= 0).all(axis=1) & np.isfinite(middle + radius).all(axis=1))
    if sound.any():
        # By Gershgorin's theorem, the radii take no more from the diagonal than their sum in each row.
        adding = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (size, len(rows)))
        margin = 1 - (adding @ radius[sound].T).T + _ROUNDING * (1 + np.bincount(rows, minlength=size))
        sound[sound] = _is_definite(rows, columns, middle[sound], margin.astype(float))
    return sound


def _is_definite(rows: Indices, columns: Indices, entries: Array, diagonal: Array) -> Mask:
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
    try:
        return bool((qdldl.Solver(upper.tocsc(), upper=True).factors()[1] > 0).all())
    except (RuntimeError, ValueError):  # a pivot is zero
        return False
