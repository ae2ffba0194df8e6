"""The base class of all coordinators, and the one function that runs them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

from ...agents.behaviors.runner import BehaviorAssignment, BehaviorFailed
from ...sim.model.errors import InputError, RunError
from ...sim.model.result import Result
from ...sim.runtime.interface import ActorContext, Interrupted
from ..options import Method
from .warm_start import WarmStart


@dataclass(frozen=True)
class RunRequest:
    """What the caller of `solve` asked for, apart from the game."""

    method: Method
    actors: int | None
    """The number of actors that carry the players, or None to let the runtime choose."""
    assignment: BehaviorAssignment
    start: WarmStart | None = None

    @property
    def seed(self) -> int:
        return self.assignment.seed

    @property
    def has_behaviors(self) -> bool:
        return bool(self.assignment.behaviors)

    def refuse_behaviors(self, reason: str = "") -> None:
        """Raise an `InputError` if any player has a behaviour."""
        if self.has_behaviors:
            usual = f"{self.method.name} solves for players who optimize, so it takes no behaviours."
            raise InputError(reason or usual, ("behaviors",))


class Coordinator(ABC):
    """Drives one run by messages to its agents. On Ray it lives in an actor of its own."""

    @abstractmethod
    def run(self) -> None:
        """Do the work, and keep the best answer so far. It may raise `Interrupted` or `RunError`."""

    @abstractmethod
    def result(self) -> Result:
        """The best answer so far. This asks no actor, so it works after a failure too."""

    def result_after(self, stop: Interrupted | RunError) -> Result:
        """The result of a run that ended early with this exception."""
        if isinstance(stop, RunError):
            return replace(self.result(), status="failed", message=f"The run failed: {stop}.")
        message = "The run was interrupted; this is how far it had come."
        return replace(self.result(), status="interrupted", message=message)


Job = Callable[[ActorContext], Coordinator]
"""Builds a coordinator and starts its agents. It is sent to the coordinator's actor, so it must pickle."""


def coordinate(job: Job, context: ActorContext) -> Result:
    """Run a job to its end, or until it is interrupted or fails."""
    coordinator = job(context)
    try:
        coordinator.run()
    except (Interrupted, RunError) as stop:
        for line in stop.printed if isinstance(stop, BehaviorFailed) else ():
            context.emit(line)
        return coordinator.result_after(stop)
    return coordinator.result()
