"""A time limit on a call of users' code."""

import _thread
import signal
import threading
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any


class TimeLimitExceeded(BaseException):
    """A call ran out of time. This is no `Exception`, so `except Exception` in a behaviour misses it."""


def call_with_limit(seconds: float, call: Callable[[], Any]) -> Any:
    """Return `call()`, or raise `TimeLimitExceeded` inside it after `seconds`.

    The limit uses SIGALRM, so it applies only in the main thread and cannot interrupt compiled code. The
    alarm repeats every half second, in case the call catches the exception.
    """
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
    """Put a known frame on the stack, by which the signal handler tells that the call is still running."""
    return call()


class _RepeatedTimeLimit(TimeLimitExceeded):
    """Raised from the second alarm on, to escape a loop whose bare `except` swallows the exception.

    Discarding this exception triggers the alarm again at once, when control is outside the loop's `try`.
    """

    __del__ = staticmethod(partial(_thread.interrupt_main, signal.SIGALRM))
