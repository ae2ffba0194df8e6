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


def call_with_limit(seconds: float, call: Callable[[], Any]) -> Any:
    if threading.current_thread() is not threading.main_thread():
        return call()
    alarms = 0

    def on_alarm(_: int, frame: FrameType | None) -> None:
        nonlocal alarms
        while frame is not None and frame.f_code is not _marked_call.__code__:
            frame = frame.f_back
        if frame is not None:
            alarms += 1
            raise _RepeatedTimeLimit if alarms > 1 else TimeLimitExceeded

    before = signal.signal(signal.SIGALRM, on_alarm)
    signal.setitimer(signal.ITIMER_REAL, seconds, 0.5)
    try:
        return _marked_call(call)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def _marked_call(call: Callable[[], Any]) -> Any:
    return call()


class _RepeatedTimeLimit(TimeLimitExceeded):
    """A bare `except` in a loop drops it, which rings again at once: outside the loop's `try`."""

    __del__ = staticmethod(partial(_thread.interrupt_main, signal.SIGALRM))
