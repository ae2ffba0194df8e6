"""The checkpoints of a search: its finished attempts, and the state of the one in progress.

A resumed search runs again from its beginning, and the journal replays each finished attempt in place of
running it. An attempt may consist of several loops. Those before the checkpoint's loop are run again, without
reporting their iterations, and that loop continues from its stored state.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ...sim.record.events import Checkpointed, Noted
from ...sim.record.serialization import decode, encode
from ...sim.runtime.interface import ActorContext


class Journal:
    """Writes a search's checkpoints, and replays the one that it is resumed from."""

    def __init__(self, context: ActorContext, lifted_sums: int = 0) -> None:
        """`lifted_sums` counts a profile's extra variables for long sums. A checkpoint must have as many."""
        self._layout = [lifted_sums] if lifted_sums > 0 else []
        self._context, self._classes = context, dict[str, type]()
        self._finished: list[Any] = []
        self._to_replay: list[Any] = []
        self._loop, self._saved_loop, self._saved_state = 0, 0, None
        self._state: Callable[[], Any] = lambda: None
        self.iterations = 0

    def open(self, classes: dict[str, type]) -> None:
        """Load the checkpoint to resume from, if there is one. `classes` maps its tags to dataclasses."""
        self._classes = classes
        if saved := self._context.schedule.saved:
            content = decode(saved, classes)
            if content[4:] == self._layout:
                self._to_replay, self._saved_loop, self._saved_state, self.iterations = content[:4]
            else:
                note = "The checkpoint has no variables for long sums, so the search starts anew."
                self._context.emit(Noted(note))

    @property
    def is_catching_up(self) -> bool:
        """Whether the present loop precedes the checkpoint's, so that its iterations were reported before."""
        return self._loop < self._saved_loop

    def attempt(self, method: Any, run: Callable[[], Any]) -> Any:
        """The next `Attempt`: replayed from the checkpoint if that has it, and otherwise from `run()`."""
        if self._to_replay:
            attempt = replace(self._to_replay.pop(0), method=method)
        else:
            attempt, self._saved_loop = run(), 0
        self._finished.append(replace(attempt, method=None))
        self._loop, self._state = 0, lambda: None
        return attempt

    def begin_loop(self) -> Any:
        """Count a new loop. Return its stored state if the checkpoint was taken in it, and otherwise None."""
        self._loop += 1
        state = self._saved_state if self._loop == self._saved_loop else None
        self._state = lambda: state
        return state

    def record_state(self, state: Callable[[], Any]) -> None:
        """Note that the loop can be resumed from `state()`, and write a checkpoint if one is due."""
        self._state = state
        if self._context.schedule.is_due():
            self.checkpoint()

    def checkpoint(self) -> None:
        """Emit a checkpoint, unless they are off or the search has not yet caught up with the last one."""
        if self._context.schedule.is_on and self._classes and not self._to_replay and not self.is_catching_up:
            content = [self._finished, self._loop, self._state(), self.iterations, *self._layout]
            self._context.emit(Checkpointed(encode(content, self._classes)))
            self._context.schedule.mark_taken()
