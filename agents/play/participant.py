"""A player of a repeated game: a behaviour that decides, and an oracle that answers its payoff queries."""

from abc import ABC, abstractmethod
from typing import Protocol

from ...sim.model.arrays import Array
from ..behaviors.base import Observation
from ..behaviors.bids import AuctionView, BidSpace
from ..behaviors.runner import BehaviorAssignment, BehaviorRunner, SavedState
from ..behaviors.space import ActionSpace
from .messages import RestoreBehavior, SaveBehavior, TakeTurn, TurnResult


class PayoffOracle(Protocol):
    """Evaluates one player's actions against rivals who are held fixed.

    `public_state` describes a profile, and `own` is the player's action in that profile.
    """

    space: ActionSpace
    sign: float
    """1 if the player maximizes its objective, and -1 if it minimizes."""

    def payoffs(self, public_state: Array, own: Array, actions: Array) -> Array:
        """The objective value of each row of `actions`."""
        ...

    def best_response(self, public_state: Array, own: Array) -> Array:
        """A best response, or the best action that a limited search finds."""
        ...

    def why_infeasible(self, public_state: Array, own: Array, action: Array) -> str | None:
        """The reason why `action` is not allowed, or None if it is."""
        ...


class BidOracle(PayoffOracle, ABC):
    """The oracle of a player who bids in auctions, which may differ in length."""

    @abstractmethod
    def space_in(self, public_state: Array) -> BidSpace:
        """What the player may bid in the auction of this state."""

    @abstractmethod
    def auction(self, public_state: Array) -> AuctionView:
        """What the player knows of that auction."""


class Participant:
    """The message handler of one player, which runs its behaviour round by round.

    With `awaits_restore` it replies None until it gets `RestoreBehavior`. That is how a coordinator learns
    that the actor was restarted.
    """

    def __init__(
        self, assignment: BehaviorAssignment, name: str, oracle: PayoffOracle, awaits_restore: bool = False
    ) -> None:
        self._name, self._seed, self._oracle = name, assignment.seed, oracle
        self._runner, self._awaits_restore = BehaviorRunner(name, assignment), awaits_restore
        self._last: tuple[int, TurnResult] | None = None
        self._learned = 0
        """The last round that the behaviour need not learn from."""

    def handle(
        self, message: TakeTurn | SaveBehavior | RestoreBehavior
    ) -> TurnResult | SavedState | list[TurnResult] | None:
        """Answer a request. A turn that is delivered twice gets the same reply."""
        if isinstance(message, RestoreBehavior):
            return self._restore(message)
        if self._awaits_restore:
            return None
        if isinstance(message, SaveBehavior):
            return self._runner.save(always_verifies=True)
        if self._last and self._last[0] == message.round:
            return self._last[1]
        return self._take_turn(message)

    def _restore(self, message: RestoreBehavior) -> list[TurnResult]:
        if message.state is not None or self._last:
            self._runner.restore(message.state)
        self._awaits_restore, self._last = False, None
        self._learned = message.round if message.has_learned else max(0, message.round - 1)
        return [self._take_turn(turn) for turn in message.turns]

    def _take_turn(self, message: TakeTurn) -> TurnResult:
        runner, own, public_state = self._runner, message.action, message.public_state
        runner.fault, action = "", None
        if message.round - 1 > self._learned and runner.learns:
            runner.learn(self._observation(message, message.last_public_state, (message.round - 1, 1)))
        if public_state is not None:
            action = runner.act(
                self._observation(message, public_state, (message.round,)),
                lambda vector: self._oracle.why_infeasible(public_state, own, vector),
            )
        if action is not None and isinstance(space := self._oracle.space, BidSpace):
            action = space.padded(action)
        reply = TurnResult(own if action is None else action, runner.fault, runner.take_printed())
        self._last = message.round, reply
        return reply

    def _observation(self, turn: TakeTurn, public_state: Array, stream: tuple[int, ...]) -> Observation:
        """What the behaviour sees. `stream` starts with the round, and keys its random numbers."""
        oracle, own = self._oracle, turn.action
        bidder = oracle if isinstance(oracle, BidOracle) else None
        space = bidder.space_in(public_state) if bidder else oracle.space
        return Observation(
            self._name,
            stream[0],
            space.action(own),
            turn.payoff,
            oracle.sign,
            turn.public,
            space,
            lambda: oracle.best_response(public_state, own),
            lambda actions: oracle.payoffs(public_state, own, actions),
            (self._seed, *stream),
            (lambda: bidder.auction(public_state)) if bidder else None,
        )
