"""Cut a market's snapshots into auctions."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from .arrays import Indices
from .network import Snapshots

_HOURS_A_DAY = 24
_ROUNDING = 1e-6
"""The hours by which a sum of durations, such as of five minutes, may fall short of a whole number."""


@dataclass(frozen=True)
class Window:
    """The snapshots of one auction."""

    first: int
    """Counted from 0."""
    count: int
    look_ahead: int
    """How many snapshots after these the clearing takes into account."""

    @property
    def span(self) -> int:
        """The number of snapshots that the clearing sees, with the look-ahead."""
        return self.count + self.look_ahead

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + self.count)


def timestamps(labels: tuple[str, ...]) -> tuple[datetime, ...] | None:
    """The times that these labels state, or None unless all of them are dates in ISO 8601."""
    if any(label.isdecimal() for label in labels):
        return None
    try:
        return tuple(map(datetime.fromisoformat, labels))
    except ValueError:
        return None


def auction_windows(snapshots: Snapshots, horizon: float | None, look_ahead: float) -> tuple[Window, ...]:
    """Group the snapshots into auctions of `horizon` hours, or into one each if that is None.

    A horizon of whole days follows the clock, so a day on which the clocks change has 23 or 25 hours. Any
    other horizon, and one over snapshots without timestamps, counts the snapshots' durations.
    """
    hours = snapshots.storage_hours
    starts = np.cumsum(hours) - hours
    if horizon is None:
        auctions = np.arange(len(hours))
    elif (auctions := _by_clock(snapshots, horizon)) is None:
        auctions = (starts + _ROUNDING) // horizon
    edges = np.concatenate([[0], np.flatnonzero(np.diff(auctions)) + 1, [len(hours)]])
    seen = np.searchsorted(starts, (starts + hours)[edges[1:] - 1] + look_ahead - _ROUNDING)
    return tuple(
        Window(first, end - first, max(0, last - end))
        for (first, end), last in zip(pairwise(edges.tolist()), seen.tolist(), strict=True)
    )


def _by_clock(snapshots: Snapshots, horizon: float) -> Indices | None:
    """Each snapshot's auction by its local time, or None if the clock cannot decide that."""
    if horizon % _HOURS_A_DAY or (times := timestamps(snapshots.labels)) is None:
        return None
    local = [time.replace(tzinfo=None) for time in times]
    auctions = np.array([(time - local[0]) / timedelta(hours=1) // horizon for time in local], dtype=np.intp)
    return auctions if (np.diff(auctions) >= 0).all() else None
