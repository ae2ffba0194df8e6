"""The client through which coordinators use the SDP service: budgets, checkpoints and progress events."""

import math
import time
from collections.abc import Generator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import psutil

from ...sim.numerics.moments import conic
from ...sim.numerics.moments.atoms import Atoms
from ...sim.numerics.moments.bounds import MomentBound
from ...sim.numerics.moments.conic import SdpBudget
from ...sim.numerics.moments.marginals import Marginals
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.relaxation import RelaxationSize, SemialgebraicSet
from ...sim.numerics.moments.residual import ResidualSolution
from ...sim.numerics.moments.saddle import SaddleSolution
from ...sim.record.events import Checkpointed, Relaxed
from ...sim.record.serialization import decode, encode
from ...sim.runtime.interface import ActorContext, Interrupted
from .service import BoundResidual, FindGram, FindSaddle, Minimize, SdpRequest, SdpService

NAME = "sdp service"
CHECKPOINT_TAGS: dict[str, type] = {
    "Bound": MomentBound,
    "Atoms": Atoms,
    "Marginals": Marginals,
    "Saddle": SaddleSolution,
    "Solved": ResidualSolution,
}
"""The name under which each class of reply is stored. Stored runs depend on these names."""
CHECK_BUDGET = SdpBudget(seconds=20.0, gigabytes=2.0)
"""The budget for relaxations that only check an input or a certificate."""


class TooLarge(Exception):
    """A relaxation would exceed the budget, and was not built. The message gives its size."""


class SdpClient:
    """Send relaxations to the `SdpService` actor, which is started on first use.

    With a `budget`, the relaxations are the run's main work: their replies are checkpointed, and replayed
    when the run resumes. Without one, `CHECK_BUDGET` applies and nothing is stored. `reported` counts the
    calls of `report`.
    """

    def __init__(self, context: ActorContext, budget: SdpBudget | None = None) -> None:
        self._context, self._places = context, {}
        self.reported, self._latest = 0, math.inf
        self._replies: list[Any] | None = [] if budget else None
        saved = context.schedule.saved if budget else None
        self._to_replay = decode(saved, CHECKPOINT_TAGS) if saved else []
        """The pairs (number of moments, reply) of a checkpoint that are still to be replayed."""
        self.set_budget(budget or CHECK_BUDGET)

    def set_budget(self, budget: SdpBudget) -> None:
        """Replace the budget, and start its clock now."""
        self._budget, self._deadline = budget, time.monotonic() + budget.seconds

    @contextmanager
    def limited_to(self, seconds: float) -> Generator[None]:
        """Within this block, all relaxations end within `seconds` from now, whatever their budgets."""
        before, self._latest = self._latest, min(self._latest, time.monotonic() + seconds)
        try:
            yield
        finally:
            self._latest = before

    def seconds_left(self) -> float:
        """The time that remains for relaxations, which is negative once it has run out."""
        return min(self._deadline, self._latest) - time.monotonic()

    @property
    def places(self) -> dict[str, str]:
        """Where the service runs, by actor name. Reading this starts it."""
        self._places = self._places or self._context.spawn({NAME: SdpService})
        return self._places

    def bounds(
        self, objectives: list[Polynomial], region: SemialgebraicSet, order: int, accuracy: float = 1e-9
    ) -> list[MomentBound]:
        """A lower bound of each objective on `region`, from the relaxation of this order. See `ask`."""
        return self.ask(Minimize(objectives, region, order, accuracy), region.size(order), f"order {order}")

    def ask(
        self, task: Minimize | FindGram | FindSaddle | BoundResidual, size: RelaxationSize, what: str
    ) -> Any:
        """Return the service's reply to `task`, or the stored reply if the run is being resumed.

        Raises `TooLarge`, with `what` as the subject of its message, if `size` exceeds the remaining budget
        or the free memory. Raises `Interrupted` if the run was asked to stop.
        """
        if self._context.should_stop():
            self._checkpoint()
            raise Interrupted
        free = min(self._budget.gigabytes, round(psutil.virtual_memory().available / 1e9, 1))
        left = replace(self._budget, seconds=self.seconds_left(), gigabytes=free)
        if problem := conic.refusal(size, left):
            raise TooLarge(f"{what} was not built, since its {problem}")
        self._last = size, conic.solver_for(size, left)
        if self._to_replay and self._to_replay[0][0] != size.moments:
            self._to_replay = []
        if self._to_replay:
            reply = self._to_replay.pop(0)[1]
        else:
            request = SdpRequest(task, self._last[1], left.seconds)
            reply = self._context.ask([(next(iter(self.places)), request)])[0]
        if self._replies is not None:
            self._replies.append((size.moments, reply))
            if self._context.schedule.is_due():
                self._checkpoint()
        return reply

    def _checkpoint(self) -> None:
        if self._replies and self._context.schedule.is_on:
            state = encode(self._replies + self._to_replay, CHECKPOINT_TAGS)
            self._context.emit(Checkpointed(state, replays=True))
            self._context.schedule.mark_taken()

    def report(self, subject: str, order: int, bound: float = math.nan, ranks: tuple[int, ...] = ()) -> None:
        """Emit a `Relaxed` event for the relaxation that was solved last."""
        self.reported += 1
        self._context.emit(Relaxed(subject, order, self._last[0].moments, self._last[1], bound, ranks))
