"""Turn Ctrl-C, SIGTERM and a closing terminal (SIGHUP) into an orderly stop."""

import _thread
import os
import select
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_GRACE_SECONDS = 3.0
"""How long a run has to stop by itself after a signal, before `KeyboardInterrupt` is raised."""
_OUTPUTS = (1, 2)
"""The file descriptors of standard output and standard error."""


@contextmanager
def signals_as_interrupts() -> Iterator[None]:
    """Let SIGTERM and SIGHUP raise `KeyboardInterrupt`, so that a command cleans up as after Ctrl-C."""

    def interrupt() -> None:
        raise KeyboardInterrupt

    on_hang_up = signal.getsignal(signal.SIGHUP)
    try:
        with _handling((signal.SIGTERM, signal.SIGHUP), interrupt):
            yield
    finally:
        signal.signal(signal.SIGHUP, on_hang_up)


@contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """Yield a flag that the first signal sets, so that the run stops at its next message.

    A second signal, or the end of the grace period, raises `KeyboardInterrupt`.
    """
    stop, has_raised = threading.Event(), threading.Event()
    deadline = threading.Timer(_GRACE_SECONDS, _thread.interrupt_main)
    deadline.daemon = True

    def on_signal() -> None:
        if not stop.is_set():
            stop.set()
            deadline.start()
        elif not has_raised.is_set():  # only once, so that the clean-up that follows can finish
            has_raised.set()
            raise KeyboardInterrupt

    try:
        with _handling((signal.SIGINT, signal.SIGTERM, signal.SIGHUP), on_signal):
            yield stop
    finally:
        deadline.cancel()


def discard_closed_output() -> None:
    """Point standard output and error at the null device, if their terminal or pipe has been closed."""
    watch = select.poll()
    for descriptor in _OUTPUTS:
        watch.register(descriptor, select.POLLERR | select.POLLHUP)
    with open(os.devnull, "wb") as null:
        for descriptor, state in watch.poll(0):
            if state & (select.POLLERR | select.POLLHUP):
                os.dup2(null.fileno(), descriptor)


@contextmanager
def _handling(numbers: tuple[signal.Signals, ...], action: Callable[[], None]) -> Iterator[None]:
    """Call `action` on these signals. SIGHUP counts once at most, and not at all under `nohup`."""

    def handler(number: int, _: Any) -> None:
        if number == signal.SIGHUP:
            signal.signal(number, signal.SIG_IGN)  # the shell and the kernel each send one
            discard_closed_output()
        action()

    def is_heeded(number: signal.Signals) -> bool:
        return number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN

    before = {number: signal.signal(number, handler) for number in filter(is_heeded, numbers)}
    try:
        yield
    finally:
        for number in filter(is_heeded, before):
            signal.signal(number, before[number])
