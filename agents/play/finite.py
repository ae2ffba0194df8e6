"""A repeated finite game. A mixed action is paid its mean. A sight is the round and the profile."""

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.finite import FiniteGame
from ...sim.numerics.finite.payoffs import PayoffTensor
from ..behaviors.space import ActionSpace
from .messages import GetPublicState, Settle, Settlement


class FiniteOracle:
    sign = 1.0

    def __init__(self, game: FiniteGame, player: int) -> None:
        labels = list(game.actions.values())[player]
        self.space = ActionSpace(
            {"probabilities": (len(labels),)}, np.zeros(len(labels)), np.ones(len(labels)), labels=labels
        )
        tops = game.series[player] if game.series else game.payoffs[player][None]
        self._tables, self._cuts = (
            [PayoffTensor(player, top, game.denominators[player]) for top in tops],
            np.cumsum(tops.shape[1:-1]),
        )

    def payoffs(self, public_state: Array, own: Array, actions: Array) -> Array:
        top, bottom = self._tables[max(0, int(public_state[0]) - 1) % len(self._tables)].by_action(
            np.split(public_state[1:], self._cuts.astype(int))
        )
        return actions @ top / (actions @ bottom)

    def best(self, public_state: Array, own: Array) -> Array:
        options = np.vstack([own, np.eye(len(own))])
        payoffs = self.payoffs(public_state, own, options)
        return options[np.argmax(payoffs >= payoffs.max() - 1e-14 * np.abs(payoffs).max())]

    def objection(self, public_state: Array, own: Array, action: Array) -> str | None:
        return (
            None
            if action.min() >= 0 and abs(action.sum() - 1) < 1e-6
            else "is not probabilities that add up to 1"
        )


class FiniteOperator:
    def __init__(self, game: FiniteGame) -> None:
        self._names, self._oracles = (
            list(game.actions),
            [FiniteOracle(game, player) for player in range(len(game.actions))],
        )
        self._cuts = np.cumsum(game.payoffs[0].shape)[:-1]

    def handle(self, message: GetPublicState | Settle) -> Array | Settlement:
        public_state, profile = (
            np.append(message.round, message.profile),
            np.split(message.profile.copy(), self._cuts),
        )
        if isinstance(message, GetPublicState):
            return public_state
        payoffs = [
            oracle.payoffs(public_state, own, own[None])[0]
            for oracle, own in zip(self._oracles, profile, strict=True)
        ]
        public = dict(zip(self._names, profile, strict=True))
        return Settlement(
            message.profile,
            np.array(payoffs),
            public,
            public_state,
            np.append(message.round + 1, message.profile),
        )
