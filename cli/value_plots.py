"""Plots of a result's strategies, and of its labelled expressions and shadow prices."""

import heapq
import math
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..sim.model.contents import Contents, Item
from ..sim.model.entries import entries, entry_name, mixture, shape_of, stored_entries
from ..sim.model.result import Result
from ..sim.model.text import describe_strategy
from .figures import MAX_BARS, MAX_LINES, NEUTRAL, Line, Palette, Plot, bar_plot, line_plot

_MAX_PANELS = 12
"""The most plots of values."""


def value_plots(result: Result, palette: Palette) -> Iterator[Plot]:
    """Plot each variable, expression and shadow price by itself. Variables of one number share a plot."""
    which = ", in the first equilibrium" * (len(result.equilibria or []) > 1)
    which += ", in the last round" * (result.method == "play")
    if any(map(mixture, islice(result.strategies.values(), 1))):
        yield _mixtures(result, palette)
        return
    contents, panels = Contents(vars(result)), dict[str, list[Item]]()
    strategies = list(contents.items("strategies"))
    owners = Counter(item.keys[-1] for item in strategies)
    for item in strategies:
        is_alone = owners[item.keys[-1]] == 1 and not shape_of(item.value)
        panels.setdefault("Strategies" if is_alone else f"Strategies: {item.keys[-1]}", []).append(item)
    for item in contents.minimizers():
        panels.setdefault(f"Minimizer {item.keys[0]}", []).append(item._replace(keys=item.keys[1:]))
    for field, title in (("expressions", "Expression"), ("shadow_prices", "Shadow price")):
        panels |= {f"{title}: {item.keys[0]}": [item] for item in contents.items(field) if item.axes}
    for title, items in islice(panels.items(), _MAX_PANELS):
        shapes = {shape_of(item.value) for item in items}
        is_long = len(shapes) == 1 and max(shapes.pop(), default=0) > MAX_BARS
        yield (_lines if is_long else _bars)(title + which, items, palette)


def _colour(item: Item, palette: Palette) -> str:
    """A variable has its player's colour. Other values have no player among their keys."""
    return palette[item.keys[0]] if len(item.keys) > 1 else NEUTRAL


def _bars(title: str, items: list[Item], palette: Palette) -> Plot:
    """A bar for each number, or for the largest ones."""
    bars = (
        (entry_name(" ".join(item.keys), address), entry, _colour(item, palette))
        for item in items
        for address, entry in stored_entries(item.value)
    )
    if (count := sum(math.prod(shape_of(item.value)) for item in items)) > MAX_BARS:
        bars = heapq.nlargest(MAX_BARS, bars, key=lambda bar: abs(bar[1]))
        title += f" (the {MAX_BARS} largest of {count:,})"
    shown = list(bars)
    values = {label: entry for label, entry, _ in shown}
    return bar_plot(title, {"": values}, colours=[colour for *_, colour in shown])


def _lines(title: str, items: list[Item], palette: Palette) -> Plot:
    """A line for each item along the longest axis, such as the hours, with the mean over the other axes."""
    shape = shape_of(items[0].value)
    along = int(np.argmax(shape))
    names = [name or "index" for name in [*items[0].axes, *[None] * len(shape)][: len(shape)]]
    ticks = list(dict.fromkeys(str(address[along]) for address, _ in entries(items[0].value)))
    lines = []
    for item in items[: MAX_LINES + 1]:
        values = np.array([entry for _, entry in entries(item.value)], float).reshape(shape)
        means = np.moveaxis(values, along, 0).reshape(shape[along], -1).mean(axis=1)
        lines.append(Line(" ".join(item.keys[:-1]), np.arange(len(means)), means, _colour(item, palette)))
    others = [name for place, name in enumerate(names) if place != along and shape[place] > 1]
    y_label = items[0].keys[-1] + f", mean over {', '.join(others)}" * bool(others)
    return line_plot(title, (names[along], y_label), lines, ticks=ticks)


def _mixtures(result: Result, palette: Palette) -> Plot:
    """The weight of each atom of the players' mixed strategies."""
    atoms = [(name, atom) for name, own in result.strategies.items() for atom in mixture(own)][:MAX_BARS]
    weights = {f"{name}: {describe_strategy(atom['point'])}": atom["weight"] for name, atom in atoms}
    return bar_plot("Mixed strategies", {"": weights}, "probability", [palette[name] for name, _ in atoms])
