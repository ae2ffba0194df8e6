"""Out-of-sample evaluation: the payoffs of a fixed first stage in scenarios that it was not chosen for."""

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import InputError, RunError
from ...sim.model.result import Evaluation, Spread
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.two_stage import TracedTwoStage
from ..nash.certificate import outside_bounds
from . import outcome
from .coordinator import TwoStageCoordinator

_ACCEPTED_ERROR = 1e-5
"""The violation or residual that is accepted, so that a first stage written to six digits is feasible."""
_SOLVER_TOLERANCE = 1e-10
"""The residual to which the second stage is solved."""


def evaluate(traced: TracedTwoStage, profile: Array, context: ActorContext) -> Evaluation:
    """Solve each scenario's second stage after the first stage in `profile`, and summarize the payoffs.

    Infeasible scenarios are listed, and left out of the summary. Raises `InputError` if `profile` is outside
    its bounds, and `RunError` if all scenarios are feasible but no second-stage equilibrium is found.
    """
    if outside := outside_bounds(traced.players, profile, _ACCEPTED_ERROR):
        raise InputError(outside.certificate.message)
    problem, solution = TwoStageCoordinator(traced, None, 0, context).second_stage(profile, _SOLVER_TOLERANCE)
    scenarios, violations = traced.game.scenarios, outcome.violations(problem, solution.points)
    feasible = violations.max(axis=1, initial=0.0) <= _ACCEPTED_ERROR
    if solution.termination.status != "converged" and feasible.all() and solution.residual > _ACCEPTED_ERROR:
        reason = solution.termination.reason or "a payoff has no limit"
        raise RunError(f"the second stage has no equilibrium that could be found: {reason}.")
    costs, signs = outcome.costs_and_signs(traced, solution.points)
    payoffs, weights = np.where(feasible, signs[:, None] * costs, np.nan), scenarios.probabilities[feasible]
    players = zip(traced.players.names, payoffs[:, feasible], signs, strict=True)
    spreads = {name: Spread.of(own, weights, sign) for name, own, sign in players if weights.sum() > 0}
    message = f"The first stage was played in {len(scenarios):,} scenarios."
    if not feasible.all():
        where = outcome.worst_violation(traced, problem, solution.points, violations).where
        message += f" It breaks {where}. The payoffs leave out the {(~feasible).sum():,} infeasible ones."
    infeasible = [scenarios.names[row] for row in np.flatnonzero(~feasible)]
    table = outcome.long_table(scenarios.names, {"player": traced.players.names}, payoff=payoffs.T)
    return Evaluation(message, spreads, infeasible, table)
