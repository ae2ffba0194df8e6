"""A coordinator's side of the SDP service: it refuses what will not fit, and reports each order."""

import math
import time
from dataclasses import replace
from typing import Any

import psutil

from ...sim.numerics.moments import conic
from ...sim.numerics.moments.atoms import Atoms
from ...sim.numerics.moments.bounds import MomentBound
from ...sim.numerics.moments.conic import SdpBudget
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.relaxation import RelaxationSize, SemialgebraicSet
from ...sim.numerics.moments.residual import ResidualSolution
from ...sim.numerics.moments.saddle import SaddleSolution
from ...sim.record.events import Checkpointed, Relaxed
from ...sim.record.serialization import decode, encode
from ...sim.runtime.interface import ActorContext, Interrupted
from .service import BoundResidual, FindSaddle, Minimize, SdpRequest, SdpService

NAME = "sdp service"
CHECKPOINT_TAGS: dict[str, type] = {
    "Bound": MomentBound,
    "Atoms": Atoms,
    "Saddle": SaddleSolution,
    "Solved": ResidualSolution,
}
CHECKING = SdpBudget(seconds=20.0, gigabytes=2.0)
"""For the relaxations that check an input or a certificate."""


class TooLarge(Exception):
    """A relaxation was refused before it was built. The text gives its size."""


class SdpClient:
    """The actor starts when it is first needed."""

    def __init__(self, context: ActorContext, budget: SdpBudget | None = None) -> None:
        """With its own `budget` it is the run's main work, and its replies are the checkpoints."""
        self._context, self._places = context, {}
        self.reported = 0
        self._replies: list[Any] | None = [] if budget else None
        self._ahead = (
            decode(context.schedule.saved, CHECKPOINT_TAGS) if budget and context.schedule.saved else []
        )
        self.grant(budget or CHECKING)

    def grant(self, budget: SdpBudget) -> None:
        self._budget, self._deadline = budget, time.monotonic() + budget.seconds

    @property
    def places(self) -> dict[str, str]:
        self._places = self._places or self._context.spawn({NAME: SdpService})
        return self._places

    def bounds(
        self, objectives: list[Polynomial], region: SemialgebraicSet, order: int, accuracy: float = 1e-9
    ) -> list[MomentBound]:
        return self.ask(Minimize(objectives, region, order, accuracy), region.size(order), f"order {order}")

    def ask(self, task: Minimize | FindSaddle | BoundResidual, size: RelaxationSize, what: str) -> Any:
        if self._context.should_stop():
            self._checkpoint()
            raise Interrupted
        free = min(self._budget.gigabytes, round(psutil.virtual_memory().available / 1e9, 1))
        left = replace(self._budget, seconds=self._deadline - time.monotonic(), gigabytes=free)
        if problem := conic.refusal(size, left):
            raise TooLarge(f"{what} was not built, since its {problem}")
        self._last = size, conic.solver_for(size, left)
        if self._ahead and self._ahead[0][0] != size.moments:
            self._ahead = []
        if self._ahead:
            reply = self._ahead.pop(0)[1]
        else:
            reply = self._context.ask(
                [(next(iter(self.places)), SdpRequest(task, self._last[1], left.seconds))]
            )[0]
        if self._replies is not None:
            self._replies.append((size.moments, reply))
            if self._context.schedule.is_due():
                self._checkpoint()
        return reply

    def _checkpoint(self) -> None:
        if self._replies and self._context.schedule.is_on:
            self._context.emit(
                Checkpointed(encode(self._replies + self._ahead, CHECKPOINT_TAGS), replays=True)
            )
            self._context.schedule.taken()

    def report(self, subject: str, order: int, bound: float = math.nan, ranks: tuple[int, ...] = ()) -> None:
        """Tell the user of the relaxation that was solved last."""
        self.reported += 1
        self._context.emit(Relaxed(subject, order, self._last[0].moments, self._last[1], bound, ranks))
