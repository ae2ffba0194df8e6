"""The messages of a repeated game.

A *profile* is all players' actions in one vector. A *public state* is a vector with all that a payoff oracle
needs to know of a profile and a round. Each kind lays it out in its own way, and behaviours never see it.
"""

from dataclasses import dataclass, field
from typing import Any

from ...sim.model.arrays import Array
from ...sim.record.events import Printed
from ...sim.record.serialization import STORED_AS


@dataclass(frozen=True)
class GetPublicState:
    """Ask the operator for the public state of a profile in a round. The reply is an array."""

    round: int
    profile: Array
    carried: Array | None = None
    """The previous round's `Settlement.next_public_state`, for a game whose state carries over."""


@dataclass(frozen=True)
class Settle:
    """Ask the operator for the outcome of a profile in a round. The reply is a `Settlement`."""

    round: int
    profile: Array
    carried: Array | None = None
    """The previous round's `Settlement.next_public_state`, for a game whose state carries over."""


@dataclass(frozen=True)
class Settlement:
    """The outcome of a round."""

    profile: Array
    """The profile as played, with the followers' response where the operator computes it."""
    payoffs: Array
    """Each player's objective value, which is a cost for one who minimizes."""
    public: dict[str, Any]
    """The prices and aggregates that behaviours see as `Observation.public`."""
    public_state: Array = field(metadata={STORED_AS: "sight"})
    next_public_state: Array = field(metadata={STORED_AS: "next_sight"})
    """The public state of the same profile under the next round's parameters."""
    figures: dict[str, float] = field(default_factory=dict)
    """Scalar statistics of the round, by name."""
    details: dict[str, Array] = field(default_factory=dict)
    """Arrays of the round, such as nodal prices, by name."""
    summed: dict[str, Array] = field(default_factory=dict)
    """Arrays that are added up over the rounds, as the figures are, by name."""


@dataclass(frozen=True)
class TakeTurn:
    """Ask a player to learn from the previous round, if any, and to act. The reply is a `TurnResult`.

    `action`, `payoff`, `public` and `last_public_state` are those of the previous round.
    """

    round: int
    action: Array
    payoff: float
    public: dict[str, Any]
    last_public_state: Array
    public_state: Array | None
    """The state to act on. With None the player only learns."""


@dataclass(frozen=True)
class TurnResult:
    """A player's action in a round. It is the previous one if the behaviour did not act, or failed."""

    action: Array
    fault: str
    """What went wrong in the behaviour, or an empty string."""
    printed: tuple[Printed, ...] = ()


@dataclass(frozen=True)
class SaveBehavior:
    """Ask a player for its behaviour's state. The reply is a `SavedState`."""


@dataclass(frozen=True)
class RestoreBehavior:
    """Give a player its state after `round`, and have it take `turns` again. The reply has their results."""

    round: int
    state: bytes | str | None
    """With None the behaviour starts anew."""
    has_learned: bool = False
    """Whether the behaviour has learned from `round` already, which it otherwise does in its next turn."""
    turns: tuple[TakeTurn, ...] = ()
