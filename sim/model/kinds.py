"""Everything that can be solved."""

from .finite import FiniteGame
from .game import FormulaGame
from .power import PowerMarket
from .problems import MinMaxProblem, PolynomialGame, ResidualGame

Game = FormulaGame | FiniteGame | MinMaxProblem | PolynomialGame | ResidualGame | PowerMarket
