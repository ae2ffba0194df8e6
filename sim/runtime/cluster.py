"""The runtime in which the coordinator and every agent host are Ray actors."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from contextlib import ExitStack
from threading import Event as Flag

from ..record.events import Listener
from .checkpoint_schedule import CHECKPOINT_SECONDS, CheckpointSchedule
from .embedded import embedded_ray, joined_ray, users_proxies
from .interface import ActorContext, T


class RayRuntime:
    """Runs the coordinator and the agents as Ray actors. Pass it to `solve` as `runtime`.

    Each run connects to Ray and disconnects afterwards. Use the runtime in a `with` block to keep one
    connection for many runs. If this process has already initialized Ray, that connection is used and left
    open.

    Parameters
    ----------
    address : str, optional
        The head of a running cluster, as `HOST:PORT`. The default is the environment variable `RAY_ADDRESS`.
        If neither is set, or the address is `local`, a private instance is started on this machine's loopback
        interface.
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
        """Run a job in a coordinator actor, and wait for it to finish. `solve` calls this.

        Parameters
        ----------
        job : callable
            Called in the actor with an `ActorContext`. It must be serializable by cloudpickle.
        listener : callable
            Called in this thread with each event that the job emits.
        stop : threading.Event
            Set it to ask the job to stop early.
        keeper : CheckpointSchedule, optional
            When to take checkpoints, and the one to resume from. By default they are taken every few seconds,
            so that a lost coordinator can be replaced.

        Returns
        -------
        object
            What `job` returns.

        Raises
        ------
        InputError
            If the cluster cannot be joined, lacks CPUs or memory, or has another version of Equiplay.
        RunError
            If an actor fails, does not start in time, or is lost too often.
        """
        with self:
            from .ray_actors import WorkerEnvironment, run_coordinator

            # Workers on this machine import what the launcher can, such as a user's behaviours.
            paths = [os.path.abspath(path) for path in sys.path]
            environment = (
                WorkerEnvironment(users_proxies(), paths)
                if self._address == "local"
                else WorkerEnvironment({}, [])
            )
            schedule = keeper or CheckpointSchedule(interval=CHECKPOINT_SECONDS)
            return run_coordinator(job, environment, listener, stop, schedule)
