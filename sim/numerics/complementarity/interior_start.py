"""The starting point of the interior-point method: well inside the bounds, on the problem's own scale."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...model.arrays import Array
from ..linalg.scaling import balanced_sizes, implied_widths
from ..tolerances import CANCELLATION
from .problem import ComplementarityProblem, FiniteBounds, LinearModel

_MIN_SIZE_SHARE = 1e-2
"""An unknown near zero is measured against this share of its natural size."""
_FIRST_SLACK, _FIRST_DUAL = 5.0, 0.05
"""The initial slacks, in natural sizes, and the initial duals, in scales of F. These values took the fewest
steps on the benchmarks' markets."""
_MAX_PRODUCT_RAISE = 1e3
"""The most by which the products of a player with a bounded box are raised toward the largest player's."""
_BACKTRACKS = 20
"""How often the point may be moved halfway back to the given start while F is not finite."""


def interior_start(
    problem: ComplementarityProblem, bounds: FiniteBounds, start: Array, consistent: Callable[[Array], Array]
) -> tuple[LinearModel, Array]:
    """Choose an interior point near `start`, and the weights of the central path.

    `consistent` is as in `InteriorPoint.begin`. Returns the linear model at the point, and for each finite
    bound the initial product of slack and dual.
    """
    given = _with_natural_sizes(problem, start)
    start, natural, width = given.point, given.least_size, problem.upper - problem.lower
    margin = np.minimum(_FIRST_SLACK * natural[: len(start)], width / 2)
    model = given.moved_to(consistent(start.clip(problem.lower + margin, problem.upper - margin)), problem)
    for _ in range(_BACKTRACKS):
        if np.isfinite(model.values).all():
            break
        model = given.moved_to((model.point + start) / 2, problem)

    # Equal products of slack and dual allow long steps, but each player's are in its own units.
    indices, owners = bounds.indices, problem.owners[bounds.indices]
    products = model.scale[indices] * np.minimum(bounds.slacks(model.point), model.size[indices])
    means = np.bincount(owners, products) / np.bincount(owners).clip(min=1)
    # A larger barrier cannot move a player far whose bounds are all finite, so it can be nearer the others'.
    is_boxed = np.bincount(owners, np.isinf(width[indices])) == 0
    means = np.where(is_boxed, np.minimum(_MAX_PRODUCT_RAISE * means, means.max(initial=0.0)), means)
    return replace(model, least_size=_MIN_SIZE_SHARE * natural), _FIRST_DUAL * means[owners]


def scaled_model(problem: ComplementarityProblem, point: Array) -> LinearModel:
    """The linear model at a point, clipped to the bounds, with the least sizes of an interior iterate's."""
    model = _with_natural_sizes(problem, point)
    return replace(model, least_size=_MIN_SIZE_SHARE * model.least_size)


def _with_natural_sizes(problem: ComplementarityProblem, point: Array) -> LinearModel:
    point = point.clip(problem.lower, problem.upper)
    values, jacobian = problem.linearize(point)
    model = LinearModel(point, values, jacobian, np.zeros(jacobian.shape[0]))
    return replace(model, least_size=_natural_sizes(problem, model))


def _natural_sizes(problem: ComplementarityProblem, model: LinearModel) -> Array:
    """The typical size of each unknown, the border's included, from the Jacobian and the bounds."""
    constant = model.padded(model.values - model.change(model.point))
    border = len(model.size) - len(model.point)
    constant[np.abs(constant) <= CANCELLATION * (model.jacobian.magnitudes @ model.size)] = 0.0
    lower = np.append(problem.lower, np.full(border, -np.inf))
    upper = np.append(problem.upper, np.full(border, np.inf))
    widths = upper - lower
    if problem.is_affine:
        # With one bound the condition has a known sign, and with none it is an equation.
        signs = np.where(np.isfinite(widths), np.nan, 1.0 * np.isfinite(lower) - np.isfinite(upper))
        widths = implied_widths(model.jacobian, constant, lower, upper, signs)
    return balanced_sizes(model.jacobian, constant, widths)
