"""Read the snapshots of a PyPSA folder, and match the rows of its time series to them."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ....sim.model.arrays import Array
from ....sim.model.errors import InputError, listing
from ....sim.model.network import Snapshots
from ..load_times import durations
from ..timestamps import HOUR, TimeError, chronological, is_timestamp, parse_timestamps, steps_between
from .folder import Folder
from .sheet import Sheet

_WEIGHTINGS = ("objective", "stores", "generators", "weightings")
"""`weightings` stands for all three in older exports. `generators` enters no modelled constraint."""
_INDEX_HEADERS = ("", "name", "snapshot", "snapshots", "time", "timestamp", "datetime", "date", "hour", "t")
_TIME_SERIES = ("loads-p_set", "generators-p_max_pu", "generators-marginal_cost", "storage_units-inflow")
"""Without snapshots.csv, the first of these tables that exists gives the snapshots."""


@dataclass(frozen=True)
class Calendar:
    """The snapshots, and the labels by which a time series may refer to them."""

    snapshots: Snapshots
    times: Sequence[datetime]
    """Empty unless the snapshots are timestamps."""
    indexes: Sequence[Sequence[str]]
    """Each way to label the snapshots, as the files write them."""

    def align(self, sheet: Sheet) -> list[str]:
        """Put a time series' rows in the order of the snapshots, and return the headers of its values.

        Raises `InputError` unless it has one row for each snapshot.
        """
        count, index = len(self.snapshots.labels), index_of(sheet)
        if len(sheet.lines) != count:
            raise InputError(
                f"it has {len(sheet.lines):,} rows for {count:,} snapshots. Give it one for each snapshot of "
                "snapshots.csv, or of the other time series.",
                source=sheet.source,
            )
        if index is not None:
            sheet.keep(self._order(sheet, index))
        return [key for key in sheet.columns if key != index]

    def _order(self, sheet: Sheet, index: str) -> Sequence[int]:
        labels, count = sheet.texts(index), len(sheet.lines)
        if labels in self.indexes:
            return range(count)
        counting = [[str(row + first) for row in range(count)] for first in (0, 1)]
        for wanted in (*self.indexes, *counting):
            if Counter(labels) == Counter(wanted):
                return _matched(labels, wanted)
        if self.times and is_timestamp(labels[0]):
            times = _times(sheet, index)[0]
            if Counter(times) == Counter(self.times):
                return _matched(times, self.times)
            row = next(row for row, time in enumerate(times) if times.count(time) > self.times.count(time))
        else:
            known = set(self.indexes[0])
            row = next((row for row, label in enumerate(labels) if label not in known), 0)
        raise sheet.error_at(
            index,
            row,
            f"holds {labels[row]!r:.40}, which is not a snapshot or is there twice. The snapshots run from "
            f"{self.snapshots.labels[0]} to {self.snapshots.labels[-1]}.",
        )


def _matched(labels: Sequence[Hashable], wanted: Sequence[Hashable]) -> list[int]:
    """The row of each wanted label. Equal labels, as in a repeated hour, keep their order."""
    rows: dict[Hashable, list[int]] = {}
    for row, label in enumerate(labels):
        rows.setdefault(label, []).append(row)
    return [rows[label].pop(0) for label in wanted]


def index_of(sheet: Sheet) -> str | None:
    """The header of the column that labels a time series' rows: one of timestamps, or else the first."""
    for key in (key for key, cells in sheet.columns.items() if is_timestamp(cells[0])):
        return key
    key, cells = next(iter(sheet.columns.items()))
    counts = len(sheet.columns) > 1 and len(cells) > 2 and list(cells) == list(map(str, range(len(cells))))
    return key if key.lower() in _INDEX_HEADERS or counts else None


def _times(sheet: Sheet, key: str) -> tuple[list[datetime], str]:
    try:
        return parse_timestamps(sheet.texts(key))
    except TimeError as error:
        raise sheet.error_at(key, error.row, str(error)) from None


def _dated(folder: Folder, sheet: Sheet, key: str) -> tuple[list[datetime], list[int]]:
    """The times in a column and its rows in their order, or two empty lists if it holds other labels."""
    if not is_timestamp(sheet.columns[key][0]):
        return [], []
    times, doubt = _times(sheet, key)
    if doubt:
        folder.warnings.append(f"Of the snapshots, {doubt}")
    try:
        return times, chronological(times)
    except TimeError as error:
        raise sheet.error_at(key, error.row, f"{error} Give each snapshot one row.") from None


def read_calendar(folder: Folder) -> Calendar:
    """The snapshots of snapshots.csv; without it those of a time series, and without those a single one."""
    if sheet := folder.sheet("snapshots"):
        return _listed(folder, sheet)
    for name in _TIME_SERIES:
        if sheet := folder.sheet(name):
            return _implied(folder, sheet)
    return Calendar(Snapshots(("now",), np.ones(1), np.ones(1)), (), [["now"]])


def _listed(folder: Folder, sheet: Sheet) -> Calendar:
    """The snapshots of snapshots.csv. As in PyPSA they keep its order, and count an hour by default."""
    sheet.columns = {key.lower(): cells for key, cells in sheet.columns.items()}
    if "period" in sheet.columns and "timestep" in sheet.columns:
        raise sheet.header_error("investment periods are not modelled. Export the snapshots of one period.")
    first = next(iter(sheet.columns))
    key = next((key for key in ("snapshot", "timestep") if key in sheet.columns), first)
    if ignored := [each for each in sheet.columns if each not in (first, key, *_WEIGHTINGS)]:
        folder.warnings.append(f"These columns of snapshots.csv are ignored: {listing(ignored)}.")
    times, order = _dated(folder, sheet, key)
    if order != sorted(order):
        folder.warnings.append(
            "The snapshots are not in the order of time, and are played as they are listed."
        )
    elif not set(_WEIGHTINGS) & set(sheet.columns) and times[1:] and min(steps_between(times)) != HOUR:
        folder.warnings.append(
            "The snapshots are not an hour apart, but as in PyPSA each counts as an hour. Give their hours "
            "in the columns objective and stores of snapshots.csv."
        )
    objective, stores = (_weighting(sheet, each) for each in ("objective", "stores"))
    labels = tuple(time.isoformat() for time in times) or tuple(sheet.texts(key))
    return Calendar(Snapshots(labels, objective, stores), times, [sheet.texts(key), sheet.texts(first)])


def _weighting(sheet: Sheet, wanted: str) -> Array:
    key = wanted if wanted in sheet.columns else "weightings"
    hours = sheet.numbers(key, None if key in sheet.columns else 1.0)
    is_valid = np.isfinite(hours) & (hours >= 0 if wanted == "stores" else hours > 0)
    if not is_valid.all():
        raise sheet.error_at(key, int(np.argmin(is_valid)), "must hold a positive number of hours.")
    return hours


def _implied(folder: Folder, sheet: Sheet) -> Calendar:
    """The snapshots that the rows of a time series stand for. Timestamps give their order and length."""
    key, hours = index_of(sheet), np.ones(len(sheet.lines))
    times, order = ([], []) if key is None else _dated(folder, sheet, key)
    if not times:
        labels = [str(row) for row in range(len(hours))] if key is None else sheet.texts(key)
        if not all(label.isdecimal() for label in labels):
            folder.warnings.append(
                f"The snapshots, such as {labels[0]}, are not timestamps, so each counts as an hour."
            )
        return Calendar(Snapshots(tuple(labels), hours, hours), (), [labels])
    sheet.keep(order)
    times = [times[row] for row in order]
    lengths, gaps = durations(times, longest=24.0)
    if gaps:
        after = listing([f"{time:%Y-%m-%d %H:%M}" for time in gaps])
        folder.warnings.append(
            f"There are no snapshots for some time after {after}; that time is not played."
        )
    hours = np.array(lengths)
    snapshots = Snapshots(tuple(time.isoformat() for time in times), hours, hours)
    return Calendar(snapshots, times, [sheet.texts(key or "")])
