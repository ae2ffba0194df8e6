"""A power network, and the market of firms that own its generators."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np

from .arrays import Array, Indices
from .errors import InputError
from .game import BehaviorChoice, Game
from .network import Network


@dataclass(frozen=True, eq=False)
class PowerMarket(Game):
    """A repeated electricity market, cleared by DC optimal power flow, in which firms choose markups.

    `equiplay.scenarios.load` creates one from a scenario of kind `power-market`.

    Attributes
    ----------
    name : str
        The market's name.
    network : Network
        The buses, generators and branches that are in service.
    firms : mapping of str to sequence of int
        Each firm's generators, as rows of the MATPOWER case from 1. Those out of service are dropped.
    markups : tuple of float
        The factors by which a firm may multiply a generator's marginal cost.
    is_range : bool
        Whether the values between the markups are allowed too.
    rounds : int
        The default number of rounds, each of which is one auction. 0 stands for all the auctions there are.
    load : ndarray
        Factors on the network's load, with a row for each round and a column for each area in ascending
        order. The rows repeat if there are more rounds.
    price_cap : float
        The price at which load is shed.
    price_floor : float
        The price at which surplus minimum output is spilled.
    pay_as_bid : bool
        Whether generators are paid their offers, and not the nodal prices.
    behaviors : mapping of str to BehaviorChoice
        The behaviours that a scenario file names, by firm.
    storage : mapping of str to sequence of int
        The storage units of those firms that own any, as rows from 1. Each such firm is a key of `firms` too.
    withholding : tuple of float
        The shares of a unit's available capacity that its firm may hold back, ascending. 0 is always allowed.
    is_withholding_range : bool
        Whether the values between these shares are allowed too.
    horizon : float or None
        The hours that one auction clears together. With None, an auction has one snapshot.
    look_ahead : float
        The hours after an auction that its clearing takes into account, and does not settle.
    mip_gap : float
        The relative gap to which unit commitment is solved.
    ties : {"order", "pro-rata"}
        Whether of equal offers the first is accepted, or all in proportion.
    notes : tuple of str
        Warnings from reading the scenario, other than the network's.

    Raises
    ------
    InputError
        If a generator does not exist or has two owners, a firm has no generator in service, or `price_cap` is
        not above `price_floor`.
    """

    kind: ClassVar[str] = "power-market"
    name: str
    network: Network
    firms: Mapping[str, Sequence[int]]
    markups: tuple[float, ...]
    is_range: bool
    rounds: int
    load: Array
    price_cap: float
    price_floor: float
    pay_as_bid: bool
    behaviors: Mapping[str, BehaviorChoice] = field(default_factory=dict)
    storage: Mapping[str, Sequence[int]] = field(default_factory=dict)
    withholding: tuple[float, ...] = (0.0,)
    is_withholding_range: bool = False
    horizon: float | None = None
    look_ahead: float = 0.0
    mip_gap: float = 1e-4
    ties: Literal["order", "pro-rata"] = "order"
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        owners: dict[int, str] = {}
        for name, own in self.firms.items():
            path, count = ("firms", name, "generators"), self.network.listed_generators
            for number in own:
                if not 1 <= number <= count:
                    raise InputError(f"there is no generator {number}. They count from 1 to {count}.", path)
                if number in owners:
                    raise InputError(f"generator {number} belongs to {owners[number]} already.", path)
                owners[number] = name
        if not self.price_floor < self.price_cap:
            raise InputError("it must lie above price_floor.", ("price_cap",))
        working = set(self.network.generators.tolist())
        idle = sorted(owners.keys() - working)
        firms = {name: tuple(each for each in own if each in working) for name, own in self.firms.items()}
        object.__setattr__(self, "firms", firms)
        for name in (name for name, own in self.firms.items() if not own):
            raise InputError("none of them is in service.", ("firms", name, "generators"))
        object.__setattr__(self, "_idle", tuple(idle))
        object.__setattr__(self, "_area", np.unique(self.network.areas, return_inverse=True)[1])

    @property
    def warnings(self) -> list[str]:
        """Warnings from reading the network, and about owned generators that are out of service."""
        if not (idle := vars(self)["_idle"]):
            return list(self.network.warnings)
        listed = ", ".join(map(str, idle[:12])) + (", ..." if len(idle) > 12 else "")
        return [*self.network.warnings, f"Owned generators out of service have no markup: {listed}."]

    def summary(self) -> str:
        counts = f"Buses: {len(self.network.buses):,}. Generators: {len(self.network.generators):,}."
        return " ".join([counts, f"Firms: {len(self.firms)}.", *self.warnings])

    def generators_of(self, firm: str) -> Indices:
        """Find a firm's generators in the network's arrays.

        Parameters
        ----------
        firm : str
            A key of `firms`.

        Returns
        -------
        ndarray of int
            Indices into `network.generators`.
        """
        return np.searchsorted(self.network.generators, self.firms[firm])

    def demand(self, hour: int) -> Array:
        """Compute the demand at every bus.

        Parameters
        ----------
        hour : int
            A row of `load`, from 0.

        Returns
        -------
        ndarray
            The scaled load plus the shunt's consumption, in MW, in the order of `network.buses`.
        """
        return self.network.load * self.load[hour][vars(self)["_area"]] + self.network.shunts
