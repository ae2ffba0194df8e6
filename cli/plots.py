"""The plots that suit a saved run.

Long tables are read row by row, and averaged into a few hundred points.
"""

import base64
import io
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..sim.model.result import Result
from ..sim.record.tidy import rows_of, strategies_table

_LINES, _BARS, _POINTS, _PANELS = 10, 30, 400, 12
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
    title: str
    svg: str
    """In base 64."""


def plots_of_run(folder: Path, result: Result) -> Iterator[Plot]:
    def over_rounds(name: str, label: Callable[[dict[str, str]], str], value: str = "value") -> Series:
        sums: dict[str, Any] = {}
        width = -(-result.iterations // _POINTS) or 1
        for row in _rows(folder / f"{name}.csv"):
            if row[value] and (label(row) in sums or len(sums) < 4 * _LINES):
                total = sums.setdefault(label(row), defaultdict(lambda: [0.0, 0.0, 0]))[
                    (int(row["round"]) - 1) // width
                ]
                total[:] = total[0] + int(row["round"]), total[1] + float(row[value]), total[2] + 1
        return {
            key: tuple(np.array([[x / count, y / count] for x, y, count in bins.values()]).T)
            for key, bins in sums.items()
        }

    history: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for row in _rows(folder / "history.csv"):
        if row["value"] and row["measure"] in ("residual", "bound"):
            history[row["measure"] if row["seconds"] else f"order:{row['phase']}"].append(
                (int(row["iteration"]), float(row["value"]))
            )
    if residuals := history.pop("residual", None):
        yield _lines(
            "Convergence",
            "iteration",
            {"residual": tuple(np.array(residuals).clip(min=1e-16).T)},
            logarithmic=True,
        )
    if orders := {
        key[6:]: tuple(np.array(each).T) for key, each in history.items() if key.startswith("order:")
    }:
        yield _lines("Bounds of the relaxations", "order", orders)
    rows = list(zip(*strategies_table(result).values(), strict=True))
    if rows:
        bars = {
            f"{player} {variable}" + f"[{index}]" * (index != ""): value
            for player, variable, index, value in rows[:_BARS]
        }
        yield _bars("Strategies" + f" (the first {_BARS})" * (len(rows) > _BARS), {"": bars})
    if result.minmax:
        yield _bars("Min-max payoffs", {"": result.minmax})
    yield from _distributions(folder)
    if result.method == "play":
        for title, series in (
            ("Payoffs", over_rounds("payoffs", lambda row: row["player"], "payoff")),
            (
                "Actions",
                over_rounds(
                    "actions", lambda row: f"{row['player']} {row['variable']} {row['index']}".strip()
                ),
            ),
        ):
            yield from [_lines(title, "round", series)] if series and result.iterations > 1 else []
        measures = over_rounds("rounds", lambda row: row["measure"]) if result.iterations > 1 else {}
        for name in [
            name
            for name in (("price", "profits", "congestion_rent", "hhi") if result.market else measures)
            if name in measures
        ][:6]:
            yield _lines(
                name.replace("_", " "),
                "round",
                {key: measures[key] for key in (name, f"truthful {name}") if key in measures},
            )
    if result.market:
        means: dict[str, Any] = defaultdict(lambda: np.zeros(3))
        for row in _rows(folder / "prices.csv"):
            means[f"bus {row['bus']}"] += float(row["value"]), float(row["truthful"]), 1
        dearest = sorted(means, key=lambda bus: -means[bus][0])[:_BARS]
        sides = {
            label: {bus: means[bus][at] / means[bus][2] for bus in dearest}
            for at, label in enumerate(("as played", "truthful"))
        }
        yield from (
            [_bars("Mean prices" + f" at the {_BARS} dearest buses" * (len(means) > _BARS), sides)]
            if means
            else []
        )


def plots_of_sweep(folder: Path, grid: dict[str, list[Any]]) -> Iterator[Plot]:
    """Each measure's mean over the seeds against the longest axis, with a band from the least to the most."""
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
    for title, lines in list(panels.items())[:_PANELS]:
        series = {
            label: (
                [float(x) if is_numeric else x for x in own],
                *([each(values) for values in own.values()] for each in (np.mean, min, max)),
            )
            for label, own in lines.items()
        }
        yield _lines(title, axis, series)


def _distributions(folder: Path) -> Iterator[Plot]:
    players: dict[str, list[list[float]]] = {}
    for row in _rows(folder / "distributions.csv"):
        if row["payoff"] and (row["player"] in players or len(players) < 4):
            players.setdefault(row["player"], []).append(
                [float(row[key]) for key in ("payoff", "probability", "worst_case")]
            )
    for name, rows in players.items():
        payoffs, *weights = np.array(sorted(rows)).T
        kept = np.unique(np.linspace(0, len(rows) - 1, _POINTS).astype(int))
        series: Series = {
            label: (payoffs[kept], each.cumsum()[kept])
            for label, each in zip(("as given", "worst case"), weights, strict=True)
        }
        yield _lines(f"Distribution of the payoff of {name}", "payoff", series, steps=True)


def _rows(path: Path) -> Iterator[dict[str, str]]:
    return rows_of(path) if path.is_file() else iter(())


def _lines(title: str, across: str, series: Series, logarithmic: bool = False, steps: bool = False) -> Plot:
    def draw(axes: Any) -> None:
        shown, handles = list(series.items())[:_LINES], []
        for _, (x, y, *band) in shown:
            handles += axes.plot(
                x,
                y,
                marker="o" if len(x) < 40 else "",
                markersize=3,
                linewidth=1.3,
                drawstyle="steps-post" if steps else "default",
            )
            if band:
                axes.fill_between(x, *band, alpha=0.15, color=handles[-1].get_color(), linewidth=0)
        axes.set(xlabel=across, yscale="log" if logarithmic else "linear")
        if logarithmic:
            axes.yaxis.set_major_formatter("{x:.0e}")
            axes.minorticks_off()
        axes.figure.legend(
            handles, [f" {label:.40}" for label, _ in shown], loc="outside upper left", ncols=3, frameon=False
        )

    return _drawn(title + f" (the first {_LINES})" * (len(series) > _LINES), 3.4, draw)


def _bars(title: str, sides: dict[str, dict[str, float]]) -> Plot:
    labels = list(next(iter(sides.values())))

    def draw(axes: Any) -> None:
        for at, (side, values) in enumerate(sides.items()):
            axes.barh(
                np.arange(len(labels)) + (at - (len(sides) - 1) / 2) * 0.4,
                list(values.values()),
                0.8 / len(sides),
                label=side,
            )
        axes.set_yticks(range(len(labels)), [f"{each:.40}" for each in labels])
        axes.invert_yaxis()
        if len(sides) > 1:
            axes.figure.legend(loc="outside upper left", ncols=2, frameon=False)

    return _drawn(title, 1.2 + 0.25 * len(labels), draw)


def _drawn(title: str, height: float, draw: Callable[[Any], None]) -> Plot:
    with matplotlib.rc_context(_STYLE):
        figure, picture = Figure((6.4, height), layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    return Plot(title, base64.b64encode(picture.getvalue()).decode())
