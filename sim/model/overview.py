"""The tables by which the terminal, a report and a notebook show a result, each cut to its first rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from html import escape
from itertools import chain, islice
from typing import Any

from .contents import DERIVED, KEYS, Contents, Fields, Item
from .entries import axis_columns, entries, entry_name, is_labelled, mixture, shape_of
from .text import TextTable, counted, describe_strategy, duration, number, summarize_strategy, unlabelled

_MAX_COLUMNS = 5
"""The most values side by side, which leaves room for their labels in 80 characters."""
_MAX_TABLES = 10
"""The most tables for one field, since a thousand players might each have variables of their own."""
_NOTEBOOK_ROWS = 10
"""The most rows of a table in a notebook, as in pandas."""
_NEGLIGIBLE = 1e-15
"""Solvers leave such remainders at a bound of zero. This only picks the rows to show, and rounds nothing."""
_COLOURS = {"global": "#2e8b57", "local": "#c98a00", "unchecked": "#c98a00", "refuted": "#d93025"}
_DERIVATIVE_KEYS = KEYS | {"value": ("",), "objectives": ("objective",), "shadow_prices": ("shadow price",)}
"""The headings that tell the tables of derivatives apart."""
_TITLES = {
    "strategies": "Strategies",
    "shadow_prices": "Shadow prices",
    "expressions": "Expressions",
    "multipliers": "Multipliers",
}


def player_table(point: Fields, limit: int) -> TextTable:
    """Each player's strategy, its payoff, and what it could gain by deviating."""
    payoffs, gaps = point["objectives"], point["certificate"].gaps
    rows = [
        [
            name,
            summarize_strategy(strategy),
            number(payoffs[name]) if name in payoffs else "",
            number(gaps[name], 2) if name in gaps else "",
        ]
        for name, strategy in islice(point["strategies"].items(), limit)
    ]
    columns = ["last action", "mean payoff"] if point.get("method") == "play" else ["strategy", "payoff"]
    heading = ["player", *columns, "could gain"][: 4 if gaps else 3]
    rows = [row[: len(heading)] for row in rows]
    return TextTable("", heading, rows, len(point["strategies"]), 2)


def firm_table(fields: Fields, limit: int) -> TextTable:
    """If the result has a `market`, each firm's gain over truthful bidding, and its residual supply."""
    market, profits = fields["market"] or {}, fields["objectives"]
    truthful = market.get("truthful_objectives", {})
    columns = {
        "profit if truthful": truthful,
        "gain": {name: profits[name] - profit for name, profit in truthful.items()},
        "mean RSI": market.get("residual_supply_index", {}),
        "lowest RSI": market.get("lowest_residual_supply_index", {}),
        "pivotal hours": market.get("pivotal_hours", {}),
    }
    rows = [
        [name, *(number(each.get(name), 3 if "RSI" in key else 6) for key, each in columns.items())]
        for name in islice(truthful, limit)
    ]
    return TextTable("", ["firm", *columns], rows, len(truthful))


def value_tables(point: Fields, limit: int) -> Iterator[TextTable]:
    """The shadow prices and the expressions that have no labels."""
    for heading, field in (
        (["shared constraint", "shadow price"], "shadow_prices"),
        (["expression", "last round" if point.get("method") == "play" else "value"], "expressions"),
    ):
        values = unlabelled(point[field])
        rows = [[name, number(value)] for name, value in islice(values.items(), limit)]
        yield TextTable("", heading, rows, len(values))


def detail_tables(contents: Contents, point: Fields, limit: int) -> Iterator[TextTable]:
    """The values with labels, the multipliers and the sensitivities of `point`, an equilibrium's fields."""
    is_mixed = any(map(mixture, islice(point["strategies"].values(), 1)))
    for field, title in _TITLES.items():
        if field == "multipliers" or (contents.fields["axes"] and not is_mixed):
            items = contents.items(field, point)
            shown = [each for each in items if field == "multipliers" or is_labelled(each.value)]
            for table in _tables_by_axes(title, KEYS[field][:-1], shown, limit):
                yield (
                    replace(table, file=strategies_file(contents, point)) if field == "strategies" else table
                )
    parameters = point["sensitivities"] or {}
    for parameter, derivatives in islice(parameters.items(), _MAX_TABLES):
        yield from _sensitivity_tables(contents, parameter, derivatives, limit)
    if len(parameters) > _MAX_TABLES:
        yield TextTable("Sensitivities to further parameters", [], [], len(parameters) - _MAX_TABLES)


def strategies_file(contents: Contents, point: Fields) -> str:
    """The file of a run directory that lists the strategies of `point`. The CSV has only the first one's."""
    return "strategies.csv" if point["strategies"] == contents.fields["strategies"] else "result.json"


def result_html(fields: Fields, is_ok: bool) -> str:
    """A result's verdict and the first rows of its values, as an HTML fragment for a notebook."""
    certificate, limit = fields["certificate"], _NOTEBOOK_ROWS
    colour = _COLOURS[certificate.level if is_ok else "refuted"]
    lines = [
        f"<b>{escape(verdict(fields, is_ok))}</b>",
        escape(fields["message"]),
        f"Certificate: <b>{escape(certificate.level)}</b>. {escape(certificate.message)}",
    ]
    if deviation := certificate.deviation:
        lines.append(
            escape(f"Best deviation: {deviation.player} plays {describe_strategy(deviation.strategy)}")
        )
    if len(fields["equilibria"] or []) > 1:
        lines.append(f"This is the first of {len(fields['equilibria']):,} equilibria.")
    figures = {name: fields[name] for name in ("value", "bounds", "distance") if fields[name] is not None}
    figures |= {f"min-max payoff of {name}": each for name, each in (fields["minmax"] or {}).items()}
    figures |= {f"mean {name}": each for name, each in (fields["market"] or {}).get("mean", {}).items()}
    points = [[describe_strategy(each)] for each in fields["minimizers"] or []]
    tables = [
        player_table(fields, limit),
        firm_table(fields, limit),
        TextTable("", ["result", ""], [[name, number(each)] for name, each in figures.items()], 0),
        TextTable("", ["minimizer"], points[:limit], len(points)),
        *value_tables(fields, limit),
        *detail_tables(Contents(fields), fields, limit),
    ]
    banner = f'<p style="border-left:6px solid {colour};background:{colour}22;padding:.5em .8em">'
    return (
        f"<div>{banner}{'<br>'.join(filter(None, lines))}</p>{''.join(each.html() for each in tables)}</div>"
    )


def effort(fields: Fields) -> str:
    """What a run took, as in `after 3 iterations in 0.35 s`. Some methods do not iterate."""
    steps = counted(fields["iterations"], "round" if fields["method"] == "play" else "iteration")
    return f"after {steps} " * bool(fields["iterations"]) + f"in {duration(fields['seconds'])}"


def verdict(fields: Fields, is_ok: bool) -> str:
    """How the run ended, in one line that says so if its numbers are no equilibrium."""
    ending = f"{fields['kind']}, {fields['method']}: {fields['status']} {effort(fields)}"
    if not is_ok:
        return f"No equilibrium: the numbers are where the run stopped ({ending})"
    return (
        f"The last round is no equilibrium ({ending})" if fields["certificate"].level == "refuted" else ending
    )


def _tables_by_axes(title: str, keys: Sequence[str], items: list[Item], limit: int) -> Iterator[TextTable]:
    """Tables with a row for each owner and address, in which values over the same axes are side by side."""
    by_owner: dict[tuple[Any, ...], dict[str, Any]] = {}
    for item in items:
        layout = tuple(item.axes), shape_of(item.value), item.keys[:-1]
        by_owner.setdefault(layout, {})[item.keys[-1]] = item.value
    tables: dict[tuple[Any, ...], dict[tuple[str, ...], list[Any]]] = {}
    for (axes, shape, owner), values in by_owner.items():
        for first in range(0, len(values), _MAX_COLUMNS):
            names = tuple(values)[first : first + _MAX_COLUMNS]
            tables.setdefault((axes, len(shape), names), {})[owner] = [values[name] for name in names]
    for (axis_names, dimensions, names), owners in islice(tables.items(), _MAX_TABLES):
        axes = axis_columns(axis_names, dimensions, keys)
        rows = (
            ([*owner, *map(str, cells[0][0])], [entry for _, entry in cells])
            for owner, values in owners.items()
            for cells in zip(*map(entries, values), strict=True)
        )
        total = sum(math.prod(shape_of(values[0])) for values in owners.values())
        caption = f"{title} by {', '.join(axes)}" if axes else title
        yield _first_rows(caption, [*keys, *axes], names, rows, total, limit)
    if len(tables) > _MAX_TABLES:
        yield TextTable(f"Further tables of {title.lower()}", [], [], len(tables) - _MAX_TABLES)


def _sensitivity_tables(
    contents: Contents, parameter: str, derivatives: Fields, limit: int
) -> Iterator[TextTable]:
    """A heading with the method and the message, and then a table of derivatives for each field."""
    title = (
        f"Derivatives with respect to {parameter} (method: {derivatives['method']}). {derivatives['message']}"
    )
    yield TextTable(title.strip(), [], [], 0)
    sides = [side for side in ("left", "right") if side in derivatives]
    own = len(derivatives["axes"])
    for field in DERIVED:
        items = [
            list(contents.items(field, each))
            for each in (derivatives, *(derivatives[side] for side in sides))
        ]
        rows = (
            (_derivative_names(same[0].keys or (field,), cells[0][0], own), [entry for _, entry in cells])
            for same in zip(*items, strict=True)
            for cells in zip(*(entries(each.value) for each in same), strict=True)
        )
        keys = _DERIVATIVE_KEYS[field]
        total = sum(math.prod(shape_of(each.value)) for each in items[0])
        yield _first_rows("", [*keys, *[parameter][:own]], ["derivative", *sides], rows, total, limit)


def _derivative_names(keys: Sequence[str], address: tuple[Any, ...], own: int) -> list[str]:
    """The cells that name a derivative. The last `own` steps of its address are the parameter's."""
    split = len(address) - own
    return [*keys[:-1], entry_name(keys[-1], address[:split]), *[", ".join(map(str, address[split:]))][:own]]


def _first_rows(
    title: str,
    keys: Sequence[str],
    names: Sequence[str],
    rows: Iterator[tuple[list[str], list[Any]]],
    total: int,
    limit: int,
) -> TextTable:
    """A table of at most `limit` rows. If not all fit, those of zeros give way to the others."""

    def is_nonzero(row: tuple[list[str], list[Any]]) -> bool:
        return not all(each is not None and abs(each) < _NEGLIGIBLE for each in row[1])

    shown = list(islice(rows, limit))
    is_sparse = total > limit and not all(map(is_nonzero, shown))
    if is_sparse and (nonzero := list(islice(filter(is_nonzero, chain(shown, rows)), limit))):
        shown, title = nonzero, f"{title}, without rows of zeros" if title else "Without rows of zeros"
    cells = [[*own, *map(number, values)] for own, values in shown]
    return TextTable(title, [*keys, *names], cells, total, len(keys))
