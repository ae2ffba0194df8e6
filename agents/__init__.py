"""The actors that play a game, and the behaviours through which players answer."""

from .behaviors.base import Behavior, Observation
from .behaviors.learners import FictitiousPlay, NoRegret, QLearning
from .behaviors.rules import BestResponse, Fixed, Gradient, Truthful
from .behaviors.space import Action, ActionSpace

__all__ = [
    "Action",
    "ActionSpace",
    "Behavior",
    "BestResponse",
    "FictitiousPlay",
    "Fixed",
    "Gradient",
    "NoRegret",
    "Observation",
    "QLearning",
    "Truthful",
]
