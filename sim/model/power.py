"""The market of the firms that own a power network's generators and storage."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal

import numpy as np

from .arrays import Array, Indices
from .auctions import Window, auction_windows
from .errors import InputError, listing
from .game import BehaviorChoice, Game
from .network import Network, Snapshots


@dataclass(frozen=True, eq=False)
class PowerMarket(Game):
    """A repeated electricity market, cleared by DC optimal power flow, in which firms mark up and withhold.

    `equiplay.scenarios.load` creates one from a scenario of kind `power-market`.

    Attributes
    ----------
    name : str
        The market's name.
    network : Network
        The buses, generators and branches that are in service.
    firms : mapping of str to sequence of int
        Each firm's generators, as rows of the network's table from 1. Those out of service are dropped.
    markups : tuple of float
        The factors by which a firm may multiply a generator's marginal cost.
    is_range : bool
        Whether the values between the markups are allowed too.
    rounds : int
        The default number of rounds, each of which is one auction. 0 stands for all the auctions there are.
        After the last auction the snapshots start again.
    load : ndarray
        Factors on the load of a network without time series, with a row for each snapshot and a column for
        each area in ascending order.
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
    load_times : tuple of str
        The timestamp of each row of `load` in ISO 8601, if they have any.
    load_hours : sequence of float
        The duration of each row of `load`, if that is not an hour.
    hourly_bids : bool
        Whether a firm's bid may differ between the snapshots of an auction.
    mip_time_limit : float
        The seconds that the search for one commitment may take, after which the run fails.

    Raises
    ------
    InputError
        If a unit does not exist or has two owners, a firm has no unit in service, or `price_cap` is not above
        `price_floor`.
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
    load_times: tuple[str, ...] = ()
    load_hours: Sequence[float] = ()
    hourly_bids: bool = False
    mip_time_limit: float = 600.0

    def __post_init__(self) -> None:
        network, names = self.network, self.network.names
        stores = network.storage.names if network.storage else ()
        numbers = tuple(map(str, range(1, network.listed_generators + 1)))
        owned = _owned(self.firms, names.generators if names else numbers, "generators", "generator")
        _owned(self.storage, stores, "storage", "storage unit")
        if not self.price_floor < self.price_cap:
            raise InputError("it must lie above price_floor.", ("price_cap",))
        working = set(network.generators.tolist())
        firms = {name: tuple(each for each in own if each in working) for name, own in self.firms.items()}
        firms |= {name: () for name in self.storage if name not in firms}
        for name in (name for name, own in firms.items() if not own and not self.storage.get(name)):
            raise InputError("none of them is in service.", ("firms", name, "generators"))
        hours = np.array(self.load_hours, dtype=float) if len(self.load_hours) else np.ones(len(self.load))
        labels = self.load_times or tuple(map(str, range(1, len(self.load) + 1)))
        snapshots = network.snapshots or Snapshots(labels, hours, hours)
        windows = auction_windows(snapshots, self.horizon, self.look_ahead)
        is_hourly = self.horizon is None and not self.look_ahead and (hours == 1).all()
        vars(self).update(
            firms=firms,
            rounds=self.rounds or len(windows),
            _idle=tuple(sorted(owned - working)),
            _area=np.unique(network.areas, return_inverse=True)[1],
            _snapshots=snapshots,
            _windows=windows,
            _timed=network if network.snapshots or is_hourly else replace(network, snapshots=snapshots),
        )

    @property
    def warnings(self) -> list[str]:
        """Warnings from reading the scenario, and about idle generators and costs beyond the price limits."""
        warnings = [*self.network.warnings, *self.notes, *self._costs_beyond_limits()]
        if idle := vars(self)["_idle"]:
            warnings.append(f"Owned generators out of service have no markup: {listing(idle)}.")
        return warnings

    def _costs_beyond_limits(self) -> list[str]:
        """Warnings of marginal costs that the cap or the floor cuts off, as costs in yen would be."""
        network, series = self.network, self.network.generator_series
        if series is None:
            rise = 2 * network.segment_quadratic * network.segment_width
            lowest, highest = network.segment_slope[None], (network.segment_slope + rise)[None]
            has_choice = network.segment_width[None] > 0
        else:
            ends = series.min_output, series.max_output
            lowest, highest = (series.linear_cost + 2 * series.quadratic_cost * each for each in ends)
            has_choice = series.max_output > series.min_output
        names, warnings = network.names.generators if network.names else network.generators.tolist(), []
        for is_beyond, limit in (
            (highest > self.price_cap, f"above the price_cap of {self.price_cap:,g}"),
            (lowest < self.price_floor, f"below the price_floor of {self.price_floor:,g}"),
        ):
            if len(units := np.unique(network.segment_owner[(is_beyond & has_choice).any(axis=0)])):
                warnings.append(
                    f"Marginal costs {limit} are offered at that price, so they are not taken in merit "
                    f"order: generator {listing([names[each] for each in units])}."
                )
        return warnings

    @property
    def snapshots(self) -> Snapshots:
        """The market's periods: those of the network's time series, or else the rows of `load`."""
        return vars(self)["_snapshots"]

    @property
    def auctions(self) -> tuple[Window, ...]:
        """The snapshots of each auction."""
        return vars(self)["_windows"]

    @property
    def timed_network(self) -> Network:
        """The network as it is cleared, with the durations of the rows of `load` where they matter."""
        return vars(self)["_timed"]

    @property
    def links_snapshots(self) -> bool:
        """Whether storage, ramp limits or commitment make a snapshot's dispatch depend on earlier ones."""
        return bool(self.network.storage or self.network.ramps or self.network.commitment)

    def summary(self) -> str:
        counts = f"Buses: {len(self.network.buses):,}. Generators: {len(self.network.generators):,}."
        if self.network.storage:
            counts += f" Storage units: {len(self.network.storage.names):,}."
        if self.network.snapshots:
            counts += f" Snapshots: {len(self.snapshots.labels):,}. Auctions: {len(self.auctions):,}."
        return " ".join([counts, f"Firms: {len(self.firms)}.", *self.warnings])

    def auction_in(self, number: int) -> Window:
        """Find the snapshots of a round.

        Parameters
        ----------
        number : int
            The round, from 1. Round 0, the start, has the snapshots of round 1.

        Returns
        -------
        Window
            An entry of `auctions`.
        """
        return self.auctions[max(0, number - 1) % len(self.auctions)]

    def storage_of(self, firm: str) -> Indices:
        """Find a firm's storage units in the network's arrays.

        Parameters
        ----------
        firm : str
            A key of `firms`.

        Returns
        -------
        ndarray of int
            Indices into `network.storage.names`.
        """
        return np.array(self.storage.get(firm, ()), dtype=np.intp) - 1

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
            A snapshot, from 0.

        Returns
        -------
        ndarray
            The scaled load plus the shunt's consumption, in MW, in the order of `network.buses`.
        """
        return self.demands(hour, 1)[0]

    def demands(self, first: int, count: int) -> Array:
        """Compute the demand at every bus in consecutive snapshots.

        Parameters
        ----------
        first, count : int
            The first snapshot, from 0, and the number of snapshots.

        Returns
        -------
        ndarray
            In MW, of shape (count, buses).
        """
        network = self.network
        if network.load_series is not None:
            return network.demand(first, count)
        return network.load * self.load[first : first + count, vars(self)["_area"]] + network.shunts


def _owned(holdings: Mapping[str, Sequence[int]], names: Sequence[str], key: str, what: str) -> set[int]:
    """The numbers of the units that have an owner. Raises `InputError` if one is unknown or has two."""
    owners: dict[int, str] = {}
    for firm, own in holdings.items():
        for number in own:
            path = ("firms", firm, key)
            if not 1 <= number <= len(names):
                raise InputError(f"there is no {what} {number}. They count from 1 to {len(names)}.", path)
            if number in owners:
                raise InputError(f"{what} {names[number - 1]} belongs to {owners[number]} already.", path)
            owners[number] = firm
    return set(owners)
