"""The messages between a coordinator and its leaders. As with players, a request carries all its state."""

from dataclasses import dataclass

from ...sim.model.arrays import Array, Indices, Mask
from ..messages import Outcome


@dataclass(frozen=True)
class Turn:
    """One seated leader's strategy, all leaders' signals, and its copy of the followers' response."""

    member: int
    x: Array
    signals: Array
    response: Array


@dataclass(frozen=True)
class Effort:
    """How hard to look beyond a local optimum: nodes to branch on, then starts if those prove nothing."""

    nodes: int | None = 0
    """None stands for a number that follows the problem's size."""
    starts: int = 0
    share: float = 1.0
    """The part of those nodes to spend."""


@dataclass(frozen=True)
class Lead:
    """Solve your problem. `pattern` is the active set to start from, and `share` is as in `Act`."""

    turn: Turn
    effort: Effort
    share: float = 1.0
    pattern: Mask | None = None


@dataclass(frozen=True)
class Penalize:
    """Solve your penalized problem, and say which sides of the pairs are within `near` of their bounds."""

    turn: Turn
    weight: float
    scaled: bool
    near: float


@dataclass(frozen=True)
class Led:
    x: Array
    response: Array
    outcome: Outcome
    terms: Array
    infeasibility: float = 0.0
    pattern: Mask | None = None


@dataclass(frozen=True)
class Foresee:
    """What is the followers' response near these strategies of theirs? The reply is it, or None."""

    signals: Array
    strategies: Array


@dataclass(frozen=True)
class FindOtherResponse:
    """Do the followers have a response with other strategies than this one? The reply is a bool."""

    signals: Array
    response: Array


@dataclass(frozen=True)
class AuditLeaders:
    """Look for your best deviation, with the followers answering it."""

    x: Array
    signals: Array
    response: Array
    tolerance: float
    effort: Effort
    hints: dict[int, Array]


@dataclass(frozen=True)
class WeighDeviation:
    """What do you gain by playing `x`, if the followers give `response`? The reply is a `Gain`."""

    turn: Turn
    x: Array
    response: Array
    tolerance: float


@dataclass(frozen=True)
class Gain:
    """A leader's move with a response, what it gains, and how much of that the tolerance forgives."""

    x: Array
    response: Array
    amount: float
    allowed: float
    unbounded: bool = False

    @property
    def refutes(self) -> bool:
        return self.amount > self.allowed


@dataclass(frozen=True)
class FormulateLeader:
    """As `Formulate`. The reply is None where branching is the way to a proof."""

    turn: Turn


@dataclass(frozen=True)
class LeaderFindings:
    gain: Array
    allowed: Array
    proven: Mask
    searched: Mask
    """The followers' response to some other move could be computed."""
    exhausted: Mask
    """Branching could have given a proof, and ran out of nodes."""
    violation: Array
    stationarity: Indices
    """A place in the list of kinds."""
    deviations: dict[str, list[Gain]]
    """By leader, the moves that seem to refute the profile, the best first."""
