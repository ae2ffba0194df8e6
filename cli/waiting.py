"""Report progress while a large model is read and traced."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 2.0
"""The time before the first progress line and between later ones, so that small models print none."""


@contextmanager
def preparation_progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that sets the current step, which a thread prints regularly to standard error."""
    started, step, done = time.monotonic(), [""], threading.Event()

    def report() -> None:
        while not done.wait(_QUIET_SECONDS):
            print(f"preparing, {time.monotonic() - started:.0f} s: {step[-1]}", file=sys.stderr, flush=True)

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield step.append
    finally:
        done.set()
        reporter.join()
