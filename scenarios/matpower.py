"""Read the tables of a MATPOWER case. The file is data: any other MATLAB statement is refused."""

import re
from dataclasses import dataclass

import numpy as np

from ..sim.model.arrays import Array
from ..sim.model.errors import InputError
from .text import decode, plain_signs

_STRING = r"'(?:[^'\n]|'')*'|\"[^\"\n]*\""
_COMMENT = re.compile(
    rf"^[ \t]*%\{{[ \t]*\n(?:.*\n)*?[ \t]*%\}}[ \t]*$|{_STRING}|[%#].*|\.\.\..*\n", re.MULTILINE
)
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|[iI]nf|NaN|nan)", re.ASCII)
_HEADER = re.compile(r"function\s+\[?\s*(\w+)\s*\]?\s*=\s*[\w.-]+[ \t]*(?:\(\s*\))?")
_VALUE = rf"\[[^\[\]]*\]|\{{(?:{_STRING}|[^{{}}'\"])*\}}|{_STRING}|{_NUMBER.pattern}"
_NEXT = re.compile(r"[^\s;,]")
_WIDTHS = {"bus": 7, "gen": 10, "branch": 11, "gencost": 4}


@dataclass(frozen=True)
class Case:
    source: str
    base: float
    tables: dict[str, Array]
    others: dict[str, str]
    """The fields that a DC market does not read, as text."""


def read_case(content: bytes, source: str) -> Case:
    # Comments keep their line ends. A continued line keeps its end as a form feed, which ends no row.
    text = _COMMENT.sub(
        lambda found: (
            found[0] if found[0][0] in "'\"" else "\f" if found[0][0] == "." else "\n" * found[0].count("\n")
        ),
        plain_signs(decode(content, source)),
    )

    def place(position: int) -> str:
        return f"{source}:{1 + text.count(chr(10), 0, position) + text.count(chr(12), 0, position)}"

    position, name, fields = len(text) - len(text.lstrip()), "mpc", {}
    if header := _HEADER.match(text, position):
        name, position = header[1], header.end()
    statement = re.compile(
        rf"(?:{name}\.([\w.]+)\s*=\s*({_VALUE})|end(?:function)?|return)[ \t]*(?=[;,\n]|\Z)"
    )
    while following := _NEXT.search(text, position):
        position = following.start()
        if not (found := statement.match(text, position)) or found[1] in fields:
            line = text[position : position + 60].partition("\n")[0]
            raise InputError(
                f"'{line}' is MATLAB code, or sets a field again. Equiplay runs none, and ignoring it "
                "could misread the "
                "units. Load the case in MATPOWER, and write it out as version 2 with savecase.",
                source=place(position),
            )
        if found[0].startswith("return"):
            break
        fields |= {found[1]: (found[2], found.start(2))} if found[1] else {}
        position = found.end()
    for key in ("baseMVA", *_WIDTHS):
        if key not in fields:
            raise InputError(f"the case has no {name}.{key}, which a market needs.", source=source)
    tables = {}
    for key, width in {"baseMVA": 1, **_WIDTHS}.items():
        body, start = fields.pop(key)
        rows: list[list[float]] = []
        for row in re.finditer(r"[^;\n\[\]]+", body):
            cells = row[0].replace(",", " ").split()
            wrong = next((cell for cell in cells if not _NUMBER.fullmatch(cell)), None)
            if wrong or (
                cells and (len(cells) < width or (rows and len(cells) != len(rows[0]) and key != "gencost"))
            ):
                cause = (
                    f"holds '{wrong:.30}', which is not a number"
                    if wrong
                    else f"has {len(cells)} numbers, and needs {len(rows[0]) if rows else width}"
                )
                raise InputError(f"row {len(rows) + 1} of {key} {cause}.", source=place(start + row.start()))
            rows += [[float(cell.lower().replace("d", "e")) for cell in cells]] if cells else []
        longest = max(map(len, rows), default=width)
        tables[key] = np.array([row + [np.nan] * (longest - len(row)) for row in rows]).reshape(
            len(rows), longest
        )
    base = tables.pop("baseMVA")
    if base.size != 1 or not 0 < base[0, 0] < 1e12:
        raise InputError("baseMVA must be one positive number.", source=source)
    return Case(source, float(base[0, 0]), tables, {key: body for key, (body, _) in fields.items()})
