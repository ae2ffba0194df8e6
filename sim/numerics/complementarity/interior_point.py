"""A primal-dual interior-point method for mixed complementarity problems, with Mehrotra's corrector.

Linear costs and ties make the Jacobian singular on nearly every active set, but the Newton system stays
nonsingular along the interior path. Every step costs one sparse factorization.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...model.arrays import Array
from ..linalg.factorization import SingularMatrix, Solve
from ..tolerances import ACTIVE_BOUND, OPTIMALITY
from .active_set import CONVERGED_ERROR, ActiveSet
from .interior_start import interior_start, scaled_model
from .newton_system import NewtonSystem
from .problem import ComplementarityProblem, FiniteBounds, LinearModel

_FRACTION_TO_BOUNDARY = 0.995
"""A step goes this share of the longest step that keeps slacks and duals nonnegative."""
_STEP_ACCURACY = 1e-6
"""The relative residual to which a step refines its linear solves."""
_WARM_SHARE = 1e-3
"""A warm start moves this share of the way to the cold one. From 1e-4 to 1e-2 the steps hardly differ."""
_MODEL_ERROR, _HALVINGS = 0.3, 20
"""A step is halved, at most so often, until the linear model predicts F within this share of its scale."""
_SHORT_STEP, _RAISED_BARRIERS = 0.1, (0.5, 3.0, 20.0, 200.0)
"""When the bounds cut a step below this length, steps toward these multiples of the barrier are tried."""
_MIN_BARRIER_RATIO = 1e-2
"""The floor on the predictor's reduction of the barrier. Its cube is the least centring parameter."""
_NEARLY_LINEAR = 1e-3
"""In a nonlinear problem the barrier falls no faster than the residual, until that is this small."""
_PATIENCE, _LATE_PATIENCE = 25, 4
"""The steps without progress that are tolerated before, and after, the error has reached `OPTIMALITY`."""


@dataclass(frozen=True)
class Iterate:
    """A primal-dual iterate: the linear model at its point, and a slack and a dual for each finite bound."""

    model: LinearModel
    slacks: Array
    duals: Array


@dataclass(frozen=True)
class Direction:
    """A search direction: the changes of an iterate's point, slacks and duals in a full step."""

    point: Array
    slacks: Array
    duals: Array


class StoppingRule:
    """Decides when the interior-point iteration stops.

    `has_ended` turns true when the error reaches rounding level, when progress stalls, or when the error is
    within `tolerance` and a step no longer divides it by 5. `least_error` is the smallest error recorded.
    """

    def __init__(self, tolerance: float) -> None:
        self.least_error, self.has_ended = np.inf, False
        self._tolerance, self._barrier, self._stalled = tolerance, np.inf, 0

    def record(self, error: float, barrier: float) -> bool:
        """Record an iterate's error and barrier parameter. Returns whether it is the best so far."""
        is_late, before = self.least_error <= OPTIMALITY, self.least_error
        # Far from a solution the error hardly falls, so halving the barrier counts as progress too.
        if error < before / 2 or (not is_late and barrier < self._barrier / 2):
            self._barrier, self._stalled = barrier, 0
        else:
            self._stalled += 1
        self.least_error = min(before, error)
        self.has_ended = (
            self.least_error <= min(CONVERGED_ERROR, self._tolerance)
            or (before <= self._tolerance and error > before / 5)
            or self._stalled > (_LATE_PATIENCE if is_late else _PATIENCE)
        )
        return error <= before


class InteriorPoint:
    """The steps of the method for one problem. The caller runs the loop: `begin`, then `step` repeatedly.

    The method follows a weighted central path, on which each bound's product of slack and dual is the barrier
    parameter times its initial value.
    """

    def __init__(self, problem: ComplementarityProblem) -> None:
        self._problem, self._bounds = problem, FiniteBounds(problem.lower, problem.upper)
        self._system, self._weights = NewtonSystem(problem.signs), np.empty(0)
        self.active_set = ActiveSet(problem, self._bounds, self._system)

    def begin(self, start: Array, consistent: Callable[[Array], Array] = np.copy) -> Iterate:
        """The first iterate, near `start`.

        `consistent(point)` returns the point with those unknowns recomputed that are determined by the
        others.
        """
        model, self._weights = interior_start(self._problem, self._bounds, start, consistent)
        slacks = self._bounds.slacks(model.point)
        return Iterate(model, slacks, self._weights / slacks)

    def model_at(self, point: Array) -> LinearModel:
        """The linear model at a point, clipped to the bounds, with the scales of this method's errors."""
        return scaled_model(self._problem, point)

    def begin_warm(self, start: Array, consistent: Callable[[Array], Array] = np.copy) -> Iterate:
        """The first iterate if `start` solves a similar problem: a convex combination of it and `begin`'s."""
        cold, bounds = self.begin(start, consistent), self._bounds
        warm = cold.model.moved_to(start, self._problem)
        duals = np.nan_to_num(bounds.signs * warm.values[bounds.indices], posinf=0.0).clip(min=0)
        model = warm.moved_to(start + _WARM_SHARE * (cold.model.point - start), self._problem)
        slacks = bounds.slacks(start)
        return Iterate(
            model, slacks + _WARM_SHARE * (cold.slacks - slacks), duals + _WARM_SHARE * (cold.duals - duals)
        )

    def step(self, here: Iterate) -> Iterate | None:
        """The next iterate, or None if the Newton system is singular or no step length is accepted."""
        try:
            solve = self.solver(here)
        except SingularMatrix:
            return None
        return self.advance(here, self.direction(here, solve))

    def solver(self, here: Iterate) -> Solve:
        """Factor the Newton system at `here`. Raises `SingularMatrix`.

        The result maps a desired change of F to the step in the unknowns.
        """
        barrier = self._bounds.totals(here.duals / here.slacks)
        return self._system.solver(here.model, barrier, self._bounds.fixed, _STEP_ACCURACY)

    def direction(self, here: Iterate, solve: Solve) -> Direction:
        """Mehrotra's predictor-corrector direction, or a centring direction if that allows only a short step.

        `solve` is as returned by `solver`. Its last call is always the one for the direction that is
        returned.
        """
        bounds = self._bounds

        def toward(products: Array) -> Direction:
            move = solve(bounds.totals(bounds.signs * products / here.slacks) - here.model.values)
            slack_move = bounds.signs * move[bounds.indices]
            return Direction(
                move, slack_move, (products - here.duals * slack_move) / here.slacks - here.duals
            )

        predictor = toward(np.zeros(len(here.slacks)))
        if not len(here.slacks):
            return predictor
        barrier, length = self.barrier(here), _max_length(here, predictor)
        reached = (here.slacks + length * predictor.slacks) * (here.duals + length * predictor.duals)
        ratio = np.mean(reached / self._weights) / barrier
        target = barrier * float(np.clip(ratio, _MIN_BARRIER_RATIO, 1.0)) ** 3
        # Nonlinearity adds to the residual at each step, and a low barrier leaves no room to correct that.
        if self._problem.is_curved and (residual := self._residual(here)) > _NEARLY_LINEAR:
            target = max(target, min(barrier, residual))
        corrector = toward(target * self._weights - length * predictor.slacks * predictor.duals)
        if _max_length(here, corrector) >= _SHORT_STEP:
            return corrector
        lengths = []
        for multiple in _RAISED_BARRIERS:
            lengths.append(_max_length(here, raised := toward(multiple * barrier * self._weights)))
            if lengths[-1] >= _SHORT_STEP:
                return raised
        return toward(_RAISED_BARRIERS[int(np.argmax(lengths))] * barrier * self._weights)

    def advance(
        self, here: Iterate, direction: Direction, on_trial: Callable[[float], None] = lambda _: None
    ) -> Iterate | None:
        """Step along `direction`, staying inside the bounds and backtracking until the linear model holds.

        `on_trial(length)` is called before each trial. Returns None if no step length is accepted.
        """
        problem, model = self._problem, here.model
        length = _FRACTION_TO_BOUNDARY * _max_length(here, direction) if len(here.slacks) else 1.0
        for _ in range(_HALVINGS if np.isfinite(direction.point).all() else 0):
            on_trial(length)
            there = model.moved_to(model.point + length * direction.point, problem)
            if problem.is_affine or self._predicts_well(model, there):
                slacks = here.slacks + length * direction.slacks
                return Iterate(there, slacks, here.duals + length * direction.duals)
            length /= 2
        return None

    def on_active_set(self, model: LinearModel, steps: int) -> LinearModel | None:
        """Polish the point of `model` to rounding level by at most `steps` active-set steps, or give None."""
        return self.active_set.polish(model, steps)

    def barrier(self, here: Iterate) -> float:
        """The barrier parameter: the mean of each product of slack and dual over its initial value."""
        return float(np.mean(here.slacks * here.duals / self._weights)) if len(here.slacks) else 0.0

    def gaps(self, here: Iterate) -> Array:
        """For each unknown, the complementarity gap: slack times dual, summed over its bounds."""
        return self._bounds.totals(here.slacks * here.duals)

    def error(self, here: Iterate) -> float:
        """The largest relative violation of the complementarity conditions at `here`."""
        return here.model.error(self._problem)

    def solution(self, here: Iterate) -> Array:
        """The iterate's point, with the unknowns whose bounds are active put exactly on them."""
        model, indices = here.model, self._bounds.indices
        point = model.point.clip(self._problem.lower, self._problem.upper)
        is_active = here.slacks / model.size[indices] < np.minimum(
            here.duals / model.scale[indices], ACTIVE_BOUND
        )
        point[indices[is_active]] = self._bounds.limits[is_active]
        return point

    def _residual(self, here: Iterate) -> float:
        """The largest scaled difference between F and the duals of the bounds."""
        bounds, model = self._bounds, here.model
        residual = (model.values - bounds.totals(bounds.signs * here.duals)) / model.scale[: len(model.point)]
        return float(np.abs(np.delete(residual, bounds.fixed)).max(initial=0.0))

    def _predicts_well(self, model: LinearModel, there: LinearModel) -> bool:
        """Whether `model` predicts F at the point of `there` within `_MODEL_ERROR`."""
        miss = np.abs(there.values - model.values - model.change(there.point - model.point))
        return bool(np.delete(miss <= _MODEL_ERROR * there.scale[: len(miss)], self._bounds.fixed).all())


def _max_length(here: Iterate, direction: Direction) -> float:
    """The longest step length, at most 1, that keeps the slacks and duals nonnegative."""
    slack_rate = (direction.slacks / here.slacks).min(initial=-1)
    return -1 / float(min(slack_rate, (direction.duals / here.duals).min(initial=-1)))
