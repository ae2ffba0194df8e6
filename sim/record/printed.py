"""The rate limit on showing what behaviours print."""

import time
from collections.abc import Callable
from dataclasses import replace

from .events import Event, Listener, Noted, Printed

BURST_LINES = 100
"""How many lines are shown at once: about two screens, and enough for a traceback."""
LINES_PER_SECOND = 10.0
"""How many are shown in the long run, which is about what can be read as it scrolls."""


class PrintLimit:
    """A `Listener` that passes events on, and marks the `Printed` lines beyond the rate limit as not shown.

    A player who has shown nothing for a second may show a line in any case, within a second limit of the same
    size. So one who prints all the time does not hide the others.
    """

    def __init__(self, listener: Listener, clock: Callable[[], float] = time.monotonic) -> None:
        self._listener, self._clock = listener, clock
        self._common, self._reserve = _Allowance(), _Allowance()
        self._shown_at: dict[str, float] = {}
        self._has_warned = False

    def __call__(self, event: Event) -> None:
        if isinstance(event, Printed):
            now, last = self._clock(), self._shown_at.get(event.player)
            if self._common.take(now) or ((last is None or now > last + 1) and self._reserve.take(now)):
                self._shown_at[event.player] = now
            else:
                event = replace(event, is_shown=False)
                self._warn_once()
        self._listener(event)

    def _warn_once(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            text = f"Behaviours print more than {LINES_PER_SECOND:g} lines a second, so not all are shown."
            self._listener(Noted(f"{text} A run directory has them all in printed.csv."))


class _Allowance:
    """A token bucket that holds `BURST_LINES`, and refills at `LINES_PER_SECOND`."""

    def __init__(self) -> None:
        self._lines, self._counted_at = float(BURST_LINES), None

    def take(self, now: float) -> bool:
        earned = 0.0 if self._counted_at is None else (now - self._counted_at) * LINES_PER_SECOND
        self._lines, self._counted_at = min(BURST_LINES, self._lines + earned), now
        if has_room := self._lines >= 1:
            self._lines -= 1
        return has_room
