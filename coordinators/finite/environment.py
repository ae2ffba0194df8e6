"""A finite game, set up for the method `play`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...agents.play.finite import FiniteOperator, FiniteOracle
from ...agents.play.participant import PayoffOracle
from ...sim.model.arrays import Array
from ...sim.model.finite import FiniteGame
from ...sim.model.result import Strategies
from ...sim.runtime.interface import Handler
from ..common.coordinator import RunRequest
from ..play.environment import Environment, consecutive_slices


class FiniteEnvironment(Environment):
    """Repeated play of a finite game. All players move at once, and start from uniform mixed strategies."""

    def __init__(self, game: FiniteGame, request: RunRequest) -> None:
        super().__init__(game, request)
        self._game, self.phases = game, [list(game.actions)]
        self.start = np.concatenate([np.full(len(own), 1 / len(own)) for own in game.actions.values()])
        self.entries = consecutive_slices({name: len(own) for name, own in game.actions.items()})
        self.columns = {name: [("probabilities", each) for each in own] for name, own in game.actions.items()}

    def operator(self) -> Callable[[], Handler]:
        return partial(FiniteOperator, self._game)

    def oracles(self, operator: Handler) -> dict[str, PayoffOracle]:
        return {name: FiniteOracle(self._game, player) for player, name in enumerate(self._game.actions)}

    def strategies(self, profile: Array, number: int) -> Strategies:
        return {name: {"probabilities": profile[own].tolist()} for name, own in self.entries.items()}

    def game_in(self, number: int) -> FiniteGame:
        game = self._game
        payoffs = tuple(each[(number - 1) % len(each)] for each in game.series) or game.payoffs
        return replace(game, payoffs=payoffs, series=(), behaviors={}, find="all")
