"""Solve and evaluate the second stage of a two-stage game, after a first stage that was chosen elsewhere."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import InputError, RunError
from ...sim.model.game import TwoStageGame
from ...sim.model.result import Evaluation, Spread
from ...sim.model.uncertainty import Scenarios
from ...sim.runtime.interface import ActorContext
from ...sim.runtime.local import in_process
from ...sim.tracing.two_stage import TracedTwoStage, trace_two_stage
from ..common.certificate import outside_bounds
from ..common.given_profile import Evaluator, profile_of
from . import outcome
from .distributions import DistributionLoop, HedgingResult
from .pool import ScenarioPool, StochasticProblem
from .unilateral import UnilateralProblem

_ACCEPTED_ERROR = 1e-5
"""The violation or residual that an evaluation accepts, so that a first stage may be rounded to six digits.
"""
_SOLVE_TOLERANCE, _MAX_ITERATIONS = 1e-10, 100
"""The stopping rule of the second stage. Its residual lies far below any certificate's tolerance."""


def second_stage(traced: TracedTwoStage, problem: StochasticProblem, profile: Array) -> HedgingResult:
    """Solve for each scenario's equilibrium, with the first stage held at its values in `profile`."""
    players = traced.players
    start = np.where(traced.is_first_stage, np.clip(profile, players.lower, players.upper), players.start)
    points = problem.full_points(start)
    loop = DistributionLoop(problem, _SOLVE_TOLERANCE, _MAX_ITERATIONS, points[0, problem.system.first])
    with np.errstate(all="ignore"):
        is_convex = bool(UnilateralProblem(traced, points[:, : len(start)]).is_convex().all())
        return loop.run(start, is_convex_check=is_convex)


def evaluate(game: TwoStageGame, strategies: Any, columns: Mapping[str, Any] | None, _: float) -> Evaluation:
    """The payoffs of the first stage in `strategies`, in the scenarios of `columns` or else the game's own.

    Scenarios in which it is infeasible are listed, and left out of the statistics. Raises `InputError` if it
    is outside its bounds, and `RunError` if no equilibrium of the second stage is found.
    """
    if columns is not None:
        game = replace(game, scenarios=Scenarios.of(columns).like(game.scenarios))
    traced = trace_two_stage(game)
    return in_process(partial(_evaluate, traced, profile_of(traced.players, strategies)))


def _evaluate(traced: TracedTwoStage, profile: Array, context: ActorContext) -> Evaluation:
    if outside := outside_bounds(traced.players, profile, _ACCEPTED_ERROR):
        raise InputError(outside.certificate.message)
    problem = ScenarioPool(context, traced, None).problem()
    solution = second_stage(traced, problem, profile)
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


EVALUATOR = Evaluator(
    evaluate, lambda game: game.scenarios.columns, lambda game, new: new.like(game.scenarios)
)
