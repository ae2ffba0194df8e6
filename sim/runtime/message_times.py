"""Measure how much of a run's time its messages take, and say what would be faster."""

import time
from collections.abc import Sequence

_LEAST_SECONDS = 5.0
"""A shorter run gets no advice: there is little to gain, and its first rounds are no guide."""
_LEAST_EXCHANGES = 200
"""Nor does a run with fewer exchanges, whose timing is mostly that of actors that start."""
_MAX_TRANSIT_SECONDS = 0.5
"""An exchange that lost more than this waited for an actor to be replaced, and is not counted."""
_MOST = 0.5
"""The share of a run's time above which messages are worth a word."""


class MessageTimes:
    """The totals of one actor's exchanges. In an exchange, it sends messages and waits for all replies."""

    def __init__(self) -> None:
        self.cores = 1
        """How many actors can work at once."""
        self.in_transit = 0.0
        """The seconds of waiting that the other actors' work does not explain."""
        self._saved_in_process = 0.0
        self._exchanges, self._began, self._has_advised = 0, 0.0, False

    def add(self, seconds: float, work: Sequence[float]) -> None:
        """Count an exchange that took `seconds`, in which each actor worked for its entry of `work`."""
        transit = seconds - max(*work, sum(work) / self.cores, 0.0)
        if not self._exchanges:
            self._began = time.perf_counter()
        elif transit < _MAX_TRANSIT_SECONDS:
            self.in_transit += max(transit, 0.0)
            self._saved_in_process += seconds - sum(work)
        self._exchanges += 1

    def advice(self) -> str | None:
        """Return what would be faster if messages take most of the time, but only once."""
        elapsed = time.perf_counter() - self._began
        if self._has_advised or self._exchanges < _LEAST_EXCHANGES or elapsed < _LEAST_SECONDS:
            return None
        if (share := self.in_transit / elapsed) <= _MOST:
            return None
        self._has_advised = True
        faster = "--runtime local" if self._saved_in_process > 0 else "fewer --actors"
        return f"Messages take {share:.0%} of the time. This would run faster with {faster}."
