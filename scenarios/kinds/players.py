"""Build the game of a scenario whose players state their own problems."""

import math
from collections.abc import Callable
from difflib import get_close_matches
from functools import reduce
from itertools import product
from operator import add
from typing import Any

import numpy as np

from ...sim.model.builder import PlayerBuilder, formulas_of, name_behavior, objective_of
from ...sim.model.errors import InputError, KeyPath, suggestion, within
from ...sim.model.formula import Formula, as_formula
from ...sim.model.game import Game
from ...sim.model.market import Market
from ...sim.model.uncertainty import NATURE
from ..formats.tables import InputTable, from_rows
from ..formulas.names import LocatedError, Namespace, PlayerScope, heading
from ..formulas.parser import parse_constraints, whole_number
from ..schema import (
    FollowerSpec,
    PlayerSpec,
    PlayersSpec,
    ProblemSpec,
    RandomSpec,
    ResidualSpec,
    SetSpec,
    Spec,
    StagedPlayerSpec,
    TwoStageSpec,
)
from .two_stage import ambiguity_sets, sampled

TableReader = Callable[[KeyPath, str], InputTable]
"""Reads a CSV table, given the key that names it and its path as written."""


def namespace_of(spec: Spec, read_table: TableReader) -> Namespace:
    space = Namespace(_parameters(spec.parameters), spec.expressions)
    for name in spec.expressions.keys() & spec.parameters.keys():
        raise InputError(f"'{name}' is a parameter too. Rename one.", ("expressions", name))
    for name, source in spec.tables.items():
        with within("tables", name):
            table = _table(space, name, ("tables", name), source, read_table)
            space.tables[name] = {
                key: as_formula(cells) for key, cells in table.columns.items() if key != "name"
            }
    return space


def game_of_players(spec: PlayersSpec, space: Namespace, read_table: TableReader) -> Game:
    market = Market(spec.name)
    for name, random in spec.random.items() if isinstance(spec, ResidualSpec) else ():
        with within("random", name):
            _add_random(market, space, name, random, read_table)
    if isinstance(spec, TwoStageSpec):
        with within("scenarios"):
            _add_scenarios(market, space, spec, read_table)
    if (series := series_of(spec, space, read_table)) is not None:
        space.parameters |= formulas_of(market.series(series))
    # A formula may name any player, so all are declared before the first one is read.
    players = [(role, name, each) for role, named in spec.roles().items() for name, each in named.items()]
    for role, name, player in players:
        with within(role, name):
            if name in space.tables:
                raise InputError(f"'{name}' is a table too. Rename one.")
            space.players[name] = _enrol(market, space, (role, name), player, read_table)
    for role, name, player in players:
        with within(role, name):
            declare_variables(space, name, player)
    for role, name, player in players:
        if isinstance(player, StagedPlayerSpec) and player.recourse:
            with within(role, name, "recourse"):
                declare_variables(space, name, player.recourse, recourse=True)
    for role, name, player in players:
        with within(role, name):
            _state_problem(space, name, player)
    for name, text in spec.shared.items():
        with within("shared", name):
            constraint, *chained = parse_constraints(text, PlayerScope(space, None))
            if chained:
                raise InputError("each side of a shared constraint has its own price. Split it in two.")
            market.share(name, constraint)
    for name in spec.expressions:
        market.report(name, space.expression(name))
    if isinstance(spec, ResidualSpec):
        return market.build_residual(
            spec.ambiguity.gamma1, spec.ambiguity.gamma2, spec.ambiguity.type == "exact"
        )
    return market.build()


def series_of(spec: Spec, space: Namespace, read_table: TableReader) -> dict[str, Any] | None:
    """The columns that are named like parameters, which they replace."""
    if (source := getattr(spec, "series", None)) is None:
        return None
    with within("series"):
        table = _table(space, "(series)", ("series",), source, read_table)
        keys = {
            key: name
            for key in [*table.columns, *table.unreadable]
            for name in spec.parameters
            if key == name or (key not in spec.parameters and key.lower() == name.lower())
        }
        for key in (key for key in [*table.columns, *table.unreadable] if key not in (*keys, "name")):
            if near := get_close_matches(key, spec.parameters.keys() - keys.values(), 1, 0.7):
                raise InputError(f"the column '{key}' would change nothing. Did you mean '{near[0]}'?")
        if not keys:
            raise InputError("no column is named like one of the `parameters`, so nothing would change.")
        for key, name in keys.items():
            if key in table.unreadable:
                raise space.unreadable["(series)", key]
            if np.shape(table.columns[key][0]) != space.parameters[name].shape:
                raise InputError(f"the column '{key}' has another shape than the parameter.")
        return {name: table.columns[key] for key, name in keys.items()}


def _add_random(
    market: Market, space: Namespace, name: str, spec: RandomSpec, read_table: TableReader
) -> None:
    if name in space.parameters or name in space.expressions:
        raise InputError(f"'{name}' is a parameter or an expression too. Rename one.")
    given = {key: space.numbers(getattr(spec, key), key) for key in ("mean", "covariance")}
    if spec.samples is not None:
        with within("samples"):
            table = _table(space, name, ("random", name, "samples"), spec.samples, read_table)
            headers = [key for key in [*table.columns, *table.unreadable] if key != "name"]
            keys = [heading(key, headers) or key for key in spec.columns or headers]
            if not spec.columns and "probability" in keys:
                raise InputError(
                    "samples count alike, so they have no probability. List the `columns` to use."
                )
            for key in keys:
                if key not in table.columns or key == "name":
                    raise space.unreadable.get((name, key)) or InputError(
                        f"there is no column '{key}'. {suggestion(key, table.columns)}"
                    )
                if (
                    not spec.columns
                    and len(keys) > 1
                    and table.rows > 3
                    and np.array_equal(np.diff(table.columns[key], axis=0), np.ones(table.rows - 1))
                ):
                    raise InputError(f"the column '{key}' counts the rows. List the `columns` to use.")
            columns = [table.columns[key] for key in keys]
            given["samples"] = columns[0] if len(columns) == 1 else np.column_stack(columns)
    elif spec.columns:
        raise InputError("columns are picked from samples. Give those, or remove this.", ("columns",))
    ellipsoids = [(each.centre, each.shape) for each in spec.ellipsoids]
    space.parameters[name] = market.random(
        name, lower=spec.lower, upper=spec.upper, ellipsoids=ellipsoids, **given
    )


def _parameters(values: dict[str, Any]) -> dict[str, Formula]:
    parameters = {}
    for name, value in values.items():
        with within("parameters", name):
            parameters[name] = as_formula(value)
    return parameters


def _add_scenarios(market: Market, space: Namespace, spec: TwoStageSpec, read_table: TableReader) -> None:
    section = spec.scenarios
    if section.table is None:
        columns = sampled(section, space, spec.seed)
    elif section.sample or section.count is not None or section.sobol:
        raise InputError("give a table, or else sample and count, and not both.")
    else:
        with within("table"):
            columns = _table(space, NATURE, ("scenarios", "table"), section.table, read_table).columns
        if (NATURE, "probability") in space.unreadable:
            raise space.unreadable[NATURE, "probability"]
        if not columns.keys() - {"name", "probability"}:
            raise next(
                (error for (owner, _), error in space.unreadable.items() if owner == NATURE),
                InputError("the table has no data."),
            )
    for name, formula in formulas_of(market.scenarios(columns)).items():
        if name in space.parameters or name in space.expressions:
            raise InputError(f"the column '{name}' is a parameter or an expression too. Rename one.")
        space.parameters[name] = formula


def _enrol(
    market: Market, space: Namespace, path: tuple[str, str], spec: PlayerSpec, read_table: TableReader
) -> PlayerBuilder:
    name, leads = path[1], path[0] == "leaders"
    if spec.table is not None:
        if spec.count is not None:
            raise InputError("a table gives the number of members. Remove count.", ("count",))
        with within("table"):
            table = _table(space, name, (*path, "table"), spec.table, read_table)
            player = market.group(
                name, table=table.columns or None, count=None if table.columns else table.rows, leads=leads
            )
    elif spec.count is not None:
        with within("count"):
            player = market.group(name, count=whole_number(space.read(spec.count), "count"), leads=leads)
    else:
        player = market.player(name, leads=leads)
    for key, value in _parameters(spec.parameters).items():
        with within("parameters", key):
            player.parameter(key, value)
    return player


def _table(space: Namespace, owner: str, path: KeyPath, source: Any, read_table: TableReader) -> InputTable:
    if isinstance(source, str):
        table = read_table(path, source)
    elif isinstance(source, list) and source and all(isinstance(row, dict) for row in source):
        table = from_rows(source)
    else:
        raise InputError(
            "a table is the path of a CSV file, or a list of rows such as {name: north, cost: 4}."
        )
    for column, error in table.unreadable.items():
        space.unreadable[owner, column] = LocatedError(
            error.problem, () if error.source else (*path, *error.path), error.source
        )
    return table


def declare_variables(space: Namespace, name: str, spec: SetSpec, recourse: bool = False) -> None:
    for key, variable in spec.variables.items():
        with within("variables", key):
            if not key.isidentifier():
                raise InputError(
                    "a formula could not name this variable. Use letters, digits and underscores."
                )
            with within("size"):
                size = None if variable.size is None else _size(space.read(variable.size, name))
            numbers = {
                each: _bound(space, name, each, getattr(variable, each))
                for each in ("lower", "upper", "start")
            }
            space.players[name].variable(key, size, recourse=recourse, **numbers)


def _size(size: Formula) -> Any:
    return tuple(whole_number(entry, "size") for entry in size) if size.shape else whole_number(size, "size")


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
    stages: dict[tuple[str, ...], ProblemSpec] = {(): spec}
    if isinstance(spec, StagedPlayerSpec) and spec.recourse:
        stages["recourse",] = spec.recourse
    _state_objective(space, name, stages)
    for key, formula in spec.complements.items() if isinstance(spec, FollowerSpec) else ():
        with within("complements", key):
            player.complement(key, space.read(formula, name))
    for path, stage in stages.items():
        state_constraints(space, name, stage, path)
    if isinstance(spec, StagedPlayerSpec) and spec.ambiguity:
        with within("ambiguity"):
            if (sets := ambiguity_sets(spec.ambiguity, space, name)) is not None:
                player.guard_against(sets)
    if spec.behavior is not None:
        name_behavior(player, spec.behavior.choice)
    if spec.weight is not None:
        with within("weight"):
            weight = space.read(spec.weight, name)
        player.weigh(weight)


def state_constraints(space: Namespace, name: str, spec: SetSpec, path: tuple[str, ...] = ()) -> None:
    for index, text in enumerate(spec.constraints):
        with within(*path, "constraints", index):
            constraints, label = (
                parse_constraints(text, PlayerScope(space, name)),
                ".".join([*path, f"constraints[{index}]"]),
            )
            space.players[name].subject_to(*constraints, memberwise=False, label=label)


def _state_objective(space: Namespace, name: str, stages: dict[tuple[str, ...], ProblemSpec]) -> None:
    """The objectives of the stages add up."""
    terms: list[tuple[str, Formula]] = []
    for (path, stage), sense in product(stages.items(), ("minimize", "maximize")):
        if (written := getattr(stage, sense)) is not None:
            with within(*path, sense):
                if terms and terms[0][0] != sense:
                    raise InputError(
                        f"'{name}' is to {terms[0][0]} already. Give all its objectives the same sense."
                    )
                terms.append((sense, objective_of(space.players[name], space.read(written, name))))
    if terms:
        getattr(space.players[name], terms[0][0])(reduce(add, (term for _, term in terms)))
