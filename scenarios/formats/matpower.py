"""Read the tables of a MATPOWER case. The file is data: any other MATLAB statement is refused."""

import re
from dataclasses import dataclass, field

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
_MIN_COLUMNS = {"baseMVA": 1, "bus": 7, "gen": 10, "branch": 11, "gencost": 4}
"""The fields that a case must have, and the least number of columns in each."""
_OPTIONAL_COLUMNS = {"dcline": 17, "dclinecost": 4}
LARGEST_NUMBER = 1e12
"""A number of a case that is not below this in magnitude is refused as not finite."""


@dataclass(frozen=True)
class MatpowerCase:
    """The content of a MATPOWER case file. `source` names the file in errors."""

    source: str
    base: float
    """The system's base power, baseMVA."""
    tables: dict[str, Array]
    """The matrices bus, gen, branch and gencost, with MATPOWER's columns."""
    others: dict[str, str]
    """The other fields, as text."""
    lines: dict[str, int] = field(default_factory=dict)
    """The line of the file on which each optional table starts."""

    def optional_table(self, key: str) -> Array:
        """Parse dcline or dclinecost, which has no rows if it is absent. Raises `InputError` if malformed."""
        body = self.others.get(key, "")
        return _table(key, body, 0, _Code(body, self.source, self.lines.get(key, 1)))


@dataclass(frozen=True)
class _Code:
    """MATLAB text without comments. A continued line ends in a form feed, which ends no row."""

    text: str
    source: str
    first_line: int = 1

    def line(self, position: int) -> int:
        return self.first_line + self.text.count("\n", 0, position) + self.text.count("\f", 0, position)

    def location(self, position: int) -> str:
        return f"{self.source}:{self.line(position)}"


def read_case(content: bytes, source: str) -> MatpowerCase:
    """Parse a MATPOWER case of version 2. Raises `InputError` for code, or a missing or malformed table."""
    text = _strip_block_comments(plain_signs(decode(content, source, has_names=False)), source)
    code = _Code(_COMMENT.sub(_strip_comment, text), source)
    name, fields = _fields(code)
    for key in _MIN_COLUMNS:
        if key not in fields:
            raise InputError(f"the case has no {name}.{key}, which a market needs.", source=source)
    tables = {key: _table(key, *fields.pop(key), code) for key in _MIN_COLUMNS}
    base = tables.pop("baseMVA")
    if base.size != 1 or not 0 < base[0, 0] < LARGEST_NUMBER:
        raise InputError("baseMVA must be one positive number.", source=source)
    others = {key: body for key, (body, _) in fields.items()}
    lines = {key: code.line(fields[key][1]) for key in _OPTIONAL_COLUMNS if key in fields}
    return MatpowerCase(source, float(base[0, 0]), tables, others, lines)


def _strip_comment(found: re.Match[str]) -> str:
    """The replacement for a match of `_COMMENT`: a string stays, and a continuation becomes a form feed."""
    return found[0] if found[0][0] in "'\"" else "\f" if found[0][0] == "." else ""


def _strip_block_comments(text: str, source: str) -> str:
    """Remove block comments, which may nest, and keep their line ends."""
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
        location = _Code(text, source).location(start)
        raise InputError("this block comment is not closed with %}.", source=location)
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
                source=code.location(position),
            )
        if found[1]:
            fields[found[1]] = found[2], found.start(2)
        elif found[0].startswith("return"):
            break
        position = found.end()
    return name, fields


def _table(key: str, body: str, start: int, code: _Code) -> Array:
    """Parse the matrix `key`, whose text `body` is at `start`. Short rows of gencost are padded with NaN."""
    rows: list[list[float]] = []
    longest = width = (_MIN_COLUMNS | _OPTIONAL_COLUMNS)[key]
    for row in re.finditer(r"[^;\n\[\]]+", body):
        if not (cells := row[0].replace(",", " ").split()):
            continue
        longest = max(longest, len(cells))
        check_size(len(rows), longest, len(rows) * longest, code.source)
        if wrong := next((cell for cell in cells if not _NUMBER.fullmatch(cell)), None):
            cause = f"holds {wrong!r:.30} in column {cells.index(wrong) + 1}, which is not a number"
        elif (comma := _TIGHT_COMMA.search(row[0])) and _BARE_SPACE.search(row[0]):
            cause = f"holds {comma[0]:.30}, which may be one number or two. Write a point, or add a space"
        elif len(cells) < width or (rows and not key.endswith("cost") and len(cells) > width):
            cause = f"has {len(cells)} numbers, and needs {width}"
        else:
            rows.append([float(cell.lower().replace("d", "e")) for cell in cells])
            width = width if key.endswith("cost") else len(cells)
            continue
        raise InputError(f"row {len(rows) + 1} of {key} {cause}.", source=code.location(start + row.start()))
    return np.array([row + [np.nan] * (longest - len(row)) for row in rows]).reshape(len(rows), longest)
