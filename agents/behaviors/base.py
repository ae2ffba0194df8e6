"""The interface that a user's class implements to stand in for a player."""

import copy
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ...sim.model.arrays import Array
from .space import Action, ActionSpace
from .state import restore_attributes, save_attributes


@dataclass(frozen=True)
class Observation:
    """What a player knows. Payoffs are in its own sense: `sign * payoff` is what it wants high."""

    player: str
    round: int
    action: Action
    """Its last action; in the first round, the start."""
    payoff: float
    """What that action earned."""
    sign: float
    _public: Mapping[str, Any] = field(repr=False)
    space: ActionSpace
    _best: Callable[[], Array] = field(repr=False)
    _payoffs: Callable[[Array], Array] = field(repr=False)
    _stream: tuple[int, ...] = field(repr=False)

    @cached_property
    def public(self) -> dict[str, Any]:
        """The last round's prices and aggregates: a scenario's `expressions`, or a power market's figures."""
        return copy.deepcopy(dict(self._public))

    @cached_property
    def rng(self) -> np.random.Generator:
        """Keyed by the seed, the player and the round, so that placement never changes a draw."""
        return np.random.default_rng([self._stream[0], zlib.crc32(self.player.encode()), *self._stream[1:]])

    def best_response(self) -> Action:
        return self.space.action(self._best())

    def what_if(self, action: Action) -> float:
        """The payoff of another action, with the rivals held fixed."""
        return float(self.what_ifs([action])[0])

    def what_ifs(self, actions: Sequence[Action]) -> Array:
        """The same for several actions at once, which is quicker."""
        return self._payoffs(np.array([self.space.vector(each) for each in actions]))


class Behavior(ABC):
    """Decides for a player. The constructor's arguments are its options, and each player has its own copy."""

    name: ClassVar[str]
    """What scenarios call it. By default `MyBidder` is `my-bidder`."""

    @abstractmethod
    def act(self, observation: Observation) -> Action:
        """The action to play next."""

    def learn(self, observation: Observation) -> None:  # noqa: B027
        """Hear how a round came out. What-ifs are against what the rivals played in it."""

    def save(self) -> dict[str, Any]:
        """Its state as numbers, texts, arrays and containers of these. By default, its attributes."""
        return save_attributes(self)

    def restore(self, state: dict[str, Any]) -> None:
        """Take up what `save` gave, after the constructor has run."""
        restore_attributes(self, state)
