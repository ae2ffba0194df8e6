"""Recognize a row of units under a table's header."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from .cells import is_missing, is_quantity
from .text import plain_signs

_SAMPLE_ROWS = 50
"""How many of the rows below the first decide whether a column holds numbers."""
_SYMBOL = (
    r"(?:[kmgt]?(?:wh?|var?|j|t)(?:_?(?:e|el|th|p))?|kv|[kmbt]?cm|[mb]cf|(?:mm)?btu|[km]?toe|bbl|t?co2(?:eq?)?"
    r"|(?:k|m|bn)?(?:eur|euros?|usd|gbp|chf|jpy|cny|sek|nok|dkk|(?:us)?[$€£¥])|ct|cents?|mio|million|bn"
    r"|[kc]?m|kg|g|l|ha|ton(?:ne)?s?|s|min|h|hrs?|hours?|d|days?|weeks?|months?|a|yr?|years?"
    r"|%|percent|p\.?u\.?|°c?|deg|rad|hz|ohms?|units?|pcs)(?:\^?[23])?\.?"
)
_UNIT = re.compile(rf"(?:in |1 ?/ ?|per )?{_SYMBOL}(?:(?: ?[/*] ?| per | ){_SYMBOL}){{0,4}}")
_BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)")
_NO_UNIT = ("", "-", "--", "\u2014", "unit", "units", "unit:", "units:")
"""What a row of units may hold under any column."""


def is_row_of_units(columns: Mapping[str, Sequence[str]]) -> bool:
    """Whether the first row holds units beyond doubt, so that it cannot be a row of data.

    It has a known unit above some numbers, and no cell that could be a name, a key or a value.
    """
    numeric = _numeric_columns(columns)
    return any(_is_telling_unit(columns[key][0]) for key in numeric) and all(
        _plain(cells[0]) in _NO_UNIT or _is_remark(cells[0]) or (key in numeric and _is_unit(cells[0]))
        for key, cells in columns.items()
    )


def may_be_row_of_units(columns: Mapping[str, Sequence[str]]) -> bool:
    """Whether the first row has a known unit above some numbers, or has text there and no number at all."""
    firsts = [columns[key][0] for key in _numeric_columns(columns)]
    has_text = any(cell and not is_missing(cell) for cell in firsts)
    return any(map(_is_telling_unit, firsts)) or (has_text and not any(map(is_quantity, firsts)))


def _numeric_columns(columns: Mapping[str, Sequence[str]]) -> set[str]:
    """The columns that start with a number, or that hold mostly numbers below their first cell."""

    def is_numeric(cells: Sequence[str]) -> bool:
        below = [cell for cell in cells[1 : 1 + _SAMPLE_ROWS] if cell and not is_missing(cell)]
        return 2 * sum(map(is_quantity, below)) > len(below)

    return {
        key
        for key, cells in columns.items()
        if key != "name" and (is_quantity(cells[0]) or is_numeric(cells))
    }


def _plain(cell: str) -> str:
    """The cell in lower case, with plain signs and exponents."""
    return unicodedata.normalize("NFKC", plain_signs(cell)).strip().lower()


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(_plain(cell)))


def _is_remark(cell: str) -> bool:
    """Whether the cell is in brackets, and is neither a missing value nor an accountant's negative number."""
    inner = _inside_brackets(cell)
    return inner is not None and not is_missing(inner) and (_is_unit(inner) or not re.match(r"\W*\d", inner))


def _is_telling_unit(cell: str) -> bool:
    """Whether the cell can only be a unit. A bare letter may be a key, as are the nodes s and t."""
    if (inner := _inside_brackets(cell)) is not None:
        return inner == "-" or _is_unit(inner)
    return _is_unit(cell) and not re.fullmatch(r"[a-z]\d?", cell, re.IGNORECASE)


def _inside_brackets(cell: str) -> str | None:
    found = _BRACKETED.fullmatch(_plain(cell))
    return found and (found[1] or found[2] or "").strip()
