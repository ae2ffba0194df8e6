"""Where the firms' bids lie in a profile and in a public state, and the offers that they make.

A profile has the firms' bids one after another, each as `BidSpace.padded` gives it. A public state is the
round, the profile, the state in which the auction begins, and the state in which the truthful one begins.
"""

from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.auctions import Window
from ...sim.model.power import PowerMarket
from ...sim.numerics.power.auction import Offers, State
from ..behaviors.bids import BidSpace
from ..behaviors.space import MAX_CHOICES

_MAX_CHOICES_OF_LONG_AUCTIONS = 32
"""The most bids among which a learner chooses if an auction has several snapshots. Each costs a clearing."""


def generator_names(market: PowerMarket) -> tuple[str, ...]:
    """The generators' names, or else their numbers."""
    network = market.network
    return network.names.generators if network.names else tuple(map(str, network.generators.tolist()))


def bid_space(market: PowerMarket, firm: str) -> BidSpace:
    """What a firm may bid in the market's longest auction."""
    names, storage = generator_names(market), market.network.storage
    generators = tuple(names[each] for each in market.generators_of(firm))
    stores = tuple(storage.names[each] for each in market.storage_of(firm)) if storage else ()
    units = {"markup": generators} if generators else {}
    if any(market.withholding):
        units["withholding"] = generators + tuple(
            f"{each} (storage)" if each in names else each for each in stores
        )
    shares = market.withholding if market.is_withholding_range else sorted({0.0, *market.withholding})
    grids = {name: tuple(market.markups if name == "markup" else shares) for name in units}
    is_range = {"markup": market.is_range, "withholding": market.is_withholding_range}
    lower, upper = (
        np.array([grids[name][end] for name in units for _ in units[name]], float) for end in (0, -1)
    )
    longest = max(each.count for each in market.auctions)
    rows = longest if market.hourly_bids else 1
    return BidSpace(
        {name: (len(own),) for name, own in units.items()},
        lower,
        upper,
        () if is_range[next(iter(units), "markup")] else next(iter(grids.values()), ()),
        units=units,
        grids=grids,
        ranges=frozenset(name for name in units if is_range[name]),
        snapshots=rows,
        longest=rows,
        max_choices=MAX_CHOICES if longest == 1 else _MAX_CHOICES_OF_LONG_AUCTIONS,
        max_snapshots=longest,
    )


class BidLayout:
    """The layout of a market's profiles and public states. Firms are known by their index."""

    def __init__(self, market: PowerMarket) -> None:
        self.market, self.names = market, list(market.firms)
        self.spaces = [bid_space(market, name) for name in market.firms]
        bids = [space.padded(space.truthful) for space in self.spaces]
        ends = np.cumsum([len(each) for each in bids]).tolist()
        self.entries = [slice(end - len(each), end) for each, end in zip(bids, ends, strict=True)]
        self.truthful = np.concatenate([np.empty(0), *bids])
        self.rows = self.spaces[0].longest if self.spaces else 1
        """How many rows of each bid a profile keeps."""
        self.initial_state = State.initial(market.network).packed()

        # The offers of all units side by side: markups, generators' shares, and storage units' shares.
        count, storage = len(market.network.generators), market.network.storage
        self._at_cost = np.repeat([1.0, 0.0], [count, count + (len(storage.names) if storage else 0)])
        columns, places = [np.empty(0, np.intp)], [np.empty((self.rows, 0), np.intp)]
        for name, space, own in zip(self.names, self.spaces, self.entries, strict=True):
            generators = market.generators_of(name)
            columns.append(generators)
            if "withholding" in space.units:
                columns += [count + generators, 2 * count + market.storage_of(name)]
            places.append(np.arange(own.start, own.stop).reshape(self.rows, len(space.lower)))
        self._columns, self._places, self._count = np.concatenate(columns), np.hstack(places), count

    def space_in(self, firm: int, window: Window) -> BidSpace:
        """What a firm may bid in one auction."""
        space = self.spaces[firm]
        return replace(space, snapshots=window.count) if window.count < space.longest else space

    def by_snapshot(self, profile: Array, count: int) -> Array:
        """All firms' bids side by side, with a row for each of an auction's `count` snapshots."""
        return profile[self._places][np.arange(count) % self.rows]

    def offers(self, profile: Array, window: Window) -> Offers:
        """The offers that a profile makes. In the look-ahead, bids by hour start again from the first."""
        bids = profile[self._places]
        if self.rows > 1:
            bids = bids[np.arange(window.span) % window.count]
        offers, count = self._at_cost[None].repeat(len(bids), axis=0), self._count
        offers[:, self._columns] = bids
        return Offers(offers[:, :count], offers[:, count : 2 * count], 1.0, offers[:, 2 * count :])

    def public_state(self, number: int, profile: Array, states: Array | None) -> Array:
        """The public state of round `number`. `states` ends with the two states, or is None at the start."""
        both = (
            np.tile(self.initial_state, 2)
            if states is None
            else states[len(states) - 2 * len(self.initial_state) :]
        )
        return np.concatenate([[number], profile, both])

    def profile(self, public_state: Array) -> Array:
        """The profile in a public state, as a view."""
        return public_state[1 : 1 + len(self.truthful)]

    def states(self, public_state: Array) -> Array:
        """The packed states in which the auction begins: a row as played, and a row under truthful bids."""
        return public_state[1 + len(self.truthful) :].reshape(2, len(self.initial_state))

    def window(self, public_state: Array) -> Window:
        """The snapshots of the auction of a public state."""
        return self.market.auction_in(int(public_state[0]))
