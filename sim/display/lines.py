"""Events as lines of text, which are the whole display where the output is not a terminal."""

import math
import time
from typing import TextIO

from ..model.text import number
from ..record.events import (
    ActorsStarted,
    Advanced,
    CellSummarized,
    Event,
    Iterated,
    Noted,
    PhaseStarted,
    Printed,
    Relaxed,
    Rewound,
)

_LINE_SECONDS = 1.0
"""The least time between two plain lines about iterations or rounds."""


class PlainLines:
    """Progress as one line of text for each event."""

    def __init__(self, file: TextIO) -> None:
        self._file, self._last_written = file, -math.inf
        self._skipped: Event | None = None

    def update(self, event: Event) -> None:
        """Print an event. Iterations are thinned to one a second, but the last of a series is kept."""
        if isinstance(event, Iterated | Advanced):
            self._skipped = event
            if time.monotonic() >= self._last_written + _LINE_SECONDS:
                self.flush()
                self._last_written = time.monotonic()
        elif line := describe_event(event):
            if not isinstance(event, Printed | CellSummarized):  # these come in the midst of a series
                self.flush()
                self._last_written = -math.inf
            print(line, file=self._file, flush=True)

    def flush(self) -> None:
        """Print the iteration that was last held back, if any."""
        if self._skipped:
            print(describe_event(self._skipped), file=self._file, flush=True)
        self._skipped = None


def describe_event(event: Event) -> str:
    """An event in one line, or an empty string if it is not to be shown."""
    match event:
        case ActorsStarted():
            return f"started: {describe_actors(event)}"
        case PhaseStarted(phase):
            return f"phase: {phase}"
        case Noted(text) | Rewound(text):
            return text
        case Printed(is_shown=True):
            return str(event)
        case Advanced(_, text, figures):
            return ", ".join([text, *(f"{name} {number(value)}" for name, value in figures.items())])
        case Relaxed(subject, order, moments, solver, bound, ranks):
            found = f", bound {number(bound)}" if math.isfinite(bound) else ""
            found += f", ranks {' '.join(map(str, ranks))}" if ranks else ""
            return f"{subject}: order {order}{found} ({moments:,} moments, {solver})"
        case Iterated():
            measures = describe_measures({"residual": event.residual, **event.measures})
            return f"iteration {event.iteration}: {measures}"
        case CellSummarized(label, status, problem=str(problem)):
            return f"{label}: {status}. {problem}"
        case _:
            return ""


def describe_actors(event: ActorsStarted) -> str:
    """The numbers of players, scenarios, actors and nodes."""
    nodes = len({place.rpartition(":")[0] for place in event.places.values()})
    players = f"players {event.players:,}, " if event.players else ""
    scenarios = f"scenarios {event.scenarios:,}, " if event.scenarios else ""
    return f"{players}{scenarios}actors {len(event.places)}" + (f" on {nodes} nodes" if nodes > 1 else "")


def describe_measures(measures: dict[str, float]) -> str:
    """Measures of progress by name. Counts are exact, and other numbers have three digits."""
    return ", ".join(
        f"{name} {f'{value:,}' if isinstance(value, int) else number(value, 3)}"
        for name, value in measures.items()
    )
