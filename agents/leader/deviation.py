"""A leader's part of the certificate: its best deviations, each with the followers' response to it."""

from typing import Any, get_args

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.result import Stationarity
from ...sim.numerics.mpcc.quadratic import MpccSolution
from ...sim.numerics.mpcc.stationarity import classify
from ...sim.numerics.verification.allowance import resolution
from .messages import DeviationGain, LeaderState, SearchBudget
from .problem import LeaderModel, LeaderProblem, LeaderSearchResult

_MAX_DEVIATIONS = 12
"""The most deviations reported for a leader. Each costs the followers a solve and a check of their own."""
_SAME_DEVIATION = 1e-2
"""The tolerance at whose resolution two deviations count as one."""
_PROFITABLE_VIOLATION = 100.0
"""A violation of a constraint that is worth this many allowances to the leader is no mere inaccuracy."""


class LeaderDeviationSearch:
    """Find and evaluate one leader's deviations from a profile, at the certificate's gap `tolerance`."""

    def __init__(self, model: LeaderModel, state: LeaderState, tolerance: float) -> None:
        self._model, self._tolerance, self._problem = model, tolerance, LeaderProblem(model, state)
        self._instance = instance = self._problem.instance
        self._here = np.clip(self._problem.here, instance.lower, instance.upper)

    def report(self, budget: SearchBudget, hint: Array | None) -> tuple[Any, ...]:
        """Search locally from the profile and from the point `hint`, then globally within the budget.

        Returns this leader's entry of each field of `LeaderDeviationReport`, in their order.
        """
        problem, instance, given = self._problem, self._instance, self._here
        allowed = problem.allowance_at(self._tolerance, given)
        nearby = [instance.solve_locally(start) for start in (given, hint) if start is not None]
        violation = self._violation(given, self._profits_from_violation(nearby[0], allowed))
        # A local minimum that cannot be told from the profile stands in for it.
        if nearby[0].status == "optimal" and self._is_same(nearby[0].point, given, self._tolerance):
            self._here = min(given, self._with_exact_kinks(nearby[0].point), key=instance.cost)
        found = [MpccSolution("optimal", self._here, self._here)]
        found += [each for each in nearby if each.is_usable]
        best = min(found, key=problem.cost)
        # The gain already found and the optimality gap of the search share one allowance. So a search that
        # finds a gain within the allowance is repeated for what is left of it.
        search, bound = LeaderSearchResult(best), np.inf
        for _ in range(2):
            spare = allowed - (instance.cost(self._here) - problem.cost(best))
            search = problem.search(best, budget, (spare if spare >= 0 else allowed) / 2)
            best = search.best or best
            found += [*search.others, best]
            bound = instance.cost(self._here) - search.bound
            if not (search.proven and instance.cost(self._here) - problem.cost(best) < allowed < bound):
                break
        gains = [self._gain(each.point, each.status == "unbounded") for each in found]
        deviations = self._distinct([each for each in gains if each.refutes])
        gain = float(np.max([each.amount for each in deviations or gains]))
        if search.proven and not deviations and np.isfinite(bound):
            gain = max(gain, bound)
        allowed = deviations[0].allowed if deviations else max(allowed, gain)
        stationarity = get_args(Stationarity).index(classify(instance, given))
        return (
            gain,
            allowed,
            search.proven,
            search.sampled,
            search.exhausted,
            search.coarse,
            violation,
            stationarity,
            deviations,
        )

    def evaluate(self, x: Array, response: Array) -> DeviationGain:
        """The gain of playing x with this response; zero if that violates the leader's constraints."""
        point = self._problem.point(x, response)
        if (self._violation(point, is_strict=False) > self._tolerance).any():
            return DeviationGain(x, response, 0.0, 0.0)
        return self._gain(point, unbounded=False)

    def _gain(self, there: Array, unbounded: bool) -> DeviationGain:
        """The gain of a move, without what it owes to changes of decisions below the profile's resolution."""
        problem, cost, here = self._problem, self._instance.cost, self._here
        there = self._with_exact_kinks(there)
        no_gain = 0.0 * cost(here)  # NaN if the profile's cost has no value, which the certificate reports
        amount = no_gain if self._is_same(there, here, self._tolerance) else cost(here) - cost(there)
        if not amount > 0:
            return DeviationGain(*problem.split(there), no_gain, 0.0)
        allowed = problem.move_allowance(self._tolerance, here, there)
        is_tiny = (np.abs(there - here) <= resolution(self._tolerance, here, problem.unit)) & (there != here)
        is_tiny[self._model.derivatives.template.decisions :] = False
        if amount > allowed and is_tiny.any():
            perturbed = problem.with_response(np.where(is_tiny, there, here))
            amount = amount if perturbed is None else min(amount, max(0.0, cost(perturbed) - cost(there)))
        return DeviationGain(*problem.split(there), amount, allowed, unbounded)

    def _distinct(self, gains: list[DeviationGain]) -> list[DeviationGain]:
        """The best deviations that differ from each other: unbounded ones first, then by their gain."""
        kept: list[tuple[DeviationGain, Array]] = []
        for gain in sorted(gains, key=lambda each: (not each.unbounded, -each.amount)):
            point = self._problem.point(gain.x, gain.response)
            if not any(self._is_same(point, other, _SAME_DEVIATION) for _, other in kept):
                kept.append((gain, point))
        return [gain for gain, _ in kept[:_MAX_DEVIATIONS]]

    def _is_same(self, point: Array, other: Array, tolerance: float) -> bool:
        """Whether the strategies of two points agree to the resolution of this tolerance."""
        near = np.abs(point - other) <= resolution(tolerance, other, self._problem.unit)
        return bool(near[self._problem.is_strategy].all())

    def _with_exact_kinks(self, point: Array) -> Array:
        """Recompute each kink's variable, whose last digits a large coefficient in the cost would magnify."""
        return self._problem.point(*self._problem.split(point))

    def _profits_from_violation(self, nearby: MpccSolution, allowed: float) -> bool:
        """Whether the profile is clearly cheaper than the nearby minimum, or its piece is proven empty."""
        if nearby.status != "optimal":
            return nearby.status == "infeasible" and self._model.mpcc.is_quadratic
        return self._problem.cost(nearby) - self._instance.cost(self._here) > _PROFITABLE_VIOLATION * allowed

    def _violation(self, point: Array, is_strict: bool) -> Array:
        """The violation of each of the leader's constraints, relative to the size of its terms.

        If strict, it is relative to what a move of one unit changes instead.
        """
        instance = self._instance
        size = self._problem.unit + resolution(0.0, point, 0.0) / self._tolerance if is_strict else None
        errors = instance.equation_errors(np.clip(point, instance.lower, instance.upper), size)
        return errors[len(errors) - self._model.template.stated :]
