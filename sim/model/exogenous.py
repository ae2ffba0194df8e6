"""Exogenous parameters: scenario columns, series and random vectors.

Formulas read them as the variables of an extra player, `NATURE`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .formula import Constraint, Formula, constant, fold, node, variable
from .game import LeaderFollowerGame, NashGame, Player, Variable
from .uncertainty import NATURE, Scenarios

G = TypeVar("G", bound=NashGame | LeaderFollowerGame)


def nature_player(scenarios: Scenarios) -> Player:
    """Return the dummy player whose variables are the scenarios' columns.

    Its bounds are the columns' ranges, from which the signs of factors can be proven. Its start is the first
    scenario, and its objective is zero.
    """
    flat = {name: column.reshape(len(scenarios), -1) for name, column in scenarios.columns.items()}
    variables = tuple(
        Variable(
            name, scenarios.columns[name].shape[1:], rows.min(axis=0)[None], rows.max(axis=0)[None], rows[:1]
        )
        for name, rows in flat.items()
    )
    zero_objective = 0 * variable(NATURE, variables[0].name, variables[0].shape).sum()
    return Player(NATURE, (NATURE,), False, variables, zero_objective, False, (), np.ones(1))


def with_values(game: G, values: Mapping[str, Any]) -> G:
    """Return the game with each exogenous parameter fixed at its value, and no behaviours or series."""
    seen: dict[bytes, Formula] = {}

    def visit(part: Formula, args: list[Formula]) -> Formula:
        if part.op == "variable" and part.data[0] == NATURE:
            return constant(np.reshape(values[part.data[1]], part.shape))
        return node(part.op, args, part.shape, part.data, part.rows) if args else part

    def rewrite(part: Any) -> Any:
        if isinstance(part, Formula):
            return fold(part, visit, seen)
        if isinstance(part, Constraint):
            return Constraint(rewrite(part.excess), part.relation)
        if isinstance(part, Player):
            keys = ("objective", "constraints", "complements")
            return replace(part, behavior=None, **{key: rewrite(getattr(part, key)) for key in keys})
        if isinstance(part, Mapping):
            return {name: rewrite(each) for name, each in part.items()}
        return tuple(map(rewrite, part)) if isinstance(part, tuple) else part

    return replace(game, **{key: rewrite(value) for key, value in vars(game).items()} | {"series": None})
