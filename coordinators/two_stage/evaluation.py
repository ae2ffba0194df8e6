"""How a first stage fares on scenarios that it was not chosen for."""

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import InputError, RunError
from ...sim.model.result import Evaluation, Spread
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.two_stage import TracedTwoStage
from ..nash.certificate import outside_bounds
from . import outcome
from .coordinator import TwoStageCoordinator

_TOLERANCE = 1e-5
"""A first stage that is written to six digits still counts as feasible."""


def evaluate(traced: TracedTwoStage, profile: Array, context: ActorContext) -> Evaluation:
    if outside := outside_bounds(traced.players, profile, _TOLERANCE):
        raise InputError(outside.certificate.message)
    problem, hedged = TwoStageCoordinator(traced, None, 0, context).second_stage(profile, 1e-10)
    scenarios, excess = traced.game.scenarios, outcome.violations(problem, hedged.points)
    feasible = excess.max(axis=1, initial=0.0) <= _TOLERANCE
    if hedged.termination.status != "converged" and feasible.all() and hedged.residual > _TOLERANCE:
        reason = hedged.termination.reason or "a payoff has no limit"
        raise RunError(f"the second stage has no equilibrium that could be found: {reason}.")
    costs, signs = outcome.payoffs(traced, hedged.points)
    payoffs, weights = np.where(feasible, signs[:, None] * costs, np.nan), scenarios.probabilities[feasible]
    players = zip(traced.players.names, payoffs[:, feasible], signs, strict=True)
    spreads = {name: Spread.of(own, weights, sign) for name, own, sign in players if weights.sum() > 0}
    message = f"The first stage was played in {len(scenarios):,} scenarios."
    if not feasible.all():
        where = outcome.worst_violation(traced, problem, hedged.points, excess).where
        message += f" It breaks {where}. The payoffs leave out the {(~feasible).sum():,} infeasible ones."
    infeasible = [scenarios.names[row] for row in np.flatnonzero(~feasible)]
    table = outcome.tidy(scenarios.names, {"player": traced.players.names}, payoff=payoffs.T)
    return Evaluation(message, spreads, infeasible, table)
