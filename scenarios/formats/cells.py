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
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?: \d{3})++(?:[.,]\d*+)?", re.ASCII)
"""A number such as 1 500,25. Since spaces mark its thousands, a point or a comma marks its decimals."""
_INFINITY = re.compile(r"[-+]?(?:\.?inf|infinity|\u221e)", re.IGNORECASE)
_MISSING = re.compile(r"n[./]?a\.?|nan|null|none|missing|unknown|tb[acd]|\?+|#.*", re.IGNORECASE)
_TITLE_ROWS = 30
"""How many of the first rows are searched for the header."""


class WorkbookNumber(str):
    """The text of a cell that a workbook stores as a number, so that its decimal mark is unambiguous."""


class DateCell(str):
    """A date or a time, which may name a row and is no number."""


class UncomputedFormula(str):
    """A formula that a workbook holds without its value."""


def is_number(cell: str) -> bool:
    """Whether the cell is a decimal number, with a point or a comma, and perhaps with spaced thousands."""
    text = plain_signs(cell)
    return bool(_NUMBER.fullmatch(text.replace(",", ".")) or _GROUPED.fullmatch(text))


def is_quantity(cell: str) -> bool:
    """Whether the cell is a number or an infinity."""
    return is_number(cell) or bool(_INFINITY.fullmatch(plain_signs(cell)))


def is_missing(cell: str) -> bool:
    """Whether the cell says that a value is missing, as `n/a` and a spreadsheet's errors do."""
    return bool(_MISSING.fullmatch(cell))


def spelt_number(text: str) -> float | None:
    """The value of an infinity or of a number with spaced thousands, and None for any other text."""
    text = plain_signs(text).strip()
    if _INFINITY.fullmatch(text):
        return -math.inf if text.startswith("-") else math.inf
    if _GROUPED.fullmatch(text) and math.isfinite(value := float(text.replace(" ", "").replace(",", "."))):
        return value
    return None


def header_place(rows: Sequence[Row]) -> int:
    """The index of the header among the rows before the first number, below any titles and comments.

    A row of several words with a reserved header is the header, and failing that a row of `name` alone.
    Otherwise it is the first of the widest rows, since a later one may hold units or data; but above numbers,
    a one-word row wins over a one-cell title.
    """
    top = [cells for _, cells in rows[:_TITLE_ROWS]]
    is_all_text = not any(is_quantity(cell) for cells in top if not _is_comment(cells) for cell in cells)
    place, widest, lone_name = 0, 0, None
    for at, cells in enumerate(top):
        words = [cell for cell in cells if cell]
        if _is_comment(cells):
            place = place if widest else at  # NumPy writes the header as a comment
            continue
        if any(map(is_number, words)):
            break
        if len(words) > 1 and any(word.lower() in RESERVED for word in words):
            return at
        if words[0].lower() == "name" and lone_name is None:
            lone_name = at
        has_value = any(is_quantity(word) or is_missing(word) for word in words)
        if has_value and widest and _extent(cells) <= _extent(top[place]):
            continue  # a row of data, though it has no number
        if is_all_text and widest:
            # No number shows where the data begin, so a header must be borne out by most rows below it.
            below = top[at + 1 :]
            wider = sum(_extent(each) > _extent(top[place]) for each in below)
            is_header = len(words) > widest and 2 * wider > len(below)
        else:
            is_under_title = widest == 1 and " " in "".join(top[place]) and re.fullmatch(r"\w+", words[0])
            is_header = len(words) > widest or is_under_title
        if is_header:
            place, widest = at, len(words)
    return place if lone_name is None else lone_name


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and (cells[0] != "#" or not any(cells[1:]))


def _extent(cells: list[str]) -> int:
    """The number of cells up to the last filled one. A single cell counts as one, wherever it stands."""
    filled = [place for place, cell in enumerate(cells, 1) if cell]
    return filled[-1] if len(filled) > 1 else 1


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

    They may be infinite. Raises `InputError`, with its line, for the first cell that is not a number or is
    ambiguous.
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
    if (spelt := spelt_number(text)) is not None:
        return spelt
    if not cell:
        raise ValueError("is empty here. Fill in a number.")
    raise ValueError(
        f"holds {cell!r:.40}, which is not a number. Write one like -1234.5, without units. Only spaces "
        "may separate thousands, in groups of three digits."
    )
