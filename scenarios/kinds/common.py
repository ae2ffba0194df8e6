"""The keys that all kinds share, and the reading of parameters, tables and series."""

from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field

from ...coordinators.options import Auto, Method
from ...sim.model.errors import InputError, KeyPath, within
from ...sim.model.formula import Formula, as_formula
from ...sim.model.game import BehaviorChoice
from ..formats.tables import InputTable, from_csv, from_rows
from ..formats.text import read_bytes
from ..formulas.names import LocatedError, Namespace
from ..sections import Expression, Numbers, Section, TableSource

SCENARIO_FORMAT = 1


class BehaviorChoiceSpec(Section):
    """A behaviour's name. The other keys are its options."""

    model_config = ConfigDict(extra="allow")
    name: str

    @property
    def choice(self) -> BehaviorChoice:
        return BehaviorChoice(self.name, self.model_extra or {})


def _by_name(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


Behaves = (
    Annotated[BehaviorChoiceSpec, BeforeValidator(_by_name, json_schema_input_type=BehaviorChoiceSpec | str)]
    | None
)


Series = Annotated[
    TableSource, Field(description="For play: a table of parameters, with a row for each round.")
]


class CommonSpec(Section):
    format: Literal[1] = SCENARIO_FORMAT
    name: str = ""
    description: str = ""
    parameters: dict[str, Numbers] = Field(default={})
    tables: dict[str, TableSource] = Field(default={}, description="Named tables, whose columns are vectors.")
    expressions: dict[str, Expression] = Field(
        default={}, description="Named formulas; the result shows them."
    )
    method: Annotated[Method, BeforeValidator(_by_name, json_schema_input_type=Method | str)] = Auto()
    seed: int = Field(default=0, ge=0, strict=True)


class AbsorbingSpec(CommonSpec):
    discount: Expression | None = Field(default=None, description="The weight of the present stage.")
    continuation: Expression | None = Field(
        default=None, description="The probability that the game goes on."
    )


@dataclass
class DataFiles:
    folder: Path
    contents: dict[KeyPath, tuple[str, bytes]]

    def read(self, keys: KeyPath, written: str) -> tuple[bytes, str]:
        path = self.folder / written
        try:
            self.contents[keys] = written, read_bytes(path)
        except InputError as error:
            raise InputError(str(error)) from None
        return self.contents[keys][1], str(path)


def namespace_of(spec: CommonSpec, files: DataFiles) -> Namespace:
    namespace = Namespace(read_parameters(spec.parameters), spec.expressions)
    for name in spec.expressions.keys() & spec.parameters.keys():
        raise InputError(f"'{name}' is a parameter too. Rename one.", ("expressions", name))
    for name, source in spec.tables.items():
        with within("tables", name):
            table = read_table(namespace, name, ("tables", name), source, files)
            namespace.tables[name] = {
                key: as_formula(cells) for key, cells in table.columns.items() if key != "name"
            }
    return namespace


def read_parameters(values: dict[str, Any]) -> dict[str, Formula]:
    parameters = {}
    for name, value in values.items():
        with within("parameters", name):
            parameters[name] = as_formula(value)
    return parameters


def read_table(namespace: Namespace, owner: str, path: KeyPath, source: Any, files: DataFiles) -> InputTable:
    if isinstance(source, str):
        table = from_csv(*files.read(path, source))
    elif isinstance(source, list) and source and all(isinstance(row, dict) for row in source):
        table = from_rows(source)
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
    """The columns that are named like parameters, which they replace."""
    if source is None:
        return None
    with within("series"):
        table = read_table(namespace, "(series)", ("series",), source, files)
        keys = {
            key: name
            for key in [*table.columns, *table.unreadable]
            for name in namespace.parameters
            if key == name or (key not in namespace.parameters and key.lower() == name.lower())
        }
        for key in (key for key in [*table.columns, *table.unreadable] if key not in (*keys, "name")):
            if near := get_close_matches(key, namespace.parameters.keys() - keys.values(), 1, 0.7):
                raise InputError(f"the column '{key}' would change nothing. Did you mean '{near[0]}'?")
        if not keys:
            raise InputError("no column is named like one of the `parameters`, so nothing would change.")
        for key, name in keys.items():
            if key in table.unreadable:
                raise namespace.unreadable["(series)", key]
            if np.shape(table.columns[key][0]) != namespace.parameters[name].shape:
                raise InputError(f"the column '{key}' has another shape than the parameter.")
        return {name: table.columns[key] for key, name in keys.items()}


def read_discount(spec: AbsorbingSpec, namespace: Namespace) -> float | None:
    if isinstance(discount := namespace.numbers(spec.discount, "discount"), list):
        raise InputError("expected a single number.", ("discount",))
    return discount
