"""Algorithms 3 and 4 of Hori (2023), with the worst case's sign and the prices' centring corrected."""

from dataclasses import replace

import numpy as np

from ...agents.scenario_copies import SolveScenarios
from ...sim.model.arrays import Array
from ..options import ProgressiveHedging
from ..search.journal import Journal
from ..search.loop import Termination
from .distributions import HedgingResult, begin
from .hedging import HedgingParameters, HedgingState, advanced
from .pool import StochasticProblem


class Alternation:
    def __init__(self, problem: StochasticProblem, options: ProgressiveHedging) -> None:
        self._problem, self._options, self._first = problem, options, problem.system.first
        self._rounds = 0

    def run(self, profiles: Array, journal: Journal) -> HedgingResult:
        """Algorithm 3: the worst cases of the present plans, then the equilibrium under them."""
        problem, options = self._problem, self._options
        anchors, share, shift, residual = (
            begin(problem, profiles),
            1.0 - (options.damping or 0.0),
            1.0,
            np.inf,
        )
        natural, fresh = anchors.scales.size, True
        if saved := journal.begin_loop():
            anchors, share, shift, residual, fresh, self._rounds = saved
        while self._rounds < options.max_iterations:
            journal.stands_at(lambda kept=(anchors, share, shift, residual, fresh, self._rounds): kept)
            costs = problem.conditions(anchors.centre)[1].T
            if not np.isfinite(costs).all():
                break
            worst = np.array(
                [belief.worst_case(own) for belief, own in zip(problem.beliefs, costs, strict=True)]
            )
            before, shift = shift, float(np.abs(worst - anchors.distributions).sum(axis=1).max())
            if max(shift, residual) <= options.tolerance:
                return HedgingResult(
                    anchors.centre, Termination("converged"), max(shift, residual), None, worst
                )
            if options.damping is None and not fresh and shift > 0.9 * before:
                share = 1 / (1 / share + 1)  # the average of the worst cases since they began to jump
            distributions = anchors.distributions + (1.0 if fresh else share) * (
                worst - anchors.distributions
            )
            prices = anchors.prices - (self._weights(distributions) * anchors.prices).sum(axis=0)
            anchors = replace(
                anchors,
                distributions=distributions,
                prices=prices,
                scales=problem.scales(anchors.centre, natural / 10),
            )
            target, fresh = (
                min(options.inner_tolerance or max(shift / 100, options.tolerance / 10), 1e-2),
                False,
            )
            while self._rounds < options.max_iterations:
                last = self._hedge(anchors, shift)
                anchors, residual = advanced(anchors, last, self._first), last.inner
                if not target < residual < np.inf:
                    break
            if residual == np.inf:
                break
        residual = max(shift, residual)
        reason = f"the residual is still {residual:.1e} after {self._rounds} rounds"
        return HedgingResult(anchors.centre, Termination("not-converged", reason), residual)

    def _hedge(self, anchors: HedgingParameters, shift: float) -> HedgingState:
        """One round of Algorithm 4."""
        problem, first, scales = self._problem, self._first, anchors.scales
        weight = self._options.proximal_weight
        stiffness = scales.force / scales.size / 4 if weight is None else np.full(len(scales.size), weight)
        factor = np.ones(len(problem.data))
        plans = problem.copies.ask(
            SolveScenarios(
                problem.data, factor, anchors.guess, anchors.centre, anchors.prices, stiffness, scales, True
            )
        )
        points = problem.points(plans.guess)
        consensus = (self._weights(anchors.distributions) * points[:, first]).sum(axis=0)
        prices = anchors.prices + stiffness[first] * (points[:, first] - consensus)
        errors = np.abs(points - anchors.centre) * np.maximum(stiffness / scales.force, 1 / scales.size)
        played = HedgingState(
            consensus, plans, points, prices, anchors.distributions, errors.max(axis=0), np.zeros(1), shift
        )
        self._rounds += 1
        problem.report(played)
        return played

    def _weights(self, distributions: Array) -> Array:
        return np.vstack([distributions, self._problem.nominal])[self._problem.system.owner[self._first]].T
