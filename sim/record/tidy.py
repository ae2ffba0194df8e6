"""Write and read long-format tables as CSV, escaping text that a spreadsheet would run as a formula."""

import csv
import math
import re
import sys
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ..model.contents import Contents
from ..model.entries import decision_columns, stored_entries
from ..model.result import Result, Table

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
    "text",
    "time",
    "carrier",
    "unit",
}
"""The columns that are read back as text. All others are parsed as numbers, except in `_LABELLED_TABLES`."""
_NAMED_COLUMNS = ("bus", "generator", "branch", "from", "to")
"""These are text too in a table with a column `time`, where a network's elements go by their names."""
_LABELLED_TABLES = ("strategies", "actions", "rounds", "recourse", "shadow_prices", "scenario_multipliers")
"""The tables in which the columns between the first and the last may be axes, whose labels are text."""
_BATCH_ROWS = 20_000
"""A table is parsed this many rows at a time, since its text takes many times the memory of its arrays."""
_POSITIONS = re.compile(r"index(_\d+)?")
"""The names of the columns for axes without labels."""


def write_table(file: TextIO, table: Table, heading: bool = True) -> None:
    """Write a table as CSV, with a header row if `heading`. Numbers that are not finite are left empty."""

    def cells(column: Any) -> list[Any]:
        if column.dtype.kind in "iuf" and np.isfinite(column).all():
            return column.tolist()
        values = column.tolist()
        if set(map(type, values)) <= {str, int}:  # the keys of a long table, which repeat
            known = {each: escaped_cell(each) if isinstance(each, str) else each for each in set(values)}
            return list(map(known.__getitem__, values))
        return [escaped_cell(each) if isinstance(each, str) else finite_or_none(each) for each in values]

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
        rows = read_rows(self._paths[name])
        while batch := list(islice(rows, _BATCH_ROWS)):
            keys = list(batch[0])
            text = _TEXT_COLUMNS.union(keys[1:-1] if name in _LABELLED_TABLES else ()) - {"worst_case"}
            text.update(_NAMED_COLUMNS if "time" in keys else ())
            for key in keys:
                columns.setdefault(key, []).append(_parsed(key, [row[key] for row in batch], key in text))
        return {key: np.concatenate(parts) for key, parts in columns.items()}

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)


def _parsed(name: str, cells: list[str], is_text: bool) -> Any:
    if name in _NAMED_COLUMNS and not is_text and not all(map(str.isdecimal, cells)):  # DC lines have names
        return np.array([int(cell) if cell.isdecimal() else sys.intern(cell) for cell in cells], dtype=object)
    if not is_text:
        return np.array([int(cell) if cell.isdecimal() else float(cell or "nan") for cell in cells])
    has_positions = _POSITIONS.fullmatch(name)
    return np.array(
        [int(cell) if has_positions and cell.isdecimal() else sys.intern(cell) for cell in cells],
        dtype=object,
    )


def row_address(row: Mapping[str, str], after: str) -> tuple[str, ...]:
    """The labels or the position in a row of one of `_LABELLED_TABLES`, from behind the column `after`."""
    return tuple(filter(None, list(row.values())[list(row).index(after) + 1 : -1]))


def strategies_table(result: Result) -> Table:
    """Return the result's strategies as a table with a row for each entry of each variable."""
    rows, values = [], []
    for keys, axes, value in Contents(vars(result)).items("strategies"):
        for address, entry in stored_entries(value):
            rows.append((keys, axes, address))
            values.append(entry)
    columns = decision_columns(rows) | {"value": values}
    return {name: np.array(cells, dtype=object) for name, cells in columns.items()}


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
