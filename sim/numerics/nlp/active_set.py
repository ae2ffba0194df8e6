"""Measure a point's error in the KKT conditions, and polish it by a primal-dual active-set method.

The problem is to minimize f(x) with `lower <= x <= upper` and `row_lower <= g(x) <= row_upper`. Its
Lagrangian is f + y'g, so a multiplier y is positive at an upper limit and negative at a lower one.
The bounds on x have no multipliers of their own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.arrays import Array, Mask, magnitude
from ..autodiff.kernel import SparseBatch
from ..linalg.factorization import Factorization, SingularMatrix, solve_refined
from ..linalg.triplets import Triplets
from ..tolerances import LAST_DIGITS

_DENSE_LIMIT = 300
"""The most variables and constraints for which the KKT system is always solved as a dense one."""
_SMALL = 60
"""A KKT system of this size is solved whole. A larger one is dense too if only this many unknowns move."""
_NEARLY_EXACT = 1e-11
"""Below this KKT error, polishing stops at once on a large problem, and otherwise when a step fails."""
_SHIFT = 1e-8
"""Added to the diagonal to make a sparse KKT matrix quasi-definite. Iterative refinement takes it out."""
_RANK_CUTOFF = 1e-13
"""A singular value this small beside the largest is zero, as when active constraints are dependent."""
_LEAST_COST_SHARE = 1e-8
"""No variable's effect on the cost is scaled as less than this share of the largest effect."""
_PREDICTION_STEP = 1e-3
"""The length of the scaled gradient step that predicts the active set: what it crosses counts as active."""
_BOUND_MARGIN = 1e-3
"""How far inside its bounds, relative to its size, a variable is moved to avoid a singular derivative."""


@dataclass(frozen=True)
class NlpBounds:
    """Bounds on the variables, and on the constraint functions (the rows); infinite where there is none."""

    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array


@dataclass(frozen=True)
class LocalModel:
    """A problem's values and derivatives at one point and its multipliers. Each matrix is a batch of one."""

    x: Array
    multipliers: Array
    cost: float
    gradient: Array
    constraints: Array
    jacobian: SparseBatch
    hessian: SparseBatch
    """The Hessian of the Lagrangian."""
    hessian_magnitude: SparseBatch
    """Its absolute values, for `scales_at`. An entry that blows up at a bound is taken slightly inside."""

    @cached_property
    def lagrangian_gradient(self) -> Array:
        return self.gradient + self.jacobian.transposed().times(self.multipliers[None])[0]

    @property
    def has_finite_jacobian(self) -> bool:
        """Whether the constraints and their Jacobian are finite. If not, LAPACK may hang in a Newton step."""
        return bool(np.isfinite(self.jacobian.values).all() and np.isfinite(self.constraints).all())


ModelAtPoint = Callable[[Array, Array], LocalModel]
"""Evaluates a problem at a point and multipliers."""


@dataclass(frozen=True)
class NlpScales:
    """Typical sizes of each variable, of each entry of the Lagrangian's gradient, and of each constraint."""

    size: Array
    gradient: Array
    constraints: Array

    @property
    def cost(self) -> float:
        """The largest change of the cost when one variable moves by its size."""
        return float((self.size * self.gradient).max())


def scales_at(here: LocalModel, unit: Array) -> NlpScales:
    """Scales from the magnitudes of the terms at a point. No variable's size is below its `unit`."""
    size, jacobian = np.maximum(np.abs(here.x), unit), here.jacobian.magnitudes()
    slope = magnitude(here.gradient) + here.hessian_magnitude.times(size[None])[0]
    slope += jacobian.transposed().times(np.abs(here.multipliers)[None])[0]
    # A variable that does not affect the cost is measured against the one that affects it most.
    cost = (slope * size).max() or 1.0
    slope = np.where(slope > 0, np.maximum(slope, _LEAST_COST_SHARE * cost / size), cost / size)
    constraints = jacobian.times(size[None])[0]
    return NlpScales(size, slope, np.where(constraints > 0, constraints, 1.0))


def push_inside(x: Array, size: Array, lower: Array, upper: Array) -> Array:
    """Move x slightly inside its bounds, where derivatives such as that of sqrt(x) are finite."""
    margin = np.minimum(_BOUND_MARGIN * size, (upper - lower) / 2)
    return np.clip(x, lower + margin, upper - margin)


def polish(
    here: LocalModel,
    model_at: ModelAtPoint,
    bounds: NlpBounds,
    scales_of: Callable[[LocalModel], NlpScales],
    radius: float = 0.05,
) -> tuple[LocalModel, float]:
    """Improve a solver's answer by up to eight active-set Newton steps.

    Returns the most accurate point reached, which may be `here`, and its relative KKT error. A long step may
    end at a maximum or a saddle point, so a point counts only within `radius` times each variable's size of
    the best one so far. For a convex problem the radius may be infinite.
    """
    scales = scales_of(here)
    best, least_error, size = here, _kkt_error(here, bounds, scales), scales.size
    goal = LAST_DIGITS if len(here.x) + len(here.constraints) <= _DENSE_LIMIT else _NEARLY_EXACT
    for _ in range(8 if here.has_finite_jacobian else 0):
        if least_error <= goal or not np.isfinite(here.hessian.values).all():
            break
        try:
            here = model_at(*newton_step(here, bounds, scales))
        except (np.linalg.LinAlgError, SingularMatrix):
            break
        scales = scales_of(here)
        error = _kkt_error(here, bounds, scales)
        if error < least_error and (np.abs(here.x - best.x) <= radius * size).all():
            best, least_error, size = here, error, scales.size
        elif least_error < _NEARLY_EXACT or not np.isfinite(error):
            break
    return best, least_error


def _kkt_error(here: LocalModel, bounds: NlpBounds, scales: NlpScales) -> float:
    """The largest entry of the scaled natural residual of the KKT conditions; infinite if it has no value."""
    room = ((side - here.x) / scales.size for side in (bounds.lower, bounds.upper))
    slack = ((side - here.constraints) / scales.constraints for side in (bounds.row_lower, bounds.row_upper))
    stationarity = np.clip(-here.lagrangian_gradient / scales.gradient, *room)
    error = np.abs(np.concatenate([stationarity, np.clip(_scaled_multipliers(here, scales), *slack)])).max()
    return float(error) if np.isfinite(error + here.cost) else np.inf


def _scaled_multipliers(here: LocalModel, scales: NlpScales) -> Array:
    """Each multiplier's largest term in the Lagrangian's gradient, relative to the scale of that entry."""
    jacobian, weight = here.jacobian, np.zeros(len(here.constraints))
    np.maximum.at(weight, jacobian.rows, magnitude(jacobian.values[0]) / scales.gradient[jacobian.columns])
    return here.multipliers * weight


def newton_step(here: LocalModel, bounds: NlpBounds, scales: NlpScales) -> tuple[Array, Array]:
    """Predict the active set at `here`, and return the point and multipliers after a Newton step on it.

    Raises `LinAlgError` or `SingularMatrix` if the KKT system cannot be solved.
    """
    trial = here.x - here.lagrangian_gradient / scales.gradient * scales.size * _PREDICTION_STEP
    row_trial = here.constraints + _scaled_multipliers(here, scales) * scales.constraints * _PREDICTION_STEP
    free = (bounds.lower < trial) & (trial < bounds.upper)
    active = (row_trial <= bounds.row_lower) | (row_trial >= bounds.row_upper)
    x = np.where(free, here.x, np.clip(trial, bounds.lower, bounds.upper))
    multipliers = np.where(active, here.multipliers, 0.0)
    shift, target = (x - here.x)[None], np.clip(row_trial, bounds.row_lower, bounds.row_upper)
    gradient = here.gradient + here.hessian.times(shift)[0]
    gradient += here.jacobian.transposed().times(multipliers[None])[0]
    violation = here.constraints + here.jacobian.times(shift)[0] - target
    step = _solve_kkt(here, scales, np.concatenate([free, active]), -np.concatenate([gradient, violation]))
    return np.clip(x + step[: len(x)], bounds.lower, bounds.upper), multipliers + step[len(x) :]


def _solve_kkt(here: LocalModel, scales: NlpScales, used: Mask, right: Array) -> Array:
    """Solve the equilibrated system [[H, J'], [J, 0]] for the `used` unknowns. The others stay zero."""
    width, hessian, jacobian = len(here.x), here.hessian, here.jacobian
    root = np.sqrt(scales.size / scales.gradient)
    squares = (jacobian.values[0] * root[jacobian.columns]) ** 2
    row_norms = np.sqrt(np.bincount(jacobian.rows, squares, len(here.constraints)))
    scaling = np.concatenate([root, 1 / np.where(row_norms > 0, row_norms, 1.0)]) * used
    rows = np.concatenate([hessian.rows, jacobian.rows + width, jacobian.columns])
    columns = np.concatenate([hessian.columns, jacobian.columns, jacobian.rows + width])
    values = np.concatenate([hessian.values[0], jacobian.values[0], jacobian.values[0]])
    values = np.nan_to_num(values * scaling[rows] * scaling[columns])
    right = np.where(used, right * scaling, 0.0)
    if len(used) <= _DENSE_LIMIT or 0 < used.sum() <= _SMALL:
        # Unless the system is small, unused unknowns are left out. Their entries are zero wherever they land.
        kept, step = used | (len(used) <= _SMALL or not used.any()), np.zeros(len(used))
        matrix, index = np.diag(1.0 * ~used[kept]), np.cumsum(kept) - 1
        np.add.at(matrix, (index[rows], index[columns]), values)
        step[kept] = np.linalg.lstsq(matrix, right[kept], rcond=_RANK_CUTOFF)[0]
        return scaling * step
    shift = np.where(used, _SHIFT, 1.0) * np.where(np.arange(len(used)) < width, 1.0, -1.0)
    solve = Factorization(len(used), rows, columns, is_symmetric=True).factor(values, shift)
    exact = Triplets((len(used), len(used)), rows, columns, values).as_coo()
    return scaling * solve_refined(solve, exact.dot, right, LAST_DIGITS, 8)
