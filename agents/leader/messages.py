"""The messages between a coordinator and its leaders. As with players, a request carries all its state."""

from dataclasses import dataclass

from ...sim.model.arrays import Array, Indices, Mask
from ..messages import SolveStatus


@dataclass(frozen=True)
class LeaderState:
    """One seated leader's strategy, all leaders' signals, and its copy of the followers' response."""

    member: int
    x: Array
    signals: Array
    response: Array


@dataclass(frozen=True)
class SearchBudget:
    """How hard to look beyond a local optimum: nodes to branch on, then starts if those prove nothing."""

    nodes: int | None = 0
    """None stands for a number that follows the problem's size."""
    starts: int = 0
    share: float = 1.0
    """The part of those nodes to spend."""


@dataclass(frozen=True)
class SolveLeader:
    """Solve your problem. `pattern` is the active set to start from, and `share` is as in `Act`."""

    turn: LeaderState
    budget: SearchBudget
    share: float = 1.0
    pattern: Mask | None = None


@dataclass(frozen=True)
class SolvePenalized:
    """Solve your penalized problem, and say which sides of the pairs are within `near` of their bounds."""

    turn: LeaderState
    weight: float
    scaled: bool
    near: float


@dataclass(frozen=True)
class LeaderMove:
    x: Array
    response: Array
    outcome: SolveStatus
    terms: Array
    infeasibility: float = 0.0
    pattern: Mask | None = None


@dataclass(frozen=True)
class PredictResponse:
    """What is the followers' response near these strategies of theirs? The reply is it, or None."""

    signals: Array
    strategies: Array


@dataclass(frozen=True)
class FindOtherResponse:
    """Do the followers have a response with other strategies than this one? The reply is a bool."""

    signals: Array
    response: Array


@dataclass(frozen=True)
class FindLeaderDeviations:
    """Look for your best deviation, with the followers answering it."""

    x: Array
    signals: Array
    response: Array
    tolerance: float
    budget: SearchBudget
    hints: dict[int, Array]


@dataclass(frozen=True)
class EvaluateDeviation:
    """What do you gain by playing `x`, if the followers give `response`? The reply is a `DeviationGain`."""

    turn: LeaderState
    x: Array
    response: Array
    tolerance: float


@dataclass(frozen=True)
class DeviationGain:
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

    turn: LeaderState


@dataclass(frozen=True)
class LeaderDeviationReport:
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
    deviations: dict[str, list[DeviationGain]]
    """By leader, the moves that seem to refute the profile, the best first."""
