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
from ...sim.runtime.interface import ActorContext, Handler
from ..checking import check_profile
from ..options import Play


class Environment(ABC):
    kind: str
    start: Array
    entries: dict[str, slice]
    """By player, where its decisions lie in a profile."""
    columns: dict[str, list[tuple[str, int | str]]]
    """By player, the variable and the index of each decision."""
    phases: list[list[str]]
    """Who acts, in the order of their parts of a round."""
    rounds: int = 100
    warnings: tuple[str, ...] = ()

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

    def check(
        self, context: ActorContext, operator: Handler, last: Settlement, number: int, method: Play, seed: int
    ) -> Certificate:
        return check_profile(
            context, self.game_in(number), self.strategies(last.profile), method.gap_tolerance, seed, None
        )

    def equilibria(self, operator: Handler, last: Settlement, number: int, seed: int) -> list[Strategies]:
        from ..api import solve  # the entry point, which imports this module

        solved = solve(self.game_in(number), seed=seed)
        return [each.strategies for each in solved.equilibria or [solved]] if solved.ok else []

    def tables(self, numbers: Array, details: dict[str, Array]) -> dict[str, Table]:
        """Further long tables of some rounds."""
        return {}

    def completed(self, result: Result, last: Settlement, means: dict[str, Array]) -> Result:
        expressions = {name: np.asarray(value).tolist() for name, value in last.public.items()}
        return replace(result, expressions=expressions if self.kind != "finite" else {})


def by_round(numbers: Array, keys: dict[str, list], **values: Array) -> Table:
    """A row for each round and each entry of the keys."""
    table = {"round": np.repeat(numbers, len(next(iter(keys.values()))))}
    table |= {name: np.tile(np.array(cells, dtype=object), len(numbers)) for name, cells in keys.items()}
    return table | {name: cells.ravel() for name, cells in values.items()}


def laid_end_to_end(widths: dict[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(widths.values())).tolist()
    return {name: slice(end - width, end) for (name, width), end in zip(widths.items(), ends, strict=True)}
