"""A leader's part of the certificate: its best deviations, with the followers answering them."""

from typing import Any, get_args

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.result import Stationarity
from ...sim.numerics.mpcc.quadratic import MpccSolution
from ...sim.numerics.mpcc.stationarity import classify
from ...sim.numerics.verification.allowance import resolution
from .messages import DeviationGain, LeaderState, SearchBudget
from .problem import LeaderModel, LeaderProblem

_MAX_DEVIATIONS = 12
"""Each costs the followers a solve and a check of their own."""
_DISTINCT = 1e-2
"""The tolerance at which two deviations count as one."""
_PRICE_OF_SLACK = 100.0
"""A broken constraint that is worth this many allowances to the leader is no inaccuracy."""


class LeaderDeviationSearch:
    def __init__(self, model: LeaderModel, turn: LeaderState, tolerance: float) -> None:
        self._model, self._tolerance, self._problem = model, tolerance, LeaderProblem(model, turn)
        self._instance = instance = self._problem.instance
        self._here = np.clip(self._problem.here, instance.lower, instance.upper)

    def findings(self, budget: SearchBudget, hint: Array | None) -> tuple[Any, ...]:
        """One row of `LeaderFindings`."""
        problem, instance, given = self._problem, self._instance, self._here
        allowed = problem.allowed(self._tolerance, given)
        nearby = [instance.descend(start) for start in (given, hint) if start is not None]
        violation = self._violation(given, self._is_worth_breaking(nearby[0], allowed))
        if nearby[0].status == "optimal" and self._is_same(nearby[0].point, given, self._tolerance):
            self._here = min(given, self._completed(nearby[0].point), key=instance.cost)
        pieces = [MpccSolution("optimal", self._here, self._here)]
        pieces += [piece for piece in nearby if piece.status in ("optimal", "unbounded")]
        best = min(pieces, key=problem.cost)
        # The gain in hand and the slack of the proof share one allowance.
        spare = allowed - (instance.cost(self._here) - problem.cost(best))
        search = problem.search(best, budget, (spare if spare >= 0 else allowed) / 2)
        pieces += [*search.others, *filter(None, [search.best])]
        gains = [self._gain(piece.point, piece.status == "unbounded") for piece in pieces]
        deviations = self._distinct([each for each in gains if each.refutes])
        gain = float(np.max([each.amount for each in deviations or gains]))
        return (
            gain,
            deviations[0].allowed if deviations else max(allowed, gain),
            search.proven,
            search.sampled,
            self._model.mpcc.is_quadratic and not search.proven,
            violation,
            get_args(Stationarity).index(classify(instance, given)),
            deviations,
        )

    def weigh(self, x: Array, response: Array) -> DeviationGain:
        """A move that breaks the leader's constraints gains nothing."""
        point = self._problem.point(x, response)
        if (self._violation(point, False) > self._tolerance).any():
            return DeviationGain(x, response, 0.0, 0.0)
        return self._gain(point, False)

    def _gain(self, there: Array, unbounded: bool) -> DeviationGain:
        """What the move gains beyond any part of it that is within the profile's resolution."""
        problem, cost, here, there = self._problem, self._instance.cost, self._here, self._completed(there)
        amount = 0.0 * cost(here) if self._is_same(there, here, self._tolerance) else cost(here) - cost(there)
        if not amount > 0:
            return DeviationGain(*problem.parts(there), 0.0 * cost(here), 0.0)
        allowed = problem.allowed_for(self._tolerance, here, there)
        blurred = (np.abs(there - here) <= resolution(self._tolerance, here, problem.unit)) & (there != here)
        blurred[self._model.derivatives.template.decisions :] = False
        if amount > allowed and blurred.any():
            sharp = problem.answered(np.where(blurred, there, here))
            amount = amount if sharp is None else min(amount, max(0.0, cost(sharp) - cost(there)))
        return DeviationGain(*problem.parts(there), amount, allowed, unbounded)

    def _distinct(self, gains: list[DeviationGain]) -> list[DeviationGain]:
        kept: list[tuple[DeviationGain, Array]] = []
        for gain in sorted(gains, key=lambda each: (not each.unbounded, -each.amount)):
            point = self._problem.point(gain.x, gain.response)
            if not any(self._is_same(point, other, _DISTINCT) for _, other in kept):
                kept.append((gain, point))
        return [gain for gain, _ in kept[:_MAX_DEVIATIONS]]

    def _is_same(self, point: Array, other: Array, tolerance: float) -> bool:
        near = np.abs(point - other) <= resolution(tolerance, other, self._problem.unit)
        return bool(near[self._problem.strategies].all())

    def _completed(self, point: Array) -> Array:
        """With the exact value of each kink, whose last digits a heavy penalty would magnify."""
        return self._problem.point(*self._problem.parts(point))

    def _is_worth_breaking(self, feasible: MpccSolution, allowed: float) -> bool:
        """Whether the profile is clearly better than the best feasible point near it, if there is one."""
        if feasible.status != "optimal":
            return feasible.status == "infeasible" and self._model.mpcc.is_quadratic
        return self._problem.cost(feasible) - self._instance.cost(self._here) > _PRICE_OF_SLACK * allowed

    def _violation(self, point: Array, is_strict: bool) -> Array:
        """Of the leader's constraints, relative to their size, or if strict to what a unit move changes."""
        instance = self._instance
        size = self._problem.unit + resolution(0.0, point, 0.0) / self._tolerance if is_strict else None
        errors = instance.row_errors(np.clip(point, instance.lower, instance.upper), size)
        return errors[len(errors) - self._model.form.stated :]
