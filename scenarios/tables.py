"""Tables of members' parameters, from CSV files as spreadsheets save them, or from rows in the scenario."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ..sim.model.errors import InputError
from .text import decode, plain_signs

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_TOTAL = re.compile(r"(grand )?(total[es]?|sum(me|a)?|somme|gesamt|all)\b", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ".,"}


@dataclass
class Table:
    """Columns of numbers, and `name`. A column that cannot be read is an error only if a formula uses it."""

    rows: int
    columns: dict[str, list[Any]] = field(default_factory=dict)
    unreadable: dict[str, InputError] = field(default_factory=dict)


def from_rows(rows: list[dict[str, Any]]) -> Table:
    table = Table(len(rows))
    for key in dict.fromkeys(key for row in rows for key in row):
        cells = [row.get(key) for row in rows]
        if key == "name":
            usable = [isinstance(cell, str | int) and cell != "" for cell in cells]
        else:
            usable = [_shape(cell) is not None and _shape(cell) == _shape(cells[0]) for cell in cells]
        if all(usable):
            table.columns[key] = cells
            continue
        row = usable.index(False)
        wanted = "a name" if key == "name" else "a number, or a list of the same length in every row"
        found = "is missing" if cells[row] is None else f"is {cells[row]!r:.40}"
        table.unreadable[key] = InputError(f"'{key}' {found} in this row. Give it {wanted}.", (row,))
    if "name" in table.unreadable:
        raise table.unreadable["name"]
    return table


def from_csv(content: bytes, source: str) -> Table:
    lines, delimiter = _split(decode(content, source), source)
    if len(lines) < 2:
        raise InputError("the table needs a header and at least one row.", source=source)
    (header_line, header), body = lines[0], lines[1:]
    header = [key.lower() if key.lower() in ("name", "probability") else key for key in header]
    for key, uses in Counter(filter(None, header)).items():
        if uses > 1 or _NUMBER.fullmatch(key):
            problem = (
                f"the column '{key}' appears twice. Rename one."
                if uses > 1
                else "the first row must name the columns."
            )
            raise InputError(problem, source=f"{source}:{header_line}")
    for line, cells in body:
        if any(
            cell and (place >= len(header) or (not header[place] and place))
            for place, cell in enumerate(cells)
        ):
            raise InputError(
                "the row has more cells than the header has names. "
                "With decimal commas, separate cells by semicolons.",
                source=f"{source}:{line}",
            )
    columns = {
        key: [(line, cells[place] if place < len(cells) else "") for line, cells in body]
        for place, key in enumerate(header)
        if key
    }
    table = Table(len(body))
    if "name" in columns:
        table.columns["name"] = _names(columns.pop("name"), source)
    marks = _decimal_marks([cell for cells in columns.values() for _, cell in cells], delimiter)
    for key, cells in columns.items():
        try:
            table.columns[key] = [_number(cell, marks, key, source, line) for line, cell in cells]
        except InputError as error:
            table.unreadable[key] = error
    _refuse_totals(table, *body[-1], source=source)
    _gather_vectors(table, source)
    return table


def _refuse_totals(table: Table, line: int, cells: list[str], source: str) -> None:
    """A firm may be called Total, so the last row must also add up the others."""
    if table.rows > 2 and any(_TOTAL.match(cell) for cell in cells):
        for key, column in table.columns.items():
            if key != "name" and column[-1] and math.isclose(sum(column[:-1]), column[-1], rel_tol=5e-3):
                problem = (
                    f"this row is the total of the others in '{key}', and would count as one more. Remove it."
                )
                raise InputError(problem, source=f"{source}:{line}")


def _gather_vectors(table: Table, source: str) -> None:
    """The columns cost[0], cost[1] and so on are one column of vectors."""
    keys = [*table.columns, *table.unreadable]
    for name, count in Counter(
        found[1] for key in keys if (found := re.fullmatch(r"(\w+)\[\d+\]", key))
    ).items():
        entries = [f"{name}[{index}]" for index in range(count)]
        if name in keys or not set(entries) <= set(keys):
            problem = f"the columns of '{name}' must be {entries[0]} to {entries[-1]}, and no others."
            table.columns.pop(name, None)
            table.unreadable[name] = InputError(problem, source=source)
        elif errors := [table.unreadable[key] for key in entries if key in table.unreadable]:
            table.unreadable[name] = errors[0]
        else:
            table.columns[name] = [
                list(cells) for cells in zip(*map(table.columns.pop, entries), strict=True)
            ]


def _split(text: str, source: str) -> tuple[list[tuple[int, list[str]]], str]:
    """The rows that hold anything, from the header on, with their line numbers."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        text = "\n" + text[declared.end() :]
    readings: list[tuple[int, list[tuple[int, list[str]]], str]] = []
    for delimiter in declared[1] if declared else ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(
                f"this is not a CSV table: {error}.", source=f"{source}:{reader.line_num}"
            ) from None
        rows = [(line, cells) for line, cells in rows if any(cells)]
        # A title, or a comment, is a row with one cell above a wider header of words.
        for start, (_, cells) in enumerate(rows[:10]):
            if sum(map(bool, cells)) > 1 and not cells[0].startswith("#"):
                is_header = not any(_NUMBER.fullmatch(plain_signs(cell).replace(",", ".")) for cell in cells)
                fitting = sum(len(row) == len(cells) for _, row in rows[start:])
                readings.append((fitting if is_header else -1 if start else 0, rows[start:], delimiter))
                break
        readings.append((0, rows, delimiter))
    return max(readings, key=lambda reading: reading[0])[1:]


def _names(cells: list[tuple[int, str]], source: str) -> list[str]:
    seen: dict[str, int] = {}
    for line, cell in cells:
        name = unicodedata.normalize("NFC", cell)
        if not name or name in seen:
            problem = f"the name '{name}' is on line {seen[name]} too" if name else "the name is empty"
            raise InputError(f"{problem}. Give every row its own name.", source=f"{source}:{line}")
        seen[name] = line
    return list(seen)


def _decimal_marks(cells: list[str], delimiter: str) -> set[str]:
    """The decimal marks that the file shows beyond doubt, as in 0,25 and unlike 1,250."""
    if delimiter == ",":
        marks = {"."}
        if not any("," in cell for cell in cells):
            return marks
    else:
        marks = set()
    for cell in map(plain_signs, cells):
        for mark in {".", ","} - marks:
            if (
                mark in cell
                and _NUMBER.fullmatch(cell.replace(mark, "."))
                and not _GROUPED[mark].fullmatch(cell)
            ):
                marks.add(mark)
    return marks


def _number(cell: str, marks: set[str], key: str, source: str, line: int) -> float:
    text = cell if cell.isascii() else plain_signs(cell).strip()
    mark = "," if "," in text else "."
    if marks != {mark} and _GROUPED[mark].fullmatch(text):
        problem = (
            f"holds {cell}, where '{mark}' may mark decimals or thousands. "
            f"Write {text}0 or {text.replace(mark, '')}."
        )
    elif _NUMBER.fullmatch(text := text.replace(mark, ".")) and math.isfinite(value := float(text)):
        return value
    elif cell:
        problem = (
            f"holds {cell!r:.40}, which is not a number. Write it without units or thousands separators."
        )
    else:
        problem = "is empty here. Fill in a number."
    raise InputError(f"column '{key}' {problem}", source=f"{source}:{line}")


def _shape(cell: Any) -> tuple[int, ...] | None:
    if isinstance(cell, list):
        shapes = {_shape(entry) for entry in cell}
        inner = shapes.pop() if len(shapes) == 1 else None
        return None if inner is None else (len(cell), *inner)
    return () if isinstance(cell, int | float) and not isinstance(cell, bool) and abs(cell) < 1e308 else None
