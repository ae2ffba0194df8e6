"""Compute the multipliers at a solution from its first derivatives, by linear programming.

Where more constraints are active than are needed, as with a capacity of zero, multipliers are not unique. A
solver may then return any, while more room in an inequality is worth only the least. So among those that meet
the KKT conditions, these have the least scaled sum over the inequalities that are asked for.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...model.arrays import Array, Indices, Mask, magnitude
from ..linalg.triplets import Triplets
from ..tolerances import ACTIVE_BOUND, FEASIBILITY, OPTIMALITY, ROUNDING

_ACTIVE_SLACKS = (ROUNDING, FEASIBILITY, ACTIVE_BOUND, 1e-4)
"""The relative slacks up to which a constraint counts as active, tried in turn until multipliers fit."""
_ACCEPTED_ERROR = 1e-3
"""The largest relative error in stationarity. It matches a gain of 1e-6, which certificates allow."""
_IMPROVEMENT = 10.0
"""A larger active set is preferred only if it divides the error by this."""
_LARGEST_GRADIENT, _SOLVER_TOLERANCE = 1e3, 1e-9
"""The scale of the linear programs and their absolute tolerance, whose ratio is `ROUNDING`."""
_NOISE = 100 * ROUNDING
"""An error this small beside the largest gradient of a block is put down to the solver's tolerance."""
_LEAST_WEIGHT = 1e-6
"""No error costs less than this share of the dearest, so that the solver still sees it."""
_EQUILIBRATIONS = 8
"""The rounds of Ruiz scaling. Each halves the logarithm of a row's or a column's largest entry."""


@dataclass(frozen=True)
class FirstOrder:
    """The first derivatives of `min f(x)` subject to `g(x) <= 0` or `== 0` and bounds, at a solution.

    Several independent problems may stand side by side.
    """

    gradient: Array
    gradient_scale: Array
    """The summed magnitudes of the terms of each entry of the gradient."""
    above_lower: Array
    below_upper: Array
    """With `above_lower`, each variable's distance from its bound, relative to its size."""
    jacobian: Triplets
    slack: Array
    """The value of -g, relative to the size of its terms."""
    equal: Mask


def least_multipliers(point: FirstOrder, wanted: Mask) -> Array:
    """Multipliers y for which f + y'g is stationary, and least where they are `wanted`.

    An entry is the fall in cost for each unit by which the limit of its constraint rises. A wanted entry
    is NaN if no multipliers fit. The others may be NaN in any case.
    """
    jacobian, (height, width) = point.jacobian, point.jacobian.shape
    with np.errstate(all="ignore"):
        is_near = point.equal | ~(point.slack > _ACTIVE_SLACKS[-1])
        kept = is_near[jacobian.rows] & (magnitude(jacobian.values) > 0)
        links = jacobian.columns[kept], jacobian.rows[kept]
        columns = sparse.csr_array((jacobian.values[kept], links), (width, height))
        graph = sparse.coo_array((np.ones(kept.sum()), (links[0], width + links[1])), (width + height,) * 2)
        count, blocks = connected_components(graph)
        of_variable, of_row = blocks[:width], blocks[width:]
        is_linked = np.bincount(links[1], minlength=height) > 0
        found, least = np.zeros(height), np.full(count, np.inf)
        is_open = np.bincount(of_row, wanted & is_linked, count) > 0
        for slack in _ACTIVE_SLACKS:
            if not is_open.any():
                break
            variables = np.flatnonzero(is_open[of_variable])
            rows = np.flatnonzero(is_open[of_row] & (point.equal | (point.slack <= slack)))
            trial = np.zeros(height)
            trial[rows], errors = _fit(point, columns, variables, rows, of_variable, wanted, slack)
            error = _largest(errors, of_variable[variables], count)
            is_better = is_open & (error < least / _IMPROVEMENT)
            found, least = np.where(is_better[of_row], trial, found), np.where(is_better, error, least)
            is_open &= least > OPTIMALITY
    # Where a gradient vanishes, as that of x^2 <= 0 does, room has no finite worth if the cost still falls.
    is_held = np.where(point.gradient > 0, point.above_lower, point.below_upper) <= ACTIVE_BOUND
    is_free = np.bincount(links[0], minlength=width) == 0
    falls = is_free & ~is_held & (np.abs(point.gradient) > _ACCEPTED_ERROR * point.gradient_scale)
    is_singular = is_near & (jacobian.row_sums(1.0 * falls[jacobian.columns]) > 0)
    return np.where(is_singular | (is_linked & (least[of_row] > _ACCEPTED_ERROR)), np.nan, found) + 0.0


def _fit(
    point: FirstOrder,
    columns: Any,
    variables: Indices,
    rows: Indices,
    blocks: Indices,
    wanted: Mask,
    slack: float,
) -> tuple[Array, Array]:
    """The multipliers of the active `rows`, and the relative error in each variable's stationarity."""
    matrix, blocks, given = columns[variables][:, rows], blocks[variables], point.gradient[variables]
    at_lower, at_upper = point.above_lower[variables] <= slack, point.below_upper[variables] <= slack
    # A bound absorbs an infinite slope toward it, whatever the multipliers are.
    is_held = (at_lower & (given == np.inf)) | (at_upper & (given == -np.inf)) | (at_lower & at_upper)
    at_lower, at_upper, gradient = (
        at_lower | is_held,
        at_upper | is_held,
        np.where(np.isfinite(given), given, 0),
    )
    by_variable, by_row = _equilibrate(matrix)
    count, scale = blocks.max() + 1, magnitude(point.gradient_scale[variables])
    largest = _largest(np.abs(gradient) * by_variable * ~is_held, blocks, count)
    factor = (_LARGEST_GRADIENT / np.where(largest > 0, largest, 1.0))[blocks]
    finest = 1 / _largest(magnitude(1 / (scale * by_variable)), blocks, count)[blocks]
    weights = np.nan_to_num(finest / (scale * by_variable), nan=1.0).clip(_LEAST_WEIGHT, 1.0)
    scaled = sparse.diags_array(by_variable) @ matrix @ sparse.diags_array(by_row)
    target, is_free = -gradient * by_variable * factor * ~is_held, point.equal[rows]
    answer = _solve(
        scaled, target, weights * ~at_lower, weights * ~at_upper, is_free, wanted[rows] & ~is_free
    )
    factor_of_row, entries = np.ones(len(rows)), sparse.coo_array(matrix)
    factor_of_row[entries.col] = factor[entries.row]
    multipliers = answer * by_row / factor_of_row
    residual = gradient + matrix @ multipliers
    residual = np.where(np.where(residual > 0, at_lower, at_upper), 0.0, np.abs(residual))
    residual -= _NOISE * largest[blocks] / by_variable
    errors = np.where(residual <= 0, 0.0, residual / (scale + abs(matrix) @ np.abs(multipliers)))
    return multipliers, np.where((np.isfinite(given) | is_held) & ~np.isnan(errors), errors, np.inf)


def _solve(matrix: Any, target: Array, over: Array, under: Array, is_free: Mask, wanted: Mask) -> Array:
    """A y with `matrix @ y` nearest to `target`, and among those one with the least sum where `wanted`.

    `over` and `under` price each row's excess and shortfall. y is nonnegative unless `is_free`, and NaN if
    the solver fails.
    """
    from scipy.optimize import linprog  # slow to import

    count, identity = len(is_free), sparse.eye_array(len(target))
    equations, costs = (
        sparse.hstack([matrix, -identity, identity]),
        np.concatenate([0.0 * is_free, over, under]),
    )
    lower = np.append(np.where(is_free, -np.inf, 0.0), np.zeros(2 * len(target)))
    options = dict.fromkeys(("primal_feasibility_tolerance", "dual_feasibility_tolerance"), _SOLVER_TOLERANCE)

    def minimize(costs: Any, upper: Array) -> Any:
        bounds = np.column_stack([lower, upper])
        return linprog(costs, A_eq=equations, b_eq=target, bounds=bounds, method="highs-ds", options=options)

    if not (answer := minimize(costs, np.full(len(costs), np.inf))).success:
        return np.full(count, np.nan)
    if answer.x[:count][wanted].any():
        errors = np.where(costs > 0, answer.x.clip(min=0), np.inf)
        if not (answer := minimize(np.pad(1.0 * wanted, (0, 2 * len(target))), errors)).success:
            return np.full(count, np.nan)
    return np.maximum(answer.x, lower)[:count]


def _equilibrate(matrix: Any) -> tuple[Array, Array]:
    """Factors on the rows and on the columns that bring the largest entry of each near to 1."""
    entries = sparse.coo_array(matrix)
    factors = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(_EQUILIBRATIONS):
        sizes = np.abs(entries.data) * factors[0][entries.row] * factors[1][entries.col]
        for factor, places in zip(factors, (entries.row, entries.col), strict=True):
            largest = _largest(sizes, places, len(factor))
            factor /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return factors


def _largest(values: Array, groups: Any, count: int) -> Array:
    """The largest of the nonnegative values in each group, or zero for an empty one."""
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest
