"""Active-set Newton steps for a mixed complementarity problem, from a point near a solution.

They finish the interior-point method, and they continue from the solution of a slightly different problem.
"""

from collections.abc import Iterator

import numpy as np

from ...model.arrays import Mask
from ..linalg.factorization import SingularMatrix
from ..tolerances import ACTIVE_BOUND, ROUNDING
from .newton_system import NewtonSystem
from .problem import ComplementarityProblem, FiniteBounds, LinearModel

CONVERGED_ERROR = ROUNDING
"""The relative error at which a solve has converged, since rounding leaves nothing to gain."""
_ACCURACY = 1e-13
"""The relative residual to which a step refines its linear solve."""
_DIVERGENCE_FACTOR = 10.0
"""Polishing is abandoned once a step multiplies the error by more than this."""
_WARM_STEPS = 8
"""The most steps from a warm start. More would cost as much as the interior-point method takes from there."""


class ActiveSet:
    """Each step fixes some unknowns on their bounds, and solves the linearized conditions of the others."""

    def __init__(self, problem: ComplementarityProblem, bounds: FiniteBounds, system: NewtonSystem) -> None:
        self._problem, self._bounds, self._system = problem, bounds, system

    def polish(self, model: LinearModel, steps: int) -> LinearModel | None:
        """The linear model at a solution whose error is at rounding level, if `steps` steps reach one."""
        problem, before = self._problem, np.inf
        if model.error(problem) <= CONVERGED_ERROR:  # with ties, rounding would steer a further step
            return model
        for _ in range(steps):
            if (there := self._step(model, self._active(model))) is None:
                return None
            if (error := there.error(problem)) <= CONVERGED_ERROR:
                return there
            if not error <= _DIVERGENCE_FACTOR * before:
                return None
            model, before = there, error
        return None

    def follow(self, model: LinearModel) -> Iterator[LinearModel]:
        """Yield the steps from a warm start, for as long as the active set is settling.

        It is while each step changes fewer bounds than the last. With ties it usually does not.
        """
        active, changes = self._active(model), np.inf
        for _ in range(_WARM_STEPS):
            if (there := self._step(model, active)) is None:
                return
            yield there
            before, model, active = active, there, self._active(there)
            changed = np.count_nonzero(active != before)
            if changed and changed >= changes:
                return
            changes = changed or np.inf

    def with_multipliers(self, model: LinearModel, is_multiplier: Mask) -> LinearModel:
        """Estimate the unknowns `is_multiplier` from the others, which keep their values.

        At a solution the estimate is exact, provided that the active constraints are linearly independent.
        """
        bounds, indices = self._bounds, self._bounds.indices
        is_slack = model.values[indices] > ACTIVE_BOUND * model.scale[indices]
        is_on_bound = bounds.slacks(model.point) <= ACTIVE_BOUND * model.size[indices]
        if (there := self._step(model, np.where(is_multiplier[indices], is_slack, is_on_bound))) is None:
            return model
        estimate = there.point.clip(self._problem.lower, self._problem.upper)
        return model.moved_to(np.where(is_multiplier, estimate, model.point), self._problem)

    def _active(self, model: LinearModel) -> Mask:
        """For each bound, whether its scaled multiplier exceeds its scaled slack."""
        bounds, indices = self._bounds, self._bounds.indices
        scaled_multiplier = bounds.signs * model.values[indices] / model.scale[indices]
        return bounds.slacks(model.point) / model.size[indices] < scaled_multiplier

    def _step(self, model: LinearModel, is_active: Mask) -> LinearModel | None:
        """One step with these bounds active, or None if its system is singular."""
        problem, bounds, point = self._problem, self._bounds, model.point.copy()
        point[bounds.indices[is_active]] = bounds.limits[is_active]
        fixed = np.append(bounds.fixed, bounds.indices[is_active])
        try:
            solve = self._system.solver(model, 0 * point, fixed, _ACCURACY)
        except SingularMatrix:
            return None
        return model.moved_to(point + solve(-model.moved_to(point, problem).values), problem)
