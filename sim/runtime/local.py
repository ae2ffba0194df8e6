"""The runtime that keeps every actor in the calling process."""

from collections.abc import Callable, Iterator, Sequence
from threading import Event as Flag
from typing import Any

from threadpoolctl import threadpool_limits

from ..record.events import Listener
from .checkpoint_schedule import CheckpointSchedule
from .interface import ActorContext, Handler, T

IN_PROCESS = "in process"
"""The place of every actor of this runtime."""


class LocalRuntime:
    """A `Runtime` whose actors are plain objects, called one after another in this thread."""

    def run(
        self,
        job: Callable[[ActorContext], T],
        listener: Listener,
        stop: Flag,
        keeper: CheckpointSchedule | None = None,
    ) -> T:
        # One BLAS thread, as in Ray's actors, so that both runtimes round alike.
        with threadpool_limits(1):
            return job(_LocalContext(listener, stop, keeper or CheckpointSchedule()))


def in_process(job: Callable[[ActorContext], T]) -> T:
    """Run a job in this process, without checkpoints, and discard its events."""
    return LocalRuntime().run(job, lambda _: None, Flag())


class _LocalContext:
    """The `ActorContext` of `LocalRuntime`."""

    def __init__(self, listener: Listener, stop: Flag, schedule: CheckpointSchedule) -> None:
        self.schedule, self.loses_actors = schedule, False
        self._actors: dict[str, Handler] = {}
        self.emit: Callable[..., None] = listener
        self.should_stop = stop.is_set

    def hosts_for(self, agents: int) -> int:
        return 1

    def spawn(self, factories: dict[str, Callable[[], Handler]]) -> dict[str, str]:
        self._actors.update({name: factory() for name, factory in factories.items()})
        return dict.fromkeys(factories, IN_PROCESS)

    def ask(self, requests: Sequence[tuple[str, Any]]) -> list[Any]:
        return [self._actors[name].handle(message) for name, message in requests]

    def link(self, name: str) -> Handler:
        return self._actors[name]

    def map_unordered(
        self,
        factory: Callable[[], Handler],
        workers: int | None,
        messages: Sequence[Any],
        on_start: Callable[[int], None] = lambda _: None,
    ) -> Iterator[tuple[int, Any]]:
        worker = factory()
        for place, message in enumerate(messages):
            on_start(place)
            yield place, worker.handle(message)
