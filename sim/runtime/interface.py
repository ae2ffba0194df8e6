"""The little that agents and coordinators may assume of a runtime."""

from collections.abc import Callable, Sequence
from threading import Event as Flag
from typing import Any, Protocol, TypeVar

from ..record.events import Event, Listener

T = TypeVar("T")


class Interrupted(Exception):
    """The user asked the run to stop."""


class Handler(Protocol):
    """An actor's logic. It may be rebuilt from its factory at any time, and may see a message twice."""

    def handle(self, message: Any) -> Any: ...


class Stage(Protocol):
    """A coordinator's view of the runtime. Actors are addressed by name."""

    def hosts_for(self, agents: int) -> int:
        """How many actors should carry this many agents."""
        ...

    def spawn(self, factories: dict[str, Callable[[], Handler]]) -> dict[str, str]:
        """Start actors, and say where each runs."""
        ...

    def ask(self, requests: Sequence[tuple[str, Any]]) -> list[Any]:
        """Deliver all messages at once, and return the replies in the same order."""
        ...

    def emit(self, event: Event) -> None: ...

    def should_stop(self) -> bool: ...


class Runtime(Protocol):
    def run(self, job: Callable[[Stage], T], listener: Listener, stop: Flag) -> T:
        """Run a coordinator to its end, passing its events to `listener` in the calling thread."""
        ...
