"""The oracle and the operator of a repeated finite game.

An action is a mixed strategy, and earns its expected payoff. The public state is the round, then the profile.
"""

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.finite import FiniteGame
from ...sim.numerics.finite.payoffs import PayoffTensor
from ...sim.numerics.tolerances import LAST_DIGITS
from ..behaviors.space import ActionSpace
from .messages import GetPublicState, Settle, Settlement

_PROBABILITY_TOLERANCE = 1e-6
"""How far from 1 the sum of a behaviour's probabilities may be."""


class FiniteOracle:
    """The `PayoffOracle` of one player of a finite game."""

    sign = 1.0

    def __init__(self, game: FiniteGame, player: int) -> None:
        labels = list(game.actions.values())[player]
        self.space = ActionSpace(
            {"probabilities": (len(labels),)}, np.zeros(len(labels)), np.ones(len(labels)), labels=labels
        )
        numerators = game.series[player] if game.series else game.payoffs[player][None]
        self._tables = [PayoffTensor(player, each, game.denominators[player]) for each in numerators]
        self._splits = np.cumsum(numerators.shape[1:-1])

    def payoffs(self, public_state: Array, own: Array, actions: Array) -> Array:
        table = self._tables[max(0, int(public_state[0]) - 1) % len(self._tables)]
        numerators, denominators = table.by_action(np.split(public_state[1:], self._splits.astype(int)))
        return actions @ numerators / (actions @ denominators)

    def best_response(self, public_state: Array, own: Array) -> Array:
        """The first best pure action, or `own` if that is as good up to rounding."""
        options = np.vstack([own, np.eye(len(own))])
        payoffs = self.payoffs(public_state, own, options)
        return options[np.argmax(payoffs >= payoffs.max() - LAST_DIGITS * np.abs(payoffs).max())]

    def why_infeasible(self, public_state: Array, own: Array, action: Array) -> str | None:
        is_distribution = action.min() >= 0 and abs(action.sum() - 1) < _PROBABILITY_TOLERANCE
        return None if is_distribution else "is not probabilities that add up to 1"


class FiniteOperator:
    """Settles each round of a finite game, and publishes every player's mixed strategy."""

    def __init__(self, game: FiniteGame) -> None:
        self._names = list(game.actions)
        self._oracles = [FiniteOracle(game, player) for player in range(len(game.actions))]
        self._splits = np.cumsum(game.payoffs[0].shape)[:-1]

    def handle(self, message: GetPublicState | Settle) -> Array | Settlement:
        public_state = np.append(message.round, message.profile)
        profile = np.split(message.profile.copy(), self._splits)
        if isinstance(message, GetPublicState):
            return public_state
        payoffs = [
            oracle.payoffs(public_state, own, own[None])[0]
            for oracle, own in zip(self._oracles, profile, strict=True)
        ]
        public = dict(zip(self._names, profile, strict=True))
        next_public_state = np.append(message.round + 1, message.profile)
        return Settlement(message.profile, np.array(payoffs), public, public_state, next_public_state)
