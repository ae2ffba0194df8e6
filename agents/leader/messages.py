"""The messages between a coordinator and its leaders. As with players, a request carries all its state.

A *response* is a vector of the followers' strategies and multipliers, as in `FollowerKktSystem`.
"""

import math
import time
from dataclasses import dataclass

from ...sim.model.arrays import Array, Indices, Mask
from ..messages import SolveStatus


@dataclass(frozen=True)
class LeaderState:
    """The profile as one leader sees it."""

    member: int
    """The leader's index among those that its agent holds."""
    x: Array
    """Its own strategy."""
    signals: Array
    """What all leaders add to each signal, itself included."""
    response: Array
    """Its copy of the followers' response."""


@dataclass(frozen=True)
class SearchBudget:
    """The effort to spend beyond a local optimum: branch and bound, then multistart if that proves nothing.

    The default spends none.
    """

    nodes: int | None = 0
    """The most nodes of branch and bound. None stands for a number that follows the problem's size."""
    starts: int = 0
    share: float = 1.0
    """The fraction of `nodes` to spend."""
    deadline: float = math.inf
    """When to stop, by `time.time`, the clock that actors on different machines share."""

    @property
    def monotonic_deadline(self) -> float:
        """The deadline by this process's `time.monotonic`."""
        return time.monotonic() + self.deadline - time.time()


@dataclass(frozen=True)
class SolveLeader:
    """Ask one leader for its best response. The reply is a `LeaderMove`."""

    state: LeaderState
    budget: SearchBudget
    share: float = 1.0
    """How much of the way to its best response the leader will go. The reply's terms are for that point."""
    pattern: Mask | None = None
    """The active set of the followers' pairs to start from."""


@dataclass(frozen=True)
class SolvePenalized:
    """Ask one leader to solve its problem with penalties for the constraints. The reply is a `LeaderMove`."""

    state: LeaderState
    weight: float
    scaled: bool
    """Whether the weight, the residuals and the gaps are relative to the problem's own sizes."""
    active_tolerance: float
    """A side of a pair is reported as active if it is this near to its bound, or nearer than the other."""


@dataclass(frozen=True)
class LeaderMove:
    """A leader's new strategy, and the response that it predicts."""

    x: Array
    response: Array
    status: SolveStatus
    terms: Array
    """What the leader now adds to each signal that it writes."""
    infeasibility: float = 0.0
    """After a penalized solve, the largest residual."""
    pattern: Mask | None = None
    """After a penalized solve, the active set of the followers' pairs."""
    gains: bool = False
    """After a best response, whether it is clearly better than the point that the leader started from."""


@dataclass(frozen=True)
class PredictResponse:
    """Solve the followers' KKT conditions, starting at these strategies. The reply is a response or None."""

    signals: Array
    strategies: Array


@dataclass(frozen=True)
class ChoosePrices:
    """Ask for the response with these strategies whose multipliers suit the leader best, or else None."""

    state: LeaderState


@dataclass(frozen=True)
class FindOtherResponse:
    """Search for a response whose strategies differ from this one's. The reply says whether one was found."""

    signals: Array
    response: Array


@dataclass(frozen=True)
class FindLeaderDeviations:
    """Ask all of an agent's leaders for their best deviations. The reply is a `LeaderDeviationReport`."""

    x: Array
    """The leaders' strategies, one in each row."""
    signals: Array
    response: Array
    tolerance: float
    budget: SearchBudget
    hints: dict[int, Array]
    """By member, a further point of its MPCC to start a local solve from."""


@dataclass(frozen=True)
class EvaluateDeviation:
    """Ask for a leader's `DeviationGain` from playing `x`, if the followers give `response`."""

    state: LeaderState
    x: Array
    response: Array
    tolerance: float


@dataclass(frozen=True)
class DeviationGain:
    """A leader's deviation `x`, the followers' response to it, and the `amount` that the leader gains."""

    x: Array
    response: Array
    amount: float
    allowed: float
    """The largest gain of this move that is within the tolerance."""
    unbounded: bool = False
    """Whether the move lies on a ray along which the leader gains without limit."""

    @property
    def refutes(self) -> bool:
        """Whether the gain shows that the profile is no equilibrium."""
        return self.amount > self.allowed


@dataclass(frozen=True)
class FormulateLeader:
    """Ask for a leader's problem as `LeaderProblem.rational_program` gives it, for a moment relaxation."""

    state: LeaderState


@dataclass(frozen=True)
class ComputeLeaderMultipliers:
    """Ask for the multipliers of a leader's own constraints, as `LeaderProblem.multipliers` gives them."""

    state: LeaderState
    wanted: Mask


@dataclass(frozen=True)
class LeaderDeviationReport:
    """The result of a search for deviations. Each array has an entry, or a row, for each leader."""

    gain: Array
    """The proven bound on the gain, or without a proof the largest gain found."""
    allowed: Array
    """The largest gain that is within the tolerance."""
    proven: Mask
    """Whether the search was exhaustive, so that it has missed no better deviation."""
    searched: Mask
    """Whether the followers' response to some sampled move could be computed."""
    exhausted: Mask
    """Whether branch and bound ran out of nodes or of time."""
    coarse: Mask
    """Whether it finished, but its tolerances exceed the allowance."""
    violation: Array
    """The relative violation of each of the leader's own constraints."""
    stationarity: Indices
    """An index into the kinds of `Stationarity`."""
    deviations: dict[str, list[DeviationGain]]
    """By leader, the moves that seem to refute the profile, the best first."""
