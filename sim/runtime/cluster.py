"""The runtime in which the coordinator and every agent host are Ray actors."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from contextlib import ExitStack
from threading import Event as Flag

from ..model.errors import InputError
from ..record.events import Listener
from .checkpoint_schedule import CHECKPOINT_SECONDS, CheckpointSchedule
from .connection import Connection, connected
from .embedded import users_proxies
from .interface import ActorContext, T

WAIT_SECONDS = 600.0
"""The default limit on the wait for cores. A cloud takes a few minutes to start a node."""


class RayRuntime:
    """Runs the coordinator and the agents as Ray actors. Pass it to `solve` as `runtime`.

    Each run connects to Ray and disconnects afterwards. Use the runtime in a `with` block to keep one
    connection for many runs. If this process has already initialized Ray, that connection is used and left
    open, unless `address` names another cluster, which is an error.

    Parameters
    ----------
    address : str, optional
        The head of a running cluster, as `HOST:PORT`, `ray://HOST:PORT` or `auto`. The default is the
        environment variable `RAY_ADDRESS`. If neither is set, or the address is `local`, a private instance
        is started on this machine's loopback interface.
    cores : int, optional
        How many of a cluster's cores each run reserves, for which an autoscaler adds nodes. By default a run
        waits for one node with a free CPU, and shares the cores that the cluster then has.
    wait : float
        The most seconds to wait for those cores. After that a run goes on with the ones that it got, or fails
        if it got none.

    Raises
    ------
    InputError
        If `cores` is less than 1, or `wait` is negative.
    """

    def __init__(
        self, address: str | None = None, *, cores: int | None = None, wait: float = WAIT_SECONDS
    ) -> None:
        if cores is not None and cores < 1:
            raise InputError(f"cores must be at least 1, and it is {cores}.")
        if not wait >= 0:
            raise InputError(f"wait must be a number of seconds that is not negative, and it is {wait}.")
        self._address, self._cores, self._wait = address or None, cores, wait
        self._sessions: list[tuple[ExitStack, Connection]] = []

    def __enter__(self) -> RayRuntime:
        session = ExitStack()
        if self._sessions:
            connection = self._sessions[-1][1]
        else:
            connection = session.enter_context(connected(self._address))
        self._sessions.append((session, connection))
        return self

    def __exit__(self, *_: object) -> None:
        self._sessions.pop()[0].close()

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
            If the cluster cannot be joined, gives no core in time, lacks memory, or has another version of
            Equiplay.
        RunError
            If an actor fails, does not start in time, or is lost too often, or if the cluster's head dies.
        """
        with self:
            from .launcher import Launcher
            from .ray_actors import WorkerEnvironment

            # Workers on this machine import what the launcher can, such as a user's behaviours.
            connection, paths = self._sessions[-1][1], [os.path.abspath(path) for path in sys.path]
            environment = (
                WorkerEnvironment(users_proxies(), paths) if connection.is_own else WorkerEnvironment({}, [])
            )
            launcher = Launcher(connection, environment, listener, stop, self._cores, self._wait)
            return launcher.run(job, keeper or CheckpointSchedule(interval=CHECKPOINT_SECONDS))
