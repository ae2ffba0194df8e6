"""Algorithms 3 and 4 of Hori (2023), for two-stage distributionally robust games.

They differ from the printed ones in two corrections: the sign of the worst case, and the centring of the
prices whenever the distributions change.
"""

from dataclasses import replace

import numpy as np

from ...agents.scenario_copies import SolveScenarios
from ...sim.model.arrays import Array
from ..options import ProgressiveHedging
from ..search.journal import Journal
from ..search.loop import Termination
from .distributions import HedgingResult, initial_parameters
from .extensive_form import first_stage_weights
from .hedging import HedgingParameters, HedgingState, recentre
from .interior import PathPoint
from .pool import StochasticProblem

_LOOSEST_INNER_TOLERANCE = 1e-2
"""The inner loop runs to at least this residual, however far the distributions are from the worst cases."""


class Alternation:
    """Alternate between the players' worst cases and the equilibrium under fixed distributions.

    This is the method for `accelerate: false`. It has no convergence guarantee.
    """

    def __init__(self, problem: StochasticProblem, options: ProgressiveHedging) -> None:
        self._problem, self._options, self._first = problem, options, problem.system.first
        self._rounds = 0

    def run(self, profiles: Array | PathPoint, journal: Journal) -> HedgingResult:
        """Run Algorithm 3 from `profiles`, or from the journal's checkpoint if it has one.

        `profiles` has a row for each scenario, or one for all, unless it is a warm start.
        """
        problem, options = self._problem, self._options
        parameters = initial_parameters(problem, profiles)
        share, shift, residual, is_first = 1.0 - (options.damping or 0.0), 1.0, np.inf, True
        initial_size = parameters.scales.size
        if saved := journal.begin_loop():
            parameters, share, shift, residual, is_first, self._rounds = saved
        while self._rounds < options.max_iterations:
            journal.record_state(
                lambda kept=(parameters, share, shift, residual, is_first, self._rounds): kept
            )
            costs, previous = problem.conditions(parameters.centre)[1].T, parameters.distributions
            if not np.isfinite(costs).all():
                break
            pairs = zip(problem.beliefs, costs, strict=True)
            worst = np.array([belief.worst_case(own) for belief, own in pairs])
            previous_shift, shift = shift, float(np.abs(worst - previous).sum(axis=1).max())
            if (error := max(shift, residual)) <= options.tolerance:
                return HedgingResult(parameters.centre, Termination("converged"), error, None, worst)
            if options.damping is None and not is_first and shift > 0.9 * previous_shift:
                share = 1 / (1 / share + 1)  # steps of 1/2, 1/3, ... average the oscillating worst cases
            distributions = previous + (1.0 if is_first else share) * (worst - previous)
            # Each player's prices must have mean zero under its new distribution.
            mean = (first_stage_weights(problem, distributions) * parameters.prices).sum(axis=0)
            prices, scales = parameters.prices - mean, problem.scales(parameters.centre, initial_size / 10)
            parameters = replace(parameters, distributions=distributions, prices=prices, scales=scales)
            target = options.inner_tolerance or max(shift / 100, options.tolerance / 10)
            target, is_first = min(target, _LOOSEST_INNER_TOLERANCE), False
            while self._rounds < options.max_iterations:
                last = self._round(parameters, shift)
                parameters, residual = recentre(parameters, last, self._first), last.inner_residual
                if not target < residual < np.inf:
                    break
            if residual == np.inf:
                break
        residual = max(shift, residual)
        reason = f"the residual is still {residual:.1e} after {self._rounds} rounds"
        return HedgingResult(parameters.centre, Termination("not-converged", reason), residual)

    def _round(self, parameters: HedgingParameters, shift: float) -> HedgingState:
        """One round of Algorithm 4, plain progressive hedging. `shift` is only passed on for reporting."""
        problem, first, scales, centre = self._problem, self._first, parameters.scales, parameters.centre
        given, distributions = self._options.proximal_weight, parameters.distributions
        sigma = scales.condition / scales.size / 4 if given is None else np.full(len(scales.size), given)
        factor, prices = np.ones(len(problem.data)), parameters.prices
        request = SolveScenarios(problem.data, factor, parameters.guess, centre, prices, sigma, scales, True)
        plans = problem.copies.ask(request)
        points = problem.clip(plans.guess)
        consensus = (first_stage_weights(problem, distributions) * points[:, first]).sum(axis=0)
        prices = prices + sigma[first] * (points[:, first] - consensus)
        errors = (np.abs(points - centre) * np.maximum(sigma / scales.condition, 1 / scales.size)).max(axis=0)
        state = HedgingState(consensus, plans, points, prices, distributions, errors, np.zeros(1), shift)
        self._rounds += 1
        problem.report(state)
        return state
