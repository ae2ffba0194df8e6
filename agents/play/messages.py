"""The messages of a repeated game.

A *sight* is all that players' what-ifs depend on; behaviours never see it.
"""

from dataclasses import dataclass, field
from typing import Any

from ...sim.model.arrays import Array


@dataclass(frozen=True)
class Look:
    """The reply is the sight of a profile in a round."""

    round: int
    profile: Array


@dataclass(frozen=True)
class Settle:
    round: int
    profile: Array


@dataclass(frozen=True)
class Settled:
    profile: Array
    payoffs: Array
    public: dict[str, Any]
    sight: Array
    next_sight: Array
    """The same profile under the next round's parameters."""
    figures: dict[str, float] = field(default_factory=dict)
    details: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Turn:
    """Learn from the round before, if there was one, and act on `sight`, if there is one."""

    round: int
    action: Array
    payoff: float
    public: dict[str, Any]
    last_sight: Array
    sight: Array | None
    saves: bool
    state: bytes | str | None = None
    """The behaviour as it was before this turn, for a player who has lost it."""


@dataclass(frozen=True)
class Moved:
    action: Array
    state: bytes | str | None
    fault: str


@dataclass(frozen=True)
class Save:
    """The reply is the behaviour's state."""
