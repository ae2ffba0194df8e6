"""The operator of a power market. It keeps nothing between messages but a cache."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.auctions import Window
from ...sim.model.network import rows_of
from ...sim.model.power import PowerMarket
from ...sim.numerics.power.auction import Auction, ClearingResult, Rules, State
from ...sim.numerics.power.clearing import Clearing
from ..play.messages import GetPublicState, Settle, Settlement
from .bids import BidLayout
from .settlement import Accounts, Settler

_CACHED_CLEARINGS = 512
_CACHED_VALUES = 300_000
"""Fewer clearings are cached if they would have more buses, units and branches, times snapshots, in all."""
_AT_LIMIT = 1e-6
"""A flow within this share of its limit is at that limit. Interior-point solutions come no closer."""
_SAME_PRICE = 1e-5
"""Prices this close differ only by their rounding."""


@dataclass(frozen=True)
class WhatIf:
    """Ask for a firm's profit at each row of `bids`, with its rivals' bids fixed.

    The reply has a row for each bid and a column for each snapshot.
    """

    public_state: Array
    firm: int
    bids: Array


class PowerOperator:
    """Clears and settles each auction, as bid and under truthful bids, and answers `WhatIf` queries."""

    def __init__(self, market: PowerMarket) -> None:
        self._market, network = market, market.network
        rules = Rules(
            market.price_cap, market.price_floor, market.ties, market.mip_gap, market.mip_time_limit
        )
        self._clearing = Clearing(market.timed_network, rules)
        self._layout, self._settler = BidLayout(market), Settler(market)
        self._ends = np.hstack([network.ends, network.links.ends]) if network.links else network.ends
        elements = len(network.buses) + len(network.generators) + len(network.branches)
        values = elements * max(each.count for each in market.auctions)
        self._accounts = lru_cache(int(np.clip(_CACHED_VALUES // values, 4, _CACHED_CLEARINGS)))(self._clear)
        self._full_flows = lru_cache(4)(self._flows_at_limits)
        self._auction, self._summary = lru_cache(4)(self._new_auction), lru_cache(4)(self._summarize)

    def handle(self, message: GetPublicState | Settle | WhatIf) -> Any:
        layout = self._layout
        if isinstance(message, WhatIf):
            window, state = layout.window(message.public_state), layout.states(message.public_state)[0]
            profile, profits = layout.profile(message.public_state).copy(), []
            for bid in message.bids:
                profile[layout.entries[message.firm]] = bid
                profits.append(
                    self._accounts(window, state.tobytes(), profile.tobytes()).profits[:, message.firm]
                )
            return np.array(profits).reshape(len(message.bids), window.count)
        public_state = layout.public_state(message.round, message.profile, message.carried)
        return public_state if isinstance(message, GetPublicState) else self._settle(message, public_state)

    def _settle(self, message: Settle, public_state: Array) -> Settlement:
        layout = self._layout
        window, (state, truthful_state) = layout.window(public_state), layout.states(public_state)
        figures, details, carried = self._summary(window, state.tobytes(), message.profile.tobytes())
        base, base_details, base_carried = self._summary(
            window, truthful_state.tobytes(), layout.truthful.tobytes()
        )
        prices = (
            details["prices"] if self._market.network.names or self._market.horizon else details["prices"][0]
        )
        # Round 0 only shows the behaviours a first outcome, and hands nothing on.
        states = np.append(carried, base_carried) if message.round else None
        summed = {"congested hours": details["congested hours"]}
        if "ramps exceeded" in details:
            summed["ramps exceeded"] = np.array([details["ramps exceeded"], base_details["ramps exceeded"]])
        return Settlement(
            message.profile,
            details["profits"],
            {"price": figures["price"], "load": figures["load"], "prices": prices},
            public_state,
            layout.public_state(message.round + 1, message.profile, states),
            figures | {f"truthful {name}": value for name, value in base.items()},
            details | {f"truthful {name}": value for name, value in base_details.items()},
            summed,
        )

    def _new_auction(self, window: Window, state: bytes) -> Auction:
        demand = self._market.demands(window.first, window.span)
        begins_in = State.unpacked(self._market.network, np.frombuffer(state))
        return Auction(window.first, demand, begins_in, window.look_ahead)

    def _clear(self, window: Window, state: bytes, profile: bytes) -> Accounts:
        """Clear and settle an auction. The arrays are passed as bytes, so that they can key a cache."""
        offers = self._layout.offers(np.frombuffer(profile), window)
        return self._settler.accounts(self._clearing.clear(self._auction(window, state), offers))

    def _summarize(
        self, window: Window, state: bytes, profile: bytes
    ) -> tuple[dict[str, float], dict[str, Array], Array]:
        """An auction's figures, its arrays, and the packed state after it."""
        accounts, demand = self._accounts(window, state, profile), self._auction(window, state).demand
        cleared, markups = accounts.cleared, self._layout.offers(np.frombuffer(profile), window).markups
        figures, mean_prices = self._settler.figures(accounts, demand[: window.count], np.asarray(markups))
        flows = np.hstack([cleared.flows, cleared.links.sent])
        details = {
            "prices": cleared.prices,
            "dispatch": cleared.output,
            "flows": flows,
            "storage": cleared.storage.discharge - cleared.storage.charge,
            "levels": cleared.storage.levels,
            "price": mean_prices,
            "shed": cleared.shed.sum(axis=1),
            "profits": accounts.profits.sum(axis=0),
            "volumes": self._settler.volumes(cleared),
            "congested hours": self._congested_hours(window, cleared, flows),
        }
        if self._market.network.ramps:
            slack = _AT_LIMIT * np.maximum(1.0, np.abs(cleared.output[0]))
            details["ramps exceeded"] = (cleared.ramp_excess > slack).astype(float)
        if self._market.network.commitment:
            details |= {
                "on": cleared.is_on.astype(float),
                "starts": cleared.starts.sum(axis=0).astype(float),
                "make whole": accounts.make_whole.sum(axis=0),
                "mip gap": np.array([cleared.mip_gap]),
            }
        return figures, details, cleared.state.packed()

    def _congested_hours(self, window: Window, cleared: ClearingResult, flows: Array) -> Array:
        """The hours for which each branch and link is at a limit, with different prices at its ends."""
        lower, upper = self._full_flows((window.first if self._market.network.snapshots else 0, window.count))
        spread = cleared.prices.take(self._ends[1], 1) - cleared.prices.take(self._ends[0], 1)
        return cleared.weights @ (((flows >= upper) | (flows <= lower)) & (np.abs(spread) > _SAME_PRICE))

    def _flows_at_limits(self, rows: tuple[int, int]) -> tuple[Array, Array]:
        """The flows from which branches and links are full, for a first snapshot and a number of them."""
        network = self._market.network
        lower, upper = network.flow_limits[:, None]
        if network.flow_limit_series is not None:
            upper = rows_of(network.flow_limit_series, *rows)
            lower = -upper
        if links := network.links:
            shape = rows[1], len(network.branches)
            lower = np.hstack([np.broadcast_to(lower, shape), rows_of(links.min_flow, *rows)])
            upper = np.hstack([np.broadcast_to(upper, shape), rows_of(links.max_flow, *rows)])
        share = 1 - _AT_LIMIT
        return np.where(lower < 0, share * lower, -np.inf), np.where(upper > 0, share * upper, np.inf)


class OperatorCopy:
    """An operator that is built where it is first asked, so that each actor clears its own what-ifs."""

    def __init__(self, market: PowerMarket) -> None:
        self._market = market
        self._operator: PowerOperator | None = None

    def handle(self, message: WhatIf) -> Array:
        self._operator = self._operator or PowerOperator(self._market)
        return self._operator.handle(message)
