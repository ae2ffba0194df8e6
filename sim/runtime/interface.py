"""The little that agents and coordinators may assume of a runtime."""

from collections.abc import Callable, Iterator, Sequence
from threading import Event as Flag
from typing import Any, Protocol, TypeVar

from ..record.events import Event, Listener
from .checkpoint_schedule import CheckpointSchedule

T = TypeVar("T")


class Interrupted(Exception):
    """The user asked the run to stop."""


class Handler(Protocol):
    """An actor's logic. It may be rebuilt from its factory at any time, and may see a message twice."""

    def handle(self, message: Any) -> Any: ...


class ActorContext(Protocol):
    """A coordinator's view of the runtime. Actors are addressed by name."""

    schedule: CheckpointSchedule
    loses_actors: bool

    def hosts_for(self, agents: int) -> int:
        """How many actors should carry this many agents."""
        ...

    def spawn(self, factories: dict[str, Callable[[], Handler]]) -> dict[str, str]:
        """Start actors, and say where each runs."""
        ...

    def ask(self, requests: Sequence[tuple[str, Any]]) -> list[Any]:
        """Deliver all messages at once, and return the replies in the same order."""
        ...

    def link(self, name: str) -> Handler:
        """A way to ask this actor, which other agents can be given."""
        ...

    def farm(
        self, factory: Callable[[], Handler], workers: int | None, messages: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        """Each message's place and reply, as workers finish.

        One that cannot be answered gives a `RunError`.
        """
        ...

    def emit(self, event: Event) -> None: ...

    def should_stop(self) -> bool: ...


class Runtime(Protocol):
    def run(
        self,
        job: Callable[[ActorContext], T],
        listener: Listener,
        stop: Flag,
        keeper: CheckpointSchedule | None = None,
    ) -> T:
        """Run a coordinator to its end, passing its events to `listener` in the calling thread."""
        ...
