"""Test a point for optimality, and sharpen a solver's answer by Newton steps on its active set."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.arrays import Array, Mask, magnitude
from ..autodiff.kernel import SparseBatch
from ..linalg.factorization import Factorization, SingularMatrix, refined
from ..linalg.triplets import Triplets

_DENSE_LIMIT, _SMALL = 300, 60
_EXACT, _EXACT_IF_LARGE = 1e-14, 1e-11
_SHIFT = 1e-8
"""It makes a large KKT matrix quasi-definite, and refinement takes it out again."""


@dataclass(frozen=True)
class NlpBounds:
    """Bounds on the variables and on the constraint rows; infinite where there is none."""

    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array


@dataclass(frozen=True)
class LocalModel:
    """A problem to second order at one point. The Hessian is the Lagrangian's."""

    x: Array
    multipliers: Array
    cost: float
    gradient: Array
    rows: Array
    jacobian: SparseBatch
    hessian: SparseBatch
    stiffness: SparseBatch
    """The Hessian's magnitudes, without what is steep only right at a bound."""

    @cached_property
    def force(self) -> Array:
        """The gradient of the Lagrangian."""
        return self.gradient + self.jacobian.transposed().times(self.multipliers[None])[0]


@dataclass(frozen=True)
class NlpScales:
    """Typical sizes of the variables, of each one's marginal cost, and of the rows."""

    size: Array
    slope: Array
    rows: Array

    @property
    def cost(self) -> float:
        return float((self.size * self.slope).max())


def scales_at(here: LocalModel, unit: Array) -> NlpScales:
    size, jacobian = np.maximum(np.abs(here.x), unit), here.jacobian.magnitudes()
    slope = magnitude(here.gradient) + here.stiffness.times(size[None])[0]
    slope += jacobian.transposed().times(np.abs(here.multipliers)[None])[0]
    # A variable that costs nothing is measured against those that do.
    stake = (slope * size).max() or 1.0
    slope = np.where(slope > 0, np.maximum(slope, 1e-8 * stake / size), stake / size)
    rows = jacobian.times(size[None])[0]
    return NlpScales(size, slope, np.where(rows > 0, rows, 1.0))


def optimality_error(here: LocalModel, limits: NlpBounds, scales: NlpScales) -> float:
    """The largest relative violation of the first-order conditions; infinite where they are undefined."""
    moves, row_moves = _projected_moves(here, limits, scales)
    error = np.abs(np.concatenate([moves, row_moves])).max()
    return float(error) if np.isfinite(error + here.cost) else np.inf


def refine(
    here: LocalModel,
    local: Callable[[Array, Array], LocalModel],
    limits: NlpBounds,
    scales_of: Callable[[LocalModel], NlpScales],
    reach: float = 0.05,
) -> tuple[LocalModel, float]:
    """The most accurate point that primal-dual active-set steps reach from `here`, and its error."""
    scales = scales_of(here)
    best, least_error, size = here, optimality_error(here, limits, scales), scales.size
    exact = _EXACT if len(here.x) + len(here.rows) <= _DENSE_LIMIT else _EXACT_IF_LARGE
    for _ in range(8 if has_slopes(here) else 0):
        if least_error <= exact or not np.isfinite(here.hessian.values).all():
            break
        try:
            here = local(*newton_step(here, limits, scales))
        except (np.linalg.LinAlgError, SingularMatrix):
            break
        scales = scales_of(here)
        error = optimality_error(here, limits, scales)
        if error < least_error and (np.abs(here.x - best.x) <= reach * size).all():
            best, least_error, size = here, error, scales.size
        elif least_error < 1e-11 or not np.isfinite(error):
            break
    return best, least_error


def has_slopes(here: LocalModel) -> bool:
    """LAPACK may never return from a Newton step on rows that are not finite."""
    return bool(np.isfinite(here.jacobian.values).all() and np.isfinite(here.rows).all())


def _scaled_multiplier(here: LocalModel, scales: NlpScales) -> Array:
    """Each multiplier relative to the marginal cost on which it bears most."""
    jacobian, leverage = here.jacobian, np.zeros(len(here.rows))
    np.maximum.at(leverage, jacobian.rows, magnitude(jacobian.values[0]) / scales.slope[jacobian.columns])
    return here.multipliers * leverage


def _projected_moves(here: LocalModel, limits: NlpBounds, scales: NlpScales) -> tuple[Array, Array]:
    room = (limits.lower - here.x) / scales.size, (limits.upper - here.x) / scales.size
    row_room = (limits.row_lower - here.rows) / scales.rows, (limits.row_upper - here.rows) / scales.rows
    return np.clip(-here.force / scales.slope, *room), np.clip(_scaled_multiplier(here, scales), *row_room)


def newton_step(here: LocalModel, limits: NlpBounds, scales: NlpScales) -> tuple[Array, Array]:
    """The point and the multipliers after a step on the active set that `here` suggests."""
    aim = here.x - here.force / scales.slope * scales.size * 1e-3
    row_aim = here.rows + _scaled_multiplier(here, scales) * scales.rows * 1e-3
    free = (limits.lower < aim) & (aim < limits.upper)
    active = (row_aim <= limits.row_lower) | (row_aim >= limits.row_upper)
    x = np.where(free, here.x, np.clip(aim, limits.lower, limits.upper))
    multipliers = np.where(active, here.multipliers, 0.0)
    shift = (x - here.x)[None]
    force = (
        here.gradient + here.hessian.times(shift)[0] + here.jacobian.transposed().times(multipliers[None])[0]
    )
    excess = here.rows + here.jacobian.times(shift)[0] - np.clip(row_aim, limits.row_lower, limits.row_upper)
    step = _solve_saddle(here, scales, np.concatenate([free, active]), -np.concatenate([force, excess]))
    return np.clip(x + step[: len(x)], limits.lower, limits.upper), multipliers + step[len(x) :]


def _solve_saddle(here: LocalModel, scales: NlpScales, used: Mask, right: Array) -> Array:
    width, hessian, jacobian = len(here.x), here.hessian, here.jacobian
    root = np.sqrt(scales.size / scales.slope)
    reach = np.sqrt(
        np.bincount(jacobian.rows, (jacobian.values[0] * root[jacobian.columns]) ** 2, len(here.rows))
    )
    balance = np.concatenate([root, 1 / np.where(reach > 0, reach, 1.0)]) * used
    rows = np.concatenate([hessian.rows, jacobian.rows + width, jacobian.columns])
    columns = np.concatenate([hessian.columns, jacobian.columns, jacobian.rows + width])
    values = np.concatenate([hessian.values[0], jacobian.values[0], jacobian.values[0]])
    values = np.nan_to_num(values * balance[rows] * balance[columns])
    right = np.where(used, right * balance, 0.0)
    if len(used) <= _DENSE_LIMIT or 0 < used.sum() <= _SMALL:
        # In a large system the unused unknowns are left out. Their entries are zero, wherever they land.
        kept, step = used | (len(used) <= _SMALL or not used.any()), np.zeros(len(used))
        matrix, place = np.diag(1.0 * ~used[kept]), np.cumsum(kept) - 1
        np.add.at(matrix, (place[rows], place[columns]), values)
        step[kept] = np.linalg.lstsq(matrix, right[kept], rcond=1e-13)[0]
        return balance * step
    shift = np.where(used, _SHIFT, 1.0) * np.where(np.arange(len(used)) < width, 1.0, -1.0)
    solve = Factorization(len(used), rows, columns, is_symmetric=True).factor(values, shift)
    exact = Triplets((len(used), len(used)), rows, columns, values).unordered()
    return balance * refined(solve, exact.dot, right, _EXACT, 8)
