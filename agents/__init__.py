"""The actors that play a game, and the behaviours through which players answer."""

from .behaviors.base import Action, Behavior, Observation
from .behaviors.best_response import BestResponse

__all__ = ["Action", "Behavior", "BestResponse", "Observation"]
