"""A search's checkpoints: the attempts that have ended, and where the present one stands.

A resumed search runs from its beginning, and takes from here whatever it has done before.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ...sim.record.events import Checkpointed, Noted
from ...sim.record.serialization import decode, encode
from ...sim.runtime.interface import ActorContext


class Journal:
    def __init__(self, context: ActorContext, lifted_sums: int = 0) -> None:
        """A checkpoint holds profiles, so it notes how many `lifted_sums` are among their entries."""
        self._layout = [lifted_sums] * (lifted_sums > 0)
        self._context, self._classes = context, dict[str, type]()
        self._ended: list[Any] = []
        self._ahead: list[Any] = []
        self._loop, self._saved_loop, self._saved_state = 0, 0, None
        self._state: Callable[[], Any] = lambda: None
        self.iterations = 0

    def open(self, classes: dict[str, type]) -> None:
        self._classes = classes
        if saved := self._context.schedule.saved:
            content = decode(saved, classes)
            if content[4:] == self._layout:
                self._ahead, self._saved_loop, self._saved_state, self.iterations = content[:4]
            else:
                self._context.emit(
                    Noted("The checkpoint has no variables for long sums, so the search starts anew.")
                )

    @property
    def is_catching_up(self) -> bool:
        """Whether the loop that runs has been reported already."""
        return self._loop < self._saved_loop

    def attempt(self, method: Any, run: Callable[[], Any]) -> Any:
        if self._ahead:
            attempt = replace(self._ahead.pop(0), method=method)
        else:
            attempt, self._saved_loop = run(), 0
        self._ended.append(replace(attempt, method=None))
        self._loop, self._state = 0, lambda: None
        return attempt

    def begin_loop(self) -> Any:
        """The state to go on from, if this is the loop in which the checkpoint was taken."""
        self._loop += 1
        state = self._saved_state if self._loop == self._saved_loop else None
        self._state = lambda: state
        return state

    def stands_at(self, state: Callable[[], Any]) -> None:
        self._state = state
        if self._context.schedule.is_due():
            self.checkpoint()

    def checkpoint(self) -> None:
        if self._context.schedule.is_on and self._classes and not self._ahead and not self.is_catching_up:
            self._context.emit(
                Checkpointed(
                    encode(
                        [self._ended, self._loop, self._state(), self.iterations, *self._layout],
                        self._classes,
                    )
                )
            )
            self._context.schedule.taken()
