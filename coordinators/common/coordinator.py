"""The frame of a coordinator that is no search from a start: whatever stops it, its best so far is kept."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

from ...sim.model.errors import RunError
from ...sim.model.result import Result
from ...sim.runtime.interface import ActorContext, Interrupted


class Coordinator(ABC):
    @abstractmethod
    def run(self) -> None: ...

    @abstractmethod
    def result(self) -> Result:
        """Where it stands. No actor is asked, so this works after a failure too."""


@dataclass(frozen=True)
class CoordinatorJob:
    open_task: Callable[[ActorContext], Coordinator]
    rounds: int | None = None

    def __call__(self, context: ActorContext) -> Result:
        task = self.open_task(context)
        try:
            task.run()
        except Interrupted:
            return replace(
                task.result(),
                status="interrupted",
                message="The run was interrupted; this is how far it had come.",
            )
        except RunError as error:
            return replace(task.result(), status="failed", message=f"The run failed: {error}.")
        return task.result()
