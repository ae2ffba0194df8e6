"""What goes into the clearing of one auction, and what comes out.

Arrays have a row for each snapshot. Power is in MW, and prices are for a MWh. Sums of money are for the whole
snapshot: they are already weighted by its hours.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...model.arrays import Array, Mask
from ...model.network import Network


@dataclass(frozen=True)
class Rules:
    """The rules of a market that the clearing needs."""

    price_cap: float
    """The price at which load is shed. A higher offer is an offer at the cap."""
    price_floor: float
    """The price at which surplus power is spilled. A lower offer is an offer at the floor."""
    ties: Literal["order", "pro-rata"] = "order"
    mip_gap: float = 1e-4
    mip_time_limit: float = 600.0
    """The seconds that the search for one commitment may take."""


@dataclass(frozen=True)
class State:
    """What one auction hands to the next. An array is empty if the network has no use for it."""

    outputs: Array
    """Each generator's last output, or NaN if it is not known. Only ramp limits need it."""
    levels: Array
    """Each storage unit's level, or NaN if the auction chooses it and returns to it."""
    times: Array
    """The snapshots for which each committable generator has been on or, if negative, off."""

    @classmethod
    def initial(cls, network: Network) -> State:
        """The state before the first snapshot."""
        ramps, storage, commitment, none = network.ramps, network.storage, network.commitment, np.empty(0)
        return cls(
            none if ramps is None else ramps.initial_output,
            none if storage is None else np.where(storage.is_cyclic, np.nan, storage.initial_level),
            none if commitment is None else commitment.initial_time.astype(float),
        )

    def packed(self) -> Array:
        """The state as a vector of finite numbers, whose length depends on the network alone."""
        values = np.concatenate([self.outputs, self.levels, self.times])
        if not len(values):
            return values
        return np.append(np.nan_to_num(values), np.isnan(values))

    @classmethod
    def unpacked(cls, network: Network, packed: Array) -> State:
        """The inverse of `packed`."""
        like, (values, is_unknown) = cls.initial(network), packed.reshape(2, -1)
        ends = np.cumsum([len(like.outputs), len(like.levels)])
        return cls(*np.split(np.where(is_unknown, np.nan, values), ends))


@dataclass(frozen=True)
class Auction:
    """Consecutive snapshots that are cleared together."""

    first: int
    """The first snapshot, from 0. It is not read if the network has no snapshots."""
    demand: Array
    """Of shape (snapshots, buses), with the look-ahead's rows. See `Network.demand`."""
    state: State
    look_ahead: int = 0
    """How many of the last snapshots are only planned. The result leaves them out."""


@dataclass(frozen=True)
class Offers:
    """How units are offered. Each field broadcasts to (snapshots, units), with the look-ahead's rows."""

    markups: Array | float = 1.0
    """The factor on each generator's marginal cost. Start-up and stand-by costs are offered as they are."""
    withheld: Array | float = 0.0
    """The share of each generator's available capacity that is held back, but for what it must make."""
    storage_markups: Array | float = 1.0
    """The factor on each storage unit's cost of discharging."""
    storage_withheld: Array | float = 0.0
    """The share of each storage unit's discharging power that is held back."""


@dataclass(frozen=True)
class StorageResult:
    """The schedule of the storage units, by snapshot and unit."""

    discharge: Array
    charge: Array
    levels: Array
    """In MWh, at the end of each snapshot."""
    spill: Array
    """The inflow that is let go."""
    costs: Array
    """The true costs of discharging, holding and spilling."""
    as_bid: Array
    """What the discharge costs at the unit's offer."""


@dataclass(frozen=True)
class LinkResult:
    """The use of the links, by snapshot and link."""

    sent: Array
    """What leaves the first end."""
    received: Array
    """What reaches the second end."""
    costs: Array


@dataclass(frozen=True)
class ClearingResult:
    """The dispatch and the prices of one auction.

    At each bus, output + discharge - charge + shed - spilled + net imports by branches and links = demand.
    """

    weights: Array
    """Each snapshot's hours."""
    output: Array
    """By generator, as are the fields down to `starts`."""
    costs: Array
    """The true costs, with those of `commitment_costs`."""
    commitment_costs: Array
    """The costs of starting, stopping and standing by."""
    as_bid: Array
    """The area under the offer curve from zero to the output. It leaves out constant and commitment costs."""
    marginal_costs: Array
    """The true cost of the last MWh."""
    is_on: Mask
    """True throughout for a generator that is not committable."""
    starts: Mask
    ramp_excess: Array
    """By generator alone: the MW by which its step from the state before exceeds its ramp limits."""
    prices: Array
    """By bus, between the floor and the cap."""
    shed: Array
    """By bus: the demand that is not served."""
    spilled: Array
    """By bus: the injections that cannot be turned down and that the network does not take."""
    flows: Array
    """By branch, from its first end to its second."""
    storage: StorageResult
    """Its arrays have no columns if there is no storage. The same holds for `links`."""
    links: LinkResult
    state: State
    """The state after the last snapshot before the look-ahead."""
    mip_gap: float
    """The proved relative gap of the commitment, in offered costs; zero without commitment."""
