"""What a profile comes to in a game with random objectives."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import InputError, suggestion
from ...sim.model.formula import describe, evaluate
from ...sim.model.problems import ResidualGame
from ...sim.model.result import Evaluation, Result, Spread
from ...sim.numerics.autodiff.kernel import Kernel
from ...sim.numerics.autodiff.symbolic import symbols
from ...sim.numerics.nlp.convex_program import ConvexProgram
from ...sim.tracing.assemble import trace
from ...sim.tracing.expected_residual import TracedResidual, at_the_mean, trace_residual
from ...sim.tracing.flat import FlatProblem
from ..common.given_profile import profile_of


def described(game: ResidualGame, x: Array, result: Result) -> Result:
    """Payoffs and expressions are those at the mean."""
    traced = trace(at_the_mean(game))
    x = x.clip(traced.lower, traced.upper)
    values = traced.values(x)
    expressions = {name: evaluate(each, values)[0].tolist() for name, each in traced.game.expressions.items()}
    strategies = FlatProblem(game.nash.players).strategies(x)
    return replace(
        result,
        concept="residual" if result.ok else None,
        strategies=strategies,
        objectives=traced.payoffs(x),
        expressions=expressions,
    )


def gaps(traced: TracedResidual, x: Array, outcomes: Array) -> Array:
    """The regularized gap function in each outcome of the random vectors."""
    setting, inputs = traced.setting, [symbols("x", len(x)), symbols("random", outcomes.shape[1])]
    forces = Kernel(inputs, [traced.function(*inputs)])(np.tile(x, (len(outcomes), 1)), outcomes)[0]
    slack = np.where(setting.equal, 0.0, (setting.limits - setting.rows @ x).clip(min=0))
    steps = -setting.alpha * forces
    excess = steps @ setting.rows.T - slack
    for row in np.flatnonzero((np.where(setting.equal, np.abs(excess), excess) > 0).any(axis=1)):
        size = np.abs(steps[row]).max()
        program = ConvexProgram(np.eye(len(x)), -steps[row] / size, setting.rows)
        answer = program.solve(np.where(setting.equal, 0.0, -np.inf), slack / size, polish=True)
        steps[row] = size * answer.x if answer.status == "optimal" else np.nan
    return -(forces * steps).sum(axis=1) - (steps**2).sum(axis=1) / (2 * setting.alpha)


def evaluate_residual(
    game: ResidualGame, strategies: Any, outcomes: Mapping[str, Any] | None, alpha: float
) -> Evaluation:
    traced = trace_residual(game, alpha)
    setting, columns = traced.setting, []
    x = profile_of(trace(at_the_mean(game)), strategies)
    excess = setting.rows @ x - setting.limits
    if (np.where(setting.equal, np.abs(excess), excess) > 1e-5 * np.abs(x).max(initial=1)).any():
        raise InputError("the profile breaks a constraint or a bound.")
    for name, vector in game.random.items():
        if outcomes is None or name not in outcomes:
            raise InputError(f"the outcomes need a column '{name}'. {suggestion(name, outcomes or [])}")
        columns.append(np.array(outcomes[name], dtype=float))
        if columns[-1].shape != (len(columns[0]), *vector.shape):
            raise InputError(f"column '{name}' must hold {describe(vector.shape)} for each outcome.")
    assert outcomes is not None
    found = gaps(traced, x, np.column_stack(columns))
    weights = np.array(outcomes["probability"]) if "probability" in outcomes else np.ones(len(found))
    table = {"outcome": np.arange(1, len(found) + 1), "residual": found}
    return Evaluation(
        f"The residual was measured in {len(found):,} outcomes.",
        {"residual": Spread.of(found, weights, 1.0)},
        [],
        table,
    )
