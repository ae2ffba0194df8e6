"""What a simulation needs from each kind of game."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...agents.play.messages import Settlement
from ...agents.play.participant import PayoffOracle
from ...sim.model.arrays import Array
from ...sim.model.game import Game
from ...sim.model.result import Certificate, Result, Strategies, Table
from ...sim.runtime.interface import Handler
from ..common.coordinator import RunRequest
from ..options import Play


class Environment(ABC):
    start: Array
    entries: dict[str, slice]
    """By player, where its decisions lie in a profile."""
    columns: dict[str, list[tuple[str, int | str]]]
    """By player, the variable and the index of each decision."""
    phases: list[list[str]]
    """Who acts, in the order of their parts of a round."""
    warnings: tuple[str, ...] = ()
    has_expressions = False
    """Whether a round's public values are the game's expressions, which results and tables then report."""

    def __init__(self, game: Game, request: RunRequest, default_rounds: int = 100) -> None:
        assert isinstance(request.method, Play)
        self.kind, self.rounds = game.kind, request.method.rounds or default_rounds

    @abstractmethod
    def operator(self) -> Callable[[], Handler]: ...

    @abstractmethod
    def oracles(self, operator: Handler) -> dict[str, PayoffOracle]: ...

    @abstractmethod
    def strategies(self, profile: Array) -> Strategies: ...

    def game_in(self, number: int) -> Game:
        """The game of one round, without behaviours."""
        raise NotImplementedError

    def restored(self, operator: Handler, last: Settlement, number: int) -> Settlement:
        """Round `number` from a checkpoint, which another release may have written."""
        return last

    def check(self, operator: Handler, last: Settlement, tolerance: float) -> Certificate:
        """Check the last round. Only a kind that has no `certify` of its own needs this."""
        raise NotImplementedError

    def equilibria(
        self, operator: Handler, last: Settlement, number: int, solve: Callable[[Game], Result]
    ) -> list[Strategies]:
        """Equilibria of the game of round `number`, to compare that round with."""
        solved = solve(self.game_in(number))
        return [each.strategies for each in solved.equilibria or [solved]] if solved.ok else []

    def tables(self, numbers: Array, details: dict[str, Array]) -> dict[str, Table]:
        """Further long tables of some rounds."""
        return {}

    def completed(self, result: Result, last: Settlement, means: dict[str, Array]) -> Result:
        expressions = {name: np.asarray(value).tolist() for name, value in last.public.items()}
        return replace(result, expressions=expressions if self.has_expressions else {})


def by_round(numbers: Array, keys: dict[str, list], **values: Array) -> Table:
    """A row for each round and each entry of the keys."""
    table = {"round": np.repeat(numbers, len(next(iter(keys.values()))))}
    table |= {name: np.tile(np.array(cells, dtype=object), len(numbers)) for name, cells in keys.items()}
    return table | {name: cells.ravel() for name, cells in values.items()}


def laid_end_to_end(widths: dict[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(widths.values())).tolist()
    return {name: slice(end - width, end) for (name, width), end in zip(widths.items(), ends, strict=True)}
