"""The kinds that are stated in formulas and solved by semidefinite programs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from .formula import Formula
from .game import ByContent, NashGame, Player
from .randomness import MomentSet, RandomVector


@dataclass(frozen=True, eq=False)
class MinMaxProblem(ByContent):
    """Minimize the player's objective plus the largest of the `terms`."""

    kind: ClassVar[str] = "minmax"
    name: str
    player: Player
    terms: tuple[Formula, ...]
    expressions: Mapping[str, Formula]


@dataclass(frozen=True, eq=False)
class PolynomialGame(ByContent):
    """The first player mixes to maximize the mean of `payoff`, and the second to minimize it."""

    kind: ClassVar[str] = "polynomial"
    name: str
    players: tuple[Player, ...]
    payoff: Formula
    discount: float
    continuation: Formula
    absorbing_payoff: Formula


@dataclass(frozen=True, eq=False)
class ResidualGame(ByContent):
    """One profile for a Nash game whose objectives hold random vectors."""

    kind: ClassVar[str] = "expected-residual"
    name: str
    nash: NashGame
    random: Mapping[str, RandomVector]
    ambiguity: MomentSet
