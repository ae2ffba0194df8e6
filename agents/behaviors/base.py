"""`Behavior`, the base class of a player's decision rule, and `Observation`, its input."""

import copy
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ...sim.model.arrays import Array
from .bids import AuctionView
from .space import Action, ActionSpace
from .state import restore_attributes, save_attributes


@dataclass(frozen=True)
class Observation:
    """What a player knows in one round. Equiplay passes it to `Behavior.act` and `Behavior.learn`.

    Attributes
    ----------
    player : str
        The player's name.
    round : int
        The round to play, or in `learn` the round just played. Rounds count from 1.
    action : Action
        The player's last action. In the first round, its start.
    payoff : float
        The player's objective at that action, as it was stated: a cost if the player minimizes.
    sign : float
        1 if the player maximizes and -1 if it minimizes, so a higher `sign * payoff` is always better.
    space : ActionSpace
        The shapes and bounds of the player's variables.
    """

    player: str
    round: int
    action: Action
    payoff: float
    sign: float
    _public: Mapping[str, Any] = field(repr=False)
    space: ActionSpace
    _best: Callable[[], Array] = field(repr=False)
    _payoffs: Callable[[Array], Array] = field(repr=False)
    _stream: tuple[int, ...] = field(repr=False)
    _auction: Callable[[], AuctionView] | None = field(default=None, repr=False)

    @cached_property
    def auction(self) -> AuctionView | None:
        """In a power market, the times, the load and the availability of the auction of `round`."""
        return self._auction() if self._auction else None

    @cached_property
    def public(self) -> dict[str, Any]:
        """The last round's public values, by name.

        These are the game's reported expressions, each player's probabilities in a finite game, or `price`,
        `prices` and `load` in a power market.
        """
        return copy.deepcopy(dict(self._public))

    @cached_property
    def rng(self) -> np.random.Generator:
        """A random generator seeded by the run's seed, the player and the round, so runs are reproducible."""
        return np.random.default_rng([self._stream[0], zlib.crc32(self.player.encode()), *self._stream[1:]])

    def best_response(self) -> Action:
        """Compute a best response, with the rivals' actions held fixed.

        Returns
        -------
        Action
            The best action found.

        Raises
        ------
        ValueError
            If the player's problem is found to be unbounded.
        """
        return self.space.action(self._best())

    def what_if(self, action: Action) -> float:
        """Compute the payoff of an alternative action, with the rivals' actions held fixed.

        Parameters
        ----------
        action : Action
            A value for each of the player's variables.

        Returns
        -------
        float
            The player's objective, in the same sense as `payoff`.

        Raises
        ------
        ValueError
            If the action is malformed; see `ActionSpace.vector`.
        """
        return float(self.what_ifs([action])[0])

    def what_ifs(self, actions: Sequence[Action]) -> Array:
        """Compute the payoffs of several actions at once, which is faster than repeated `what_if`.

        Parameters
        ----------
        actions : sequence of Action
            The alternatives.

        Returns
        -------
        ndarray
            The player's objective for each, in the same sense as `payoff`.

        Raises
        ------
        ValueError
            If an action is malformed; see `ActionSpace.vector`.
        """
        return self._payoffs(self.space.vectors(actions))


class Behavior(ABC):
    """Base class of the rules by which a player chooses its action in each round.

    A subclass implements `act`, and may override `learn`, `save` and `restore`. The arguments of its
    constructor are its options in a scenario file, and are checked against their annotations. Each player
    gets its own instance.

    Attributes
    ----------
    name : str
        A class attribute that sets the name in scenario files. Without it, `MyBidder` is called `my-bidder`.
    """

    name: ClassVar[str]

    @abstractmethod
    def act(self, observation: Observation) -> Action:
        """Choose the next action.

        Parameters
        ----------
        observation : Observation
            What the player knows before the round.

        Returns
        -------
        Action
            A value for each variable, within the player's bounds and own constraints. In a finite game,
            `{"probabilities": [...]}` or `{"action": label}`.
        """

    def learn(self, observation: Observation) -> None:  # noqa: B027
        """Update the state after a round. By default, this does nothing.

        Parameters
        ----------
        observation : Observation
            The action and the payoff of the round just played. Its `what_if` and `best_response` are against
            the rivals' actions in that round.
        """

    def save(self) -> dict[str, Any]:
        """Return the state, for checkpoints and for recovery from a lost actor.

        Override this and `restore` if the attributes are not all plain data.

        Returns
        -------
        dict
            Numbers, strings, arrays, random generators and containers of these. By default, the attributes.
        """
        return save_attributes(self)

    def restore(self, state: dict[str, Any]) -> None:
        """Load a saved state into a newly constructed instance.

        Parameters
        ----------
        state : dict
            What `save` returned.
        """
        restore_attributes(self, state)
