"""A coordinator's side of the SDP service: it refuses what will not fit, and reports each order."""

import math
import time
from dataclasses import replace
from typing import Any

import psutil

from ...sim.numerics.moments import conic
from ...sim.numerics.moments.atoms import Atoms
from ...sim.numerics.moments.bounds import Bound
from ...sim.numerics.moments.conic import Budget
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.relaxation import Region, Size
from ...sim.numerics.moments.residual import Solved
from ...sim.numerics.moments.saddle import Saddle
from ...sim.record.events import Checkpointed, Relaxed
from ...sim.record.serialization import decode, encode
from ...sim.runtime.interface import Interrupted, Stage
from .service import BoundResidual, FindSaddle, Minimize, Order, SdpService

NAME = "sdp service"
CHECKPOINT_TAGS: dict[str, type] = {"Bound": Bound, "Atoms": Atoms, "Saddle": Saddle, "Solved": Solved}
CHECKING = Budget(seconds=20.0, gigabytes=2.0)
"""For the relaxations that check an input or a certificate."""


class TooLarge(Exception):
    """A relaxation was refused before it was built. The text gives its size."""


class Sdp:
    """The actor starts when it is first needed."""

    def __init__(self, stage: Stage, budget: Budget | None = None) -> None:
        """With its own `budget` it is the run's main work, and its replies are the checkpoints."""
        self._stage, self._places = stage, {}
        self.reported = 0
        self._replies: list[Any] | None = [] if budget else None
        self._ahead = decode(stage.keeper.saved, CHECKPOINT_TAGS) if budget and stage.keeper.saved else []
        self.grant(budget or CHECKING)

    def grant(self, budget: Budget) -> None:
        self._budget, self._deadline = budget, time.monotonic() + budget.seconds

    @property
    def places(self) -> dict[str, str]:
        self._places = self._places or self._stage.spawn({NAME: SdpService})
        return self._places

    def bounds(
        self, objectives: list[Polynomial], region: Region, order: int, accuracy: float = 1e-9
    ) -> list[Bound]:
        return self.ask(Minimize(objectives, region, order, accuracy), region.size(order), f"order {order}")

    def ask(self, task: Minimize | FindSaddle | BoundResidual, size: Size, what: str) -> Any:
        if self._stage.should_stop():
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
            reply = self._stage.ask([(next(iter(self.places)), Order(task, self._last[1], left.seconds))])[0]
        if self._replies is not None:
            self._replies.append((size.moments, reply))
            if self._stage.keeper.is_due():
                self._checkpoint()
        return reply

    def _checkpoint(self) -> None:
        if self._replies and self._stage.keeper.is_on:
            self._stage.emit(Checkpointed(encode(self._replies + self._ahead, CHECKPOINT_TAGS), replays=True))
            self._stage.keeper.taken()

    def report(self, subject: str, order: int, bound: float = math.nan, ranks: tuple[int, ...] = ()) -> None:
        """Tell the user of the relaxation that was solved last."""
        self.reported += 1
        self._stage.emit(Relaxed(subject, order, self._last[0].moments, self._last[1], bound, ranks))
