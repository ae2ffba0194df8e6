"""Plots of a simulation against the round. Long tables are read row by row, into a few hundred points."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..sim.model.arrays import Array
from ..sim.model.entries import entry_name
from ..sim.model.result import Result
from ..sim.record.tidy import row_address
from .figures import BASELINE, DASHES, MAX_LINES, MAX_POINTS, NEUTRAL, Line, Palette, Plot, line_plot
from .tables import market_figure, saved_rows

_MAX_VARIABLES, _MAX_MEASURES = 4, 6
"""The most plots of actions, and of other measures."""
_MARKET_MEASURES = ("price", "profits", "congestion_rent", "hhi")
_SMOOTHED_FROM = 100
"""A line with fewer points is readable as it is."""
_WINDOWS = 20
"""A moving mean spans one such part of the run."""
_NOISY = 5.0
"""A line is noisy if its ups and downs add up to this many times its range. A monotone one has 1."""

Row = dict[str, str]
Key = tuple[str, str, str]
"""What identifies a line: its plot, its player or an empty string, and its label."""


def round_plots(folder: Path, result: Result, palette: Palette) -> Iterator[Plot]:
    """Plot the payoffs, each variable's actions, and the first other measures."""
    width = -(-result.iterations // MAX_POINTS)

    def of_players(rows: Iterator[Row], key: Callable[[Row], Key], column: str) -> dict[str, list[Line]]:
        """By plot, its lines. A player's lines have its colour, and differ by their dashes."""
        each_player = max(1, min(len(DASHES), MAX_LINES // max(1, len(result.strategies))))
        plots, drawn = defaultdict(list), Counter[tuple[str, str]]()
        for (plot, player, label), (x, y) in _binned_means(rows, key, column, width).items():
            if (place := drawn[plot, player]) < each_player:
                plots[plot].append(Line(label, x, y, palette[player], DASHES[place]))
            else:
                cut.add(plot)
            drawn[plot, player] += 1
        return plots

    cut: set[str] = set()
    payoffs = of_players(
        saved_rows(folder, "payoffs"), lambda row: ("", row["player"], row["player"]), "payoff"
    )
    for lines in payoffs.values():
        yield _plot("Payoffs", "profit (currency)" if result.market else "payoff", lines)
    actions = of_players(saved_rows(folder, "actions"), _action_key, "value")
    for variable, lines in islice(actions.items(), _MAX_VARIABLES):
        yield _plot(f"Actions: {variable}" + ", each player's first" * (variable in cut), variable, lines)
    yield from _measure_plots(folder, result, width)


def _action_key(row: Row) -> Key:
    address = row_address(row, "variable")
    name = f" {entry_name(row['variable'], address)}" if address else ""
    return row["variable"], row["player"], row["player"] + name


def _measure_plots(folder: Path, result: Result, width: int) -> Iterator[Plot]:
    def key(row: Row) -> Key:
        return row["measure"], "", entry_name(row["measure"], row_address(row, "measure"))

    measures: dict[str, list[Line]] = defaultdict(list)
    for (name, _, label), (x, y) in _binned_means(saved_rows(folder, "rounds"), key, "value", width).items():
        measures[name].append(Line("" if label == name else label, x, y))
    if not result.market:
        for name, lines in islice(measures.items(), _MAX_MEASURES):
            yield _plot(f"Public value: {name}", name, lines)
        return
    for name in _MARKET_MEASURES[(folder / "snapshots.csv").is_file() :]:  # then the price has its own plots
        lines = [replace(each, label="as played", colour=NEUTRAL) for each in measures[name]]
        lines += [
            replace(each, label="if truthful", colour=BASELINE, dashes="--")
            for each in measures[f"truthful {name}"]
        ]
        words, unit = market_figure(name)
        if lines:
            yield _plot(words[0].upper() + words[1:], f"{words} ({unit})", lines)


def _binned_means(
    rows: Iterator[Row], key: Callable[[Row], Key], column: str, width: int
) -> dict[Key, tuple[Array, Array]]:
    """Average a column over bins of `width` rounds, for each line that a plot might show and one more."""
    sums: dict[Key, Any] = {}
    players, entries = defaultdict(set), Counter[tuple[str, str]]()
    for row in rows:
        plot, player, _ = line = key(row)
        if not row[column]:
            continue
        if line not in sums:
            is_late = player not in players[plot] and len(players[plot]) > MAX_LINES
            if is_late or entries[plot, player] > MAX_LINES:
                continue
            players[plot].add(player)
            entries[plot, player] += 1
            sums[line] = defaultdict(lambda: [0.0, 0.0, 0])
        total = sums[line][(int(row["round"]) - 1) // width]
        total[:] = total[0] + int(row["round"]), total[1] + float(row[column]), total[2] + 1
    totals = {line: np.array(list(bins.values())).T for line, bins in sums.items()}
    return {line: (x / count, y / count) for line, (x, y, count) in totals.items()}


def _plot(title: str, y_label: str, lines: list[Line]) -> Plot:
    """Plot lines against the round. If one is noisy, draw moving means over the faint lines themselves."""
    x = lines[0].x
    if len(x) >= _SMOOTHED_FROM and any(
        np.abs(np.diff(each.y)).sum() > _NOISY * np.ptp(each.y) for each in lines
    ):
        points = len(x) // _WINDOWS | 1
        lines = [replace(each, y=moving_mean(each.y, points), unsmoothed=each.y) for each in lines]
        title += f" (moving mean of {points * np.median(np.diff(x)):,.0f} rounds)"
    return line_plot(title, ("round", y_label), lines)


def moving_mean(values: Array, points: int) -> Array:
    """The mean of an odd number of `points` around each value. At the ends, of as many as there are."""
    sums, places = np.append(0.0, np.cumsum(values)), np.arange(len(values))
    first, end = np.maximum(places - points // 2, 0), np.minimum(places + points // 2 + 1, len(values))
    return (sums[end] - sums[first]) / (end - first)
