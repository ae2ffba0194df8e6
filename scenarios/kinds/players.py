"""The sections of players who state their own optimization problems, and how they enter a `Market`."""

import math
from functools import reduce
from itertools import product
from operator import add
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ...sim.model.builder import PlayerBuilder, objective_of, set_behavior
from ...sim.model.errors import InputError, KeyPath, suggestion, within
from ...sim.model.formula import Formula
from ...sim.model.market import Market
from ...sim.model.tables import Names, formulas_of
from ..formulas.names import Namespace, PlayerScope
from ..formulas.parser import parse_constraints, whole_number
from ..sections import Constraints, Count, Expression, Numbers, Over, Section, Size, TableSource
from .common import Behaves, CommonSpec, DataFiles, read_model_table, read_parameters, read_series

_VALUE_KEYS = ("lower", "upper", "start")


class VariableSpec(Section):
    """A decision variable: its size, its bounds and its starting value."""

    size: Size | None = Field(default=None, description="The length of a vector, or [rows, columns].")
    over: Over | None = Field(
        default=None, description="In place of size: the tables that it has an axis over."
    )
    lower: Expression | None = None
    upper: Expression | None = None
    start: Expression | None = None
    integer: bool = Field(default=False, strict=True, description="Whether its entries are whole numbers.")


class SetSpec(Section):
    """A feasible set: variables and their constraints."""

    variables: dict[
        str, Annotated[VariableSpec, BeforeValidator(lambda value: {} if value is None else value)]
    ] = Field(default={})
    constraints: Constraints = Field(
        default=[],
        description="Comparisons that bind this player alone. Named ones report their multipliers.",
    )


class ProblemSpec(SetSpec):
    """An optimization problem: a feasible set, and an objective to minimize or to maximize."""

    minimize: Expression | None = None
    maximize: Expression | None = None


class PlayerSpec(ProblemSpec):
    """A player, or a group of like players."""

    parameters: dict[str, Numbers] = Field(default={})
    weight: Expression | None = Field(
        default=None, description="Rosen's weight in the normalized equilibrium."
    )
    behavior: Behaves = None
    count: Count | None = Field(default=None, description="Makes this a group of so many like players.")
    table: TableSource = Field(default=None, description="Makes this a group: a CSV path, or a list of rows.")

    def stages(self) -> dict[tuple[str, ...], ProblemSpec]:
        """The problem of each stage, by its keys within the player's section. The first stage has none."""
        return {(): self}

    def state_conditions(self, namespace: Namespace, name: str) -> None:
        """Give the player `name` its constraints. A kind's subclass adds the conditions of its own keys."""
        for path, stage in self.stages().items():
            state_constraints(namespace, name, stage, path)


class ComplementarityPlayerSpec(PlayerSpec):
    """A player or a group that has an objective, or else complementarity conditions."""

    complements: dict[str, Expression] = Field(
        default={}, description="In place of an objective: each variable's complementary formula."
    )

    def state_conditions(self, namespace: Namespace, name: str) -> None:
        for key, formula in self.complements.items():
            with within("complements", key):
                namespace.players[name].complement(key, namespace.read(formula, name))
        super().state_conditions(namespace, name)


class MarketSpec(CommonSpec):
    """The keys of the kinds whose players may share constraints."""

    shared: dict[str, str] = Field(
        default={}, description="Named comparisons that bind all players, or all followers, together."
    )


def add_series(market: Market, source: Any, namespace: Namespace, files: DataFiles) -> None:
    """Replace the parameters that the `series` table `source` has columns for by the market's series."""
    if (series := read_series(source, namespace, files)) is not None:
        namespace.parameters |= formulas_of(market.series(series))


def fill_market(
    market: Market, spec: MarketSpec, namespace: Namespace, files: DataFiles, *roles: str, leading: str = ""
) -> None:
    """Add a scenario's players, shared constraints and reported expressions to `market`.

    `roles` are the keys of `spec` that map names to a `PlayerSpec`. The players under the key `leading` are
    leaders.
    """
    namespace.shared = spec.shared
    # A formula may name any player, so all are declared before the first one is read.
    players = [(role, name, player) for role in roles for name, player in getattr(spec, role).items()]
    for role, name, player in players:
        with within(role, name):
            if name in namespace.tables:
                raise InputError(f"'{name}' is a table too. Rename one.")
            leads = role == leading
            namespace.players[name] = _add_player(market, namespace, (role, name), player, files, leads)
    stages = [(role, name, *stage) for role, name, player in players for stage in player.stages().items()]
    for role, name, path, stage in sorted(stages, key=lambda each: len(each[2])):  # recourse comes last
        with within(role, name, *path):
            _declare_variables(namespace, name, stage, recourse=bool(path))
    for role, name, player in players:
        with within(role, name):
            _state_problem(namespace, name, player)
    for name in spec.shared:
        constraint = namespace.shared_constraint(name)
        with within("shared", name):
            market.share(name, constraint)
    for name in spec.expressions:
        market.report(name, namespace.expression(name))


def add_single_player(
    market: Market, namespace: Namespace, name: str, spec: SetSpec, ambiguous: set[str]
) -> None:
    """Add a player with its variables, which every formula can then use without the player's name.

    The variables in `ambiguous` are excepted, since another player has them too.
    """
    namespace.players[name] = market.player(name)
    _declare_variables(namespace, name, spec)
    for key, formula in formulas_of(namespace.players[name]).items():
        if key in namespace.parameters or key in namespace.expressions:
            raise InputError(f"'{key}' is a parameter or an expression too. Rename one.", ("variables", key))
        if key not in ambiguous:
            namespace.parameters[key] = formula


def state_constraints(namespace: Namespace, name: str, spec: SetSpec, path: tuple[str, ...] = ()) -> None:
    """Give the player `name` the constraints of `spec`, which stands at `path` within its section."""
    is_named = isinstance(spec.constraints, dict)
    for key, text in spec.constraints.items() if is_named else enumerate(spec.constraints):
        with within(*path, "constraints", key), namespace.naming_inf():
            if not isinstance(text, str):
                raise InputError(f"expected a comparison such as q <= 10, and got {text!r:.60}.")
            constraints = parse_constraints(text, PlayerScope(namespace, name))
            naming = {"name": str(key)} if is_named else {"label": ".".join([*path, f"constraints[{key}]"])}
            namespace.players[name].subject_to(*constraints, memberwise=False, **naming)


def _add_player(
    market: Market, namespace: Namespace, path: KeyPath, spec: PlayerSpec, files: DataFiles, leads: bool
) -> PlayerBuilder:
    """Add a player or a group with its own parameters, and no variables yet. `path` ends with its name."""
    name = str(path[-1])
    if spec.table is not None:
        if spec.count is not None:
            raise InputError("a table gives the number of members. Remove count.", ("count",))
        with within("table"):
            columns = read_model_table(namespace, name, (*path, "table"), spec.table, files)
            player = market.group(name, table=columns, leads=leads)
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
            tables = [variable.over] if isinstance(variable.over, str) else variable.over
            over = None if tables is None else [_table(namespace, str(each)) for each in tables]
            numbers = {each: _bound(namespace, name, each, getattr(variable, each)) for each in _VALUE_KEYS}
            namespace.players[name].variable(
                key, size, over=over, recourse=recourse, integer=variable.integer, **numbers
            )


def _table(namespace: Namespace, name: str) -> Names:
    if (table := namespace.table(name)) is None:
        raise InputError(
            f"there is no table '{name:.60}'. {suggestion(name, namespace.axes.by_name)}", ("over",)
        )
    return table


def _size(size: Formula) -> Any:
    return tuple(whole_number(entry, "size") for entry in size) if size.shape else whole_number(size, "size")


def _bound(namespace: Namespace, player: str, key: str, value: Any) -> Any:
    """Read a bound or a start. One with infinite entries stays plain numbers, since formulas are finite."""

    def parse_infinity(entry: Any) -> Any:
        return {"inf": math.inf, "-inf": -math.inf}.get(entry, entry) if isinstance(entry, str) else entry

    entries = [parse_infinity(entry) for entry in (value if isinstance(value, list) else [value])]
    if value is None or any(isinstance(entry, float) and math.isinf(entry) for entry in entries):
        return entries if isinstance(value, list) else entries[0]
    with within(key):
        return namespace.read(value, player)


def _state_problem(namespace: Namespace, name: str, spec: PlayerSpec) -> None:
    """Give a declared player its objective, constraints, behaviour and weight."""
    _state_objective(namespace, name, spec.stages())
    spec.state_conditions(namespace, name)
    if spec.behavior is not None:
        set_behavior(namespace.players[name], spec.behavior.choice)
    if spec.weight is not None:
        with within("weight"):
            weight = namespace.read(spec.weight, name)
        namespace.players[name].weigh(weight)


def _state_objective(namespace: Namespace, name: str, stages: dict[tuple[str, ...], ProblemSpec]) -> None:
    """Set the player's objective to the sum of its stages' objectives."""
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
