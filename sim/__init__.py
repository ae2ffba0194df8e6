"""State a game, choose where it runs, and read its result."""

from .model.builder import PlayerBuilder
from .model.errors import EquiplayError, InputError
from .model.formula import Constraint, Formula, exp, log, maximum, minimum, sqrt
from .model.game import Game, LeaderFollowerGame, NashGame
from .model.market import Market
from .model.result import Certificate, Result
from .runtime.cluster import RayRuntime

__all__ = [
    "Certificate",
    "Constraint",
    "EquiplayError",
    "Formula",
    "Game",
    "InputError",
    "LeaderFollowerGame",
    "Market",
    "NashGame",
    "PlayerBuilder",
    "RayRuntime",
    "Result",
    "exp",
    "log",
    "maximum",
    "minimum",
    "sqrt",
]
