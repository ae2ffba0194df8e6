"""The agent that searches profiles of supports of a finite game for equilibria."""

import time
from dataclasses import dataclass

from ..sim.numerics.finite.payoffs import Mixed, PayoffTensors
from ..sim.numerics.finite.subdivision import equilibria_on
from ..sim.numerics.finite.supports import Supports

_REPLY_SECONDS = 0.5
"""No further profile is begun after this long, so that the coordinator can report progress and stop."""


@dataclass(frozen=True)
class SearchSupports:
    """Request the equilibria on each profile of supports. A search is given up after `seconds` in all."""

    profiles: list[Supports]
    seconds: float


class SupportSearch:
    """Holds all players' normalized payoffs, and answers `SearchSupports`."""

    def __init__(self, tables: PayoffTensors) -> None:
        self._tables = tables

    def handle(self, message: SearchSupports) -> list[tuple[list[Mixed], bool]]:
        """For one or more of the first profiles: the equilibria, and whether they are proven to be all."""
        started, replies = time.monotonic(), []
        for supports in message.profiles:
            replies.append(
                equilibria_on(self._tables, supports, lambda: time.monotonic() < started + message.seconds)
            )
            if time.monotonic() > started + min(_REPLY_SECONDS, message.seconds):
                break
        return replies
