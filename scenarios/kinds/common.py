"""The keys that all kinds share, and the reading of parameters, tables and series."""

from dataclasses import dataclass
from difflib import get_close_matches
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field

from ...coordinators.kinds import METHODS
from ...coordinators.options import Auto, Method
from ...sim.model.axes import ModelAxes
from ...sim.model.errors import InputError, KeyPath, suggestion, within
from ...sim.model.formula import Formula, as_formula
from ...sim.model.game import BehaviorChoice
from ...sim.model.market import Market, market_over
from ...sim.model.tables import Columns, DataTable
from ..formats.tables import InputTable, table_from_bytes, table_from_rows
from ..formats.text import read_bytes, read_folder
from ..formulas.names import LocatedError, Namespace
from ..sections import Expression, Numbers, Section, TableSource

SCENARIO_FORMAT = 1
"""The newest value of the key `format` that can be read."""
_MISSPELLING_SIMILARITY = 0.7
"""The difflib ratio from which a column of a series is taken for a misspelt parameter."""
_ANY_METHOD = reduce(or_, METHODS.values()) | str

Content = bytes | dict[str, bytes]
"""The content of a file, or of a folder's tables by file name."""


class BehaviorChoiceSpec(Section):
    """A behaviour's name. The other keys are its options."""

    model_config = ConfigDict(extra="allow")
    name: str

    @property
    def choice(self) -> BehaviorChoice:
        return BehaviorChoice(self.name, self.model_extra or {})


def _by_name(value: Any) -> Any:
    """Expand the shorthand `key: x` to `key: {name: x}`."""
    return {"name": value} if isinstance(value, str) else value


Behaves = (
    Annotated[BehaviorChoiceSpec, BeforeValidator(_by_name, json_schema_input_type=BehaviorChoiceSpec | str)]
    | None
)


Series = Annotated[
    TableSource, Field(description="For play: a table of parameters, with a row for each round.")
]


class CommonSpec(Section):
    """The keys that every kind of scenario has."""

    format: Literal[1] = SCENARIO_FORMAT
    name: str = ""
    description: str = ""
    parameters: dict[str, Numbers] = Field(default={})
    tables: dict[str, TableSource] = Field(default={}, description="Named tables, whose columns are vectors.")
    expressions: dict[str, Expression] = Field(
        default={}, description="Named formulas; the result shows them."
    )
    method: Annotated[Method, BeforeValidator(_by_name, json_schema_input_type=_ANY_METHOD)] = Auto()
    sensitivities: list[str] = Field(
        default=[], description="Parameters by which to differentiate the result."
    )
    seed: int = Field(default=0, ge=0, strict=True)


class AbsorbingSpec(CommonSpec):
    """The keys of the kinds that can be absorbing games, in which each stage may end the game."""

    discount: Expression | None = Field(default=None, description="The weight of the present stage.")
    continuation: Expression | None = Field(
        default=None, description="The probability that the game goes on."
    )


@dataclass
class DataFiles:
    """Reads the tables and networks that a scenario names, from paths relative to `folder`."""

    folder: Path
    contents: dict[KeyPath, tuple[str, Content]]
    """Each file or folder read so far, by the keys that name it: its path as written, and its content."""

    def read(self, keys: KeyPath, written: str) -> tuple[bytes, str]:
        """The content and the path of the file that the scenario gives as `written` under `keys`."""
        path = self.folder / written
        try:
            content = read_bytes(path)
        except InputError as error:
            raise InputError(str(error)) from None  # without a source, it gets the line of the key
        self.contents[keys] = written, content
        return content, str(path)

    def read_folder(self, keys: KeyPath, written: str) -> tuple[dict[str, bytes], str]:
        """Like `read`, for a folder: the content of its tables by file name, and its path."""
        content = read_folder(self.folder / written)
        self.contents[keys] = written, content
        return content, str(self.folder / written)


def stored_as(name: str, content: Content) -> dict[str, bytes]:
    """The files that hold a copy of a file or a folder under `name`, by relative path."""
    if isinstance(content, bytes):
        return {name: content}
    return {f"{name}/{file}": each for file, each in content.items()}


def namespace_of(spec: CommonSpec, files: DataFiles) -> Namespace:
    """The namespace with a scenario's parameters, expressions and named tables, and no players yet."""
    namespace = Namespace(
        read_parameters(spec.parameters), spec.expressions, axes=ModelAxes(is_strict=_uses_over(spec))
    )
    for name in spec.expressions.keys() & spec.parameters.keys():
        raise InputError(f"'{name}' is a parameter too. Rename one.", ("expressions", name))
    for name, source in spec.tables.items():
        with within("tables", name):
            columns = read_model_table(namespace, name, ("tables", name), source, files)
            namespace.tables[name] = DataTable(namespace.axes.add(columns.axis(name, by_keys=True)), columns)
    return namespace


def _uses_over(section: Any) -> bool:
    """Whether a variable anywhere in this section is declared `over` a table."""
    if isinstance(section, Section):
        return getattr(section, "over", None) is not None or any(map(_uses_over, vars(section).values()))
    return isinstance(section, dict) and any(map(_uses_over, section.values()))


def start_market(spec: CommonSpec, namespace: Namespace) -> Market:
    """A market with the scenario's tables, and with the parameters that are listed under `sensitivities`."""
    market = market_over(spec.name, namespace.axes)
    for index, name in enumerate(spec.sensitivities):
        with within("sensitivities", index):
            if name not in spec.parameters:
                raise InputError(f"there is no parameter '{name}'. {suggestion(name, spec.parameters)}")
            namespace.parameters[name] = market.parameter(name, spec.parameters[name])
    return market


def read_model_table(
    namespace: Namespace, owner: str, path: KeyPath, source: Any, files: DataFiles
) -> Columns:
    """Read a named table or a group's, whose columns may be keys or hold `inf`. See `read_table`."""
    table = read_table(namespace, owner, path, source, files)
    for column in table.unlimited:
        where = namespace.unreadable.pop((owner, column)).source or f"the table of '{owner}'"
        namespace.unlimited.append((column, f"Column '{column}' holds inf at {where}."))

    def error_at(column: str, row: int, problem: str) -> InputError:
        error = table.error_at(column, row, problem)
        return LocatedError(error.problem, () if error.source else (*path, *error.path), error.source)

    given = table.columns | table.unlimited
    numbers = {key: np.array(cells, dtype=float) for key, cells in given.items() if key != "name"}
    errors = {key: error for (of, key), error in namespace.unreadable.items() if of == owner}
    cells = {
        key: each for key, each in table.texts.items() if key != "name" and (key in numbers or key in errors)
    }
    return Columns(table.rows, table.columns.get("name"), numbers, errors, cells, error_at=error_at)


def read_parameters(values: dict[str, Any]) -> dict[str, Formula]:
    """The values of a `parameters` section, as constant formulas."""
    parameters = {}
    for name, value in values.items():
        with within("parameters", name):
            parameters[name] = as_formula(value)
    return parameters


def read_table(namespace: Namespace, owner: str, path: KeyPath, source: Any, files: DataFiles) -> InputTable:
    """Read the table that the scenario gives under `path`: `source` is a file's path or a list of rows.

    The error of each unreadable column is kept in `namespace` under `owner`, and is raised only if a formula
    uses that column.
    """
    if isinstance(source, str):
        table = table_from_bytes(*files.read(path, source))
    elif isinstance(source, list) and source and all(isinstance(row, dict) for row in source):
        table = table_from_rows(source)
    else:
        raise InputError(
            "a table is the path of a CSV file, or a list of rows such as {name: north, cost: 4}."
        )
    for column, error in table.unreadable.items():
        namespace.unreadable[owner, column] = LocatedError(
            error.problem, () if error.source else (*path, *error.path), error.source
        )
    return table


def read_series(source: Any, namespace: Namespace, files: DataFiles) -> dict[str, Any] | None:
    """Each parameter that a `series` table replaces, with its value in every round. None without a table.

    A column replaces the parameter of the same name, or else one that differs from it only in case.
    """
    if source is None:
        return None
    with within("series"):
        table = read_table(namespace, "(series)", ("series",), source, files)
        keys = {
            key: name
            for key in table.headers
            for name in namespace.parameters
            if key == name or (key not in namespace.parameters and key.lower() == name.lower())
        }
        unmatched = namespace.parameters.keys() - keys.values()
        for key in (key for key in table.headers if key not in (*keys, "name")):
            if near := get_close_matches(key, unmatched, 1, _MISSPELLING_SIMILARITY):
                raise InputError(f"the column '{key}' would change nothing. Did you mean '{near[0]}'?")
        if not keys:
            raise InputError("no column is named like one of the `parameters`, so nothing would change.")
        for key, name in keys.items():
            if key in table.unreadable:
                raise namespace.unreadable["(series)", key]
            if np.shape(table.columns[key][0]) != namespace.parameters[name].shape:
                raise InputError(f"the column '{key}' has another shape than the parameter.")
        namespace.in_series.update(keys.values())
        return {name: table.columns[key] for key, name in keys.items()}


def read_discount(spec: AbsorbingSpec, namespace: Namespace) -> float | None:
    """The value of the key `discount`, if it is given."""
    if isinstance(discount := namespace.numbers(spec.discount, "discount"), list):
        raise InputError("expected a single number.", ("discount",))
    return discount
