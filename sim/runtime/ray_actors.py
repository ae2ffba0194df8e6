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
_MAX_RESTARTS = 3
_ACTOR_BYTES = 100e6
_START_SECONDS = 120.0
_MAX_BACKLOG = 200
_BACKLOG_WAIT_SECONDS = 0.01


@dataclass(frozen=True)
class WorkerEnvironment:
    """What a worker takes over from the launching process."""

    environment: dict[str, str | None]
    paths: list[str]
    release: str = version("equiplay")

    def unpack(self, payload: bytes) -> Any:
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
    """Ray gave up on an actor."""


def _catching(action: Callable[..., Any], argument: Any) -> Any:
    try:
        return action(argument)
    except EquiplayError as error:
        return _Raised(error)
    except Exception as error:
        failure = RunError(f"an actor failed with {type(error).__name__}: {error}")
        failure.add_note(traceback.format_exc())
        return _Raised(failure)


def _collect(references: list[Any], seconds: float | None = None) -> list[Any]:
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
    return f"{socket.gethostname().split('.')[0]}/{ray.get_runtime_context().get_node_id()[:4]}:{os.getpid()}"


class AgentActor:
    def __init__(self, environment: WorkerEnvironment, factory: bytes) -> None:
        self._handler: Any = _catching(lambda payload: environment.unpack(payload)(), factory)

    def handle(self, payload: bytes) -> Any:
        """Ray passes bytes on as they are, which is quicker than its own way with small arrays."""
        if isinstance(self._handler, _Raised):
            return self._handler
        return _catching(lambda message: pickle.dumps(self._handler.handle(message)), pickle.loads(payload))

    def place(self) -> Any:
        return self._handler if isinstance(self._handler, _Raised) else _place()


@dataclass(frozen=True)
class _Link:
    actor: Any

    def handle(self, message: Any) -> Any:
        return _replies([_send(self.actor, message)])[0]


class CoordinatorActor:
    """Runs the job in one thread and is its stage, while another thread hands out its events."""

    loses_actors = True

    def __init__(self, environment: WorkerEnvironment, schedule: CheckpointSchedule) -> None:
        self._environment, self.schedule = environment, schedule
        self._actors: dict[str, Any] = {}
        self._started: list[Any] = []
        self._events: list[Event] = []
        self._lock, self._stop = threading.Lock(), threading.Event()

    def run(self, job: bytes) -> Any:
        try:
            return _catching(lambda payload: self._environment.unpack(payload)(self), job)
        finally:
            for actor in self._started:
                ray.kill(actor)

    def place(self) -> str:
        return _place()

    def poll(self, stop: bool) -> list[Event]:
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

    def farm(
        self, factory: Callable[[], Handler], workers: int | None, messages: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        _require_memory(count := min(len(messages), workers or _cores()))
        waiting = list(enumerate(messages))[::-1]
        idle = [self._start(factory) for _ in range(count)]
        busy = {}
        while (waiting or busy) and not self.should_stop():
            while waiting and idle:
                (place, message), actor = waiting.pop(), idle.pop()
                busy[_send(actor, message)] = place, actor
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
    """Start the coordinator's actor and relay its events until it returns.

    A lost one starts from its checkpoint.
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
