"""The frame of a coordinator that is no search from a start: whatever stops it, its best so far is kept."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

from ...sim.model.errors import RunError
from ...sim.model.result import Result
from ...sim.runtime.interface import Interrupted, Stage


class Task(ABC):
    @abstractmethod
    def run(self) -> None: ...

    @abstractmethod
    def result(self) -> Result:
        """Where it stands. No actor is asked, so this works after a failure too."""


@dataclass(frozen=True)
class TaskJob:
    open_task: Callable[[Stage], Task]
    rounds: int | None = None

    def __call__(self, stage: Stage) -> Result:
        task = self.open_task(stage)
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
