"""Min-max problems, polynomial games and expected-residual games, as frozen data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from .formula import Formula
from .game import Game, NashGame, Player, summarize
from .randomness import MomentSet, RandomVector


@dataclass(frozen=True, eq=False)
class MinMaxProblem(Game):
    """The problem of minimizing a rational objective plus the largest of several rational terms.

    `Market.build_minmax` creates one.

    Attributes
    ----------
    name : str
        The problem's name.
    player : Player
        The variables, the objective and the constraints.
    terms : tuple of Formula
        The terms whose maximum is added to the objective. There may be none.
    expressions : mapping of str to Formula
        The formulas whose values the result reports.
    """

    kind: ClassVar[str] = "minmax"
    name: str
    player: Player
    terms: tuple[Formula, ...]
    expressions: Mapping[str, Formula]

    def summary(self) -> str:
        return summarize((self.player,))


@dataclass(frozen=True, eq=False)
class PolynomialGame(Game):
    """A two-player zero-sum game with a polynomial payoff, played in mixed strategies.

    `Market.build_polynomial` creates one.

    Attributes
    ----------
    name : str
        The game's name.
    players : tuple of Player
        The maximizer and the minimizer, with their variables and constraints.
    payoff : Formula
        The maximizer's payoff in one stage.
    discount : float
        The weight of the present stage. It is 1 unless the game is absorbing.
    continuation : Formula
        The probability that an absorbing game continues; otherwise zero.
    absorbing_payoff : Formula
        The payoff in every stage after absorption; zero unless the game is absorbing.
    """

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
    """A Nash game with random objectives, for which one profile of least expected residual is sought.

    The residual is the regularized gap function. `Market.build_residual` creates such a game.

    Attributes
    ----------
    name : str
        The game's name.
    nash : NashGame
        The game whose objectives contain the random vectors.
    random : mapping of str to RandomVector
        The moments and the support of each random vector.
    ambiguity : MomentSet
        The distributions over which the worst expected residual is taken.
    """

    kind: ClassVar[str] = "expected-residual"
    name: str
    nash: NashGame
    random: Mapping[str, RandomVector]
    ambiguity: MomentSet

    def summary(self) -> str:
        return self.nash.summary()
