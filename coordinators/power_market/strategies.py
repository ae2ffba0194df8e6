"""Convert between the firms' bids in profiles, and strategies as results and profile files have them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...agents.behaviors.bids import BidSpace
from ...agents.power.bids import BidLayout
from ...sim.model.arrays import Array
from ...sim.model.auctions import Window
from ...sim.model.errors import InputError
from ...sim.model.result import Strategies, Value
from ..common.given_profile import expect_keys


def strategy_of(layout: BidLayout, firm: int, bid: Array, window: Window) -> dict[str, Value]:
    """A firm's bid in one auction, with a value for each snapshot if the market has bids by hour."""
    space = layout.spaces[firm]
    return _by_variable(layout, space, space.rows(bid)[: window.count] if layout.rows > 1 else bid)


def strategies_of(layout: BidLayout, profile: Array, window: Window) -> Strategies:
    """All firms' bids in one auction."""
    return {
        name: strategy_of(layout, firm, profile[layout.entries[firm]], window)
        for firm, name in enumerate(layout.names)
    }


def strategies_over(layout: BidLayout, profiles: list[Array]) -> Strategies:
    """The bids of rounds 1, 2 and so on. If they change, there is a row for each round, or each snapshot."""
    windows = [layout.market.auction_in(number) for number in range(1, len(profiles) + 1)]
    if len(profiles) == 1 or (layout.rows == 1 and all((each == profiles[0]).all() for each in profiles)):
        return strategies_of(layout, profiles[0], windows[0])
    strategies = {}
    for name, space, own in zip(layout.names, layout.spaces, layout.entries, strict=True):
        rows = [
            space.rows(profile[own])[: window.count]
            for profile, window in zip(profiles, windows, strict=True)
        ]
        strategies[name] = _by_variable(layout, space, np.vstack(rows))
    return strategies


def _by_variable(layout: BidLayout, space: BidSpace, values: Array) -> dict[str, Value]:
    """Split the last axis of `values` into the variables, and label it if the network has names."""
    strategy, first = {}, 0
    for name, units in space.units.items():
        own, first = values[..., first : first + len(units)], first + len(units)
        strategy[name] = (
            dict(zip(units, own.T.tolist(), strict=True)) if layout.market.network.names else own.tolist()
        )
    return strategy


def profiles_of(layout: BidLayout, strategies: Any) -> list[Array]:
    """The profile of each of the market's rounds, from one bid for all of them or as `strategies_over` gives.

    Raises `InputError` for a missing or unknown firm, and for a malformed bid.
    """
    expect_keys(strategies, layout.names, "firm")
    windows = [layout.market.auction_in(number) for number in range(1, layout.market.rounds + 1)]
    bids = [[np.empty(0)] * len(windows)]
    for name, space in zip(layout.names, layout.spaces, strict=True):
        try:
            bids.append(_bids_by_round(space, strategies[name], windows))
        except ValueError as error:
            raise InputError(f"{error}.", (name,)) from None
    return [np.concatenate(each) for each in zip(*bids, strict=True)]


def _bids_by_round(space: BidSpace, strategy: Any, windows: list[Window]) -> list[Array]:
    ends = np.cumsum([min(each.count, space.longest) for each in windows]).tolist()
    try:
        return [space.padded(space.vector(strategy))] * len(windows)
    except ValueError as error:
        try:
            rows = space.rows(replace(space, snapshots=ends[-1], longest=ends[-1]).vector(strategy))
        except ValueError:
            by_round = f". Bids that change by round have {ends[-1]:,} rows" * (len(windows) > 1)
            raise ValueError(f"{error}{by_round}") from None
    return [space.padded(each.ravel()) for each in np.split(rows, ends[:-1])]
