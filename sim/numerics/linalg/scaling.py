"""Estimate the typical sizes of a system's variables from its coefficients (after Curtis and Reid, 1972).

The fit is least squares in logarithms: each term |coefficient| * size of a row, and its constant term, should
be close to a size of that row. The normal equations are a graph Laplacian plus a diagonal.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from ...model.arrays import Array, Indices, magnitude
from ..autodiff.kernel import SparseBatch
from ..tolerances import CANCELLATION, LAST_DIGITS
from .triplets import Triplets

_DENSE_LIMIT = 300
"""Normal equations up to this order are solved densely, and larger ones by conjugate gradients."""
_CG_TOLERANCE, _CG_ITERATIONS = 1e-6, 100
"""Conjugate gradients stop at this relative residual or iteration count. Rough sizes are enough."""
_RIDGE = 1e-9
"""A weight on the diagonal that keeps the normal equations nonsingular."""
_GUESS_WEIGHT = 1e-6
"""The weight of a guessed size, beside 1 for a coefficient: it decides only what the rows leave open."""
_BOUND_WEIGHT = 0.1
"""A bound says less about a size than a coefficient does, since it may stand for no limit at all."""
_CAP_WEIGHT = 1e3
"""The weight that holds a size at its upper limit, once a fit has put it far above."""
_NOISE_TERM = 1e-15
"""A term below this share of the largest in its row is rounding error, and is left out of the fit."""
_LARGE_SYSTEM, _DATA_NOISE = 30, 1e-12
"""A system of more variables has computed data, such as shift factors, whose errors reach this share."""
_OUTLIER_FACTOR, _NEGLIGIBLE_WEIGHT = 100.0, 1e-4
"""A size that exceeds its limit by this factor is capped. A term that is below the largest of its row by
the square of the factor gets this weight."""
_REWEIGHTINGS, _PROPAGATIONS = 3, 2
"""The most fits in `balanced_sizes`, and the rounds of bound propagation in `implied_widths`."""


def natural_sizes(
    systems: Sequence[tuple[Array, SparseBatch]], point: Array, guess: Array, widest: Array
) -> Array:
    """The size of each variable at which the terms of each row are most alike, whatever the units.

    Parameters:
        systems: pairs of some functions' values at `point` and their Jacobian there, as a batch of one.
        point: where the functions are linearized.
        guess: positive sizes, which decide where the rows do not.
        widest: an upper limit on each size.
    """
    width, height = len(point), 0
    rows, columns, logs, anchors, anchor_logs = [], [], [], [], []
    for values, jacobian in systems:
        entries, terms = magnitude(jacobian.values[0]), jacobian.magnitudes().times(np.abs(point)[None])[0]
        constants = magnitude(values - jacobian.times(point[None])[0])
        largest = np.zeros(len(values))
        np.maximum.at(largest, jacobian.rows, entries * guess[jacobian.columns])
        # Drop terms that are rounding error, but keep a slack's coefficient of 1, however poor the guess.
        noise = (
            _DATA_NOISE * np.maximum(largest, constants) if width > _LARGE_SYSTEM else _NOISE_TERM * largest
        )
        kept = (entries * guess[jacobian.columns] > noise[jacobian.rows]) | (entries == 1)
        with_constant = np.flatnonzero(constants > np.maximum(CANCELLATION * terms, LAST_DIGITS * largest))
        rows.append(width + height + jacobian.rows[kept])
        columns.append(jacobian.columns[kept])
        logs.append(np.log(entries[kept]))
        anchors.append(width + height + with_constant)
        anchor_logs.append(np.log(constants[with_constant]))
        height += len(values)
    row, column, log, anchor, anchor_log = map(np.concatenate, (rows, columns, logs, anchors, anchor_logs))

    # Least squares for log |entry| + log size = log of the row's size = log |constant|.
    count = width + height
    degree = np.bincount(np.concatenate([row, column, anchor]), minlength=count) + _RIDGE
    right = np.bincount(np.concatenate([row, column, anchor]), np.concatenate([log, -log, anchor_log]), count)
    prior_weight, prior = np.full(width, _GUESS_WEIGHT), np.log(guess)
    sizes = guess
    for _ in range(2):
        diagonal = degree + np.pad(prior_weight, (0, height))
        target = right + np.pad(prior_weight * prior, (0, height))
        solution = _solve_laplacian(diagonal, row, column, target)
        sizes = np.exp(solution[:width])
        if not (capped := sizes > 10 * widest).any():
            break
        prior_weight = np.where(capped, _CAP_WEIGHT, prior_weight)
        prior = np.where(capped, np.log(widest), prior)
    return np.minimum(sizes, widest)


def balanced_sizes(matrix: Triplets, constants: Array, widest: Array) -> Array:
    """Sizes for the variables of a large system `matrix @ z + constants`, by reweighted least squares.

    As in `natural_sizes`, they make the terms of each row alike. `widest` is the width of each variable's
    range: the size is drawn toward it and does not exceed it. A variable of zero width gets size 1.
    """
    (height, width), entries = matrix.shape, magnitude(matrix.values)
    kept = entries > 0
    rows, columns, logs = matrix.rows[kept], matrix.columns[kept], np.log(entries[kept])
    anchors, boxed = magnitude(constants) > 0, np.isfinite(widest) & (widest > 0)
    # The unknowns are the logarithms of the columns' sizes, then the rows'. Each has a weighted prior.
    prior_weight = np.append(np.where(boxed, _BOUND_WEIGHT, _RIDGE), np.where(anchors, 1.0, _RIDGE))
    prior = np.log(np.append(np.where(boxed, widest, 1.0), np.where(anchors, magnitude(constants), 1.0)))
    weights, solution = np.ones(len(rows)), prior
    for _ in range(_REWEIGHTINGS):
        totals = np.append(np.bincount(columns, weights, width), np.bincount(rows, weights, height))
        degree = prior_weight + totals
        by_column = -np.bincount(columns, weights * logs, width)
        right = np.append(by_column, np.bincount(rows, weights * logs, height))
        solution = _solve_laplacian(degree, width + rows, columns, prior_weight * prior + right, weights)
        too_wide = np.flatnonzero(boxed & (solution[:width] > prior[:width] + np.log(_OUTLIER_FACTOR)))
        solution[too_wide], prior_weight[too_wide] = prior[too_wide], _CAP_WEIGHT
        # A small plant's output is a negligible term in the price, and says nothing of the other terms.
        terms, largest = logs + solution[columns], np.where(anchors, prior[width:], -np.inf)
        np.maximum.at(largest, rows, terms)
        is_negligible = (terms < largest[rows] - 2 * np.log(_OUTLIER_FACTOR)) & (weights == 1)
        if not len(too_wide) and not is_negligible.any():
            break
        weights[is_negligible] = _NEGLIGIBLE_WEIGHT
    return np.where(widest > 0, np.minimum(np.exp(solution[:width]), widest), 1.0)


def implied_widths(matrix: Triplets, constants: Array, lower: Array, upper: Array, signs: Array) -> Array:
    """The width of each variable's range, after a few rounds of bound propagation.

    A row's entry in `signs` says that `matrix @ z + constants` is at least zero (1), at most zero (-1), zero
    (0), or unknown (NaN). Propagation does not reduce a width below the smaller magnitude of the range's two
    ends, and a range that it closes to a point keeps its previous width.
    """
    width = upper - lower
    lower, upper, kept = lower.copy(), upper.copy(), (matrix.values != 0) & np.isfinite(matrix.values)
    for _ in range(_PROPAGATIONS):
        for sign in (1.0, -1.0):
            used = kept & (sign * signs >= 0)[matrix.rows]
            rows, columns, slopes = matrix.rows[used], matrix.columns[used], sign * matrix.values[used]
            most = slopes * np.where(slopes > 0, upper[columns], lower[columns])
            is_infinite, most = np.isinf(most), np.where(np.isinf(most), 0.0, most)
            others = (sign * constants + np.bincount(rows, most, len(signs)))[rows] - most
            known, limit = np.bincount(rows, is_infinite, len(signs))[rows] == is_infinite, -others / slopes
            np.maximum.at(lower, columns[known & (slopes > 0)], limit[known & (slopes > 0)])
            np.minimum.at(upper, columns[known & (slopes < 0)], limit[known & (slopes < 0)])
        nearer_end = np.minimum(np.abs(lower), np.abs(upper))
        is_wide = upper - lower > CANCELLATION * nearer_end
        width = np.where(is_wide, np.minimum(width, np.maximum(upper - lower, nearer_end)), width)
    return width


def _solve_laplacian(
    diagonal: np.ndarray, first: Indices, second: Indices, target: np.ndarray, weights: Array | None = None
) -> Array:
    """Solve with the symmetric matrix that has this `diagonal`, and `-weights` at (`first`, `second`).

    The weights are 1 by default. A large system is solved approximately, by conjugate gradients.
    """
    weights = np.ones(len(first)) if weights is None else weights
    links = sparse.coo_array((weights, (first, second)), shape=(len(diagonal),) * 2)
    if len(diagonal) <= _DENSE_LIMIT:
        matrix = links.toarray()
        return np.linalg.solve(np.diag(diagonal) - matrix - matrix.T, target)
    matrix = sparse.csr_array(sparse.diags_array(diagonal) - links - links.T)
    preconditioner = sparse.diags_array(1 / diagonal)
    return cg(matrix, target, rtol=_CG_TOLERANCE, maxiter=_CG_ITERATIONS, M=preconditioner)[0]
