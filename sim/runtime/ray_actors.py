"""The Ray actors that wrap coordinators and agents. Import this only after Ray has been started."""

import os
import socket
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ray
from ray.cloudpickle import cloudpickle
from ray.exceptions import RayError
from threadpoolctl import threadpool_limits

from ..model.errors import EquiplayError, RunError
from ..record.events import Event, Listener
from .embedded import set_environment
from .interface import Handler, Stage, T

_AGENTS_PER_CORE = 4
_RESTARTS = 3


@dataclass(frozen=True)
class Surroundings:
    """What a worker takes over from the launching process."""

    environment: dict[str, str | None]
    paths: list[str]

    def unpack(self, parcel: bytes) -> Any:
        set_environment(self.environment)
        sys.path.extend(path for path in self.paths if path not in sys.path)
        content = cloudpickle.loads(parcel)
        threadpool_limits(1)
        return content


@dataclass(frozen=True)
class _Raised:
    """An exception as a reply, so that it arrives without Ray's wrapping."""

    error: EquiplayError


def _guarded(action: Callable[..., Any], argument: Any) -> Any:
    try:
        return action(argument)
    except EquiplayError as error:
        return _Raised(error)
    except Exception as error:
        failure = RunError(f"an actor failed with {type(error).__name__}: {error}")
        failure.add_note(traceback.format_exc())
        return _Raised(failure)


def _collect(references: list[Any]) -> list[Any]:
    try:
        replies = ray.get(references)
    except RayError as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise RunError(f"an actor was lost and could not be replaced ({reason})") from None
    for reply in replies:
        if isinstance(reply, _Raised):
            raise reply.error
    return replies


def _place() -> str:
    return f"{socket.gethostname().split('.')[0]}:{os.getpid()}"


class Agent:
    def __init__(self, surroundings: Surroundings, factory: bytes) -> None:
        self._handler: Handler = surroundings.unpack(factory)()

    def handle(self, message: Any) -> Any:
        return _guarded(self._handler.handle, message)

    def place(self) -> str:
        return _place()


class Coordinator:
    """Runs the job in one thread and is its stage, while another thread hands out its events."""

    def __init__(self, surroundings: Surroundings) -> None:
        self._surroundings = surroundings
        self._actors: dict[str, Any] = {}
        self._events: list[Event] = []
        self._lock, self._stop = threading.Lock(), threading.Event()

    def run(self, job: bytes) -> Any:
        try:
            return _guarded(lambda parcel: self._surroundings.unpack(parcel)(self), job)
        finally:
            for actor in self._actors.values():
                ray.kill(actor)

    def poll(self, stop: bool) -> list[Event]:
        if stop:
            self._stop.set()
        with self._lock:
            events, self._events = self._events, []
        return events

    def hosts_for(self, agents: int) -> int:
        cores = max(1, int(ray.cluster_resources().get("CPU", 1)))
        return agents if agents <= _AGENTS_PER_CORE * cores else cores

    def spawn(self, factories: dict[str, Callable[[], Handler]]) -> dict[str, str]:
        # Actors wait for most of a round, so they reserve no core; `hosts_for` bounds their number.
        remote: Any = ray.remote(
            num_cpus=0, max_restarts=_RESTARTS, max_task_retries=_RESTARTS, scheduling_strategy="SPREAD"
        )(Agent)
        for name, factory in factories.items():
            self._actors[name] = remote.remote(self._surroundings, cloudpickle.dumps(factory))
        return dict(
            zip(factories, _collect([self._actors[name].place.remote() for name in factories]), strict=True)
        )

    def ask(self, requests: Sequence[tuple[str, Any]]) -> list[Any]:
        return _collect([self._actors[name].handle.remote(message) for name, message in requests])

    def emit(self, event: Event) -> None:
        with self._lock:
            self._events.append(event)

    def should_stop(self) -> bool:
        return self._stop.is_set()


def direct(
    job: Callable[[Stage], T], surroundings: Surroundings, listener: Listener, stop: threading.Event
) -> T:
    """Start the coordinator's actor and relay its events until it returns."""
    remote: Any = ray.remote(Coordinator)
    coordinator = remote.options(num_cpus=0, max_concurrency=2).remote(surroundings)
    try:
        outcome, done = coordinator.run.remote(cloudpickle.dumps(job)), False
        while not done:
            done = bool(ray.wait([outcome], timeout=0.1)[0])
            for event in _collect([coordinator.poll.remote(stop.is_set())])[0]:
                listener(event)
        return _collect([outcome])[0]
    finally:
        ray.kill(coordinator)
