"""The messages between a coordinator and its agents.

A request carries all the state that its answer depends on, so an agent that was rebuilt, or that
sees a request twice, gives the same answer. Players' arrays have one row for each member they seat.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from ..sim.model.arrays import Array, Indices, Mask
from ..sim.numerics.autodiff.kernel import SparseBatch


@dataclass(frozen=True)
class ComputeSignalTerms:
    """What do these strategies add to each signal? `relaxed` lets a kink's variable stand for it."""

    x: Array
    relaxed: bool


@dataclass(frozen=True)
class SignalTerms:
    terms: Array
    spread: Array
    """How far each term moves when the variables move by their own size."""


@dataclass(frozen=True)
class PlayerInputs:
    """The members' own strategies, and the signals that their formulas read."""

    x: Array
    signals: Array
    spread: Array


@dataclass(frozen=True)
class EvaluateCosts:
    """What would the strategies `trial` cost, with the rivals as they are in the situation?"""

    situation: PlayerInputs
    trial: Array


@dataclass(frozen=True)
class TrialCosts:
    cost: Array
    gradient: Array
    externality: Array
    """The cost's derivative by each signal that the member reads, as rivals move it."""
    own_slopes: SparseBatch
    """The derivative of the member's own term in each of those signals."""
    term_slopes: SparseBatch


@dataclass(frozen=True)
class Differentiate:
    """State the first-order conditions. Without `signal_prices`, shared constraints count as private."""

    situation: PlayerInputs
    multipliers: Array
    signal_prices: Array | None


@dataclass(frozen=True)
class KktBlock:
    """A member's block of the KKT system. `held` marks derivatives by x with the signals held fixed."""

    force: Array
    """The gradient of the Lagrangian."""
    rows: Array
    slope: Array
    """The size of all that pulls on each variable; `force` is judged against it."""
    stiffness: Array
    """The part of `slope` that comes from the member's own curvature."""
    coupling: Array
    """The part of `slope` that comes from rivals' moves."""
    row_size: Array
    gradient_held: SparseBatch
    gradient_by_signals: SparseBatch
    rows_by_x: SparseBatch
    rows_held: SparseBatch
    rows_by_signals: SparseBatch
    terms_by_x: SparseBatch


@dataclass(frozen=True)
class Act:
    """Move, as your behaviour sees fit. `serial` tells a repeated delivery from a new request."""

    situation: PlayerInputs
    round: int
    serial: int
    member: int | None = None
    """The one seated member whose turn it is, and whose row the situation holds; None for all."""
    share: float = 1.0
    """How much of the way to its new action the member will go; the reply's terms are for that point."""
    public: dict[str, Any] = field(default_factory=dict)
    states: dict[str, Any] = field(default_factory=dict)
    """By player, its behaviour's state after its last move, for an agent that is new."""


@dataclass(frozen=True)
class RespondToPrices:
    """Minimize weighted cost, plus the price of your terms, plus stiffness / 2 * (x - centre)^2."""

    situation: PlayerInputs
    signal_prices: Array
    centre: Array
    stiffness: Array


class SolveStatus(IntEnum):
    OPTIMAL = 0
    FAILED = 1
    INFEASIBLE = 2
    UNBOUNDED = 3


@dataclass(frozen=True)
class Move:
    x: Array
    outcome: Indices
    terms: Array
    """What the new strategies add to each signal."""
    states: dict[str, Any] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class FindDeviation:
    """Look for your best deviation, whatever your behaviour is."""

    situation: PlayerInputs
    tolerance: float
    starts: int
    hints: dict[int, Array]
    """By member, one more point to start from, in the variables that `FormulatePlayer` gave."""
    multipliers: Array | None = None
    """A guess at those of each member's rows. It can save a solve, and a wrong one proves nothing."""


@dataclass(frozen=True)
class FormulatePlayer:
    """State a member's problem for a moment relaxation. The reply is it and the present point, or None."""

    situation: PlayerInputs
    member: int
    tolerance: float
    most: int
    """A problem with more variables than this is not stated."""


@dataclass(frozen=True)
class DeviationReport:
    gain: Array
    """That of the best deviation found."""
    bound: Array
    """No deviation gains more than this. It is infinite where nothing is proven."""
    allowed: Array
    """The allowance, less what the blocks that are proven take of it."""
    allowance: Array
    """The gain that the tolerance forgives."""
    deviation: Array
    proven: Mask
    """The bound is within the allowance."""
    searched: Mask
    """At least one search ran to its end."""
    unbounded: Mask
    """The deviation lies on a ray along which the cost falls without limit."""
    violation: Array
    """Each stated constraint's excess, relative to its size."""


@dataclass(frozen=True)
class EvaluateShared:
    """Where do the shared constraints stand? With `steps`, first move the prices along their excess."""

    signals: Array
    prices: Array
    steps: Array | None = None


@dataclass(frozen=True)
class SharedConstraintState:
    prices: Array
    excess: Array
    signal_prices: Array
    """What one more unit of each signal costs at these prices."""
    excess_by_signals: SparseBatch
    signal_prices_by_signals: SparseBatch


@dataclass(frozen=True)
class Project:
    """Which feasible profile is nearest to `target`? The reply is it and the multipliers, or None."""

    target: Array
    metric: Array
    near: Array


@dataclass(frozen=True)
class ProjectDirection:
    profile: Array
    direction: Array
    metric: Array
    margin: float


@dataclass(frozen=True)
class FindConflict:
    """Is there no feasible profile at all? The reply is a `Conflict` or None."""

    starts: list[Array]


@dataclass(frozen=True)
class TimedReply:
    reply: Any
    seconds: float
