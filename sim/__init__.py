"""The public API for stating a game, choosing where it runs, and reading its result.

`Market` builds games from formulas, and `FiniteGame.of` from payoff tables. `equiplay.coordinators.solve`
takes such a game and returns a `Result`.
"""

from .model.builder import PlayerBuilder
from .model.errors import EquiplayError, InputError
from .model.finite import FiniteGame
from .model.formula import Constraint, Formula
from .model.functions import cos, cumsum, exp, lag, log, maximum, minimum, sin, sqrt
from .model.game import Game, LeaderFollowerGame, NashGame, TwoStageGame
from .model.market import Market
from .model.power import PowerMarket
from .model.problems import MinMaxProblem, PolynomialGame, ResidualGame
from .model.result import Certificate, Evaluation, Result
from .model.uncertainty import Ambiguity, Scenarios
from .numerics.ambiguity.sets import KL, Candidates, ChiSquare, CVaR, TotalVariation, Wasserstein, WorstCase
from .record.saved import load_result
from .runtime.cluster import RayRuntime

__all__ = [
    "KL",
    "Ambiguity",
    "CVaR",
    "Candidates",
    "Certificate",
    "ChiSquare",
    "Constraint",
    "EquiplayError",
    "Evaluation",
    "FiniteGame",
    "Formula",
    "Game",
    "InputError",
    "LeaderFollowerGame",
    "Market",
    "MinMaxProblem",
    "NashGame",
    "PlayerBuilder",
    "PolynomialGame",
    "PowerMarket",
    "RayRuntime",
    "ResidualGame",
    "Result",
    "Scenarios",
    "TotalVariation",
    "TwoStageGame",
    "Wasserstein",
    "WorstCase",
    "cos",
    "cumsum",
    "exp",
    "lag",
    "load_result",
    "log",
    "maximum",
    "minimum",
    "sin",
    "sqrt",
]
