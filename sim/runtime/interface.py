"""The protocols through which agents and coordinators use a runtime, in process or on Ray."""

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

    def handle(self, message: Any) -> Any:
        """Process a message, and return the reply."""
        ...


class ActorContext(Protocol):
    """A coordinator's view of the runtime. Actors are addressed by name."""

    schedule: CheckpointSchedule
    loses_actors: bool
    """Whether an actor can be lost and restarted without its state."""

    def hosts_for(self, agents: int) -> int:
        """Return the number of actors over which to spread this many agents."""
        ...

    def spawn(self, factories: dict[str, Callable[[], Handler]]) -> dict[str, str]:
        """Start an actor for each named factory, and return where each runs."""
        ...

    def ask(self, requests: Sequence[tuple[str, Any]]) -> list[Any]:
        """Send each (actor name, message) pair, concurrently if possible, and return the replies in order."""
        ...

    def link(self, name: str) -> Handler:
        """Return a handle that other agents can use to send messages to this actor."""
        ...

    def map_unordered(
        self,
        factory: Callable[[], Handler],
        workers: int | None,
        messages: Sequence[Any],
        on_start: Callable[[int], None] = lambda _: None,
    ) -> Iterator[tuple[int, Any]]:
        """Process independent messages on a pool of workers, and yield (index, reply) as each finishes.

        On Ray, `workers` defaults to the number of cores, and a `RunError` is yielded as the reply to a
        message that fails. `on_start` gets the index of each message as a worker takes it.
        """
        ...

    def emit(self, event: Event) -> None:
        """Pass an event to the run's listener."""
        ...

    def should_stop(self) -> bool:
        """Return whether the user has asked the run to stop."""
        ...


class Runtime(Protocol):
    """Where a coordinator and its agents run: `LocalRuntime` or `RayRuntime`."""

    def run(
        self,
        job: Callable[[ActorContext], T],
        listener: Listener,
        stop: Flag,
        keeper: CheckpointSchedule | None = None,
    ) -> T:
        """Run `job` and return its result, passing its events to `listener` in the calling thread.

        Setting `stop` asks the job to end early. `keeper` says when to take checkpoints.
        """
        ...
