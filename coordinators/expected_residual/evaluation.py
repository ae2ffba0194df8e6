"""Evaluate a profile of a game with random objectives: its payoffs, violations and regularized gaps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import InputError, suggestion
from ...sim.model.formula import describe
from ...sim.model.problems import ResidualGame
from ...sim.model.result import Evaluation, Result, Spread
from ...sim.numerics.autodiff.kernel import Kernel
from ...sim.numerics.autodiff.symbolic import symbols
from ...sim.numerics.moments.residual import ResidualData
from ...sim.numerics.nlp.convex_program import ConvexProgram
from ...sim.tracing.assemble import trace
from ...sim.tracing.expected_residual import TracedResidual, mean_value_game, trace_residual
from ...sim.tracing.flat import FlatProblem
from ...sim.tracing.reported import reported_expressions
from ..common.given_profile import profile_of

SCALE_MARGIN = 30
"""A solver's error is a share of the scale of its objective. So a minimum is trusted only if that scale is at
most this many times the minimum, and is otherwise solved again at a smaller scale."""
LEAST_SCALE = 1e-8
"""The least useful scale, as a share of the gap's terms. A solver's error of about 1e-8 of that scale is as
small as the rounding error of those terms."""
_GIVEN_VIOLATION = 1e-5
"""How far a given profile may violate a constraint, relative to its largest entry or to 1."""
_PERTURBATION = 0.03
"""The relative distance of `perturbed` profiles. Much nearer to a saddle point, the slope passes for zero."""


def with_profile(result: Result, game: ResidualGame, x: Array) -> Result:
    """Add the profile x to a result, with its payoffs and expressions at the mean of the random vectors."""
    traced = trace(mean_value_game(game))
    x = x.clip(traced.lower, traced.upper)
    return replace(
        result,
        concept="residual" if result.ok else None,
        strategies=FlatProblem(game.nash.players).strategies(x),
        objectives=traced.payoffs(x),
        expressions=reported_expressions(traced.game.expressions, traced.values(x)),
    )


def violations(data: ResidualData, x: Array) -> Array:
    """By how much x violates each constraint. An inequality with slack has a negative entry."""
    values = data.rows @ x - data.limits
    return np.where(data.equal, np.abs(values), values)


def perturbed(data: ResidualData, x: Array, gap: float) -> list[Array]:
    """Two profiles on opposite sides of x and within the variables' bounds. Their direction has no symmetry.

    A descent that starts at a maximum, or keeps identical players equal, can end at a stationary point that
    is no minimum. A descent from one of these leaves it. A decision of zero moves by a share of the step that
    would explain `gap`.
    """
    random = np.random.default_rng(0)
    direction = random.choice([-1, 1], len(x)) * random.uniform(0.3, 1, len(x))
    step = _PERTURBATION * direction * np.abs(x).clip(min=np.sqrt(data.alpha * max(gap, 0.0) / len(x)))
    return [(x + way * step).clip(*data.box()) for way in (1, -1)]


def best_steps(data: ResidualData, x: Array, gradients: Array) -> tuple[Array, Array]:
    """The regularized gap of x for each F in the rows of `gradients`, and the step that attains it.

    The gap is the maximum of -F'd - |d|^2 / (2 alpha) over the feasible steps d from x. The best step is the
    projection of -alpha F on those steps. Both are NaN where the projection fails.
    """
    slack, targets = data.slacks(x), -data.alpha * gradients
    steps = targets.clip(*replace(data, limits=slack).box())
    overshoot = steps @ data.rows.T - slack
    for row in np.flatnonzero((np.where(data.equal, np.abs(overshoot), overshoot) > 0).any(axis=1)):
        size = np.abs(targets[row]).max()
        program = ConvexProgram(np.eye(len(x)), -targets[row] / size, data.rows)
        answer = program.solve(np.where(data.equal, 0.0, -np.inf), slack / size, polish=True)
        steps[row] = size * answer.x if answer.status == "optimal" else np.nan
    return -(gradients * steps).sum(axis=1) - (steps**2).sum(axis=1) / (2 * data.alpha), steps


def regularized_gaps(traced: TracedResidual, x: Array, outcomes: Array) -> Array:
    """The regularized gap of x in each outcome, a row of `outcomes`. It is NaN where the projection fails."""
    inputs = [symbols("x", len(x)), symbols("random", outcomes.shape[1])]
    gradients = Kernel(inputs, [traced.function(*inputs)])(np.tile(x, (len(outcomes), 1)), outcomes)[0]
    return best_steps(traced.setting, x, gradients)[0]


def evaluate_residual(
    game: ResidualGame, strategies: Any, outcomes: Mapping[str, Any] | None, alpha: float
) -> Evaluation:
    """Measure the regularized gap of a given profile in each of the given outcomes.

    `outcomes` has a column for each random vector, and may have one named "probability". Raises `InputError`
    if the profile is not feasible, or a column is missing or has the wrong shape.
    """
    traced, columns = trace_residual(game, alpha), []
    x = profile_of(trace(mean_value_game(game)), strategies)
    if (violations(traced.setting, x) > _GIVEN_VIOLATION * np.abs(x).max(initial=1)).any():
        raise InputError("the profile breaks a constraint or a bound.")
    for name, vector in game.random.items():
        if outcomes is None or name not in outcomes:
            raise InputError(f"the outcomes need a column '{name}'. {suggestion(name, outcomes or [])}")
        columns.append(np.array(outcomes[name], dtype=float))
        if columns[-1].shape != (len(columns[0]), *vector.shape):
            raise InputError(f"column '{name}' must hold {describe(vector.shape)} for each outcome.")
    assert outcomes is not None
    gaps = regularized_gaps(traced, x, np.column_stack(columns))
    weights = np.array(outcomes["probability"]) if "probability" in outcomes else np.ones(len(gaps))
    table = {"outcome": np.arange(1, len(gaps) + 1), "residual": gaps}
    message = f"The residual was measured in {len(gaps):,} outcomes."
    return Evaluation(message, {"residual": Spread.of(gaps, weights, 1.0)}, [], table)
