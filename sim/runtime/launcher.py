"""The launching process's side of a run on Ray. Import this only after Ray has been started."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import ray
from ray.cloudpickle import cloudpickle
from ray.exceptions import RayError

from ..model.errors import ClusterError, RunError
from ..record.events import ActorsStarted, Checkpointed, Event, Listener, Noted, Rewound
from .checkpoint_schedule import CheckpointSchedule
from .connection import Connection, HeadLost
from .interface import ActorContext, T
from .ray_actors import (
    MAX_RESTARTS,
    START_SECONDS,
    ActorLost,
    Advice,
    CoordinatorActor,
    WorkerEnvironment,
    collect,
    not_started,
)
from .resources import ACTOR_CPUS, Placement, Reservation, has_free_cpu

_POLL_SECONDS = 0.05
"""The time between two fetches of the coordinator's events."""
_PATIENT_SECONDS = 0.5
"""The time between two looks at the cluster, while waiting for it."""
_HEAD_CHECK_SECONDS = 1.0
"""The time between two checks that the head is alive."""
_REMINDER_SECONDS = 30.0
"""The time between two notes that the run is still waiting."""


@dataclass
class Launcher:
    """Gets the cores for one run, starts its coordinator, relays its events, and replaces it if it is lost.

    `cores` and `wait` are those of `RayRuntime`.
    """

    connection: Connection
    environment: WorkerEnvironment
    listener: Listener
    stop: threading.Event
    cores: int | None
    wait: float
    _head_checked: float = field(default=0.0, init=False)
    _has_advised: bool = field(default=False, init=False)

    def run(self, job: Callable[[ActorContext], T], schedule: CheckpointSchedule) -> T:
        """Run a job in a `CoordinatorActor`, and return its result.

        A lost coordinator is replaced, up to `MAX_RESTARTS` times, by one that has the last checkpoint.
        """
        payload, schedule, reservation = cloudpickle.dumps(job), replace(schedule), Reservation()
        with self._using_ray(reservation.release):
            placement = Placement(self._reserve(reservation), not (self.connection.is_own or self.cores))
            for _ in range(MAX_RESTARTS):
                try:
                    return self._attempt(payload, schedule, placement)
                except ActorLost:
                    self.connection.require_node()
                    self.listener(
                        Rewound("The coordinator was lost. A new one goes on from the last checkpoint.")
                    )
            return self._attempt(payload, schedule, placement)

    def _reserve(self, reservation: Reservation) -> tuple[str, ...]:
        """Wait for the cores that the user asked for, and return the node of each that was granted."""
        if not self.cores:
            return ()
        if self.connection.is_own:
            raise ClusterError("cores are reserved on a cluster, so give its address too.", source="--cores")
        reservation.extend_to(self.cores)
        nodes = reservation.newly_granted(2 * _PATIENT_SECONDS)
        wait = _Wait(self.listener, self.wait)
        while len(nodes) < self.cores and wait.goes_on(f"cores ({len(nodes):,} of {self.cores:,} so far)"):
            nodes += reservation.newly_granted(_PATIENT_SECONDS)
            self._check_while_waiting()
        if not nodes:
            raise wait.refusal()
        if len(nodes) < self.cores:
            reservation.withdraw_pending()
            self.listener(Noted(f"Going on with {len(nodes):,} of {self.cores:,} cores."))
        return tuple(nodes)

    def _attempt(self, payload: bytes, schedule: CheckpointSchedule, placement: Placement) -> Any:
        """Run the job in a new coordinator. `schedule.saved` follows its checkpoints."""
        coordinator, place = self._start_coordinator(schedule, placement)
        with self._using_ray(lambda: ray.kill(coordinator)):
            outcome, done = coordinator.run.remote(payload), False
            while not done:
                done = self._is_ready(outcome, _POLL_SECONDS)
                events = coordinator.poll.remote(self.stop.is_set())
                while not self._is_ready(events, _PATIENT_SECONDS):
                    pass
                for event in collect([events])[0]:
                    self._relay(event, schedule, place)
            return collect([outcome])[0]

    def _start_coordinator(self, schedule: CheckpointSchedule, placement: Placement) -> tuple[Any, str]:
        """Start a coordinator, and return it with its place.

        For some seconds after a node's death, Ray still sends actors there. Such a failed start is tried
        again, and counts as no restart.
        """
        options: Any = dict(num_cpus=ACTOR_CPUS, max_concurrency=2)
        remote: Any = ray.remote(**options)(CoordinatorActor)
        failed_starts = 0
        while True:
            coordinator = remote.remote(self.environment, schedule, placement)
            try:
                with self._using_ray(lambda actor=coordinator: ray.kill(actor), only_on_error=True):
                    return coordinator, self._await_start(coordinator.place.remote())
            except ActorLost as error:
                self.connection.require_node()
                if (failed_starts := failed_starts + 1) > MAX_RESTARTS:
                    raise RunError(f"no coordinator could be started: {error}") from None

    def _await_start(self, place: Any) -> str:
        """Wait for a node with a free CPU, and then for the coordinator on it to answer."""
        wait, deadline = _Wait(self.listener, self.wait), time.monotonic() + START_SECONDS
        while not self._is_ready(place, _PATIENT_SECONDS):
            self._check_while_waiting()
            if not has_free_cpu():
                if not wait.goes_on("a node with a free CPU"):
                    raise wait.refusal()
                deadline = time.monotonic() + START_SECONDS
            elif time.monotonic() > deadline:
                raise not_started(START_SECONDS)
        return collect([place])[0]

    def _relay(self, event: Event, schedule: CheckpointSchedule, place: str) -> None:
        if isinstance(event, Checkpointed):
            schedule.saved = event.state
        elif isinstance(event, ActorsStarted):
            event = replace(event, places=event.places | {"coordinator": place})
        elif isinstance(event, Advice):
            if self._has_advised:
                return
            event, self._has_advised = Noted(event.text), True
        self.listener(event)

    def _is_ready(self, reference: Any, seconds: float) -> bool:
        """Wait up to `seconds` for a remote call, and check now and then that the head is alive."""
        if time.monotonic() > self._head_checked + _HEAD_CHECK_SECONDS:
            self.connection.require_head()
            self._head_checked = time.monotonic()
        return bool(ray.wait([reference], timeout=seconds)[0])

    def _check_while_waiting(self) -> None:
        if self.stop.is_set():
            raise KeyboardInterrupt  # there is no job yet that could stop by itself
        self.connection.require_head()
        self.connection.require_node()

    @contextmanager
    def _using_ray(self, clean_up: Callable[[], object], only_on_error: bool = False) -> Iterator[None]:
        """Call `clean_up` after the block, unless the head is dead, because calls to it would then hang.

        A dead head shows as all kinds of errors, each of which becomes `HeadLost`.
        """
        try:
            yield
        except HeadLost:
            raise
        except BaseException as error:
            self.connection.require_head()
            if isinstance(error, RayError | ConnectionError) and not isinstance(error, BrokenPipeError):
                raise RunError(f"the connection to Ray broke ({type(error).__name__})") from error
            clean_up()
            raise
        if not only_on_error:
            clean_up()


class _Wait:
    """A wait for the cluster, of which the user is told."""

    def __init__(self, listener: Listener, limit: float) -> None:
        self._listener, self._limit, self._began = listener, limit, time.monotonic()
        self._subject, self._remind_at = "", 0.0

    def goes_on(self, subject: str) -> bool:
        """Return whether there is time left. If so, note what is awaited, unless that was said just now."""
        now = time.monotonic()
        if (left := self._began + self._limit - now) <= 0:
            return False
        if subject != self._subject or now > self._remind_at:
            self._subject, self._remind_at = subject, now + _REMINDER_SECONDS
            self._listener(Noted(f"Waiting for {subject}, for up to {left:,.0f} s more (--wait)."))
        return True

    def refusal(self) -> ClusterError:
        return ClusterError(
            f"the cluster offered no free core within {self._limit:g} s. Start its workers, check its "
            "autoscaler with `ray status`, or raise --wait."
        )
