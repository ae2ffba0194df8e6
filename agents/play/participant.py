"""A player of a repeated game: a behaviour that decides, and an oracle that answers its payoff queries."""

from abc import ABC, abstractmethod
from typing import Protocol

from ...sim.model.arrays import Array
from ..behaviors.base import Observation
from ..behaviors.bids import AuctionView, BidSpace
from ..behaviors.runner import BehaviorAssignment, BehaviorRunner
from ..behaviors.space import ActionSpace
from .messages import SaveBehavior, TakeTurn, TurnResult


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
    """The message handler of one player, which runs its behaviour round by round."""

    def __init__(self, assignment: BehaviorAssignment, name: str, oracle: PayoffOracle) -> None:
        self._name, self._seed, self._oracle = name, assignment.seed, oracle
        self._runner = BehaviorRunner(name, assignment)
        self._round, self._reply = 0, None

    def handle(self, message: TakeTurn | SaveBehavior) -> TurnResult | bytes | str | None:
        """Take a turn, or save the behaviour. A turn that is delivered twice gets the same reply.

        A restarted actor replies None to a turn without `state`, which asks for that turn again with it.
        """
        if isinstance(message, SaveBehavior):
            return self._runner.save()
        if message.round == self._round:
            return self._reply
        if message.round != self._round + 1:
            if message.state is None:
                return None
            self._runner.restore(message.state)
        runner, own, public_state = self._runner, message.action, message.public_state
        runner.fault, action = "", None
        if message.round > 1 and runner.learns:
            runner.learn(self._observation(message, message.last_public_state, (message.round - 1, 1)))
        if public_state is not None:
            action = runner.act(
                self._observation(message, public_state, (message.round,)),
                lambda vector: self._oracle.why_infeasible(public_state, own, vector),
            )
        if action is not None and isinstance(space := self._oracle.space, BidSpace):
            action = space.padded(action)
        state = runner.save() if message.saves else None
        self._round = message.round
        self._reply = TurnResult(own if action is None else action, state, runner.fault)
        return self._reply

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
