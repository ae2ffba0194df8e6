"""The interface that a user's class implements to stand in for a player."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Action = Mapping[str, Any]
"""A number or a vector for each of the player's variables."""


@dataclass(frozen=True)
class Observation:
    """What a player knows when it is asked to move. Payoffs are in the player's own sense."""

    player: str
    round: int
    action: Action
    """Its present action."""
    payoff: float
    rng: np.random.Generator
    """Keyed by the seed, the player and the round, so that placement never changes a draw."""
    best_response: Callable[[], Action]
    what_if: Callable[[Action], float]
    """The payoff of another action, with the rivals held fixed."""


class Behavior(ABC):
    """Decides for a player in `gauss-seidel` and `jacobi`. Each player works on its own copy."""

    @abstractmethod
    def act(self, observation: Observation) -> Action:
        """The action to play next."""
