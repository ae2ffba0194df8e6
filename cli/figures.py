"""Draw the figures of a report, as SVG images."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

MAX_LINES, MAX_BARS, MAX_POINTS = 10, 30, 400
"""The most lines in a plot, bars in a chart, and points on a long line."""
_SHORT_LABEL = 22
"""Three labels of this many characters fit side by side in a legend."""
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


def line_plot(
    title: str, x_label: str, series: Series, logarithmic: bool = False, steps: bool = False
) -> Plot:
    def draw(axes: Any) -> None:
        shown, handles = list(series.items())[:MAX_LINES], []
        for _, (x, y, *band) in shown:
            marker, style = "o" if len(x) < 40 else "", "steps-post" if steps else "default"
            handles += axes.plot(x, y, marker=marker, markersize=3, linewidth=1.3, drawstyle=style)
            if band:
                axes.fill_between(x, *band, alpha=0.15, color=handles[-1].get_color(), linewidth=0)
        axes.set(xlabel=x_label, yscale="log" if logarithmic else "linear")
        if logarithmic:
            axes.yaxis.set_major_formatter("{x:.0e}")
            axes.minorticks_off()
        labels = [f" {label:.40}" for label, _ in shown]
        columns = 3 if max(map(len, labels), default=0) <= _SHORT_LABEL else 2
        axes.figure.legend(handles, labels, loc="outside upper left", ncols=columns, frameon=False)

    return render(title + f" (the first {MAX_LINES})" * (len(series) > MAX_LINES), 3.4, draw)


def bar_plot(title: str, groups: dict[str, dict[str, float]], x_label: str = "") -> Plot:
    """Draw horizontal bars. `groups` maps each entry of the legend to its values, by label."""
    labels = list(next(iter(groups.values())))

    def draw(axes: Any) -> None:
        for at, (group, values) in enumerate(groups.items()):
            positions = np.arange(len(labels)) + (at - (len(groups) - 1) / 2) * 0.4
            axes.barh(positions, list(values.values()), 0.8 / len(groups), label=group)
        axes.set_yticks(range(len(labels)), [f"{each:.40}" for each in labels])
        axes.invert_yaxis()
        axes.set_xlabel(x_label)
        if len(groups) > 1:
            axes.figure.legend(loc="outside upper left", ncols=2, frameon=False)

    return render(title, 1.2 + 0.25 * len(labels), draw)


def render(title: str, height: float, draw: Callable[[Any], None]) -> Plot:
    """Call `draw` on the axes of a new figure, `height` inches high, and encode it."""
    with matplotlib.rc_context(_STYLE):
        figure, picture = Figure((6.4, height), layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    return Plot(title, base64.b64encode(picture.getvalue()).decode())
