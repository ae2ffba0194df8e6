"""The messages of a repeated game.

A *sight* is all that players' what-ifs depend on; behaviours never see it.
"""

from dataclasses import dataclass, field
from typing import Any

from ...sim.model.arrays import Array
from ...sim.record.serialization import STORED_AS


@dataclass(frozen=True)
class GetPublicState:
    """The reply is the sight of a profile in a round."""

    round: int
    profile: Array


@dataclass(frozen=True)
class Settle:
    round: int
    profile: Array


@dataclass(frozen=True)
class Settlement:
    profile: Array
    payoffs: Array
    public: dict[str, Any]
    public_state: Array = field(metadata={STORED_AS: "sight"})
    next_public_state: Array = field(metadata={STORED_AS: "next_sight"})
    """The same profile under the next round's parameters."""
    figures: dict[str, float] = field(default_factory=dict)
    details: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class TakeTurn:
    """Learn from the round before, if there was one, and act on `public_state`, if there is one."""

    round: int
    action: Array
    payoff: float
    public: dict[str, Any]
    last_public_state: Array
    public_state: Array | None
    saves: bool
    state: bytes | str | None = None
    """The behaviour as it was before this turn, for a player who has lost it."""


@dataclass(frozen=True)
class TurnResult:
    action: Array
    state: bytes | str | None
    fault: str


@dataclass(frozen=True)
class SaveBehavior:
    """The reply is the behaviour's state."""
