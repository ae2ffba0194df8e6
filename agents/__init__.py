"""The actors that play a game. The public names are `Behavior`, its inputs, and the built-in behaviours."""

from .behaviors.base import Behavior, Observation
from .behaviors.bids import AuctionView
from .behaviors.learners import FictitiousPlay, NoRegret, QLearning
from .behaviors.policy import Policy
from .behaviors.rules import BestResponse, Fixed, Gradient, Truthful
from .behaviors.space import Action, ActionSpace

__all__ = [
    "Action",
    "ActionSpace",
    "AuctionView",
    "Behavior",
    "BestResponse",
    "FictitiousPlay",
    "Fixed",
    "Gradient",
    "NoRegret",
    "Observation",
    "Policy",
    "QLearning",
    "Truthful",
]
