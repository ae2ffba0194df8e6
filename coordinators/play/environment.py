"""The interface between a simulation and the kind of game that it plays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from ...agents.play.messages import Settlement
from ...agents.play.participant import PayoffOracle
from ...sim.model.arrays import Array
from ...sim.model.axes import with_labels
from ...sim.model.entries import Entry
from ...sim.model.formula import Formula
from ...sim.model.game import Game
from ...sim.model.result import Certificate, Result, Strategies, Table
from ...sim.runtime.interface import ActorContext, Handler
from ..common.coordinator import RunRequest
from ..options import Play

OPERATOR = "operator"
"""The name of the operator's actor."""


class Environment(ABC):
    """The part of a simulation that depends on the kind of game.

    A profile is one flat array that holds every player's decisions. Rounds are numbered from 1. The
    constructor runs before any actor starts, and the instance is then pickled for the coordinator.
    """

    start: Array
    """The profile before the first round."""
    entries: dict[str, slice]
    """By player, where its decisions lie in a profile."""
    columns: dict[str, list[tuple[str, int | str]]]
    """By player, the variable and the index of each decision. A kind may override `decisions` instead."""
    phases: list[list[str]]
    """The players who act in each phase of a round, such as the leaders and then the followers."""
    warnings: tuple[str, ...] = ()
    expressions: Mapping[str, Formula] = MappingProxyType({})
    """The game's expressions, if they are a round's public values. Results and tables then report them."""

    def __init__(self, game: Game, request: RunRequest, default_rounds: int = 100) -> None:
        assert isinstance(request.method, Play)
        self.kind, self.rounds = game.kind, request.method.rounds or default_rounds
        self.seed = request.seed
        """The seed of the oracles. Nothing else here depends on it, so it may change between simulations."""

    @abstractmethod
    def operator(self) -> Callable[[], Handler]:
        """Return a factory for the operator, the actor that computes public states and settles rounds."""

    def what_if_handler(self, context: ActorContext, operator: Handler) -> Handler:
        """Return what answers the oracles' queries. By default that is the operator."""
        return operator

    @abstractmethod
    def oracles(self, operator: Handler) -> dict[str, PayoffOracle]:
        """Return each player's payoff oracle, by name. An oracle may send its queries to `operator`."""

    @abstractmethod
    def strategies(self, profile: Array, number: int) -> Strategies:
        """Convert the profile of round `number` to a mapping from player to variable to value."""

    def decisions(self, player: str) -> Iterator[Entry]:
        """Yield what identifies each of a player's decisions, in the order of a profile."""
        return (((player, variable), (), (index,)) for variable, index in self.columns[player])

    def game_in(self, number: int) -> Game:
        """Return the one-shot game of round `number`, with every series fixed at its value in that round."""
        raise NotImplementedError

    def restore_settlement(self, operator: Handler, last: Settlement, number: int) -> Settlement:
        """Adapt the checkpointed settlement of round `number`, which another release may have written."""
        return last

    def why_cannot_continue(self, last: Settlement) -> str | None:
        """Return why this game cannot take over what `last`, a round of a similar game, hands on."""
        return None

    def check(self, context: ActorContext, last: Settlement, tolerance: float) -> Certificate | None:
        """Certify the last round, or return None to have the kind's `certify` check `game_in` that round."""
        return None

    def equilibria(
        self, context: ActorContext, last: Settlement, number: int, solve: Callable[[Game], Result]
    ) -> list[Strategies]:
        """Return equilibria of the game of round `number` for the option `compare`, if any are found."""
        solved = solve(self.game_in(number))
        return [each.strategies for each in solved.equilibria or [solved]] if solved.ok else []

    def tables(self, numbers: Array, rounds: list[Settlement]) -> dict[str, Table]:
        """Return this kind's own long tables for the rounds `numbers`, by name. They may replace others."""
        return {}

    def complete_result(self, result: Result, last: Settlement, totals: dict[str, Array]) -> Result:
        """Add this kind's own fields to a result. `totals` sums figures and payoffs over the rounds."""
        values = {name: with_labels(last.public[name], each.axes) for name, each in self.expressions.items()}
        return replace(result, expressions=values)


def long_table(numbers: Array, keys: dict[str, list], **values: Array) -> Table:
    """Build a table with one row for each round in `numbers` and each item, such as a player or a bus.

    `keys` holds the columns that identify the items. Each of `values` has the shape (rounds, items).
    """
    table = {"round": np.repeat(numbers, len(next(iter(keys.values()))))}
    table |= {name: np.tile(np.array(cells, dtype=object), len(numbers)) for name, cells in keys.items()}
    return table | {name: cells.ravel() for name, cells in values.items()}


def consecutive_slices(widths: dict[str, int]) -> dict[str, slice]:
    """Return consecutive slices of the given widths, starting at 0, under the same names."""
    ends = np.cumsum(list(widths.values())).tolist()
    return {name: slice(end - width, end) for (name, width), end in zip(widths.items(), ends, strict=True)}
