"""A primal-dual interior-point method for mixed complementarity problems, with Mehrotra's corrector.

Linear costs and ties make the Jacobian singular on nearly every active set, and leave it regular along this
path. Every step costs one sparse factorization.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...model.arrays import Array
from ..linalg.factorization import SingularMatrix, Solve
from .interior_start import interior_start
from .newton_system import NewtonSystem
from .problem import ComplementarityProblem, FiniteBounds, LinearModel

ACCURATE = 1e-12
"""An error at which rounding leaves nothing to gain."""
_TO_BOUNDARY = 0.995
_STEP_ACCURACY, _LAST_STEP_ACCURACY = 1e-6, 1e-13
_MODEL_ERROR, _HALVINGS = 0.3, 20
"""A step is halved until the linear model misses no condition by more than this share of its terms."""
_SHORT_STEP, _RAISED_BARRIERS = 0.1, (0.5, 3.0, 20.0, 200.0)
"""When the bounds cut a step this short, these multiples of the barrier are tried."""
_NEARLY_LINEAR = 1e-3
"""In a curved problem the barrier falls no faster than the residual, until that is this small."""
_ON_A_BOUND = 1e-6
"""A solution puts an unknown on a bound that it presses on and is this near to, relative to its size."""
_DIVERGING = 10.0
"""Active-set steps are given up once one raises the error this many times."""
_ROUNDING_SETS_IN, _PATIENCE, _LATE_PATIENCE = 1e-7, 25, 4


@dataclass(frozen=True)
class Iterate:
    """`slacks` and `duals` have an entry for each finite bound."""

    model: LinearModel
    slacks: Array
    duals: Array


@dataclass(frozen=True)
class Direction:
    point: Array
    slacks: Array
    duals: Array


class StoppingRule:
    """Decides when to leave a path. Past the tolerance it goes on while each step gains a digit."""

    def __init__(self, tolerance: float) -> None:
        self.least, self.has_ended = np.inf, False
        self._tolerance, self._barrier, self._waited = tolerance, np.inf, 0

    def record(self, error: float, barrier: float) -> bool:
        """Take note of an iterate, and say whether it is the best so far."""
        is_late, before = self.least <= _ROUNDING_SETS_IN, self.least
        # Far from the end, the barrier falls while the largest violation hardly does.
        if error < before / 2 or (not is_late and barrier < self._barrier / 2):
            self._barrier, self._waited = barrier, 0
        else:
            self._waited += 1
        self.least = min(before, error)
        self.has_ended = (
            self.least <= min(ACCURATE, self._tolerance)
            or (before <= self._tolerance and error > before / 5)
            or self._waited > (_LATE_PATIENCE if is_late else _PATIENCE)
        )
        return error <= before


class InteriorPoint:
    """Each product of slack and dual is held to a falling share of its first value."""

    def __init__(self, problem: ComplementarityProblem) -> None:
        self._problem, self._bounds = problem, FiniteBounds(problem.lower, problem.upper)
        self._system, self._weights = NewtonSystem(problem.signs), np.empty(0)

    def begin(self, start: Array, consistent: Callable[[Array], Array] = np.copy) -> Iterate:
        """The first iterate, near `start`. `consistent` sets the unknowns that follow from the others."""
        model, self._weights = interior_start(self._problem, self._bounds, start, consistent)
        slacks = self._bounds.slacks(model.point)
        return Iterate(model, slacks, self._weights / slacks)

    def step(self, here: Iterate) -> Iterate | None:
        """The next iterate, or None if there is no direction or every step leaves the domain of F."""
        try:
            solve = self.solver(here)
        except SingularMatrix:
            return None
        return self.advance(here, self.direction(here, solve))

    def solver(self, here: Iterate) -> Solve:
        """Factor the Newton system. The result maps wanted changes of F to a step."""
        barrier = self._bounds.totals(here.duals / here.slacks)
        return self._system.solver(here.model, barrier, self._bounds.fixed, _STEP_ACCURACY)

    def direction(self, here: Iterate, solve: Solve) -> Direction:
        """Mehrotra's direction. The last call of `solve` is the one for the direction that is returned."""
        bounds = self._bounds

        def toward(products: Array) -> Direction:
            move = solve(bounds.totals(bounds.signs * products / here.slacks) - here.model.values)
            widening = bounds.signs * move[bounds.places]
            return Direction(move, widening, (products - here.duals * widening) / here.slacks - here.duals)

        predictor = toward(np.zeros(len(here.slacks)))
        if not len(here.slacks):
            return predictor
        barrier, length = self.barrier(here), _longest(here, predictor)
        reached = (here.slacks + length * predictor.slacks) * (here.duals + length * predictor.duals)
        aim = barrier * float(np.clip(np.mean(reached / self._weights) / barrier, 1e-2, 1.0)) ** 3
        # Curvature leaves new residuals behind each step, and a low barrier leaves no room to mend them.
        if self._problem.is_curved and (residual := self._residual(here)) > _NEARLY_LINEAR:
            aim = max(aim, min(barrier, residual))
        corrector = toward(aim * self._weights - length * predictor.slacks * predictor.duals)
        if _longest(here, corrector) >= _SHORT_STEP:
            return corrector
        lengths = []
        for multiple in _RAISED_BARRIERS:
            lengths.append(_longest(here, raised := toward(multiple * barrier * self._weights)))
            if lengths[-1] >= _SHORT_STEP:
                return raised
        return toward(_RAISED_BARRIERS[int(np.argmax(lengths))] * barrier * self._weights)

    def advance(
        self, here: Iterate, direction: Direction, on_trial: Callable[[float], None] = lambda _: None
    ) -> Iterate | None:
        """Go as far as the bounds and the curvature allow. `on_trial(length)` is called before each try."""
        problem, model = self._problem, here.model
        length = _TO_BOUNDARY * _longest(here, direction) if len(here.slacks) else 1.0
        for _ in range(_HALVINGS if np.isfinite(direction.point).all() else 0):
            on_trial(length)
            there = model.moved_to(model.point + length * direction.point, problem)
            if problem.is_affine or self._is_foreseen(model, there):
                return Iterate(
                    there, here.slacks + length * direction.slacks, here.duals + length * direction.duals
                )
            length /= 2
        return None

    def on_active_set(self, model: LinearModel, steps: int) -> LinearModel | None:
        """An accurate solution, if so many Newton steps reach one with pressing unknowns on their bounds."""
        problem, bounds, places, before = self._problem, self._bounds, self._bounds.places, np.inf
        if model.error(problem) <= ACCURATE:  # a further step would only drift among ties, led by rounding
            return model
        for _ in range(steps):
            scaled_multiplier = bounds.signs * model.values[places] / model.scale[places]
            is_held, point = (
                bounds.slacks(model.point) / model.size[places] < scaled_multiplier,
                model.point.copy(),
            )
            point[places[is_held]] = bounds.edges[is_held]
            try:
                solve = self._system.solver(
                    model, 0 * point, np.append(bounds.fixed, places[is_held]), _LAST_STEP_ACCURACY
                )
            except SingularMatrix:
                return None
            model = model.moved_to(point + solve(-model.moved_to(point, problem).values), problem)
            if (error := model.error(problem)) <= ACCURATE:
                return model
            if not error <= _DIVERGING * before:
                return None
            before = error
        return None

    def barrier(self, here: Iterate) -> float:
        """The mean product of slack and dual, as a share of its first value."""
        return float(np.mean(here.slacks * here.duals / self._weights)) if len(here.slacks) else 0.0

    def gaps(self, here: Iterate) -> Array:
        """For each unknown, the products of slack and dual of its bounds."""
        return self._bounds.totals(here.slacks * here.duals)

    def error(self, here: Iterate) -> float:
        return here.model.error(self._problem)

    def solution(self, here: Iterate) -> Array:
        """The point, exactly on the bounds that hold it."""
        model, places = here.model, self._bounds.places
        point = model.point.clip(self._problem.lower, self._problem.upper)
        held = here.slacks / model.size[places] < np.minimum(here.duals / model.scale[places], _ON_A_BOUND)
        point[places[held]] = self._bounds.edges[held]
        return point

    def _residual(self, here: Iterate) -> float:
        bounds, model = self._bounds, here.model
        residual = (model.values - bounds.totals(bounds.signs * here.duals)) / model.scale[: len(model.point)]
        return float(np.abs(np.delete(residual, bounds.fixed)).max(initial=0.0))

    def _is_foreseen(self, model: LinearModel, there: LinearModel) -> bool:
        miss = np.abs(there.values - model.values - model.change(there.point - model.point))
        return bool(np.delete(miss <= _MODEL_ERROR * there.scale[: len(miss)], self._bounds.fixed).all())


def _longest(here: Iterate, direction: Direction) -> float:
    """The share of the direction, 1 at most, that keeps slacks and duals from turning negative."""
    return -1 / float(
        min((direction.slacks / here.slacks).min(initial=-1), (direction.duals / here.duals).min(initial=-1))
    )
