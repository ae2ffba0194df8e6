"""Collect what users' code prints and logs.

Only the calling thread is captured, since in process the live view draws from another one.
"""

import logging
import sys
import threading
from collections.abc import Callable, Iterable
from typing import Any, TextIO

MAX_CHARACTERS = 100_000
"""The most output that is kept of one call. It bounds the memory of a loop that prints without end."""


class _Active(threading.local):
    capture: "Capture | None" = None


_active = _Active()


class Capture:
    """A context manager that collects this thread's `sys.stdout`, `sys.stderr` and log records.

    Records count from the level INFO, unless the user has set another level than logging's default.
    """

    def __init__(self) -> None:
        self._parts: list[str] = []
        self._size = 0

    def __enter__(self) -> None:
        root = logging.root
        self._before = _active.capture, sys.stdout, sys.stderr, sys.breakpointhook
        _active.capture, sys.stdout, sys.stderr = self, _diverted(sys.stdout), _diverted(sys.stderr)
        sys.breakpointhook = _Debugger(sys.breakpointhook)
        root.addHandler(_HANDLER)
        self._lowers_level = root.level == logging.WARNING
        if self._lowers_level:
            root.setLevel(logging.INFO)

    def __exit__(self, *_: object) -> None:
        _active.capture, sys.stdout, sys.stderr, sys.breakpointhook = self._before
        if _active.capture is None:
            logging.root.removeHandler(_HANDLER)
        if self._lowers_level and logging.root.level == logging.INFO:
            logging.root.setLevel(logging.WARNING)

    def write(self, text: str) -> None:
        if self._size < MAX_CHARACTERS:
            self._parts.append(text[: MAX_CHARACTERS - self._size])
        self._size += len(text)

    def lines(self) -> list[str]:
        """The lines that are not blank, and a last one that says how much was cut, if anything was."""
        text = "".join(self._parts).encode(errors="backslashreplace").decode()  # no file takes a surrogate
        lines = [line.rstrip() for line in text.splitlines() if line.strip()]
        cut = self._size - MAX_CHARACTERS
        return [*lines, f"({cut:,} more characters were not kept)"] if cut > 0 else lines


def divert_console_handlers() -> None:
    """Let captures see the logging handlers that already hold the real standard output or error."""
    consoles = (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__)
    for logger in [logging.root, *logging.root.manager.loggerDict.values()]:
        for handler in getattr(logger, "handlers", ()):
            if type(handler) is logging.StreamHandler and handler.stream in consoles:
                handler.stream = _diverted(handler.stream)


class _DivertedStream:
    """A text stream that writes to the thread's capture if there is one, and otherwise to `stream`."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        if _active.capture is None or not isinstance(text, str):
            return self._stream.write(text)
        _active.capture.write(text)
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        self.write("".join(lines))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _diverted(stream: Any) -> Any:
    return stream if isinstance(stream, _DivertedStream) else _DivertedStream(stream)


class _Debugger:
    """A `sys.breakpointhook` that ends the capture, so that the debugger's prompt is seen.

    `__call__` is a property that returns the real hook, which then stops in the user's frame and not here.
    """

    def __init__(self, hook: Callable[..., Any]) -> None:
        self._hook = hook

    @property
    def __call__(self) -> Callable[..., Any]:
        _active.capture = None
        return self._hook


class _CaptureHandler(logging.Handler):
    """Writes the records that no handler of the user's has written to the console."""

    def emit(self, record: logging.LogRecord) -> None:
        logger, handlers = logging.getLogger(record.name), list[logging.Handler]()
        while logger:
            handlers, logger = handlers + logger.handlers, logger.parent
        if any(isinstance(getattr(each, "stream", None), _DivertedStream) for each in handlers):
            return
        if _active.capture is not None:
            _active.capture.write(f"{record.levelname}: {self.format(record)}\n")
        elif handlers == [self] and logging.lastResort and record.levelno >= logging.lastResort.level:
            logging.lastResort.handle(record)  # another thread's record, which only this handler kept from it


_HANDLER = _CaptureHandler()
