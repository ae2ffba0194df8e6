"""The sections of players who state their own optimization problems, and how a `Market` is given them."""

import math
from functools import reduce
from itertools import product
from operator import add
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ...sim.model.builder import PlayerBuilder, formulas_of, name_behavior, objective_of
from ...sim.model.errors import InputError, KeyPath, within
from ...sim.model.formula import Formula
from ...sim.model.market import Market
from ..formulas.names import Namespace, PlayerScope
from ..formulas.parser import parse_constraints, whole_number
from ..sections import Count, Expression, Numbers, Section, Size, TableSource
from .common import Behaves, CommonSpec, DataFiles, read_parameters, read_series, read_table


class VariableSpec(Section):
    size: Size | None = Field(default=None, description="The length of a vector, or [rows, columns].")
    lower: Expression | None = None
    upper: Expression | None = None
    start: Expression | None = None


class SetSpec(Section):
    variables: dict[
        str, Annotated[VariableSpec, BeforeValidator(lambda value: {} if value is None else value)]
    ] = Field(default={})
    constraints: list[str] = Field(default=[], description="Comparisons that bind this player alone.")


class ProblemSpec(SetSpec):
    minimize: Expression | None = None
    maximize: Expression | None = None


class PlayerSpec(ProblemSpec):
    parameters: dict[str, Numbers] = Field(default={})
    weight: Expression | None = Field(
        default=None, description="Rosen's weight in the normalized equilibrium."
    )
    behavior: Behaves = None
    count: Count | None = Field(default=None, description="Makes this a group of so many like players.")
    table: TableSource = Field(default=None, description="Makes this a group: a CSV path, or a list of rows.")

    def stages(self) -> dict[tuple[str, ...], ProblemSpec]:
        return {(): self}

    def state_conditions(self, namespace: Namespace, name: str) -> None:
        for path, stage in self.stages().items():
            state_constraints(namespace, name, stage, path)


class MarketSpec(CommonSpec):
    shared: dict[str, str] = Field(
        default={}, description="Named comparisons that bind all players, or all followers, together."
    )


def add_series(market: Market, source: Any, namespace: Namespace, files: DataFiles) -> None:
    if (series := read_series(source, namespace, files)) is not None:
        namespace.parameters |= formulas_of(market.series(series))


def fill_market(
    market: Market, spec: MarketSpec, namespace: Namespace, files: DataFiles, *roles: str, leading: str = ""
) -> None:
    # A formula may name any player, so all are declared before the first one is read.
    players = [(role, name, player) for role in roles for name, player in getattr(spec, role).items()]
    for role, name, player in players:
        with within(role, name):
            if name in namespace.tables:
                raise InputError(f"'{name}' is a table too. Rename one.")
            leads = role == leading
            namespace.players[name] = _add_player(market, namespace, (role, name), player, files, leads)
    stages = [(role, name, *stage) for role, name, player in players for stage in player.stages().items()]
    for role, name, path, stage in sorted(stages, key=lambda each: len(each[2])):  # all first stages first
        with within(role, name, *path):
            _declare_variables(namespace, name, stage, recourse=bool(path))
    for role, name, player in players:
        with within(role, name):
            _state_problem(namespace, name, player)
    for name, text in spec.shared.items():
        with within("shared", name):
            constraint, *chained = parse_constraints(text, PlayerScope(namespace, None))
            if chained:
                raise InputError("each side of a shared constraint has its own price. Split it in two.")
            market.share(name, constraint)
    for name in spec.expressions:
        market.report(name, namespace.expression(name))


def add_single_player(
    market: Market, namespace: Namespace, name: str, spec: SetSpec, ambiguous: set[str]
) -> None:
    """Outside the player too, its variables go by their bare names."""
    namespace.players[name] = market.player(name)
    _declare_variables(namespace, name, spec)
    for key, formula in formulas_of(namespace.players[name]).items():
        if key in namespace.parameters or key in namespace.expressions:
            raise InputError(f"'{key}' is a parameter or an expression too. Rename one.", ("variables", key))
        if key not in ambiguous:
            namespace.parameters[key] = formula


def state_constraints(namespace: Namespace, name: str, spec: SetSpec, path: tuple[str, ...] = ()) -> None:
    for index, text in enumerate(spec.constraints):
        with within(*path, "constraints", index):
            constraints, label = (
                parse_constraints(text, PlayerScope(namespace, name)),
                ".".join([*path, f"constraints[{index}]"]),
            )
            namespace.players[name].subject_to(*constraints, memberwise=False, label=label)


def _add_player(
    market: Market, namespace: Namespace, path: KeyPath, spec: PlayerSpec, files: DataFiles, leads: bool
) -> PlayerBuilder:
    name = str(path[-1])
    if spec.table is not None:
        if spec.count is not None:
            raise InputError("a table gives the number of members. Remove count.", ("count",))
        with within("table"):
            table = read_table(namespace, name, (*path, "table"), spec.table, files)
            player = market.group(
                name, table=table.columns or None, count=None if table.columns else table.rows, leads=leads
            )
    elif spec.count is not None:
        with within("count"):
            player = market.group(name, count=whole_number(namespace.read(spec.count), "count"), leads=leads)
    else:
        player = market.player(name, leads=leads)
    for key, value in read_parameters(spec.parameters).items():
        with within("parameters", key):
            player.parameter(key, value)
    return player


def _declare_variables(namespace: Namespace, name: str, spec: SetSpec, recourse: bool = False) -> None:
    for key, variable in spec.variables.items():
        with within("variables", key):
            if not key.isidentifier():
                raise InputError(
                    "a formula could not name this variable. Use letters, digits and underscores."
                )
            with within("size"):
                size = None if variable.size is None else _size(namespace.read(variable.size, name))
            numbers = {
                each: _bound(namespace, name, each, getattr(variable, each))
                for each in ("lower", "upper", "start")
            }
            namespace.players[name].variable(key, size, recourse=recourse, **numbers)


def _size(size: Formula) -> Any:
    return tuple(whole_number(entry, "size") for entry in size) if size.shape else whole_number(size, "size")


def _bound(namespace: Namespace, player: str, key: str, value: Any) -> Any:
    def plain(entry: Any) -> Any:
        return {"inf": math.inf, "-inf": -math.inf}.get(entry, entry) if isinstance(entry, str) else entry

    entries = [plain(entry) for entry in (value if isinstance(value, list) else [value])]
    if value is None or any(isinstance(entry, float) and math.isinf(entry) for entry in entries):
        return entries if isinstance(value, list) else entries[0]
    with within(key):
        return namespace.read(value, player)


def _state_problem(namespace: Namespace, name: str, spec: PlayerSpec) -> None:
    _state_objective(namespace, name, spec.stages())
    spec.state_conditions(namespace, name)
    if spec.behavior is not None:
        name_behavior(namespace.players[name], spec.behavior.choice)
    if spec.weight is not None:
        with within("weight"):
            weight = namespace.read(spec.weight, name)
        namespace.players[name].weigh(weight)


def _state_objective(namespace: Namespace, name: str, stages: dict[tuple[str, ...], ProblemSpec]) -> None:
    """The objectives of the stages add up."""
    terms: list[tuple[str, Formula]] = []
    for (path, stage), sense in product(stages.items(), ("minimize", "maximize")):
        if (written := getattr(stage, sense)) is not None:
            with within(*path, sense):
                if terms and terms[0][0] != sense:
                    raise InputError(
                        f"'{name}' is to {terms[0][0]} already. Give all its objectives the same sense."
                    )
                terms.append((sense, objective_of(namespace.players[name], namespace.read(written, name))))
    if terms:
        getattr(namespace.players[name], terms[0][0])(reduce(add, (term for _, term in terms)))
