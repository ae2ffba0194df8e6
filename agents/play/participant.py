"""A player of a repeated game. Its behaviour decides, and its lens answers that behaviour's questions."""

from typing import Protocol

from ...sim.model.arrays import Array
from ..behaviors.base import Observation
from ..behaviors.runner import Cast, Mind
from ..behaviors.space import ActionSpace
from .messages import Moved, Save, Turn


class Lens(Protocol):
    """`own` is the player's part of the profile that the sight was taken of."""

    space: ActionSpace
    sign: float

    def payoffs(self, sight: Array, own: Array, actions: Array) -> Array: ...

    def best(self, sight: Array, own: Array) -> Array: ...

    def objection(self, sight: Array, own: Array, action: Array) -> str | None:
        """Why an action is not allowed."""
        ...


class Participant:
    def __init__(self, cast: Cast, name: str, lens: Lens) -> None:
        self._name, self._seed, self._lens, self._mind = name, cast.seed, lens, Mind(name, cast)
        self._round, self._reply = 0, None

    def handle(self, message: Turn | Save) -> Moved | bytes | str | None:
        """None asks for the same turn again with the state, which a new actor lacks."""
        if isinstance(message, Save):
            return self._mind.save()
        if message.round == self._round:
            return self._reply
        if message.round != self._round + 1:
            if message.state is None:
                return None
            self._mind.restore(message.state)
        mind, own, sight = self._mind, message.action, message.sight
        mind.fault, action = "", None
        if message.round > 1 and mind.learns:
            mind.learn(self._observation(message, message.last_sight, (message.round - 1, 1)))
        if sight is not None:
            action = mind.act(
                self._observation(message, sight, (message.round,)),
                lambda vector: self._lens.objection(sight, own, vector),
            )
        self._round, self._reply = (
            message.round,
            Moved(own if action is None else action, mind.save() if message.saves else None, mind.fault),
        )
        return self._reply

    def _observation(self, turn: Turn, sight: Array, stream: tuple[int, ...]) -> Observation:
        lens, own = self._lens, turn.action
        return Observation(
            self._name,
            stream[0],
            lens.space.action(own),
            turn.payoff,
            lens.sign,
            turn.public,
            lens.space,
            lambda: lens.best(sight, own),
            lambda actions: lens.payoffs(sight, own, actions),
            (self._seed, *stream),
        )
