"""The command `watch`: the live view of a run that another process writes."""

import sys
import time
from pathlib import Path

from ..sim.display.live import LiveView, displayed
from ..sim.model.result import Result
from ..sim.record.events import Listener, RunEnded
from ..sim.record.log import LogReader
from ..sim.record.saved import is_running, load_result, read_manifest
from .running import show_result

_POLL_SECONDS = 0.2
"""The time between two reads of the log."""


def watch_run(path: Path) -> int:
    """Show the events in a run's log until the run ends, then print its result. Return the exit code."""
    manifest = read_manifest(path)
    replay = _Replay(path, manifest["title"])
    try:
        with displayed(replay.view) as listener:
            result = replay.follow(listener)
    except KeyboardInterrupt:
        return 130
    if result:
        code = show_result(result, path, manifest["title"], as_json=False)
        print(f"Saved in {path}", file=sys.stderr)
        return code
    if (path / "sweep.csv").exists():
        print(f"The sweep is not running. Its table is {path / 'sweep.csv'}.")
        return 0
    advice = "Repeating the sweep's command" if "grid" in manifest else f"`equiplay resume {path}`"
    print(f"The run has stopped without a result. {advice} goes on with it.", file=sys.stderr)
    return 1


class _Replay:
    """Feeds a run's log to a view, whose clock is that of the run and not of the watcher."""

    def __init__(self, path: Path, title: str) -> None:
        self._path, self._log = path, LogReader(path)
        self._logged_at: float | None = None
        self._is_waiting = False
        """Whether the run is going on, and all that it has logged has been shown."""
        self.view = LiveView(title, self._now)

    def _now(self) -> float:
        return time.time() if self._is_waiting or self._logged_at is None else self._logged_at

    def follow(self, listener: Listener) -> Result | None:
        """Pass on the events until the run has ended, and return its result if it has one."""
        while True:
            was_running, self._is_waiting = is_running(self._path), False
            for entry in self._log.new_entries():
                is_start, self._logged_at = self._logged_at is None or entry.is_resumption, entry.time
                if is_start:
                    self.view.restart()
                if entry.event:
                    listener(entry.event)
            if not was_running:
                break
            self._is_waiting = True
            time.sleep(_POLL_SECONDS)
        result = load_result(self._path) if (self._path / "result.json").exists() else None
        if result:
            listener(RunEnded(result))
        self.view.finish("finished" if (self._path / "sweep.csv").exists() else "stopped")
        return result
