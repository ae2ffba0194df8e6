"""Plots of a saved run or sweep, as SVG images.

Long tables are read row by row, and averaged into a few hundred points.
"""

import base64
import heapq
import io
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..sim.model.contents import Contents, Item
from ..sim.model.entries import entry_name, stored_entries
from ..sim.model.result import Result
from ..sim.numerics.tolerances import UNIT_ROUNDOFF
from ..sim.record.tidy import read_rows, row_address

_MAX_LINES, _MAX_BARS, _MAX_POINTS, _MAX_PANELS = 10, 30, 400, 12
"""The most lines in a plot, bars in a chart, points on a long line, and plots of a sweep or of values."""
_STYLE: Any = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
Series = dict[str, tuple[Any, ...]]
"""By label: x and y, and perhaps the low and the high edge of a band."""


@dataclass(frozen=True)
class Plot:
    """One figure of a report."""

    title: str
    svg: str
    """The image, encoded in base64."""


def plots_of_run(folder: Path, result: Result) -> Iterator[Plot]:
    """Yield every plot for which the run directory `folder` or its `result` has data."""
    history: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for row in _rows(folder / "history.csv"):
        if row["value"] and row["measure"] in ("residual", "bound"):
            # A row without seconds is a relaxation, whose order stands in the column `iteration`.
            key = row["measure"] if row["seconds"] else f"order:{row['phase']}"
            history[key].append((int(row["iteration"]), float(row["value"])))
    if residuals := history.pop("residual", None):
        series = {"residual": tuple(np.array(residuals).clip(min=UNIT_ROUNDOFF).T)}
        yield _line_plot("Convergence", "iteration", series, logarithmic=True)
    if orders := {
        key[6:]: tuple(np.array(each).T) for key, each in history.items() if key.startswith("order:")
    }:
        yield _line_plot("Bounds of the relaxations", "order", orders)
    yield from _value_plots(result)
    if result.minmax:
        yield _bar_plot("Min-max payoffs", {"": result.minmax})
    yield from _distribution_plots(folder)
    if result.method == "play" and result.iterations > 1:
        yield from _simulation_plots(folder, result)
    if result.market:
        yield from _price_plots(folder)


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
        shown = list(islice(bars, _MAX_BARS + 1))
        if len(shown) > _MAX_BARS and items[0].axes:
            shown = heapq.nlargest(_MAX_BARS, chain(shown, bars), key=lambda bar: abs(bar[1]))
            title += f" (the {_MAX_BARS} largest)"
        elif len(shown) > _MAX_BARS:
            title += f" (the first {_MAX_BARS})"
        yield _bar_plot(title, {"": dict(shown[:_MAX_BARS])})


def _simulation_plots(folder: Path, result: Result) -> Iterator[Plot]:
    """Plot the payoffs, the actions and up to six other measures against the round."""
    width = -(-result.iterations // _MAX_POINTS)

    def binned_means(table: str, label: Callable[[dict[str, str]], str], column: str = "value") -> Series:
        """Average a table's column, for each label, over bins of `width` rounds."""
        sums: dict[str, Any] = {}
        for row in _rows(folder / f"{table}.csv"):
            if row[column] and (label(row) in sums or len(sums) < 4 * _MAX_LINES):
                bins = sums.setdefault(label(row), defaultdict(lambda: [0.0, 0.0, 0]))
                total = bins[(int(row["round"]) - 1) // width]
                total[:] = total[0] + int(row["round"]), total[1] + float(row[column]), total[2] + 1
        return {
            key: tuple(np.array([[x / count, y / count] for x, y, count in bins.values()]).T)
            for key, bins in sums.items()
        }

    if payoffs := binned_means("payoffs", lambda row: row["player"], "payoff"):
        yield _line_plot("Payoffs", "round", payoffs)
    if actions := binned_means(
        "actions", lambda row: " ".join([row["player"], row["variable"], *row_address(row, "variable")])
    ):
        yield _line_plot("Actions", "round", actions)
    measures = binned_means("rounds", lambda row: entry_name(row["measure"], row_address(row, "measure")))
    wanted = ("price", "profits", "congestion_rent", "hhi") if result.market else measures
    for name in [name for name in wanted if name in measures][:6]:
        series = {key: measures[key] for key in (name, f"truthful {name}") if key in measures}
        yield _line_plot(name.replace("_", " "), "round", series)


def _price_plots(folder: Path) -> Iterator[Plot]:
    """Plot the mean price at the dearest buses, as played and with truthful offers."""
    sums: dict[str, Any] = defaultdict(lambda: np.zeros(3))
    for row in _rows(folder / "prices.csv"):
        sums[f"bus {row['bus']}"] += float(row["value"]), float(row["truthful"]), 1
    dearest = sorted(sums, key=lambda bus: -sums[bus][0])[:_MAX_BARS]
    groups = {
        label: {bus: sums[bus][at] / sums[bus][2] for bus in dearest}
        for at, label in enumerate(("as played", "truthful"))
    }
    if sums:
        title = f"Mean prices at the {_MAX_BARS} dearest buses" if len(sums) > _MAX_BARS else "Mean prices"
        yield _bar_plot(title, groups)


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
        yield _line_plot(title, axis, series)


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
        kept = np.unique(np.linspace(0, len(rows) - 1, _MAX_POINTS).astype(int))
        series: Series = {
            label: (payoffs[kept], each.cumsum()[kept])
            for label, each in zip(("as given", "worst case"), weights, strict=True)
        }
        yield _line_plot(f"Distribution of the payoff of {name}", "payoff", series, steps=True)


def _rows(path: Path) -> Iterator[dict[str, str]]:
    return read_rows(path) if path.is_file() else iter(())


def _line_plot(
    title: str, x_label: str, series: Series, logarithmic: bool = False, steps: bool = False
) -> Plot:
    def draw(axes: Any) -> None:
        shown, handles = list(series.items())[:_MAX_LINES], []
        for _, (x, y, *band) in shown:
            marker, style = "o" if len(x) < 40 else "", "steps-post" if steps else "default"
            handles += axes.plot(x, y, marker=marker, markersize=3, linewidth=1.3, drawstyle=style)
            if band:
                axes.fill_between(x, *band, alpha=0.15, color=handles[-1].get_color(), linewidth=0)
        axes.set(xlabel=x_label, yscale="log" if logarithmic else "linear")
        if logarithmic:
            axes.yaxis.set_major_formatter("{x:.0e}")
            axes.minorticks_off()
        axes.figure.legend(
            handles, [f" {label:.40}" for label, _ in shown], loc="outside upper left", ncols=3, frameon=False
        )

    return _render(title + f" (the first {_MAX_LINES})" * (len(series) > _MAX_LINES), 3.4, draw)


def _bar_plot(title: str, groups: dict[str, dict[str, float]]) -> Plot:
    """Draw horizontal bars. `groups` maps each entry of the legend to its values, by label."""
    labels = list(next(iter(groups.values())))

    def draw(axes: Any) -> None:
        for at, (group, values) in enumerate(groups.items()):
            positions = np.arange(len(labels)) + (at - (len(groups) - 1) / 2) * 0.4
            axes.barh(positions, list(values.values()), 0.8 / len(groups), label=group)
        axes.set_yticks(range(len(labels)), [f"{each:.40}" for each in labels])
        axes.invert_yaxis()
        if len(groups) > 1:
            axes.figure.legend(loc="outside upper left", ncols=2, frameon=False)

    return _render(title, 1.2 + 0.25 * len(labels), draw)


def _render(title: str, height: float, draw: Callable[[Any], None]) -> Plot:
    """Call `draw` on the axes of a new figure, `height` inches high, and encode it."""
    with matplotlib.rc_context(_STYLE):
        figure, picture = Figure((6.4, height), layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    return Plot(title, base64.b64encode(picture.getvalue()).decode())
