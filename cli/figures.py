"""Draw the figures of a report, as SVG images."""

import base64
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from ..sim.model.text import number

MAX_LINES, MAX_BARS, MAX_POINTS = 10, 30, 400
"""The most lines in a plot, bars in a chart, and points on a long line."""
NEUTRAL, BASELINE = "#2b3a55", "#a9b0bb"
"""The colours of what belongs to no player, and of what it is compared with."""
DASHES = ("-", "--", ":", "-.")
"""The styles that tell apart lines of one colour."""
_PLAYER_COLOURS = tuple(f"C{place}" for place in range(MAX_LINES))
_OTHER_COLOURS = (NEUTRAL, "#d9a400", "#1b9e8f", "#b5487f", "#7a9a3a", "#6f63b6", "#b4623a", BASELINE)
"""For several lines that belong to no player. None of them is a player's colour."""
_SHORT_LABEL, _LONGEST_LABEL = 20, 36
"""Three labels of the first length fit side by side in a legend, and two of the second."""
_MARKED_BELOW = 40
"""A line with fewer points shows each of them."""
_LEAST_BARS = 3
"""A chart has room for this many bars, so that a single one does not fill it."""
_STYLE: Any = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 10),
}


@dataclass(frozen=True)
class Plot:
    """One figure of a report."""

    title: str
    svg: str
    """The image, encoded in base64."""


@dataclass(frozen=True)
class Line:
    """One line of a plot. Without a colour, it gets one that no player has."""

    label: str
    x: Any
    y: Any
    colour: str | None = None
    dashes: str = "-"
    band: tuple[Any, Any] | None = None
    """The low and the high edge of a band around it."""
    unsmoothed: Any = None
    """The values of which `y` is a moving mean. They are drawn faintly."""


class Palette:
    """Gives each player one colour for a whole report. Beyond the first `MAX_LINES`, all share a grey."""

    def __init__(self, players: Iterable[str]) -> None:
        self._colours = dict(zip(players, _PLAYER_COLOURS, strict=False))

    def __getitem__(self, player: str) -> str:
        return self._colours.get(player, BASELINE)


def line_plot(
    title: str,
    labels: tuple[str, str],
    lines: Sequence[Line],
    logarithmic: bool = False,
    steps: bool = False,
    ticks: Sequence[str] = (),
) -> Plot:
    """Draw the first `MAX_LINES` lines. `labels` are those of the axes, and `ticks` name x = 0, 1, ..."""
    shown = lines[:MAX_LINES]

    def draw(axes: Any) -> None:
        handles, spare = [], cycle(_OTHER_COLOURS)
        for line in shown:
            colour, marker = line.colour or next(spare), "o" if len(line.x) < _MARKED_BELOW else ""
            style = {"color": colour, "drawstyle": "steps-post" if steps else "default"}
            handles += axes.plot(line.x, line.y, ls=line.dashes, marker=marker, ms=3, lw=1.5, **style)
            if line.band:
                axes.fill_between(line.x, *line.band, alpha=0.15, color=colour, lw=0)
            if line.unsmoothed is not None:
                axes.plot(line.x, line.unsmoothed, color=colour, alpha=0.2, lw=0.6, zorder=1)
        axes.set(xlabel=labels[0], ylabel=labels[1], yscale="log" if logarithmic else "linear")
        if all(np.asarray(line.x).dtype.kind in "if" and not np.mod(line.x, 1).any() for line in shown):
            axes.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=True, steps=[1, 2, 5], min_n_ticks=1))
        if ticks:
            axes.xaxis.set_major_formatter(
                lambda x, _: _shortened(ticks[int(x)], 12) if 0 <= x < len(ticks) else ""
            )
        if logarithmic:
            axes.yaxis.set_major_formatter(lambda y, _: number(y, 2))
            axes.minorticks_off()
        if any(line.label for line in shown):
            names = [f" {_shortened(line.label)}" for line in shown]  # a leading _ would hide a label
            columns = 3 if max(map(len, names)) <= _SHORT_LABEL else 2
            axes.figure.legend(handles, names, loc="outside upper left", ncols=columns, frameon=False)

    return render(title + f" (the first {MAX_LINES} lines)" * (len(lines) > MAX_LINES), 3.4, draw)


def bar_plot(
    title: str, groups: Mapping[str, Mapping[str, float]], x_label: str = "", colours: Sequence[str] = ()
) -> Plot:
    """Draw horizontal bars, each with its value.

    `groups` maps each of one or two entries of the legend to its values, by label. `colours` has one for each
    bar of the first group.
    """
    labels = list(next(iter(groups.values())))
    slots = max(_LEAST_BARS, len(labels))

    def draw(axes: Any) -> None:
        for at, (group, values) in enumerate(groups.items()):
            positions = np.arange(len(labels)) + (at - (len(groups) - 1) / 2) * 0.4
            colour = BASELINE if at else colours or NEUTRAL
            bars = axes.barh(positions, list(values.values()), 0.8 / len(groups), label=group, color=colour)
            axes.bar_label(bars, [number(each, 4) for each in values.values()], padding=3, fontsize=8)
        axes.set_yticks(range(len(labels)), list(map(_shortened, labels)))
        axes.set(xlabel=x_label, ylim=((len(labels) - 1 + slots) / 2, (len(labels) - 1 - slots) / 2))
        axes.margins(x=0.15)
        axes.locator_params(axis="x", nbins=5)
        if len(groups) > 1:
            axes.figure.legend(loc="outside upper left", ncols=2, frameon=False)

    return render(title, 0.9 + (0.12 + 0.13 * len(groups)) * slots, draw)


def render(title: str, height: float, draw: Callable[[Any], None]) -> Plot:
    """Call `draw` on the axes of a new figure, `height` inches high, and encode it."""
    with matplotlib.rc_context(_STYLE):
        figure, picture = Figure((6.4, height), layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    return Plot(title, base64.b64encode(picture.getvalue()).decode())


def _shortened(label: str, length: int = _LONGEST_LABEL) -> str:
    """Cut a long label in the middle, since labels tend to differ at their ends."""
    half = (length - 1) // 2
    return label if len(label) <= length else f"{label[:half]}…{label[-half:]}"
