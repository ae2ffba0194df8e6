"""Write and read long-format tables as CSV, escaping text that a spreadsheet would run as a formula."""

import csv
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ..model.result import Result, Table, table_of

_ESCAPED_PREFIXES = ("=", "+", "-", "@", "\t", "\r", "'")
"""The characters that can start a spreadsheet formula, and the escape character itself."""
_TEXT_COLUMNS = {
    "player",
    "variable",
    "index",
    "scenario",
    "constraint",
    "action",
    "victim",
    "firm",
    "phase",
    "measure",
    "status",
    "level",
    "message",
}
"""The columns that are read back as text. All others are parsed as numbers."""


def write_table(file: TextIO, table: Table, heading: bool = True) -> None:
    """Write a table as CSV, with a header row if `heading`. Numbers that are not finite are left empty."""

    def cells(column: Any) -> list[Any]:
        if column.dtype.kind in "iuf" and np.isfinite(column).all():
            return column.tolist()
        known: dict[str, str] = {}
        return [
            (known.get(each) or known.setdefault(each, escaped_cell(each)))
            if isinstance(each, str)
            else finite_or_none(each)
            for each in column.tolist()
        ]

    writer = csv.writer(file)
    if heading:
        writer.writerow(map(escaped_cell, table))
    writer.writerows(zip(*map(cells, table.values()), strict=True))


def read_rows(path: Path) -> Iterator[dict[str, str]]:
    """Yield a CSV file's rows as unescaped text by column name, skipping any that is incomplete."""
    with path.open(encoding="utf-8", newline="", errors="replace") as file:
        reader = csv.reader(line for line in file if line.endswith("\n"))
        heading = [each.removeprefix("'") for each in next(reader, [])]
        for row in reader:
            if len(row) == len(heading):
                yield {key: cell.removeprefix("'") for key, cell in zip(heading, row, strict=True)}


class SavedTables(Mapping[str, Table]):
    """The CSV tables of a run directory, each read on access. Copies of input tables are left out."""

    def __init__(self, folder: Path) -> None:
        paths = sorted(folder.glob("*.csv"))
        self._paths = {path.stem: path.resolve() for path in paths if not path.stem.startswith("table-")}

    def __getitem__(self, name: str) -> Table:
        columns: dict[str, list[Any]] = {}
        for row in read_rows(self._paths[name]):
            for key, cell in row.items():
                is_text = key in _TEXT_COLUMNS and not (key == "index" and cell.isdecimal())
                columns.setdefault(key, []).append(
                    cell if is_text else int(cell) if cell.isdecimal() else float(cell or "nan")
                )
        return {
            key: np.array(cells, dtype=object if key in _TEXT_COLUMNS else None)
            for key, cells in columns.items()
        }

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)


def strategies_table(result: Result) -> Table:
    """Return the result's strategies as a table with a row for each entry of each variable."""
    rows = [
        (player, name, index, entry)
        for player, strategy in result.strategies.items()
        for name, value in _flattened(strategy)
        for index, entry in (
            enumerate(np.ravel(value).tolist()) if isinstance(value, list) else [("", value)]
        )
    ]
    return table_of(["player", "variable", "index", "value"], rows)


def _flattened(strategy: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield (name, value) pairs. A mixed strategy's atoms become `name[i].weight` and `name[i].variable`."""
    for name, value in strategy.items():
        if isinstance(value, list) and isinstance(value[0], dict):
            for place, atom in enumerate(value):
                for key, each in [("weight", atom["weight"]), *atom["point"].items()]:
                    yield f"{name}[{place}].{key}", each
        else:
            yield name, value


def finite_or_none(value: Any) -> Any:
    """Replace each float that is not finite by None, also inside dicts, lists and tuples."""
    if isinstance(value, dict):
        return {key: finite_or_none(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [finite_or_none(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def escaped_cell(name: str) -> str:
    """Prefix an apostrophe to text that a spreadsheet would otherwise run as a formula."""
    return f"'{name}" if name.startswith(_ESCAPED_PREFIXES) else name
