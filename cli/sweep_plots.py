"""Plots of a sweep's measures against its grid."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from .figures import DASHES, Line, Palette, Plot, line_plot
from .tables import market_figure, saved_rows

_MAX_PANELS = 12
"""The most plots of a sweep."""
_TITLES = {
    "value": "Value",
    "objectives": "Payoffs",
    "minmax": "Min-max payoffs",
    "market": "Market",
    "expressions": "Expression",
    "strategies": "Strategies",
    "shadow_prices": "Shadow price",
    "multipliers": "Multiplier",
    "distance": "Distance to equilibrium",
    "equilibria": "Equilibria found (the other plots show the first)",
}
"""By the first part of a measure's name, in the order of the plots."""
_SPANS = {"objectives": ", mean over the rounds", "market": ", mean over the rounds"} | dict.fromkeys(
    ("expressions", "strategies", "distance"), ", in the last round"
)
"""What each kind of measure covers in a simulation."""


def plots_of_sweep(folder: Path, grid: dict[str, list[Any]]) -> Iterator[Plot]:
    """Plot each measure against the grid key that has the most values.

    A line is the mean over the seeds, and its band runs from their minimum to their maximum. A measure
    that is the same in all cells is left out, unless all are.
    """
    axis = max(grid, key=lambda key: len(grid[key]), default="seed")
    panels: dict[tuple[str, str], Any] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    players: dict[str, None] = {}
    statuses = set[str]()
    for row in (row for row in saved_rows(folder, "sweep") if row["value"]):
        statuses.add(row["status"])
        section, player, quantity, entry = _parts(row["measure"])
        if section in _TITLES:
            players |= {player: None} if player else {}
            setting = (f"{key.rpartition('.')[2]}={row[key]}" for key in grid if key != axis)
            label = ", ".join(filter(None, [f"{player} {entry}".strip(), *setting]))
            panels[section, quantity][player, label][row[axis]].append(float(row["value"]))
    is_numeric = all(
        isinstance(each, int | float) and not isinstance(each, bool) for each in grid.get(axis, [])
    )
    palette, order = Palette(players), list(_TITLES)
    varying = [key for key, lines in panels.items() if _varies(lines)] or panels
    for section, quantity in islice(sorted(varying, key=lambda key: order.index(key[0])), _MAX_PANELS):
        lines, drawn = [], defaultdict(int)
        for (player, label), own in panels[section, quantity].items():
            points = sorted((float(x), y) for x, y in own.items()) if is_numeric else list(own.items())
            mean, low, high = ([each(y) for _, y in points] for each in (np.mean, min, max))
            colour, dashes = (palette[player], DASHES[drawn[player] % len(DASHES)]) if player else (None, "-")
            lines.append(Line(label, [x for x, _ in points], mean, colour, dashes, (low, high)))
            drawn[player] += 1
        words, unit = market_figure(quantity) if section == "market" else (quantity, "")
        title = f"{_TITLES[section]}: {words}" if words else _TITLES[section]
        y_label = f"{words} ({unit})" if unit else words or title.lower().partition(" (")[0]
        title += _SPANS.get(section, "") * (statuses == {"completed"})
        # Without dashes to spare, a player's further lines could not be told from its first ones.
        if is_cut := max(drawn.values()) > len(DASHES) and any(drawn):
            lines = _first_of_each_colour(lines)
        yield line_plot(title + f", each player's first {len(DASHES)}" * is_cut, (axis, y_label), lines)


def _varies(lines: dict[Any, dict[str, list[float]]]) -> bool:
    return len({value for line in lines.values() for values in line.values() for value in values}) > 1


def _first_of_each_colour(lines: list[Line]) -> list[Line]:
    by_colour = defaultdict(list)
    for line in lines:
        by_colour[line.colour].append(line)
    return [line for own in by_colour.values() for line in own[: len(DASHES)]]


def _parts(measure: str) -> tuple[str, str, str, str]:
    """Split `strategies.firm1.q[north]` into its section, player, quantity and entry, where it has them."""
    section, _, name = measure.partition(".")
    if section in ("objectives", "minmax"):
        return section, name, "", ""
    stem, bracket, address = name.partition("[")
    player, _, quantity = stem.rpartition(".") if section in ("strategies", "multipliers") else ("", "", stem)
    return section, player, quantity, f"{quantity}[{address}" if bracket else ""
