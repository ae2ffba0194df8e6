"""Everything that can be solved."""

from .finite import FiniteGame
from .game import FormulaGame
from .problems import MinMaxProblem, PolynomialGame, ResidualGame

Game = FormulaGame | FiniteGame | MinMaxProblem | PolynomialGame | ResidualGame
