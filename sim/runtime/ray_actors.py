"""The Ray actors that wrap coordinators and agents. Import this only after Ray has been started."""

import math
import os
import pickle
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

import ray
from ray.cloudpickle import cloudpickle
from ray.exceptions import GetTimeoutError, RayError
from threadpoolctl import threadpool_limits

from ..model.errors import EquiplayError, InputError, RunError
from ..record.events import ActorsStarted, Checkpointed, Event, Listener, Recorded, Rewound
from .checkpoint_schedule import CheckpointSchedule
from .embedded import set_environment
from .interface import ActorContext, Handler, T

_AGENTS_PER_CORE = 4
"""Up to this many agents a core, each has its own actor. Beyond that, there is one actor for each core."""
_MAX_RESTARTS = 3
"""How often a lost actor or coordinator is replaced before the run fails."""
_ACTOR_BYTES = 100e6
"""The memory that one actor is assumed to need."""
_START_SECONDS = 120.0
"""How long to wait for actors to start."""
_MAX_BACKLOG = 200
"""The number of events awaiting the launcher above which new table rows make the coordinator wait."""
_BACKLOG_WAIT_SECONDS = 0.01
"""How long the coordinator then sleeps before it checks the backlog again."""


@dataclass(frozen=True)
class WorkerEnvironment:
    """The environment variables, import paths and Equiplay version that a worker takes from the launcher."""

    environment: dict[str, str | None]
    paths: list[str]
    release: str = version("equiplay")

    def unpack(self, payload: bytes) -> Any:
        """Check the version, apply the environment, unpickle `payload`, and limit BLAS to one thread."""
        if (here := version("equiplay")) != self.release:
            raise InputError(
                f"the node {socket.gethostname()} has Equiplay {here}, and the launcher {self.release}. "
                "Install the same on all."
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


class _Lost(RunError):
    """An actor died, and Ray could not replace it."""


def _catching(action: Callable[..., Any], argument: Any) -> Any:
    """Return `action(argument)`, or its exception as `_Raised`. An unexpected one becomes a `RunError`."""
    try:
        return action(argument)
    except EquiplayError as error:
        return _Raised(error)
    except Exception as error:
        failure = RunError(f"an actor failed with {type(error).__name__}: {error}")
        failure.add_note(traceback.format_exc())
        return _Raised(failure)


def _collect(references: list[Any], seconds: float | None = None) -> list[Any]:
    """Wait for remote calls and return their values, raising any error that one of them returned."""
    try:
        replies = ray.get(references, timeout=seconds)
    except GetTimeoutError:
        raise RunError(
            f"the cluster started no actor within {seconds:.0f} s; look at its nodes with `ray status`"
        ) from None
    except RayError as error:
        lines = str(error).strip().splitlines()
        reason = next((line for line in reversed(lines) if "Error: " in line), lines[0]).rstrip(".")
        raise _Lost(f"an actor was lost and could not be replaced ({reason:.300})") from None
    for reply in replies:
        if isinstance(reply, _Raised):
            raise reply.error
    return replies


def _send(actor: Any, message: Any) -> Any:
    return actor.handle.remote(pickle.dumps(message))


def _replies(references: list[Any]) -> list[Any]:
    return [pickle.loads(each) for each in _collect(references)]


def _place() -> str:
    """Return where this process runs, as `host/node:pid`."""
    return f"{socket.gethostname().split('.')[0]}/{ray.get_runtime_context().get_node_id()[:4]}:{os.getpid()}"


class AgentActor:
    """The Ray actor around one `Handler`. If building the handler fails, every call returns that error."""

    def __init__(self, environment: WorkerEnvironment, factory: bytes) -> None:
        self._handler: Any = _catching(lambda payload: environment.unpack(payload)(), factory)

    def handle(self, payload: bytes) -> Any:
        """Answer a pickled message with a pickled reply. For small arrays, Ray's serialization is slower."""
        if isinstance(self._handler, _Raised):
            return self._handler
        return _catching(lambda message: pickle.dumps(self._handler.handle(message)), pickle.loads(payload))

    def place(self) -> Any:
        return self._handler if isinstance(self._handler, _Raised) else _place()


@dataclass(frozen=True)
class _Link:
    """A `Handler` that forwards messages to a Ray actor."""

    actor: Any

    def handle(self, message: Any) -> Any:
        return _replies([_send(self.actor, message)])[0]


class CoordinatorActor:
    """The Ray actor that runs a job and serves as its `ActorContext`.

    The job occupies one thread. A second one answers `poll`, through which the launcher fetches events.
    """

    loses_actors = True

    def __init__(self, environment: WorkerEnvironment, schedule: CheckpointSchedule) -> None:
        self._environment, self.schedule = environment, schedule
        self._actors: dict[str, Any] = {}
        self._started: list[Any] = []
        self._events: list[Event] = []
        self._lock, self._stop = threading.Lock(), threading.Event()

    def run(self, job: bytes) -> Any:
        """Run the pickled job, and then kill the actors that it started."""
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
        return agents if agents <= _AGENTS_PER_CORE * _cores() else _cores()

    def spawn(self, factories: dict[str, Callable[[], Handler]]) -> dict[str, str]:
        _require_memory(len(factories))
        self._actors |= {name: self._start(factory) for name, factory in factories.items()}
        places = _collect(
            [self._actors[name].place.remote() for name in factories], _START_SECONDS + len(factories)
        )
        return dict(zip(factories, places, strict=True))

    def ask(self, requests: Sequence[tuple[str, Any]]) -> list[Any]:
        return _replies([_send(self._actors[name], message) for name, message in requests])

    def link(self, name: str) -> Handler:
        return _Link(self._actors[name])

    def map_unordered(
        self,
        factory: Callable[[], Handler],
        workers: int | None,
        messages: Sequence[Any],
        on_start: Callable[[int], None] = lambda _: None,
    ) -> Iterator[tuple[int, Any]]:
        _require_memory(count := min(len(messages), workers or _cores()))
        waiting = list(enumerate(messages))[::-1]
        idle = [self._start(factory) for _ in range(count)]
        busy = {}
        while (waiting or busy) and not self.should_stop():
            while waiting and idle:
                (place, message), actor = waiting.pop(), idle.pop()
                busy[_send(actor, message)] = place, actor
                on_start(place)
            for done in ray.wait(list(busy), timeout=0.2)[0]:
                place, actor = busy.pop(done)
                try:
                    reply = _replies([done])[0]
                except RunError as error:
                    reply, actor = error, self._start(factory) if isinstance(error, _Lost) else actor
                idle.append(actor)
                yield place, reply

    def emit(self, event: Event) -> None:
        while len(self._events) > _MAX_BACKLOG and isinstance(event, Recorded):
            time.sleep(_BACKLOG_WAIT_SECONDS)  # the launcher's disk is slower than the run
        with self._lock:
            self._events.append(event)

    def should_stop(self) -> bool:
        return self._stop.is_set()

    def _start(self, factory: Callable[[], Handler]) -> Any:
        # Actors wait for most of a round, so they reserve no core; `hosts_for` bounds their number.
        options: Any = dict(
            num_cpus=0,
            max_restarts=_MAX_RESTARTS,
            max_task_retries=_MAX_RESTARTS,
            enable_task_events=False,
            scheduling_strategy="SPREAD",
        )
        remote: Any = ray.remote(**options)(AgentActor)
        self._started.append(remote.remote(self._environment, cloudpickle.dumps(factory)))
        return self._started[-1]


def _cores() -> int:
    return max(1, int(ray.cluster_resources().get("CPU", 1)))


def _require_memory(actors: int) -> None:
    """Raise `InputError` if the cluster has too little memory for this many actors."""
    if actors * _ACTOR_BYTES > (memory := ray.cluster_resources().get("memory", math.inf)):
        raise InputError(
            f"{actors:,} actors need about {actors * _ACTOR_BYTES / 1e9:.1f} GB, and the cluster has "
            f"{memory / 1e9:.1f} GB. Lower --actors, or add nodes."
        )


def run_coordinator(
    job: Callable[[ActorContext], T],
    environment: WorkerEnvironment,
    listener: Listener,
    stop: threading.Event,
    schedule: CheckpointSchedule,
) -> T:
    """Run a job in a `CoordinatorActor`, relay its events to `listener`, and return its result.

    A lost coordinator is replaced by one that resumes from the last checkpoint, up to `_MAX_RESTARTS` times.
    """
    if not ray.cluster_resources().get("CPU"):
        raise InputError(
            "the cluster has no node with a CPU. Start its workers, or give the head --num-cpus."
        )
    remote: Any = ray.remote(CoordinatorActor)
    payload, losses = cloudpickle.dumps(job), 0
    while True:
        coordinator = remote.options(num_cpus=0, max_concurrency=2).remote(environment, schedule)
        try:
            place = _collect([coordinator.place.remote()], _START_SECONDS)[0]
            outcome, done = coordinator.run.remote(payload), False
            while not done:
                done = bool(ray.wait([outcome], timeout=0.05)[0])
                for event in _collect([coordinator.poll.remote(stop.is_set())])[0]:
                    if isinstance(event, Checkpointed):
                        schedule = replace(schedule, saved=event.state)
                    elif isinstance(event, ActorsStarted):
                        event = replace(event, places=event.places | {"coordinator": place})
                    listener(event)
            return _collect([outcome])[0]
        except _Lost:
            if (losses := losses + 1) > _MAX_RESTARTS:
                raise
            listener(Rewound("The coordinator was lost. A new one goes on from the last checkpoint."))
        finally:
            ray.kill(coordinator)
