"""Split the text of a CSV file into rows, by whichever delimiter it uses."""

import csv
import io
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

from ...sim.model.errors import InputError
from .cells import Row, check_size, header_place, is_number

_DELIMITERS = "\t;|,"  # the comma loses a tie, since it may be the decimal mark
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 200, 2_000_000
_CODE_BLOCK = re.compile(r"\s*+```\w*+ *+\n")
"""The start of a Markdown code block, which is pasted with a table. Its end would pass for a name."""
_END = "\0"  # marks the end of the input: no decoded text holds it


def read_delimited(text: str, source: str) -> tuple[list[Row], str]:
    """The non-empty rows from the header on, and the delimiter, which is detected unless `sep=` gives it."""
    if fenced := _CODE_BLOCK.match(text):
        text = "\n" * fenced[0].count("\n") + text[fenced.end() :].rstrip().removesuffix("```")
    if declared := re.match(r'"?sep=([^"\n ])"?[,;\t]*\n', text, re.IGNORECASE):
        text = "\n" + text[declared.end() :]
    lines = text.count("\n")
    check_size(lines // 2, 0, 0, source)  # every other line may be blank
    delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda each: _delimiter_score(text, each))
    check_size(0, 0, text.count(delimiter), source)
    rows = list(_rows(text, delimiter, source))
    return rows[header_place(rows) :], delimiter


def _delimiter_score(text: str, delimiter: str) -> tuple[bool, float]:
    """Rank a delimiter: by whether it splits the header, then by how few rows differ from that in width."""
    rows: list[Row] = []
    with suppress(InputError):  # score the rows before the error; the full reading reports it
        rows.extend(islice(_rows(text[:_SAMPLE_CHARACTERS], delimiter, ""), _SAMPLE_ROWS))
    if not rows:
        return False, -math.inf
    header, *body = (cells for _, cells in rows[header_place(rows) :])
    return len(header) > 1, -sum(len(cells) != len(header) for cells in body)


def _rows(text: str, delimiter: str, source: str) -> Iterator[Row]:
    """Yield the non-empty rows. Raises `InputError` for an unclosed quotation mark."""
    reader = csv.reader(chain(io.StringIO(text), [_END]), delimiter=delimiter, skipinitialspace=True)
    line, width = 1, 0
    try:
        for row in reader:
            if row == [_END]:
                return
            is_unclosed = row and row[-1].endswith(_END)
            if is_unclosed or (reader.line_num > line and _contains_row(row, delimiter, width)):
                column = next(at for at, cell in enumerate(row, 1) if "\n" in cell or cell.endswith(_END))
                raise InputError(
                    f"a quotation mark in column {column} is not closed on this line, so its cell would "
                    "swallow the next rows. Close or remove it.",
                    source=f"{source}:{line}",
                )
            if any(cells := [cell.strip() for cell in row]):
                width = len(cells)
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"this is not a CSV table: {error}. Look for an unclosed quotation mark.",
            source=f"{source}:{line}",
        ) from None


def _contains_row(row: list[str], delimiter: str, width: int) -> bool:
    """Whether a cell of several lines holds what looks like a row, as between two ditto marks."""
    inner = (line.split(delimiter) for cell in row for line in cell.split("\n")[1:])
    return any(len(cells) == width > 1 and any(is_number(each.strip()) for each in cells) for cells in inner)
