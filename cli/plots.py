"""Plots of a saved run or sweep, as SVG images.

Long tables are read row by row, and averaged into a few hundred points.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from ..sim.model.contents import Contents, Item
from ..sim.model.entries import entry_name, stored_entries
from ..sim.model.result import Result
from ..sim.numerics.tolerances import UNIT_ROUNDOFF
from ..sim.record.tidy import read_rows, row_address
from .figures import MAX_BARS, MAX_LINES, MAX_POINTS, Plot, Series, bar_plot, line_plot
from .market_plots import market_plots

_MAX_PANELS = 12
"""The most plots of a sweep, or of values."""


def plots_of_run(folder: Path, result: Result) -> Iterator[Plot]:
    """Yield every plot for which the run directory `folder` or its `result` has data."""
    if result.market:
        yield from market_plots(folder, result)
    history: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for row in _rows(folder / "history.csv"):
        if row["value"] and row["measure"] in ("residual", "bound"):
            # A row without seconds is a relaxation, whose order stands in the column `iteration`.
            key = row["measure"] if row["seconds"] else f"order:{row['phase']}"
            history[key].append((int(row["iteration"]), float(row["value"])))
    if residuals := history.pop("residual", None):
        series = {"residual": tuple(np.array(residuals).clip(min=UNIT_ROUNDOFF).T)}
        yield line_plot("Convergence", "iteration", series, logarithmic=True)
    if orders := {
        key[6:]: tuple(np.array(each).T) for key, each in history.items() if key.startswith("order:")
    }:
        yield line_plot("Bounds of the relaxations", "order", orders)
    yield from _value_plots(result)
    if result.minmax:
        yield bar_plot("Min-max payoffs", {"": result.minmax})
    yield from _distribution_plots(folder)
    if result.method == "play" and result.iterations > 1:
        yield from _simulation_plots(folder, result)


def _value_plots(result: Result) -> Iterator[Plot]:
    """Plot the strategies, and each labelled variable, expression and shadow price by itself."""
    contents, panels = Contents(vars(result)), dict[str, list[Item]]()
    for item in contents.items("strategies"):
        panels.setdefault(f"Strategies: {item.keys[-1]}" if item.axes else "Strategies", []).append(item)
    for field, title in (("expressions", "Expression"), ("shadow_prices", "Shadow price")):
        panels |= {f"{title}: {item.keys[0]}": [item] for item in contents.items(field) if item.axes}
    for title, items in islice(panels.items(), _MAX_PANELS):
        bars = (
            (entry_name(" ".join(keys), address), entry)
            for keys, _, value in items
            for address, entry in stored_entries(value)
        )
        shown = list(islice(bars, MAX_BARS + 1))
        if len(shown) > MAX_BARS and items[0].axes:
            shown = heapq.nlargest(MAX_BARS, chain(shown, bars), key=lambda bar: abs(bar[1]))
            title += f" (the {MAX_BARS} largest)"
        elif len(shown) > MAX_BARS:
            title += f" (the first {MAX_BARS})"
        yield bar_plot(title, {"": dict(shown[:MAX_BARS])})


def _simulation_plots(folder: Path, result: Result) -> Iterator[Plot]:
    """Plot the payoffs, the actions and up to six other measures against the round."""
    width = -(-result.iterations // MAX_POINTS)

    def binned_means(table: str, label: Callable[[dict[str, str]], str], column: str = "value") -> Series:
        """Average a table's column, for each label, over bins of `width` rounds."""
        sums: dict[str, Any] = {}
        for row in _rows(folder / f"{table}.csv"):
            if row[column] and (label(row) in sums or len(sums) < 4 * MAX_LINES):
                bins = sums.setdefault(label(row), defaultdict(lambda: [0.0, 0.0, 0]))
                total = bins[(int(row["round"]) - 1) // width]
                total[:] = total[0] + int(row["round"]), total[1] + float(row[column]), total[2] + 1
        return {
            key: tuple(np.array([[x / count, y / count] for x, y, count in bins.values()]).T)
            for key, bins in sums.items()
        }

    if payoffs := binned_means("payoffs", lambda row: row["player"], "payoff"):
        yield line_plot("Payoffs", "round", payoffs)
    if actions := binned_means(
        "actions", lambda row: " ".join([row["player"], row["variable"], *row_address(row, "variable")])
    ):
        yield line_plot("Actions", "round", actions)
    measures = binned_means("rounds", lambda row: entry_name(row["measure"], row_address(row, "measure")))
    wanted = ("price", "profits", "congestion_rent", "hhi") if result.market else tuple(measures)
    if (folder / "snapshots.csv").is_file():  # the price has been drawn by snapshot
        wanted = wanted[1:]
    for name in [name for name in wanted if name in measures][:6]:
        series = {key: measures[key] for key in (name, f"truthful {name}") if key in measures}
        yield line_plot(name.replace("_", " "), "round", series)


def plots_of_sweep(folder: Path, grid: dict[str, list[Any]]) -> Iterator[Plot]:
    """Plot each measure against the grid key that has the most values.

    A line is the mean over the seeds, and its band runs from their minimum to their maximum.
    """
    axis = max(grid, key=lambda key: len(grid[key]), default="seed")
    panels: dict[str, Any] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for row in _rows(folder / "sweep.csv"):
        if row["value"] and row["measure"] not in ("gap", "iterations"):
            section, _, name = row["measure"].partition(".")
            panel, line = (
                (section, name) if section in ("strategies", "objectives", "minmax") else (row["measure"], "")
            )
            label = ", ".join(filter(None, [line, *(f"{key}={row[key]}" for key in grid if key != axis)]))
            panels[panel][label or panel][row[axis]].append(float(row["value"]))
    is_numeric = all(
        isinstance(each, int | float) and not isinstance(each, bool) for each in grid.get(axis, [])
    )
    for title, lines in list(panels.items())[:_MAX_PANELS]:
        series = {
            label: (
                [float(x) if is_numeric else x for x in own],
                *([each(values) for values in own.values()] for each in (np.mean, min, max)),
            )
            for label, own in lines.items()
        }
        yield line_plot(title, axis, series)


def _distribution_plots(folder: Path) -> Iterator[Plot]:
    """Plot the cumulative payoff distribution of up to four players, as given and in their worst case."""
    players: dict[str, list[list[float]]] = {}
    for row in _rows(folder / "distributions.csv"):
        if row["payoff"] and (row["player"] in players or len(players) < 4):
            players.setdefault(row["player"], []).append(
                [float(row[key]) for key in ("payoff", "probability", "worst_case")]
            )
    for name, rows in players.items():
        payoffs, *weights = np.array(sorted(rows)).T
        kept = np.unique(np.linspace(0, len(rows) - 1, MAX_POINTS).astype(int))
        series: Series = {
            label: (payoffs[kept], each.cumsum()[kept])
            for label, each in zip(("as given", "worst case"), weights, strict=True)
        }
        yield line_plot(f"Distribution of the payoff of {name}", "payoff", series, steps=True)


def _rows(path: Path) -> Iterator[dict[str, str]]:
    return read_rows(path) if path.is_file() else iter(())
