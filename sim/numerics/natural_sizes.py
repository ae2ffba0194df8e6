"""The sizes that a system's own coefficients suggest for its variables (after Curtis and Reid, 1972)."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ..model.arrays import Array
from .kernel import Blocks, magnitude

_DENSE_LIMIT = 300


def natural_sizes(
    systems: Sequence[tuple[Array, Blocks]], point: Array, guess: Array, widest: Array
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
        if count <= _DENSE_LIMIT:
            matrix = np.diag(diagonal)
            matrix[row, column] = matrix[column, row] = -1
            solution = np.linalg.solve(matrix, target)
        else:
            links = sparse.csc_matrix((np.ones(len(row)), (row, column)), (count, count))
            solution = np.asarray(
                spsolve(sparse.csc_matrix(sparse.diags(diagonal) - links - links.T), target)
            )
        sizes = np.exp(solution[:width])
        if not (capped := sizes > 10 * widest).any():
            break
        pull, aim = np.where(capped, 1e3, pull), np.where(capped, np.log(widest), aim)
    return np.minimum(sizes, widest)
