"""Solve a mixed complementarity problem in one call, as the inner problem of another method.

Its solutions need not be isolated, as with flows by destination, where Newton's method has a singular system.
"""

from collections.abc import Callable

import numpy as np

from ...model.arrays import Array
from .active_set import CONVERGED_ERROR
from .interior_point import InteriorPoint, Iterate, StoppingRule
from .problem import ComplementarityProblem, LinearModel

ACCEPTED_ERROR = 1e-8
"""A problem counts as solved at this relative error, where rounding level cannot be reached."""
_INTERIOR_STEPS, _ACTIVE_SET_STEPS = 150, 3
"""The most steps along one interior path, and the most active-set steps that finish it."""


@np.errstate(all="ignore")  # the path diverges if there is no solution
def solve_complementarity(
    problem: ComplementarityProblem,
    start: Array,
    is_warm: bool = False,
    consistent: Callable[[Array], Array] = np.copy,
    on_step: Callable[[], None] = lambda: None,
) -> LinearModel | None:
    """The linear model at a solution, or None if none is found. `consistent` is as in `InteriorPoint.begin`.

    If `is_warm`, `start` solves a similar problem. Then active-set steps go first, and an interior path that
    begins near it second.
    """
    method = InteriorPoint(problem)
    if is_warm:
        if (given := method.model_at(start)).error(problem) <= CONVERGED_ERROR:
            return given
        for model in method.active_set.follow(given):
            if model.error(problem) <= CONVERGED_ERROR:
                return model.moved_to(model.point.clip(problem.lower, problem.upper), problem)
        if found := _end_of_path(problem, method, method.begin_warm(start, consistent), on_step):
            return found
    return _end_of_path(problem, method, method.begin(start, consistent), on_step)


def _end_of_path(
    problem: ComplementarityProblem, method: InteriorPoint, best: Iterate, on_step: Callable[[], None]
) -> LinearModel | None:
    rule, here = StoppingRule(CONVERGED_ERROR), best
    for _ in range(_INTERIOR_STEPS):
        on_step()
        best = here if rule.record(method.error(here), method.barrier(here)) else best
        if rule.has_ended or (here := method.step(here)) is None:
            break
    if rule.least_error > ACCEPTED_ERROR**0.5:
        return None
    on_bounds = best.model.moved_to(method.solution(best), problem)
    found = method.on_active_set(on_bounds, _ACTIVE_SET_STEPS)
    found = found or min(on_bounds, best.model, key=lambda model: model.error(problem))
    found = found.moved_to(found.point.clip(problem.lower, problem.upper), problem)
    return found if found.error(problem) <= ACCEPTED_ERROR else None
