"""Exogenous parameters: scenario columns, series, random vectors, and those with sensitivities.

Formulas read the first three as the variables of an extra player, `NATURE`, and the last as those of
`PARAMETERS`.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .arrays import Array
from .axes import Shape
from .formula import Constraint, Formula, constant, fold, node, relabel, variable
from .game import PARAMETERS, Game, LeaderFollowerGame, NashGame, Parametric, Player, Variable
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
    changes = {"behavior": None, "series": None, "parametric": None}
    return _rewrite(game, partial(substitute, owner=NATURE, values=values, seen={}), changes)


def with_parameters(parametric: Parametric, values: Mapping[str, Any] | None = None) -> Game:
    """Return the game with its parameters at `values`, and at their own values where those are left out."""
    values = {name: each.data for name, each in parametric.values.items()} | dict(values or {})
    return _rewrite(parametric.game, partial(substitute, owner=PARAMETERS, values=values, seen={}), {})


def substitute(
    formula: Formula, owner: str, values: Mapping[str, Any], seen: dict[bytes, Formula]
) -> Formula:
    """Return the formula with constants in place of the variables of `owner`. `seen` caches the results."""

    def visit(part: Formula, args: list[Formula]) -> Formula:
        if part.op == "variable" and part.data[0] == owner:
            return constant(np.reshape(values[part.data[1]], part.shape))
        return node(part.op, args, part.shape, part.data, part.rows) if args else part

    return relabel(fold(formula, visit, seen), formula.axes) if owner in formula.owners else formula


def member_values(formula: Formula, count: int, shape: Shape) -> Array:
    """Expand one member's constant or column to the shape (members, entries)."""
    values = formula.data if formula.op == "column" else formula.data[None]
    values = values.reshape(len(values), *[1] * (len(shape) - len(formula.shape)), *formula.shape)
    return np.broadcast_to(values, (count, *shape)).reshape(count, -1).copy()


def _rewrite(part: Any, fix: Callable[[Formula], Formula], changes: Mapping[str, Any]) -> Any:
    """Apply `fix` to every formula in a game or a part of one, and set the fields named in `changes`."""
    if isinstance(part, Formula):
        return fix(part)
    if isinstance(part, Variable):
        bounds = zip(("lower", "upper"), _rewrite(part.bound_formulas, fix, changes), strict=True)
        known = {key: each for key, each in bounds if each is not None and not each.varies}
        numbers = {key: member_values(each, len(part.lower), part.shape) for key, each in known.items()}
        if part.is_integer:
            numbers = {key: (np.ceil if key == "lower" else np.floor)(each) for key, each in numbers.items()}
        return replace(part, bound_formulas=(None, None), **numbers) if numbers else part
    if isinstance(part, Game | Player | Constraint):
        fields = vars(part).items()
        return replace(
            part,
            **{key: changes[key] if key in changes else _rewrite(each, fix, changes) for key, each in fields},
        )
    if isinstance(part, dict):
        return {name: _rewrite(each, fix, changes) for name, each in part.items()}
    is_of_text = isinstance(part, tuple) and part and isinstance(part[0], str)
    return (
        tuple(_rewrite(each, fix, changes) for each in part)
        if isinstance(part, tuple) and not is_of_text
        else part
    )
