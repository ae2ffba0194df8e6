"""The kinds that are stated in formulas and solved by semidefinite programs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from .formula import Formula
from .game import Game, NashGame, Player, summarize
from .randomness import MomentSet, RandomVector


@dataclass(frozen=True, eq=False)
class MinMaxProblem(Game):
    """Minimize the player's objective plus the largest of the `terms`."""

    kind: ClassVar[str] = "minmax"
    name: str
    player: Player
    terms: tuple[Formula, ...]
    expressions: Mapping[str, Formula]

    def summary(self) -> str:
        return summarize((self.player,))


@dataclass(frozen=True, eq=False)
class PolynomialGame(Game):
    """The first player mixes to maximize the mean of `payoff`, and the second to minimize it."""

    kind: ClassVar[str] = "polynomial"
    name: str
    players: tuple[Player, ...]
    payoff: Formula
    discount: float
    continuation: Formula
    absorbing_payoff: Formula

    def summary(self) -> str:
        return summarize(self.players)


@dataclass(frozen=True, eq=False)
class ResidualGame(Game):
    """One profile for a Nash game whose objectives hold random vectors."""

    kind: ClassVar[str] = "expected-residual"
    name: str
    nash: NashGame
    random: Mapping[str, RandomVector]
    ambiguity: MomentSet

    def summary(self) -> str:
        return self.nash.summary()
