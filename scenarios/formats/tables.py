"""Read tables of numbers and keys from CSV files, from workbooks, or from rows written in the scenario."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from ...sim.model.errors import InputError
from .cells import (
    RESERVED,
    Row,
    UncomputedFormula,
    check_size,
    decimal_marks,
    is_number,
    is_quantity,
    parse_column,
    spelt_number,
)
from .delimited import read_delimited
from .text import decode
from .units import is_row_of_units, may_be_row_of_units
from .workbook import is_workbook, read_workbook

TOTAL_LABEL = re.compile(r"(grand |sub-?)?(total[es]?|sum(me|a)?|somme|gesamt|all)\b", re.IGNORECASE)
TOTAL_TOLERANCE = 5e-3
"""The relative difference up to which a cell counts as the sum of the others, which may be rounded."""
_INVISIBLE = str.maketrans("", "", "\u200b\u200e\u200f\u2060\ufeff\u00ad")
_ONLY_A_LIMIT = "inf can only be a bound, or one side of <= or >=. For any other use, write a finite number."
_UNITS_HINT = " This row seems to hold units: if so, remove it."


@dataclass
class InputTable:
    """A table's columns of numbers or of arrays, and its column `name` if it has one."""

    rows: int
    columns: dict[str, list[Any]] = field(default_factory=dict)
    unreadable: dict[str, InputError] = field(default_factory=dict)
    """The error of each column that could not be read. It is raised only if that column is used."""
    unlimited: dict[str, list[Any]] = field(default_factory=dict)
    """The numbers of each column that is unreadable only because it holds `inf`, which a limit may."""
    texts: dict[str, Sequence[Any]] = field(default_factory=dict)
    """Each column's cells, normalized as names are, for its use as a key into another table.

    They are strings, except that rows in the scenario may hold None, floats, lists and mappings.
    """
    source: str = ""
    lines: Sequence[int] = ()
    """The line of each row in the file `source`. A table that is written in the scenario has neither."""
    marks: set[str] = field(default_factory=set)
    """The decimal marks that the file uses."""

    def error_at(self, column: str, row: int, problem: str) -> InputError:
        """An error about one cell. Without a file, its path is relative to the table."""
        if self.source:
            return InputError(f"column '{column}' {problem}", source=f"{self.source}:{self.lines[row]}")
        return InputError(f"column '{column}' {problem}", (row, column))

    @property
    def headers(self) -> list[str]:
        """The headers of the readable columns, then those of the unreadable ones."""
        return [*self.columns, *self.unreadable]


def table_from_rows(rows: list[dict[str, Any]]) -> InputTable:
    """A table from rows written in the scenario, each a mapping from header to cell."""
    table, keys = InputTable(len(rows)), dict.fromkeys(key for row in rows for key in row)
    check_size(len(rows), len(keys), len(rows) * len(keys), "")
    for written in keys:
        key, cells = _normalize_header(written), [row.get(written) for row in rows]
        if key in table.columns or key in table.unreadable:
            raise InputError(f"the column '{key}' is spelt in two ways. Keep to one.")
        table.texts[key] = [
            normalize_name(str(cell)) if isinstance(cell, str | int) else cell for cell in cells
        ]
        if key == "name":
            values = list(table.texts[key])
            usable = [isinstance(name, str) and name != "" for name in values]
        else:
            values = list(map(_with_spelt_numbers, cells))
            shapes = list(map(_shape, values))
            usable = [shape is not None and shape == shapes[0] for shape in shapes]
        if all(usable):
            _add_column(table, key, values)
            continue
        row = usable.index(False)
        wanted = "a name" if key == "name" else "a number, or a list of the same length in every row"
        found = "is missing" if cells[row] is None else f"is {cells[row]!r:.40}"
        table.unreadable[key] = InputError(f"'{key}' {found} in this row. Give it {wanted}.", (row,))
    if "name" in table.unreadable:
        raise table.unreadable["name"]
    return table


def table_from_bytes(content: bytes, source: str) -> InputTable:
    """A table from the content of a CSV file or an .xlsx workbook. `source` names the file in errors."""
    return table_from_cells(*read_cells(content, source), source)


def read_cells(content: bytes, source: str) -> tuple[list[Row], str]:
    """The rows of a CSV file or a workbook from the header on, and the delimiter, which a workbook lacks."""
    if is_workbook(content):
        return read_workbook(content, source), ""
    return read_delimited(decode(content, source), source)


def table_from_cells(rows: list[Row], delimiter: str, source: str) -> InputTable:
    """A table from what `read_cells` returns."""
    if len(rows) < 2:
        raise InputError("the table needs a header and at least one row.", source=source)
    body, columns = rows[1:], _columns(rows, source)
    if len(columns) == 1:
        _check_single_column(*next(iter(columns.items())), [line for line, _ in rows], source)
    if is_row_of_units(columns):
        body, columns, hint = body[1:], {key: cells[1:] for key, cells in columns.items()}, ""
    else:
        hint = _UNITS_HINT if may_be_row_of_units(columns) else ""
    lines = [line for line, _ in body]
    table = InputTable(len(lines), source=source, lines=lines)
    for key, cells in columns.items():
        table.texts[key] = cells if "".join(cells).isascii() else list(map(normalize_name, cells))
    data = {key: cells for key, cells in columns.items() if key != "name"}
    table.marks = marks = decimal_marks(data.values(), {"."} if delimiter == "," else set())
    for key in sorted(columns, key=lambda key: key != "name"):
        try:
            if key == "name":
                table.columns[key] = _names(table.texts[key], lines, source)
            else:
                _add_column(table, key, parse_column(key, columns[key], lines, marks, source))
        except InputError as error:
            is_in_first_row = error.source == f"{source}:{lines[0]}"
            table.unreadable[key] = InputError(error.problem + hint * is_in_first_row, source=error.source)
    if "name" in table.unreadable:
        raise table.unreadable["name"]
    _refuse_totals(table, body, source)
    _gather_vectors(table, source)
    return table


def _add_column(table: InputTable, key: str, values: list[Any]) -> None:
    """Add a column of names or numbers to the table. One that holds an infinity can only serve as a limit."""
    if key == "name" or not (infinite := np.isinf(np.array(values, dtype=float))).any():
        table.columns[key] = values
        return
    row = int(np.argwhere(infinite)[0, 0])
    table.unlimited[key] = values
    table.unreadable[key] = table.error_at(key, row, f"holds inf, and {_ONLY_A_LIMIT}")


def normalize_name(cell: str) -> str:
    """A name or a key without padding and invisible characters, and with its accents composed."""
    if cell.isascii():
        return cell if cell == cell.strip() else cell.strip()  # `strip` would lose the class of a cell
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE).strip())


def _normalize_header(cell: str) -> str:
    key = normalize_name(cell.translate(_INVISIBLE).removeprefix("# "))
    return key.lower() if key.lower() in RESERVED else key


def _columns(rows: list[Row], source: str) -> dict[str, list[str]]:
    """The cells under each header. Refuses repeated or numeric headers, and cells under no header."""
    (header_line, written), body = rows[0], rows[1:]
    header = [_normalize_header(cell) for cell in written]
    while header and not header[-1]:
        header.pop()
    check_size(len(body), len(header), len(body) * len(header), source)
    for key, uses in Counter(filter(None, header)).items():
        if uses > 1:
            raise InputError(
                f"the column '{key}' appears twice. Rename one.", source=f"{source}:{header_line}"
            )
        if is_number(key):
            raise InputError(
                f"this row must name the columns, and column {header.index(key) + 1} holds {key:.40}.",
                source=f"{source}:{header_line}",
            )
    # Columns before the first name are a margin, or the index that pandas and R write.
    first = next((place for place, key in enumerate(header) if key), 0)
    unnamed = [place for place, key in enumerate(header) if not key and place > first]
    for line, cells in body:
        if any(cells[len(header) :]) or (unnamed and any(any(cells[at : at + 1]) for at in unnamed)):
            place = next(at for at in [*unnamed, *range(len(header), len(cells))] if any(cells[at : at + 1]))
            raise InputError(
                f"the row has more cells than the header has names: column {place + 1} holds "
                f"{cells[place]!r:.40}. Name that column; with decimal commas, separate cells by semicolons.",
                source=f"{source}:{line}",
            )
    return {
        key: [cells[place] if place < len(cells) else "" for _, cells in body]
        for place, key in enumerate(header)
        if key
    }


def _check_single_column(key: str, cells: list[str], lines: list[int], source: str) -> None:
    """Refuse a table of one column whose rows are in doubt. `lines` starts with that of the header.

    A blank line may be a missing value, and would shift the rest. Above text, a title looks like a header.
    """
    if " " in key and not any(map(is_quantity, cells)):
        raise InputError(
            f"{key!r:.40} may be a title or the header. Remove a title, and head the column by one word, "
            "such as `name`.",
            source=f"{source}:{lines[0]}",
        )
    steps = [after - before for before, after in pairwise(lines)]
    is_double_spaced = len(steps) > 1 and set(steps) == {2}
    for line, step in zip(lines, steps, strict=False):
        if step > 1 and not is_double_spaced and key != "name":
            raise InputError(
                f"column '{key}' is empty here, and is the only one. Fill it in, or remove the row.",
                source=f"{source}:{line + 1}",
            )


def _refuse_totals(table: InputTable, body: list[Row], source: str) -> None:
    """Refuse a row of totals at the top or the bottom.

    A firm may be called Total, so the row must also hold the sum of the others in some column. A label that
    its column repeats is a key.
    """
    for at in (0, *range(max(table.rows - 3, 2), table.rows)) if table.rows > 2 else ():
        line, cells = body[at]
        is_labelled = any(
            TOTAL_LABEL.match(cell) and sum(other[place : place + 1] == [cell] for _, other in body) == 1
            for place, cell in enumerate(cells)
        )
        for key, column in (table.columns | table.unlimited).items() if is_labelled else ():
            others = column[:at] or column[1:]
            if (
                key != "name"
                and column[at]
                # A spreadsheet's sum passes over inf, which is text to it.
                and math.isclose(sum(filter(math.isfinite, others)), column[at], rel_tol=TOTAL_TOLERANCE)
            ):
                raise InputError(
                    f"this row is the total of the others in '{key}', and would count as one more. "
                    "Remove it.",
                    source=f"{source}:{line}",
                )


def _gather_vectors(table: InputTable, source: str) -> None:
    """Merge the columns cost[0], cost[1] and so on into one column of vectors."""
    keys = set(table.headers)
    vectors = Counter(found[1] for key in table.headers if (found := re.fullmatch(r"(\w+)\[\d+\]", key)))
    for name, count in vectors.items():
        entries = [f"{name}[{index}]" for index in range(count)]
        if name in keys or not set(entries) <= keys:
            problem = f"the columns of '{name}' must be {entries[0]} to {entries[-1]}, and no others."
            table.columns.pop(name, None)
            table.unlimited.pop(name, None)
            table.unreadable[name] = InputError(problem, source=source)
        elif bad := [key for key in entries if key in table.unreadable and key not in table.unlimited]:
            table.unreadable[name] = table.unreadable[bad[0]]
        else:
            errors = [table.unreadable.pop(key) for key in entries if key in table.unlimited]
            parts = [
                (table.unlimited if key in table.unlimited else table.columns).pop(key) for key in entries
            ]
            (table.unlimited if errors else table.columns)[name] = list(map(list, zip(*parts, strict=True)))
            if errors:
                table.unreadable[name] = errors[0]


def _names(cells: Sequence[str], lines: Sequence[int], source: str) -> list[str]:
    """The normalized cells of the column `name`, as strings. Refuses an empty or a repeated name."""
    seen: dict[str, int] = {}
    for line, cell in zip(lines, cells, strict=True):
        name = str(cell)
        if isinstance(cell, UncomputedFormula):
            problem = "the name is a formula without a value. Open the workbook, recalculate it and save it."
        elif name in seen:
            problem = f"the name '{name}' is on line {seen[name]} too. Give every row its own name."
        elif not name:
            problem = "the name is empty. Give every row its own name."
        else:
            seen[name] = line
            continue
        raise InputError(f"column 'name': {problem}", source=f"{source}:{line}")
    return list(seen)


def _with_spelt_numbers(cell: Any) -> Any:
    """A cell of a row in the scenario, with numbers for the texts such as `inf` and `1 500` in it."""
    if isinstance(cell, list):
        return list(map(_with_spelt_numbers, cell))
    return spelt_number(cell) if isinstance(cell, str) else cell


def _shape(cell: Any) -> tuple[int, ...] | None:
    """The shape of a number or of a rectangular nested list of them, and None for anything else."""
    if isinstance(cell, list):
        shapes = {_shape(entry) for entry in cell}
        inner = shapes.pop() if len(shapes) == 1 else None
        return None if inner is None else (len(cell), *inner)
    is_numeric = isinstance(cell, int | float) and not isinstance(cell, bool)
    return () if is_numeric and (abs(cell) < 1e308 or abs(cell) == math.inf) else None
