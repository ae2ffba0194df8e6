"""The runtime in which the coordinator and every agent host are Ray actors."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from contextlib import ExitStack
from threading import Event as Flag

from ..record.events import Listener
from .checkpoint_schedule import SECONDS, CheckpointSchedule
from .embedded import embedded_ray, joined_ray, users_proxies
from .interface import ActorContext, T


class RayRuntime:
    """Runs on Ray: the cluster at `address` or RAY_ADDRESS, else a private instance on this machine.

    A `with` block keeps one instance for many runs. If this process has joined Ray already, that
    connection is used and left open.
    """

    def __init__(self, address: str | None = None) -> None:
        self._address = address or os.environ.get("RAY_ADDRESS") or "local"
        self._sessions: list[ExitStack] = []

    def __enter__(self) -> RayRuntime:
        session = ExitStack()
        if "ray" not in sys.modules or not sys.modules["ray"].is_initialized():
            session.enter_context(embedded_ray() if self._address == "local" else joined_ray(self._address))
        self._sessions.append(session)
        return self

    def __exit__(self, *_: object) -> None:
        self._sessions.pop().close()

    def run(
        self,
        job: Callable[[ActorContext], T],
        listener: Listener,
        stop: Flag,
        keeper: CheckpointSchedule | None = None,
    ) -> T:
        with self:
            from .ray_actors import WorkerEnvironment, run_coordinator

            # Workers on this machine import what the launcher can, such as a user's behaviours.
            paths = [os.path.abspath(path) for path in sys.path]
            environment = (
                WorkerEnvironment(users_proxies(), paths)
                if self._address == "local"
                else WorkerEnvironment({}, [])
            )
            schedule = keeper or CheckpointSchedule(interval=SECONDS)
            return run_coordinator(job, environment, listener, stop, schedule)
