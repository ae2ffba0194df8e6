"""The sizes that a system's own coefficients suggest for its variables (after Curtis and Reid, 1972)."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from ...model.arrays import Array, Indices, magnitude
from ..autodiff.kernel import SparseBatch
from .triplets import Triplets

_DENSE_LIMIT = 300
_BOUND_WEIGHT = 0.1
"""A bound says less about a size than a coefficient does, since it may stand for no limit at all."""
_ITERATIONS, _REWEIGHTINGS, _PROPAGATIONS = 100, 3, 2
_FAR, _NEGLIGIBLE_WEIGHT = 100.0, 1e-4
"""A size this many times off is refitted, and a term that is off by its square hardly counts then."""


def natural_sizes(
    systems: Sequence[tuple[Array, SparseBatch]], point: Array, guess: Array, widest: Array
) -> Array:
    """Sizes at which the terms of each row are as alike as they can be, whatever the units.

    Each system is some rows' values and slopes at `point`. `guess` decides where the rows do not, and no
    size is above `widest`.
    """
    width, height = len(point), 0
    rows, columns, logs, anchors, anchor_logs = [], [], [], [], []
    for values, slopes in systems:
        entries, terms = magnitude(slopes.values[0]), slopes.magnitudes().times(np.abs(point)[None])[0]
        constants = magnitude(values - slopes.times(point[None])[0])
        largest = np.zeros(len(values))
        np.maximum.at(largest, slopes.rows, entries * guess[slopes.columns])
        # What is left of a cancellation is no term. A slack's coefficient of 1 is, however poor the guess.
        kept = (entries * guess[slopes.columns] > 1e-15 * largest[slopes.rows]) | (entries == 1)
        held = np.flatnonzero(constants > np.maximum(1e-9 * terms, 1e-14 * largest))
        rows.append(width + height + slopes.rows[kept])
        columns.append(slopes.columns[kept])
        logs.append(np.log(entries[kept]))
        anchors.append(width + height + held)
        anchor_logs.append(np.log(constants[held]))
        height += len(values)
    row, column, log, anchor, anchor_log = map(np.concatenate, (rows, columns, logs, anchors, anchor_logs))

    # Least squares for log |entry| + log size = log of the row's size = log |constant|.
    count = width + height
    degree = np.bincount(np.concatenate([row, column, anchor]), minlength=count) + 1e-9
    right = np.bincount(np.concatenate([row, column, anchor]), np.concatenate([log, -log, anchor_log]), count)
    pull, aim = np.full(width, 1e-6), np.log(guess)
    sizes = guess
    for _ in range(2):
        diagonal, target = degree + np.pad(pull, (0, height)), right + np.pad(pull * aim, (0, height))
        solution = _solve_laplacian(diagonal, row, column, target)
        sizes = np.exp(solution[:width])
        if not (capped := sizes > 10 * widest).any():
            break
        pull, aim = np.where(capped, 1e3, pull), np.where(capped, np.log(widest), aim)
    return np.minimum(sizes, widest)


def balanced_sizes(matrix: Triplets, constants: Array, widest: Array) -> Array:
    """Sizes for the columns of a large system, at which the terms of each row are as alike as they can be.

    `constants` are the rows' constant terms. A column's size is drawn toward `widest`, and is not above it.
    """
    (height, width), entries = matrix.shape, magnitude(matrix.values)
    kept = entries > 0
    rows, columns, logs = matrix.rows[kept], matrix.columns[kept], np.log(entries[kept])
    anchors, boxed = magnitude(constants) > 0, np.isfinite(widest) & (widest > 0)
    pull = np.append(np.where(boxed, _BOUND_WEIGHT, 1e-9), np.where(anchors, 1.0, 1e-9))
    aim = np.log(np.append(np.where(boxed, widest, 1.0), np.where(anchors, magnitude(constants), 1.0)))
    weights, solution = np.ones(len(rows)), aim
    for _ in range(_REWEIGHTINGS):
        degree = pull + np.append(np.bincount(columns, weights, width), np.bincount(rows, weights, height))
        slant = np.append(
            -np.bincount(columns, weights * logs, width), np.bincount(rows, weights * logs, height)
        )
        solution = _solve_laplacian(degree, width + rows, columns, pull * aim + slant, weights)
        too_wide = np.flatnonzero(boxed & (solution[:width] > aim[:width] + np.log(_FAR)))
        solution[too_wide], pull[too_wide] = aim[too_wide], 1e3
        # A small plant's output is a negligible term in the price, and says nothing of the other terms.
        terms, largest = logs + solution[columns], np.where(anchors, aim[width:], -np.inf)
        np.maximum.at(largest, rows, terms)
        is_negligible = (terms < largest[rows] - 2 * np.log(_FAR)) & (weights == 1)
        if not len(too_wide) and not is_negligible.any():
            break
        weights[is_negligible] = _NEGLIGIBLE_WEIGHT
    return np.where(widest > 0, np.minimum(np.exp(solution[:width]), widest), 1.0)


def implied_widths(matrix: Triplets, constants: Array, lower: Array, upper: Array, signs: Array) -> Array:
    """The width of each column's range, as the bounds and a few rounds of propagation give it.

    A row's `signs` entry says that `matrix @ z + constants` is at least zero (1), at most zero (-1), zero
    (0), or unknown (NaN). A range that the rows close to a point keeps its width.
    """
    width = upper - lower
    lower, upper, kept = lower.copy(), upper.copy(), (matrix.values != 0) & np.isfinite(matrix.values)
    for _ in range(_PROPAGATIONS):
        for way in (1.0, -1.0):
            used = kept & (way * signs >= 0)[matrix.rows]
            rows, columns, slopes = matrix.rows[used], matrix.columns[used], way * matrix.values[used]
            most = slopes * np.where(slopes > 0, upper[columns], lower[columns])
            is_open, most = np.isinf(most), np.where(np.isinf(most), 0.0, most)
            others = (way * constants + np.bincount(rows, most, len(signs)))[rows] - most
            known, edge = np.bincount(rows, is_open, len(signs))[rows] == is_open, -others / slopes
            np.maximum.at(lower, columns[known & (slopes > 0)], edge[known & (slopes > 0)])
            np.minimum.at(upper, columns[known & (slopes < 0)], edge[known & (slopes < 0)])
        is_wide = upper - lower > 1e-9 * np.minimum(np.abs(lower), np.abs(upper))
        width = np.where(
            is_wide,
            np.minimum(width, np.maximum(upper - lower, np.minimum(np.abs(lower), np.abs(upper)))),
            width,
        )
    return width


def _solve_laplacian(
    diagonal: np.ndarray, first: Indices, second: Indices, target: np.ndarray, weights: Array | None = None
) -> Array:
    """For this diagonal and minus the weight between each pair. A large system is solved roughly."""
    links = sparse.coo_array(
        (np.ones(len(first)) if weights is None else weights, (first, second)), shape=(len(diagonal),) * 2
    )
    if len(diagonal) <= _DENSE_LIMIT:
        matrix = links.toarray()
        return np.linalg.solve(np.diag(diagonal) - matrix - matrix.T, target)
    matrix = sparse.csr_array(sparse.diags_array(diagonal) - links - links.T)
    return cg(matrix, target, rtol=1e-6, maxiter=_ITERATIONS, M=sparse.diags_array(1 / diagonal))[0]
