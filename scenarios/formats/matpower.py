"""Read the tables of a MATPOWER case. The file is data: any other MATLAB statement is refused."""

import re
from dataclasses import dataclass

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import InputError
from .cells import check_size
from .text import decode, plain_signs

_STRING = r"'(?:[^'\n]|'')*+'|\"[^\"\n]*+\""
_COMMENT = re.compile(rf"{_STRING}|[%#].*|\.\.\..*\n?")
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_NUMBER = re.compile(r"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eEdD][-+]?\d++)?|[iI]nf|NaN|nan)", re.ASCII)
_HEADER = re.compile(r"function\s++\[?\s*+(\w++)\s*+\]?\s*+=\s*+[\w.-]++[ \t]*+(?:\(\s*+\))?")
_VALUE = rf"\[[^\[\]]*+\]|\{{(?:{_STRING}|[^{{}}'\"]++)*+\}}|{_STRING}|{_NUMBER.pattern}"
_NEXT = re.compile(r"[^\s;,]")
_TIGHT_COMMA, _BARE_SPACE = re.compile(r"(?<![\d.])\d++,\d+"), re.compile(r"[^\s,][ \t]++[^\s,]")
_WIDTHS = {"baseMVA": 1, "bus": 7, "gen": 10, "branch": 11, "gencost": 4}


@dataclass(frozen=True)
class MatpowerCase:
    source: str
    base: float
    tables: dict[str, Array]
    others: dict[str, str]
    """The fields that a DC market does not read, as text."""


@dataclass(frozen=True)
class _Code:
    """A file without its comments. A continued line keeps its end as a form feed, which ends no row."""

    text: str
    source: str

    def place(self, position: int) -> str:
        line = 1 + self.text.count("\n", 0, position) + self.text.count("\f", 0, position)
        return f"{self.source}:{line}"


def read_case(content: bytes, source: str) -> MatpowerCase:
    text = _without_blocks(plain_signs(decode(content, source, has_names=False)), source)
    code = _Code(_COMMENT.sub(_what_remains, text), source)
    name, fields = _fields(code)
    for key in _WIDTHS:
        if key not in fields:
            raise InputError(f"the case has no {name}.{key}, which a market needs.", source=source)
    tables = {key: _table(key, *fields.pop(key), code) for key in _WIDTHS}
    base = tables.pop("baseMVA")
    if base.size != 1 or not 0 < base[0, 0] < 1e12:
        raise InputError("baseMVA must be one positive number.", source=source)
    return MatpowerCase(source, float(base[0, 0]), tables, {key: body for key, (body, _) in fields.items()})


def _what_remains(found: re.Match[str]) -> str:
    return found[0] if found[0][0] in "'\"" else "\f" if found[0][0] == "." else ""


def _without_blocks(text: str, source: str) -> str:
    """Block comments nest. Their line ends stay."""
    parts, start, depth = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            if not depth:
                parts.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth and not (depth := depth - 1):
            parts.append("\n" * text.count("\n", start, mark.end()))
            start = mark.end()
    if depth:
        raise InputError("this block comment is not closed with %}.", source=_Code(text, source).place(start))
    return "".join([*parts, text[start:]])


def _fields(code: _Code) -> tuple[str, dict[str, tuple[str, int]]]:
    """The name of the case's variable, and each field's text and position."""
    text, name, fields = code.text, "mpc", {}
    position = len(text) - len(text.lstrip())
    if header := _HEADER.match(text, position):
        name, position = header[1], header.end()
    statement = re.compile(
        rf"(?:{name}\.([\w.]++)\s*+=\s*+({_VALUE})|end(?:function)?|return)[ \t]*+(?=[;,\n]|\Z)"
    )
    while following := _NEXT.search(text, position):
        position = following.start()
        if not (found := statement.match(text, position)) or found[1] in fields:
            line = text[position : position + 60].partition("\n")[0]
            raise InputError(
                f"{line!r} is MATLAB code, lacks a closing bracket, or sets a field again. Equiplay runs no "
                "code, and ignoring it could misread the units. Load the case in MATPOWER, and write it out "
                "as version 2 with savecase.",
                source=code.place(position),
            )
        if found[1]:
            fields[found[1]] = found[2], found.start(2)
        elif found[0].startswith("return"):
            break
        position = found.end()
    return name, fields


def _table(key: str, body: str, start: int, code: _Code) -> Array:
    """Only the rows of gencost may differ in length."""
    rows: list[list[float]] = []
    longest = width = _WIDTHS[key]
    for row in re.finditer(r"[^;\n\[\]]+", body):
        if not (cells := row[0].replace(",", " ").split()):
            continue
        longest = max(longest, len(cells))
        check_size(len(rows), longest, len(rows) * longest, code.source)
        if wrong := next((cell for cell in cells if not _NUMBER.fullmatch(cell)), None):
            cause = f"holds {wrong!r:.30} in column {cells.index(wrong) + 1}, which is not a number"
        elif (comma := _TIGHT_COMMA.search(row[0])) and _BARE_SPACE.search(row[0]):
            cause = f"holds {comma[0]:.30}, which may be one number or two. Write a point, or add a space"
        elif len(cells) < width or (rows and key != "gencost" and len(cells) > width):
            cause = f"has {len(cells)} numbers, and needs {width}"
        else:
            rows.append([float(cell.lower().replace("d", "e")) for cell in cells])
            width = width if key == "gencost" else len(cells)
            continue
        raise InputError(f"row {len(rows) + 1} of {key} {cause}.", source=code.place(start + row.start()))
    return np.array([row + [np.nan] * (longest - len(row)) for row in rows]).reshape(len(rows), longest)
