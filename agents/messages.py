"""The requests that a coordinator sends to players and to the operator, and their replies.

A request carries all the state that its answer depends on, so an agent that was rebuilt, or that sees a
request twice, gives the same answer. A player agent holds one or more members of a group, and its arrays have
a row for each, except those of signals and their prices. `sim.tracing` defines the terms.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from ..sim.model.arrays import Array, Indices, Mask
from ..sim.numerics.autodiff.kernel import SparseBatch
from ..sim.record.events import Printed


@dataclass(frozen=True)
class ComputeSignalTerms:
    """Request the `SignalTerms` of the strategies x. With `relaxed`, use the template's `relaxed_terms`."""

    x: Array
    relaxed: bool


@dataclass(frozen=True)
class SignalTerms:
    """Each member's term in each signal that its group writes."""

    terms: Array
    spread: Array
    """The scale of each term: how far it moves, to first order, when the variables move by their own size."""


@dataclass(frozen=True)
class PlayerInputs:
    """The members' own strategies, and the values of the signals that their template reads."""

    x: Array
    signals: Array
    spread: Array
    """The scale of each of those signals: the sum of its terms' `SignalTerms.spread`."""


@dataclass(frozen=True)
class EvaluateCosts:
    """Request the `TrialCosts` of the strategies `trial`, with each member's rivals fixed as in `inputs`."""

    inputs: PlayerInputs
    trial: Array


@dataclass(frozen=True)
class TrialCosts:
    """Each member's cost and its derivatives at a trial strategy. The first three include Rosen's weight."""

    cost: Array
    gradient: Array
    externality: Array
    """The cost's derivative by each signal that the member reads, as rivals move it."""
    own_slopes: SparseBatch
    """The Jacobian of the member's own terms in those signals."""
    term_slopes: SparseBatch
    """The Jacobian of its relaxed terms in the signals that it writes."""


@dataclass(frozen=True)
class Differentiate:
    """Request the members' `KktBlock` at the given strategies and multipliers."""

    inputs: PlayerInputs
    multipliers: Array
    signal_prices: Array | None
    """The price of each signal that the group writes. With None, shared constraints count as private."""


@dataclass(frozen=True)
class KktBlock:
    """The members' blocks of the KKT system: residuals, their scales, and their Jacobians.

    A Jacobian named `by_x` holds the rivals fixed, so the signals move with the member's own terms. One named
    `held` is by x too, but holds the signals fixed.
    """

    lagrangian_gradient: Array
    """The gradient of the Lagrangian, without the bounds' multipliers."""
    constraints: Array
    gradient_scale: Array
    """The scale of that gradient: the magnitudes of its terms, plus the next two fields."""
    hessian_magnitude: Array
    """How far the gradient moves, at most and to first order, when x moves by its own size."""
    coupling: Array
    """The same when the rivals move the signals by their share of the spread."""
    constraint_scale: Array
    """The scale of each constraint: how far both of those moves change it."""
    gradient_held: SparseBatch
    gradient_by_signals: SparseBatch
    constraints_by_x: SparseBatch
    constraints_held: SparseBatch
    constraints_by_signals: SparseBatch
    terms_by_x: SparseBatch


@dataclass(frozen=True)
class Act:
    """Request a `Move`: each member's action under its behaviour, which by default is a best response."""

    inputs: PlayerInputs
    round: int
    serial: int
    """Identifies the request, so that a repeated delivery gets the stored reply."""
    member: int | None = None
    """The index of the one member that moves, whose row alone `inputs` holds. With None, all move."""
    share: float = 1.0
    """The damping factor. The reply's terms are for this share of the way from x to the new action."""
    public: dict[str, Any] = field(default_factory=dict)
    """What every behaviour may observe."""
    states: dict[str, Any] = field(default_factory=dict)
    """By player, its behaviour's state after its last move, from which a restarted agent restores it."""
    keeps_integers: bool = False
    """Whether a best response may change the continuous decisions only."""


@dataclass(frozen=True)
class RespondToPrices:
    """Request a price taker's `Move`, which ignores the shared constraints.

    It minimizes weight * cost + signal_prices @ terms + proximal_weight @ (x - centre)^2 / 2.
    """

    inputs: PlayerInputs
    signal_prices: Array
    centre: Array
    proximal_weight: Array


class SolveStatus(IntEnum):
    """How the solve of a player's problem ended."""

    OPTIMAL = 0
    FAILED = 1
    INFEASIBLE = 2
    UNBOUNDED = 3


@dataclass(frozen=True)
class Move:
    """The members' new strategies."""

    x: Array
    outcome: Indices
    """Each member's `SolveStatus`."""
    terms: Array
    """What the new strategies add to each signal."""
    states: dict[str, Any] = field(default_factory=dict)
    """By player, the state of its behaviour after the move."""
    faults: dict[str, str] = field(default_factory=dict)
    """By player, what went wrong with its behaviour in this move."""
    printed: dict[str, tuple[Printed, ...]] = field(default_factory=dict)
    """By player, what its behaviour printed in this move."""


@dataclass(frozen=True)
class BranchLimits:
    """The limits of a certificate's branch and bound."""

    nodes: int
    """The most nodes in one solve."""
    deadline: float
    """When to stop, by `time.time`, which all machines share."""


@dataclass(frozen=True)
class FindDeviation:
    """Request a `DeviationReport`: each member's best unilateral deviation, whatever its behaviour is."""

    inputs: PlayerInputs
    tolerance: float
    starts: int
    """The number of random starts for a problem whose gain cannot be bounded."""
    hints: dict[int, Array]
    """By member, one more point to start from, in the variables that `FormulatePlayer` gave."""
    multipliers: Array | None = None
    """A guess at each member's multipliers. It can save a solve; a wrong one cannot give a false proof."""
    limits: BranchLimits | None = None
    """Members with integer decisions need these."""


@dataclass(frozen=True)
class BranchOnPlayer:
    """Request a `DeviationReport` from spatial branch and bound. Only the row of `member` has a meaning."""

    inputs: PlayerInputs
    member: int
    tolerance: float
    limits: BranchLimits


@dataclass(frozen=True)
class FormulatePlayer:
    """Request one member's problem for a moment relaxation, without the blocks that have a bound already.

    The reply is a `RationalProgram` and the member's present point in it. It is None if nothing is left to
    bound, or if the problem has integers, a hard kink or more than `max_variables` variables.
    """

    inputs: PlayerInputs
    member: int
    tolerance: float
    max_variables: int
    """A problem with more variables than this is not stated."""


@dataclass(frozen=True)
class DeviationReport:
    """For each member, the best deviation found and a bound on the gain of all others."""

    gain: Array
    """The fall in cost from playing `deviation`."""
    bound: Array
    """No deviation gains more than this. It is infinite where nothing is proven."""
    allowed: Array
    """A `gain` above this refutes the equilibrium: the allowance, less what the bounded blocks take of it."""
    allowance: Array
    """The gain that counts as none at the requested tolerance."""
    deviation: Array
    proven: Mask
    """The bound is within the allowance."""
    searched: Mask
    """At least one search ran to its end."""
    unbounded: Mask
    """The deviation lies on a ray along which the cost falls without limit."""
    violation: Array
    """The violation of each stated constraint or complement at the profile, relative to its scale."""


@dataclass(frozen=True)
class EvaluateShared:
    """Request the operator's `SharedConstraintState` at these signals and shadow prices."""

    signals: Array
    prices: Array
    steps: Array | None = None
    """If given, the step sizes of a projected dual ascent step that updates the prices first."""


@dataclass(frozen=True)
class SharedConstraintState:
    """The shared constraints' prices and values, and Jacobians by the signals in batches of one."""

    prices: Array
    values: Array
    """The value of each row. An inequality is violated where this is positive."""
    signal_prices: Array
    """The cost of one more unit of each signal: the gradient of the rows' sum weighted by `prices`."""
    values_by_signals: SparseBatch
    signal_prices_by_signals: SparseBatch


@dataclass(frozen=True)
class Project:
    """Request the feasible profile nearest to `target`. See `FeasibleSet.project`."""

    target: Array
    metric: Array
    near: Array


@dataclass(frozen=True)
class ProjectDirection:
    """Request the projection of `direction` on a tangent cone. See `FeasibleSet.project_direction`."""

    profile: Array
    direction: Array
    metric: Array
    margin: float


@dataclass(frozen=True)
class FindConflict:
    """Request a test of whether the feasible set is empty. See `FeasibleSet.conflict`."""

    starts: list[Array]


@dataclass(frozen=True)
class TimedReply:
    """An agent's reply, with the time that it took to compute."""

    reply: Any
    seconds: float
