"""A player of a repeated game. Its behaviour decides, and its lens answers that behaviour's questions."""

from typing import Protocol

from ...sim.model.arrays import Array
from ..behaviors.base import Observation
from ..behaviors.runner import BehaviorAssignment, BehaviorRunner
from ..behaviors.space import ActionSpace
from .messages import SaveBehavior, TakeTurn, TurnResult


class PayoffOracle(Protocol):
    """`own` is the player's part of the profile that the sight was taken of."""

    space: ActionSpace
    sign: float

    def payoffs(self, public_state: Array, own: Array, actions: Array) -> Array: ...

    def best(self, public_state: Array, own: Array) -> Array: ...

    def objection(self, public_state: Array, own: Array, action: Array) -> str | None:
        """Why an action is not allowed."""
        ...


class Participant:
    def __init__(self, assignment: BehaviorAssignment, name: str, oracle: PayoffOracle) -> None:
        self._name, self._seed, self._oracle, self._runner = (
            name,
            assignment.seed,
            oracle,
            BehaviorRunner(name, assignment),
        )
        self._round, self._reply = 0, None

    def handle(self, message: TakeTurn | SaveBehavior) -> TurnResult | bytes | str | None:
        """None asks for the same turn again with the state, which a new actor lacks."""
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
                lambda vector: self._oracle.objection(public_state, own, vector),
            )
        self._round, self._reply = (
            message.round,
            TurnResult(
                own if action is None else action, runner.save() if message.saves else None, runner.fault
            ),
        )
        return self._reply

    def _observation(self, turn: TakeTurn, public_state: Array, stream: tuple[int, ...]) -> Observation:
        oracle, own = self._oracle, turn.action
        return Observation(
            self._name,
            stream[0],
            oracle.space.action(own),
            turn.payoff,
            oracle.sign,
            turn.public,
            oracle.space,
            lambda: oracle.best(public_state, own),
            lambda actions: oracle.payoffs(public_state, own, actions),
            (self._seed, *stream),
        )
