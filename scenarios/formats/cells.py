"""Find a table's header and decimal mark, and convert its cells to numbers."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

from ...sim.model.errors import InputError
from ..limits import MAX_COLUMNS, MAX_ROWS, MAX_TABLE_CELLS
from .text import DECIMAL, plain_signs

Row = tuple[int, list[str]]
"""A row's line in the file, and its cells without padding."""

RESERVED = ("name", "probability")
"""The headers that have a meaning of their own, in upper or lower case."""

_NUMBER = re.compile(DECIMAL, re.ASCII)
_MAYBE_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ".,"}
"""For each mark, a number such as 1,250, in which it may separate either decimals or thousands."""
_PLAIN_COLUMN = re.compile(r"[-+0-9.eE]*")
_WORD = re.compile(r"(?!(na|nan|null|none|missing|inf)$)\w+", re.IGNORECASE)
_TITLE_ROWS = 30
"""How many of the first rows are searched for the header."""


class WorkbookNumber(str):
    """The text of a cell that a workbook stores as a number, so that its decimal mark is unambiguous."""


class DateCell(str):
    """A date or a time, which may name a row and is no number."""


class UncomputedFormula(str):
    """A formula that a workbook holds without its value."""


def is_number(cell: str) -> bool:
    """Whether the cell is a decimal number, with a point or a comma."""
    return bool(_NUMBER.fullmatch(plain_signs(cell).replace(",", ".")))


def header_place(rows: Sequence[Row]) -> int:
    """The index of the header among the rows before the first number, below any titles and comments.

    A row of several words with a reserved header is the header. Otherwise it is the first of the widest rows,
    since a later one may hold units or data; but a one-word row wins over a one-cell title above it.
    """
    place, widest = 0, 0
    for at, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
        words = [cell for cell in cells if cell]
        if cells[0].startswith("#") and (cells[0] != "#" or len(words) == 1):
            place = place if widest else at  # NumPy writes the header as a comment
            continue
        if any(map(is_number, words)):
            break
        if len(words) > 1 and any(word.lower() in RESERVED for word in words):
            return at
        is_under_title = widest == 1 and " " in "".join(rows[place][1]) and _WORD.fullmatch(words[0])
        if len(words) > widest or is_under_title:
            place, widest = at, len(words)
    return place


def check_size(rows: int, columns: int, cells: int, source: str) -> None:
    """Raise `InputError` if a table exceeds the limits on rows, columns or cells."""
    if rows > MAX_ROWS or columns > MAX_COLUMNS or cells > MAX_TABLE_CELLS:
        raise InputError(
            f"a table has at most {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns and {MAX_TABLE_CELLS:,} cells, "
            "and this one has more. Remove what no formula uses.",
            source=source,
        )


def decimal_marks(columns: Iterable[Sequence[str]], known: set[str]) -> set[str]:
    """The `known` decimal marks, and those that a cell shows for certain, as 0,25 does and 1,250 does not."""
    marks = set(known)
    for cells in columns:
        joined = "".join(cells)
        for mark in {".", ","} - marks:
            if mark in joined and any(
                mark in cell
                and type(cell) is str
                and is_number(cell)
                and not _MAYBE_THOUSANDS[mark].fullmatch(plain_signs(cell))
                for cell in cells
            ):
                marks.add(mark)
    return marks


def parse_column(
    key: str, cells: Sequence[str], lines: Sequence[int], marks: set[str], source: str
) -> list[float]:
    """The numbers in the column `key`, given the table's decimal `marks` and the line of each cell.

    Raises `InputError`, with its line, for the first cell that is not a number or is ambiguous.
    """
    if marks == {"."} and _PLAIN_COLUMN.fullmatch("".join(cells)):
        with suppress(ValueError):  # most columns are plain, and need no look at each cell
            if math.isfinite(sum(values := list(map(float, cells)))):
                return values
    values = []
    for line, cell in zip(lines, cells, strict=True):
        try:
            values.append(_parse_cell(cell, marks))
        except ValueError as problem:
            raise InputError(f"column '{key}' {problem}", source=f"{source}:{line}") from None
    return values


def _parse_cell(cell: str, marks: set[str]) -> float:
    if isinstance(cell, DateCell):
        raise ValueError(f"holds the date or time {cell}. Format the cell as a number, and check its value.")
    if isinstance(cell, UncomputedFormula):
        raise ValueError("holds a formula without a value. Open the workbook, recalculate it and save it.")
    text = cell if cell.isascii() else plain_signs(cell).strip()
    mark = "," if "," in text else "."
    if marks != {mark} and not isinstance(cell, WorkbookNumber) and _MAYBE_THOUSANDS[mark].fullmatch(text):
        raise ValueError(
            f"holds {cell}, where '{mark}' may mark decimals or thousands. "
            f"Write {text}0 or {text.replace(mark, '')}."
        )
    if _NUMBER.fullmatch(text := text.replace(mark, ".")) and math.isfinite(value := float(text)):
        return value
    if not cell:
        raise ValueError("is empty here. Fill in a number.")
    raise ValueError(
        f"holds {cell!r:.40}, which is not a number. Write one like -1234.5, without units or thousands "
        "separators."
    )
