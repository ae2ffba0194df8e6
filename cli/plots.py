"""Plots of a saved run, as SVG images."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..sim.model.result import Result
from ..sim.numerics.tolerances import UNIT_ROUNDOFF
from .figures import MAX_POINTS, Line, Palette, Plot, bar_plot, line_plot
from .market_plots import market_plots
from .round_plots import round_plots
from .tables import saved_rows
from .value_plots import value_plots

_MAX_DISTRIBUTIONS = 4
"""The most players whose payoff distribution is plotted."""


def plots_of_run(folder: Path, result: Result) -> Iterator[Plot]:
    """Yield every plot for which the run directory `folder` or its `result` has data."""
    palette = Palette(result.strategies or result.minmax or ())
    if result.market:
        yield from market_plots(folder, result, palette)
    if result.method == "play" and result.iterations > 1:
        yield from round_plots(folder, result, palette)
    yield from value_plots(result, palette)
    if result.minmax:
        yield bar_plot(
            "Min-max payoffs", {"": result.minmax}, "payoff", [palette[each] for each in result.minmax]
        )
    yield from _distribution_plots(folder, palette)
    yield from _history_plots(folder, result)


def _history_plots(folder: Path, result: Result) -> Iterator[Plot]:
    """Plot the residual by iteration, and the bounds of relaxations by their order."""
    residuals, bounds = [], defaultdict(list)
    for row in saved_rows(folder, "history"):
        # A row without seconds is a relaxation, whose order stands in the column `iteration`.
        if row["value"] and row["measure"] == ("residual" if row["seconds"] else "bound"):
            points = residuals if row["seconds"] else bounds[row["phase"]]
            points.append((int(row["iteration"]), float(row["value"])))
    if len(residuals) > 1:
        x, y = np.array(residuals).T
        line = Line("", x, y.clip(min=UNIT_ROUNDOFF))
        yield line_plot("Convergence", ("iteration", "residual"), [line], logarithmic=True)
    # The relaxations of min-max payoffs bound shifted payoffs, which would mislead beside the true ones.
    lines = [Line(subject, *np.array(points).T) for subject, points in bounds.items() if len(points) > 1]
    if lines and not result.minmax:
        yield line_plot("Bounds of the relaxations", ("order", "bound"), lines)


def _distribution_plots(folder: Path, palette: Palette) -> Iterator[Plot]:
    """Plot the first players' cumulative payoff distributions, as given and in their worst case."""
    players: dict[str, list[list[float]]] = {}
    for row in saved_rows(folder, "distributions"):
        if row["payoff"] and (row["player"] in players or len(players) < _MAX_DISTRIBUTIONS):
            players.setdefault(row["player"], []).append(
                [float(row[key]) for key in ("payoff", "probability", "worst_case")]
            )
    for name, rows in players.items():
        payoffs, given, worst = np.array(sorted(rows)).T
        kept = np.unique(np.linspace(0, len(rows) - 1, MAX_POINTS).astype(int))
        lines = [
            Line(label, payoffs[kept], weights.cumsum()[kept], palette[name], dashes)
            for label, weights, dashes in (("as given", given, "-"), ("worst case", worst, "--"))
        ]
        labels = "payoff", "cumulative probability"
        yield line_plot(f"Distribution of the payoff of {name}", labels, lines, steps=True)
