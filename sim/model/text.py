"""Format the values of a result as short text, and tables of text as HTML."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import islice
from typing import Any

from .entries import entries, is_labelled, mixture

_MAX_ENTRIES = 8
"""The most entries of an array that are written on one line."""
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

    def html(self) -> str:
        """The table as HTML with all text escaped. Without rows, only its title."""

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
        return title + table + (f"<p><i>and {more:,} more</i></p>" if more > 0 else "")


def number(value: Any, digits: int = 6) -> str:
    """Format a number, or the first entries of an array, to `digits` significant digits. None is a dash."""
    if is_labelled(value):
        first = islice(entries(value), _MAX_ENTRIES + 1)
        shown = [f"{'/'.join(map(str, address))}: {number(entry, digits)}" for address, entry in first]
        return f"{{{', '.join(shown[:_MAX_ENTRIES] + ['...'] * (len(shown) > _MAX_ENTRIES))}}}"
    if isinstance(value, list | tuple):
        shown = [number(entry, digits) for entry in value[:_MAX_ENTRIES]]
        return f"[{', '.join(shown + ['...'] * (len(value) > _MAX_ENTRIES))}]"
    return "-" if value is None else f"{value:.{digits}g}"


def describe_strategy(strategy: Mapping[str, Any]) -> str:
    """Format a strategy as `name = value` pairs, or a mixed one as a line for each atom."""
    if atoms := mixture(strategy):
        return "\n".join(f"{number(each['weight'])} on {describe_strategy(each['point'])}" for each in atoms)
    return ", ".join(f"{name} = {number(value)}" for name, value in strategy.items())


def summarize_strategy(strategy: Mapping[str, Any]) -> str:
    """As `describe_strategy`, but variables with labels are only named, since tables of their own follow."""
    if mixture(strategy):
        return describe_strategy(strategy)
    pairs = strategy.items()
    return ", ".join(
        f"{name}[...]" if is_labelled(each) else f"{name} = {number(each)}" for name, each in pairs
    )


def unlabelled(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values that have no labels, and so get no table of their own."""
    return {name: value for name, value in values.items() if not is_labelled(value)}
