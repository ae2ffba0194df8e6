"""The command `watch`: the live view of a run that another process writes."""

import sys
import time
from pathlib import Path

from ..sim.display.live import progress_view
from ..sim.record.saved import is_running, load_result, parse_event, read_manifest
from .running import show_result

_POLL_SECONDS = 0.2
"""The time between two reads of the log."""


def watch_run(path: Path) -> int:
    """Show the events in a run's log until the run ends, then print its result. Return the exit code."""
    manifest, pending = read_manifest(path), b""
    try:
        with (
            (path / "log.jsonl").open("rb") as log,
            progress_view(manifest["title"]) as view,
        ):
            while True:
                was_running = is_running(path)
                while block := log.read(1 << 20):
                    *lines, pending = (pending + block).split(b"\n")
                    for event in filter(None, (parse_event(line.decode(errors="replace")) for line in lines)):
                        view(event)
                if not was_running:
                    break
                time.sleep(_POLL_SECONDS)
    except KeyboardInterrupt:
        return 130
    if (path / "result.json").exists():
        return show_result(load_result(path), manifest["title"], as_json=False)
    if (path / "sweep.csv").exists():
        print(f"The sweep is not running. Its table is {path / 'sweep.csv'}.")
        return 0
    print(f"The run has stopped without a result. `equiplay resume {path}` goes on with it.", file=sys.stderr)
    return 1
