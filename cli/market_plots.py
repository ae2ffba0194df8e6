"""Plots of a result that has a `market`: prices, dispatch, storage, congestion and the firms' gains."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, dates, ticker

from ..sim.model.arrays import Array
from ..sim.model.auctions import timestamps
from ..sim.model.result import Result, Table
from ..sim.record.tidy import read_rows
from .figures import (
    BASELINE,
    DASHES,
    MAX_BARS,
    MAX_LINES,
    MAX_POINTS,
    NEUTRAL,
    Palette,
    Plot,
    bar_plot,
    render,
)

_HEIGHT = 3.4
_MAX_DAYS = 120
"""A longer run is drawn by the week, since its days would be too narrow to tell apart."""
_REPETITION_STEPS = 50
"""A repeated auction is drawn in so few steps that the firms' trials average out."""
_TRUTHFUL = "if truthful"
_PRICES = (("as played", "price", "-", NEUTRAL), (_TRUTHFUL, "truthful_price", "--", BASELINE))
"""The label, the column, the dashes and the colour of each line of prices."""
_CARRIER_COLOURS = (4, 6, 5, 2, 3, 0, 9, 11, 7, 8)
"""Places in a pale colour map, whose colours no player has. Neighbours differ clearly."""
_PRICE_LABEL = "price, weighted by load\n(currency/MWh)"


def market_plots(folder: Path, result: Result, palette: Palette) -> Iterator[Plot]:
    """Yield the plots for which the run has data. Those over time need more than one snapshot."""
    tables, market = result.tables, result.market or {}
    snapshots = tables["snapshots"] if "snapshots" in list(tables) else {}
    if len(snapshots.get("round", ())) > 1:
        timeline = _Timeline(snapshots)
        yield _prices_over_time(timeline, snapshots)
        yield _duration_curve(timeline, snapshots)
        if "generation" in list(tables):
            yield _dispatch(timeline, tables["generation"], snapshots)
        if "storage" in list(tables):
            yield _storage_levels(timeline, tables["storage"], palette)
    if hours := dict(islice(market.get("congested_hours", {}).items(), MAX_LINES)):
        yield bar_plot(
            "The most congested lines",
            {"": {_element("line", name): each for name, each in hours.items()}},
            "hours at the limit, with different prices at the ends",
        )
    if truthful := market.get("truthful_objectives"):
        gains = {firm: result.objectives[firm] - profit for firm, profit in truthful.items()}
        largest = dict(sorted(gains.items(), key=lambda pair: -pair[1])[:MAX_BARS])
        yield bar_plot(
            "Gain over truthful bidding",
            {"": largest},
            "mean profit of an auction, less that if all bid truthfully",
            [palette[firm] for firm in largest],
        )
    if (folder / "prices.csv").is_file():
        yield from _price_plots(folder)


def _element(kind: str, name: str) -> str:
    """An element of the network by its name, or as in `bus 4` if it has only a number."""
    return f"{kind} {name}" if name.isdecimal() else name


class _Timeline:
    """The recorded snapshots on an axis of time, averaged into at most `MAX_POINTS` steps."""

    def __init__(self, snapshots: Table) -> None:
        self.count, self._hours = len(snapshots["round"]), snapshots["hours"].astype(float)
        times = timestamps(tuple(snapshots["time"]))
        # A time with an offset is drawn on the clock of the first one, so that no hour repeats.
        local = [each.astimezone(times[0].tzinfo) if each.tzinfo else each for each in times] if times else []
        starts = dates.date2num([each.replace(tzinfo=None) for each in local]) if local else np.empty(0)
        self._has_dates = (
            len(local) > 0 and len(np.unique(starts)) > 0.99 * self.count and starts[-1] > starts[0]
        )
        rounds = np.unique(snapshots["round"])
        self._unit = "round" if len(rounds) == self.count else "snapshot"
        self.caveat = "" if len(rounds) == rounds[-1] else ", in the recorded rounds"
        if self._has_dates:
            starts = np.maximum.accumulate(starts)
        else:
            starts = rounds.astype(float) if self._unit == "round" else np.arange(1.0, self.count + 1)
        is_repeated = self._unit == "round" and not self._has_dates and not np.ptp(snapshots["load"])
        steps = _REPETITION_STEPS if is_repeated and self.count > 2 * _REPETITION_STEPS else MAX_POINTS
        width = math.ceil(self.count / steps)
        day = round(1 / (np.median(np.diff(starts)) or 1)) if self._has_dates else 1
        # Long steps are whole days, since others would beat against the daily cycle.
        self.width = math.ceil(width / day) * day if day and 4 * width > day else width
        if day and self.count > _MAX_DAYS * day and self._has_dates:
            self.width = math.ceil(self.width / (7 * day)) * 7 * day
        self._firsts = np.arange(0, self.count, self.width)
        self.edges = np.append(starts[self._firsts], 2 * starts[-1] - starts[-2])

    def means(self, values: Array) -> Array:
        """Each step's mean, weighted by hours. The last is repeated, so there is a value for each edge."""
        means = np.add.reduceat(values * self._hours, self._firsts) / np.add.reduceat(
            self._hours, self._firsts
        )
        return np.append(means, means[-1])

    def extremes(self, values: Array) -> list[Array]:
        """Each step's lowest and highest value, laid out as the `means`."""
        found = (each.reduceat(values, self._firsts) for each in (np.minimum, np.maximum))
        return [np.append(each, each[-1]) for each in found]

    def by_key(self, table: Table, key: str, column: str) -> dict[str, Array]:
        """A long table's column, as a series for each value of `key`."""
        series = table[column].astype(float).reshape(self.count, -1).T
        return dict(zip(table[key][: len(series)], series, strict=True))

    def title(self, text: str) -> str:
        return text + self.caveat + f" (means of {self.width:,} {self._unit}s)" * (self.width > 1)

    def finish(self, axes: Any, unit: str) -> None:
        """Label the axes, and add the legend."""
        axes.set(ylabel=unit, xlim=self.edges[[0, -1]])
        if self._has_dates:
            axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(maxticks=8))
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
            axes.set_xlabel(f"from {dates.num2date(self.edges[0]):%Y-%m-%d}")
        else:
            axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
            axes.set_xlabel(self._unit)
        axes.figure.legend(loc="outside upper left", ncols=4, frameon=False)


def _prices_over_time(timeline: _Timeline, snapshots: Table) -> Plot:
    def draw(axes: Any) -> None:
        for label, column, dashes, colour in _PRICES:
            axes.step(
                timeline.edges,
                timeline.means(snapshots[column]),
                dashes,
                c=colour,
                where="post",
                label=label,
                lw=1.3,
            )
        if timeline.width > 1:
            extremes = timeline.extremes(snapshots["price"])
            axes.fill_between(
                timeline.edges,
                *extremes,
                step="post",
                color=NEUTRAL,
                alpha=0.1,
                lw=0,
                label="range as played",
            )
        timeline.finish(axes, _PRICE_LABEL)

    return render(timeline.title("Prices over time"), _HEIGHT, draw)


def _duration_curve(timeline: _Timeline, snapshots: Table) -> Plot:
    def draw(axes: Any) -> None:
        for label, column, dashes, colour in _PRICES:
            order = np.argsort(-snapshots[column], kind="stable")
            prices, hours = snapshots[column][order], np.append(0, snapshots["hours"][order].cumsum())
            axes.step(
                hours, np.append(prices, prices[-1]), dashes, c=colour, where="post", label=label, lw=1.3
            )
        axes.set(xlabel="hours at this price or above", ylabel=_PRICE_LABEL)
        axes.margins(x=0.01)
        axes.figure.legend(loc="outside upper left", ncols=2, frameon=False)

    return render(f"Price duration curve{timeline.caveat}", _HEIGHT, draw)


def _dispatch(timeline: _Timeline, generation: Table, snapshots: Table) -> Plot:
    """Stack the carriers, the steadiest at the bottom. What storage takes is stacked below zero."""
    series = {
        name: each for name, each in timeline.by_key(generation, "carrier", "value").items() if each.any()
    }
    by_energy = sorted(series, key=lambda name: -np.abs(series[name]).sum())
    shown = sorted(
        by_energy[: MAX_LINES - 1], key=lambda name: series[name].std() / np.abs(series[name]).mean()
    )
    layers = {name: series[name] for name in shown}
    if rest := by_energy[MAX_LINES - 1 :]:
        layers[rest[0] if len(rest) == 1 else f"{len(rest)} others"] = np.sum(
            [series[name] for name in rest], axis=0
        )

    def draw(axes: Any) -> None:
        top = bottom = np.zeros(len(timeline.edges))
        for place, (name, values) in enumerate(layers.items()):
            style = {"step": "post", "color": colormaps["Set3"](_CARRIER_COLOURS[place]), "lw": 0}
            above, below = timeline.means(values.clip(min=0)), timeline.means(values.clip(max=0))
            axes.fill_between(timeline.edges, top, top + above, label=f" {name:.24}", **style)
            axes.fill_between(timeline.edges, bottom, bottom + below, **style)
            top, bottom = top + above, bottom + below
        axes.step(timeline.edges, timeline.means(snapshots["load"]), "k", where="post", label="load", lw=1)
        timeline.finish(axes, "MW")

    return render(timeline.title("Dispatch by carrier"), _HEIGHT + 0.4, draw)


def _storage_levels(timeline: _Timeline, storage: Table, palette: Palette) -> Plot:
    """Draw each unit's level at the end of each snapshot, or their total if there are many."""
    played, truthful = (timeline.by_key(storage, "unit", column) for column in ("stored", "truthful_stored"))
    owners = dict(zip(played, storage["firm"], strict=False))
    if len(played) > len(DASHES) - 1:
        label = f"all {len(played):,} units"
        played, truthful = ({label: np.sum(list(each.values()), axis=0)} for each in (played, truthful))

    def draw(axes: Any) -> None:
        for (name, levels), dashes in zip(played.items(), [d for d in DASHES if d != "--"], strict=False):
            colour, means = (
                palette[owners[name]] if owners.get(name) else NEUTRAL,
                timeline.means(levels)[:-1],
            )
            axes.plot(timeline.edges[1:], means, ls=dashes, color=colour, label=f" {name:.24}", lw=1.3)
            base = timeline.means(truthful[name])[:-1]
            axes.plot(timeline.edges[1:], base, "--", color=colour, lw=1, alpha=0.7)
        axes.plot([], [], "--", color="grey", label=_TRUTHFUL, lw=1)
        timeline.finish(axes, "MWh")

    return render(timeline.title("Storage levels"), _HEIGHT, draw)


def _price_plots(folder: Path) -> Iterator[Plot]:
    """Plot the mean price at the dearest buses, as played and with truthful offers."""
    sums: dict[str, Any] = defaultdict(lambda: np.zeros(3))
    for row in read_rows(folder / "prices.csv"):
        sums[_element("bus", row["bus"])] += float(row["value"]), float(row["truthful"]), 1
    dearest = sorted(sums, key=lambda bus: -sums[bus][0])[:MAX_BARS]
    groups = {
        label: {bus: sums[bus][at] / sums[bus][2] for bus in dearest}
        for at, label in enumerate(("as played", _TRUTHFUL))
    }
    if sums:
        title = f"Mean prices at the {MAX_BARS} dearest buses" if len(sums) > MAX_BARS else "Mean prices"
        yield bar_plot(title, groups, "price (currency/MWh)")
