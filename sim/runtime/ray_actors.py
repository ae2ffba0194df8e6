"""The Ray actors that wrap coordinators and agents. Import this only after Ray has been started."""

import os
import pickle
import re
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import ray
from ray.cloudpickle import cloudpickle
from ray.exceptions import GetTimeoutError, OutOfMemoryError, RayError, RayTaskError
from threadpoolctl import threadpool_limits

from ..model.errors import ClusterError, EquiplayError, RunError
from ..record.events import Event, Noted, Printed, Recorded
from .checkpoint_schedule import CheckpointSchedule
from .embedded import set_environment
from .interface import Handler
from .message_times import MessageTimes
from .resources import Growth, Placement, require_memory

_AGENTS_PER_CORE = 4
"""Up to this many agents a core, each has its own actor. Beyond that, there is one actor for each core."""
MAX_RESTARTS = 3
"""How often a lost actor or coordinator is replaced before the run fails."""
START_SECONDS = 120.0
"""How long to wait for actors to start, once there are nodes for them."""
_MAX_BACKLOG = 200
"""The number of events awaiting the launcher above which new rows and lines make the coordinator wait."""
_BACKLOG_WAIT_SECONDS = 0.01
"""How long the coordinator then sleeps before it checks the backlog again."""
_times = MessageTimes()
"""The timing of the messages that this process has sent. Each actor has a process to itself."""


@dataclass(frozen=True)
class WorkerEnvironment:
    """The environment variables, import paths and Equiplay version that a worker takes from the launcher."""

    environment: dict[str, str | None]
    paths: list[str]
    release: str = version("equiplay")

    def unpack(self, payload: bytes) -> Any:
        """Check the version, apply the environment, unpickle `payload`, and limit BLAS to one thread."""
        if (here := version("equiplay")) != self.release:
            raise ClusterError(
                f"a node has Equiplay {here}, and the launcher {self.release}. Install the same on all.",
                source=socket.gethostname(),
            )
        set_environment(self.environment)
        sys.path.extend(path for path in self.paths if path not in sys.path)
        content = cloudpickle.loads(payload)
        threadpool_limits(1)
        return content


@dataclass(frozen=True)
class _Raised:
    """An exception as a reply, so that it arrives without Ray's wrapping."""

    error: EquiplayError


class ActorLost(RunError):
    """An actor died, and Ray could not replace it."""


class Advice(Noted):
    """A note on what would be faster. The launcher passes on only the first of a run."""


def _catching(action: Callable[..., Any], argument: Any) -> Any:
    """Return `action(argument)`, or its exception as `_Raised`. An unexpected one becomes a `RunError`."""
    try:
        return action(argument)
    except ActorLost as error:  # another actor, which the caller must not take for this one
        return _Raised(RunError(str(error)))
    except EquiplayError as error:
        return _Raised(error)
    except Exception as error:
        failure = RunError(f"an actor failed with {type(error).__name__}: {error}")
        failure.add_note(traceback.format_exc())
        return _Raised(failure)


def collect(references: list[Any], seconds: float | None = None) -> list[Any]:
    """Wait for remote calls and return their values, raising any error that one of them returned."""
    try:
        replies = ray.get(references, timeout=seconds)
    except GetTimeoutError:
        raise RunError(
            f"the cluster started no actor within {seconds:.0f} s; look at its nodes with `ray status`"
        ) from None
    except RayError as error:
        raise ActorLost(f"an actor was lost and could not be replaced ({_reason(error)})") from None
    for reply in replies:
        if isinstance(reply, _Raised):
            raise reply.error
    return replies


def _reason(error: RayError) -> str:
    """Say why an actor was lost. Ray's own text names hosts and process ids, which no result may hold."""
    if isinstance(error, OutOfMemoryError):
        return "its node ran out of memory"
    if isinstance(error, RayTaskError):
        return f"it raised {type(error.cause).__name__}"
    if missing := re.search(r"No module named '[\w.]+'", str(error)):
        return f"{missing[0]}; install on every node what the launcher has"
    return f"{type(error).__name__}: its process was killed or crashed, or its node died"


def _send(actor: Any, message: Any) -> Any:
    return actor.handle.remote(pickle.dumps(message))


def _exchange(requests: Sequence[tuple[Any, Any]]) -> list[Any]:
    """Send each (actor, message) pair, and return the replies in order."""
    began = time.perf_counter()
    answers = [pickle.loads(each) for each in collect([_send(*request) for request in requests])]
    _times.add(time.perf_counter() - began, [seconds for _, seconds in answers])
    return [reply for reply, _ in answers]


def _place() -> str:
    """Return where this process runs, as `host/node:pid`."""
    return (
        f"{socket.gethostname().split('.')[0]}/{ray.get_runtime_context().get_node_id()[-4:]}:{os.getpid()}"
    )


class AgentActor:
    """The Ray actor around one `Handler`. If building the handler fails, every call returns that error."""

    def __init__(self, environment: WorkerEnvironment, factory: bytes) -> None:
        self._handler: Any = _catching(lambda payload: environment.unpack(payload)(), factory)

    def handle(self, payload: bytes) -> Any:
        """Answer a pickled message with a pickled reply. For small arrays, Ray's serialization is slower."""
        if isinstance(self._handler, _Raised):
            return self._handler
        return _catching(self._answer, pickle.loads(payload))

    def _answer(self, message: Any) -> bytes:
        """Return the reply and the seconds of work that it took, without those of its own messages."""
        began = time.perf_counter() - _times.in_transit
        reply = self._handler.handle(message)
        return pickle.dumps((reply, time.perf_counter() - _times.in_transit - began))

    def place(self) -> Any:
        return self._handler if isinstance(self._handler, _Raised) else _place()


@dataclass(frozen=True)
class _Link:
    """A `Handler` that forwards messages to a Ray actor."""

    actor: Any

    def handle(self, message: Any) -> Any:
        return _exchange([(self.actor, message)])[0]


class CoordinatorActor:
    """The Ray actor that runs a job and serves as its `ActorContext`.

    The job occupies one thread. A second one answers `poll`, through which the launcher fetches events.
    """

    loses_actors = True

    def __init__(
        self, environment: WorkerEnvironment, schedule: CheckpointSchedule, placement: Placement
    ) -> None:
        self._environment, self.schedule, self._placement = environment, schedule, placement
        self._actors: dict[str, Any] = {}
        self._started: list[Any] = []
        self._events: list[Event] = []
        self._lock, self._stop = threading.Lock(), threading.Event()

    def run(self, job: bytes) -> Any:
        """Run the pickled job, and then kill the actors that it started."""
        _times.cores = self._placement.cores()
        try:
            return _catching(lambda payload: self._environment.unpack(payload)(self), job)
        finally:
            for actor in self._started:
                ray.kill(actor)

    def place(self) -> str:
        return _place()

    def poll(self, stop: bool) -> list[Event]:
        """Return the events since the last call. If `stop` is true, ask the job to stop."""
        if stop:
            self._stop.set()
        with self._lock:
            events, self._events = self._events, []
        return events

    def hosts_for(self, agents: int) -> int:
        cores = self._placement.cores()
        return agents if agents <= _AGENTS_PER_CORE * cores else cores

    def spawn(self, factories: dict[str, Callable[[], Handler]]) -> dict[str, str]:
        require_memory(len(factories))
        self._actors |= {name: self._start(factory) for name, factory in factories.items()}
        places = collect(
            [self._actors[name].place.remote() for name in factories], START_SECONDS + len(factories)
        )
        return dict(zip(factories, places, strict=True))

    def ask(self, requests: Sequence[tuple[str, Any]]) -> list[Any]:
        replies = _exchange([(self._actors[name], message) for name, message in requests])
        if advice := _times.advice():
            self.emit(Advice(advice))
        return replies

    def link(self, name: str) -> Handler:
        return _Link(self._actors[name])

    def map_unordered(
        self,
        factory: Callable[[], Handler],
        workers: int | None,
        messages: Sequence[Any],
        on_start: Callable[[int], None] = lambda _: None,
    ) -> Iterator[tuple[int, Any]]:
        require_memory(count := min(len(messages), workers or self._placement.cores()))
        waiting = list(enumerate(messages))[::-1]
        idle = [self._start(factory) for _ in range(count)]
        growth = Growth() if self._placement.may_grow and not workers else None
        busy = {}
        while (waiting or busy) and not self.should_stop():
            if growth:
                idle += [self._start(factory, node) for node in growth.new_cores(len(busy), len(waiting))]
            while waiting and idle:
                (place, message), actor = waiting.pop(), idle.pop()
                busy[_send(actor, message)] = place, actor
                on_start(place)
            for done in ray.wait(list(busy), timeout=0.2)[0]:
                place, actor = busy.pop(done)
                try:
                    reply, _ = pickle.loads(collect([done])[0])
                except RunError as error:
                    reply, actor = error, self._start(factory) if isinstance(error, ActorLost) else actor
                idle.append(actor)
                yield place, reply

    def emit(self, event: Event) -> None:
        while len(self._events) > _MAX_BACKLOG and isinstance(event, Recorded | Printed):
            time.sleep(_BACKLOG_WAIT_SECONDS)  # the launcher's disk is slower than the run
        with self._lock:
            self._events.append(event)

    def should_stop(self) -> bool:
        return self._stop.is_set()

    def _start(self, factory: Callable[[], Handler], node: str | None = None) -> Any:
        options: Any = dict(
            self._placement.options(len(self._started), node),
            max_restarts=MAX_RESTARTS,
            # Calls to a dead node fail many times before Ray declares it dead, so only restarts are limited.
            max_task_retries=-1,
            enable_task_events=False,
        )
        remote: Any = ray.remote(**options)(AgentActor)
        self._started.append(remote.remote(self._environment, cloudpickle.dumps(factory)))
        return self._started[-1]
