"""Where an interior path starts: well inside the bounds, on the scale of the problem's own numbers."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...model.arrays import Array
from ..linalg.scaling import balanced_sizes, implied_widths
from .problem import ComplementarityProblem, FiniteBounds, LinearModel

_LEAST_SIZE = 1e-2
"""An unknown near zero is measured against this share of its natural size."""
_CANCELLED = 1e-9
"""A constant term below this share of the other terms is what is left of a cancellation."""
_FIRST_SLACK, _FIRST_DUAL = 5.0, 0.05
"""In natural sizes. These took the fewest steps on the benchmarks' markets."""
_EVENED_OUT = 1e3
"""A confined owner's products are raised toward the largest owner's, at most so many times."""
_RETREATS = 20


def interior_start(
    problem: ComplementarityProblem, bounds: FiniteBounds, start: Array, consistent: Callable[[Array], Array]
) -> tuple[LinearModel, Array]:
    """The first point, near `start`, and the first product of slack and dual for each bound."""
    start = start.clip(problem.lower, problem.upper)
    values, jacobian = problem.linearize(start)
    given = LinearModel(start, values, jacobian, np.zeros(jacobian.shape[0]))
    natural, width = _natural_sizes(problem, given), problem.upper - problem.lower
    margin = np.minimum(_FIRST_SLACK * natural[: len(start)], width / 2)
    given = replace(given, least_size=natural)
    model = given.moved_to(consistent(start.clip(problem.lower + margin, problem.upper - margin)), problem)
    for _ in range(_RETREATS):
        if np.isfinite(model.values).all():
            break
        model = given.moved_to((model.point + start) / 2, problem)

    # Equal products of slack and dual allow long steps, but each owner's are in its own units.
    places, owners = bounds.places, problem.owners[bounds.places]
    products = model.scale[places] * np.minimum(bounds.slacks(model.point), model.size[places])
    means = np.bincount(owners, products) / np.bincount(owners).clip(min=1)
    # An owner whom its bounds keep small cannot be pushed far, and gains from a barrier like the others'.
    is_confined = np.bincount(owners, np.isinf(width[places])) == 0
    means = np.where(is_confined, np.minimum(_EVENED_OUT * means, means.max(initial=0.0)), means)
    return replace(model, least_size=_LEAST_SIZE * natural), _FIRST_DUAL * means[owners]


def _natural_sizes(problem: ComplementarityProblem, model: LinearModel) -> Array:
    constant, border = (
        model.padded(model.values - model.change(model.point)),
        len(model.size) - len(model.point),
    )
    constant[np.abs(constant) <= _CANCELLED * (model.jacobian.magnitudes @ model.size)] = 0.0
    lower, upper = (
        np.append(problem.lower, np.full(border, -np.inf)),
        np.append(problem.upper, np.full(border, np.inf)),
    )
    widths = upper - lower
    if problem.is_affine:
        # With one bound the condition has a known sign, and with none it is an equation.
        signs = np.where(np.isfinite(widths), np.nan, 1.0 * np.isfinite(lower) - np.isfinite(upper))
        widths = implied_widths(model.jacobian, constant, lower, upper, signs)
    return balanced_sizes(model.jacobian, constant, widths)
