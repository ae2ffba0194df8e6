"""A time limit on a call of users' code."""

import _thread
import signal
import threading
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any


class TimeLimitExceeded(BaseException):
    """No `except Exception` in a behaviour catches it."""


def within_seconds(seconds: float, call: Callable[[], Any]) -> Any:
    if threading.current_thread() is not threading.main_thread():
        return call()
    rings = 0

    def ring(_: int, frame: FrameType | None) -> None:
        nonlocal rings
        while frame is not None and frame.f_code is not _inside.__code__:
            frame = frame.f_back
        if frame is not None:
            rings += 1
            raise _RepeatedTimeLimit if rings > 1 else TimeLimitExceeded

    before = signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, seconds, 0.5)
    try:
        return _inside(call)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def _inside(call: Callable[[], Any]) -> Any:
    return call()


class _RepeatedTimeLimit(TimeLimitExceeded):
    """A bare `except` in a loop drops it, which rings again at once: outside the loop's `try`."""

    __del__ = staticmethod(partial(_thread.interrupt_main, signal.SIGALRM))
