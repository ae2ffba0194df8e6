"""Format the values of a result as short text, and tables of text as HTML."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import islice
from typing import Any

import numpy as np

from .entries import entries, entry_name, is_labelled, mixture, shape_of

_MAX_ENTRIES, _MAX_LABELLED_ENTRIES = 8, 2
"""The most entries of an array that are written on one line, and the most in a table's cell with labels."""
_LARGEST_WRITTEN_OUT = 1e12
"""From here on a number has an exponent, since its digits would be too many to count."""
_TABLE = '<table style="margin:1em 0"><thead>{head}</thead><tbody>{body}</tbody></table>'


@dataclass(frozen=True)
class TextTable:
    """The first rows of a table, ready to be shown. The first `keys` columns say what a row is about."""

    title: str
    heading: Sequence[str]
    rows: Sequence[Sequence[str]]
    total: int
    """The number of rows in all."""
    keys: int = 1
    file: str = "result.json"
    """The file of a run directory that has all the rows."""

    def html(self, names_file: bool = False) -> str:
        """The table as HTML with all text escaped. Without rows, only its title.

        If `names_file`, the count of the rows that are left out says where they are.
        """

        def row(tag: str, cells: Sequence[str]) -> str:
            sides = ["left"] * self.keys + ["right"] * len(cells)
            styled = (
                f'<{tag} style="text-align:{side};white-space:pre-line">{escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=False)
            )
            return f"<tr>{''.join(styled)}</tr>"

        title = f"<p><b>{escape(self.title)}</b></p>" if self.title else ""
        body = "".join(row("td", cells) for cells in self.rows)
        table = _TABLE.format(head=row("th", self.heading), body=body) if body else ""
        more = self.total - len(self.rows)
        where = f", in {self.file}" * names_file
        return title + table + (f"<p><i>and {more:,} more{where}</i></p>" if more > 0 else "")


def number(value: Any, digits: int = 6) -> str:
    """Format a number, or the first entries of an array, to `digits` significant digits.

    The digits before the point are all written, so 397 is never 4e+02. None is a dash.
    """
    if is_labelled(value):
        first = islice(entries(value), _MAX_ENTRIES + 1)
        shown = [f"{'/'.join(map(str, address))}: {number(entry, digits)}" for address, entry in first]
        return f"{{{', '.join(shown[:_MAX_ENTRIES] + ['...'] * (len(shown) > _MAX_ENTRIES))}}}"
    if isinstance(value, list | tuple):
        shown = [number(entry, digits) for entry in value[:_MAX_ENTRIES]]
        return f"[{', '.join(shown + ['...'] * (len(value) > _MAX_ENTRIES))}]"
    if value is None:
        return "-"
    text = f"{value + 0.0:.{digits}g}"  # -0.0 + 0.0 is 0.0
    return f"{value:.0f}" if "e+" in text and abs(value) < _LARGEST_WRITTEN_OUT else text


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in `1 round` and `2,000 rounds`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    """A time in seconds, or from a minute on as `2:05 min` or `1:02:05 h`."""
    if seconds < 60:
        return f"{seconds:.2f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02} min" if minutes < 60 else f"{minutes // 60}:{minutes % 60:02}:{rest:02} h"


def describe_strategy(strategy: Mapping[str, Any]) -> str:
    """Format a strategy as `name = value` pairs, or a mixed one as a line for each atom."""
    if atoms := mixture(strategy):
        return "\n".join(f"{number(each['weight'])} on {describe_strategy(each['point'])}" for each in atoms)
    return ", ".join(f"{name} = {number(value)}" for name, value in strategy.items())


def is_summarized(strategy: Mapping[str, Any]) -> bool:
    """Whether `summarize_strategy` leaves out any of the strategy's numbers."""
    return not mixture(strategy) and any(map(_is_long, strategy.values()))


def summarize_strategy(strategy: Mapping[str, Any]) -> str:
    """As `describe_strategy`, but a long variable is given by its size, range and mean.

    If there is such a variable, or one with labels, each item has a line of its own.
    """
    if mixture(strategy) or not (is_summarized(strategy) or any(map(is_labelled, strategy.values()))):
        return describe_strategy(strategy)
    return "\n".join(_summarize_variable(name, each) for name, each in strategy.items())


def _is_long(value: Any) -> bool:
    return math.prod(shape_of(value)) > (_MAX_LABELLED_ENTRIES if is_labelled(value) else _MAX_ENTRIES)


def _summarize_variable(name: str, value: Any) -> str:
    if not _is_long(value):
        parts = entries(value) if is_labelled(value) else [((), value)]
        return "\n".join(f"{entry_name(name, address)} = {number(each)}" for address, each in parts)
    values = np.array([entry for _, entry in entries(value)], float)
    low, high, mean = (number(each, 4) for each in (values.min(), values.max(), values.mean()))
    spread = f"all {low}" if low == high else f"{low} to {high}, mean {mean}"
    return f"{name}: {len(values):,} values, {spread}"


def unlabelled(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values that have no labels, and so get no table of their own."""
    return {name: value for name, value in values.items() if not is_labelled(value)}
