"""Read a run's log together with the times at which it was written."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from .events import Event, RunStarted
from .saved import parse_event


class LogEntry(NamedTuple):
    """A line of `log.jsonl`."""

    time: float
    """In seconds since the epoch."""
    event: Event | None
    is_resumption: bool
    """Whether a later command took the run up again here."""


class LogReader:
    """Reads the log of the run directory `folder`, which may still be growing."""

    def __init__(self, folder: Path) -> None:
        self._path, self._position = folder / "log.jsonl", 0

    def new_entries(self) -> Iterator[LogEntry]:
        """Yield the lines that have been completed since the last call, except malformed ones."""
        with suppress(FileNotFoundError), self._path.open("rb") as log:
            log.seek(self._position)
            for line in log:
                if not line.endswith(b"\n"):
                    return
                self._position += len(line)
                if entry := _parse_entry(line.decode(errors="replace")):
                    yield entry


@dataclass
class LogSummary:
    """What the log says of a run as a whole."""

    began: float | None = None
    """In seconds since the epoch."""
    seconds: float = 0.0
    """The time from the first entry to the last, without the pauses before resumptions."""
    resumptions: int = 0
    run: RunStarted | None = None
    """None for a sweep, and for a run of a release that did not log it."""


def summarize_log(folder: Path) -> LogSummary:
    """Read the whole log of the run directory `folder`."""
    summary, last = LogSummary(), None
    for time, event, is_resumption in LogReader(folder).new_entries():
        if last is None:
            summary.began = time
        elif is_resumption:
            summary.resumptions += 1
        else:
            summary.seconds += time - last
        summary.run, last = event if isinstance(event, RunStarted) else summary.run, time
    return summary


def _parse_entry(line: str) -> LogEntry | None:
    with suppress(ValueError, TypeError, KeyError):
        entries = json.loads(line)
        time = datetime.fromisoformat(entries["timestamp"]).timestamp()
        return LogEntry(time, parse_event(line), entries["event"] == "resumed")
    return None
