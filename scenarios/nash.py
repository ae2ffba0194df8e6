"""Build the game that a scenario of kind `nash` describes."""

import math
from collections.abc import Callable
from typing import Any

from ..sim.model.builder import Market, PlayerBuilder
from ..sim.model.errors import InputError, within
from ..sim.model.formula import Formula, as_formula
from ..sim.model.game import NashGame
from .names import Anchored, Namespace, Scope
from .parser import parse_constraints, whole_number
from .schema import NashSpec, PlayerSpec
from .tables import Table, from_rows

TableReader = Callable[[str, str], Table]
"""Reads a player's CSV table, given the player's name and the path as written."""


def build_nash(spec: NashSpec, read_table: TableReader) -> tuple[NashGame, set[str]]:
    """The game, and the names that its formulas use."""
    market = Market(spec.name)
    space = Namespace(_parameters(spec.parameters), spec.expressions)
    for name in spec.expressions.keys() & spec.parameters.keys():
        raise InputError(f"'{name}' is a parameter too. Rename one.", ("expressions", name))
    # A formula may name any player, so all are declared before the first one is read.
    for name, player in spec.players.items():
        with within("players", name):
            space.players[name] = _enrol(market, space, name, player, read_table)
    for name, player in spec.players.items():
        with within("players", name):
            _declare_variables(space, name, player)
    for name, player in spec.players.items():
        with within("players", name):
            _state_problem(space, name, player)
    for name, text in spec.shared.items():
        with within("shared", name):
            constraint, *chained = parse_constraints(text, Scope(space, None))
            if chained:
                raise InputError("each side of a shared constraint has its own price. Split it in two.")
            market.share(name, constraint)
    for name in spec.expressions:
        market.report(name, space.expression(name))
    return market.build(), space.used


def _parameters(values: dict[str, Any]) -> dict[str, Formula]:
    parameters = {}
    for name, value in values.items():
        with within("parameters", name):
            parameters[name] = as_formula(value)
    return parameters


def _enrol(
    market: Market, space: Namespace, name: str, spec: PlayerSpec, read_table: TableReader
) -> PlayerBuilder:
    if spec.table is not None:
        if spec.count is not None:
            raise InputError("a table gives the number of members. Remove count.", ("count",))
        with within("table"):
            table = _table(name, spec.table, read_table)
            player = (
                market.group(name, table=table.columns)
                if table.columns
                else market.group(name, count=table.rows)
            )
        for column, error in table.unreadable.items():
            path = () if error.source else ("players", name, "table", *error.path)
            space.unreadable[name, column] = Anchored(error.problem, path, error.source)
    elif spec.count is not None:
        with within("count"):
            player = market.group(name, count=whole_number(space.read(spec.count), "count"))
    else:
        player = market.player(name)
    for key, value in _parameters(spec.parameters).items():
        with within("parameters", key):
            player.parameter(key, value)
    return player


def _table(player: str, source: Any, read_table: TableReader) -> Table:
    if isinstance(source, str):
        return read_table(player, source)
    if not isinstance(source, list) or not source or not all(isinstance(row, dict) for row in source):
        raise InputError(
            "a table is the path of a CSV file, or a list of rows such as {name: north, cost: 4}."
        )
    return from_rows(source)


def _declare_variables(space: Namespace, name: str, spec: PlayerSpec) -> None:
    for key, variable in spec.variables.items():
        with within("variables", key):
            if not key.isidentifier():
                raise InputError(
                    "a formula could not name this variable. Use letters, digits and underscores."
                )
            with within("size"):
                size = (
                    None if variable.size is None else whole_number(space.read(variable.size, name), "size")
                )
            numbers = {
                each: _bound(space, name, each, getattr(variable, each))
                for each in ("lower", "upper", "start")
            }
            space.players[name].variable(key, size, **numbers)


def _bound(space: Namespace, player: str, key: str, value: Any) -> Any:
    def plain(entry: Any) -> Any:
        return {"inf": math.inf, "-inf": -math.inf}.get(entry, entry) if isinstance(entry, str) else entry

    entries = [plain(entry) for entry in (value if isinstance(value, list) else [value])]
    if value is None or any(isinstance(entry, float) and math.isinf(entry) for entry in entries):
        return entries if isinstance(value, list) else entries[0]
    with within(key):
        return space.read(value, player)


def _state_problem(space: Namespace, name: str, spec: PlayerSpec) -> None:
    player = space.players[name]
    for sense in ("minimize", "maximize"):
        if (objective := getattr(spec, sense)) is not None:
            with within(sense):
                getattr(player, sense)(space.read(objective, name))
    for index, text in enumerate(spec.constraints):
        with within("constraints", index):
            player.subject_to(*parse_constraints(text, Scope(space, name)), memberwise=False)
    if spec.weight is not None:
        with within("weight"):
            weight = space.read(spec.weight, name)
        player.weigh(weight)
