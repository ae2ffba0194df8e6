"""The payoff oracle of a firm in a power market."""

from ...sim.model.arrays import Array
from ...sim.model.auctions import timestamps
from ...sim.numerics.power.auction import State
from ...sim.runtime.interface import Handler
from ..behaviors.bids import AuctionView, BidSpace
from ..play.participant import BidOracle
from .bids import BidLayout, generator_names
from .operator import WhatIf
from .search import Budget, best_bid
from .supply import Supply

BEST_RESPONSE_SHARE = 16
"""A behaviour's best response gets this fraction of a certificate's budget, since it runs in every round."""


class PowerOracle(BidOracle):
    """Answers one firm's questions by having an operator clear the market for each bid."""

    sign = 1.0

    def __init__(self, layout: BidLayout, supply: Supply, firm: int, operator: Handler) -> None:
        self._layout, self._supply, self._firm, self._operator = layout, supply, firm, operator
        self.space, self._budget = layout.spaces[firm], Budget.of(layout.market, share=BEST_RESPONSE_SHARE)

    def payoffs(self, public_state: Array, own: Array, actions: Array) -> Array:
        return self._operator.handle(WhatIf(public_state, self._firm, actions)).sum(axis=1)

    def best_response(self, public_state: Array, own: Array) -> Array:
        """The best bid for the whole auction that the search finds, or `own` if none is better."""
        search = best_bid(self.space_in(public_state), own, self._budget, by_hour=False)
        try:
            bids = next(search)
            while True:
                bids = search.send(self._operator.handle(WhatIf(public_state, self._firm, bids)))
        except StopIteration as done:
            return done.value.bid

    def why_infeasible(self, public_state: Array, own: Array, action: Array) -> str | None:
        return self._layout.spaces[self._firm].why_not_allowed(action)

    def space_in(self, public_state: Array) -> BidSpace:
        return self._layout.space_in(self._firm, self._layout.window(public_state))

    def auction(self, public_state: Array) -> AuctionView:
        market, supply, window = self._layout.market, self._supply, self._layout.window(public_state)
        available, storage = supply.available(window), market.network.storage
        stores: tuple[str, ...] = storage.names if storage else ()
        names = (*generator_names(market), *stores)
        own = supply.units[self._firm]
        labels = self._layout.spaces[self._firm].units.get("withholding") or [names[each] for each in own]
        levels = State.unpacked(market.network, self._layout.states(public_state)[0]).levels
        return AuctionView(
            timestamps(market.snapshots.labels[window.rows]),
            market.snapshots.weights[window.rows].copy(),
            supply.load(window),
            dict(zip(supply.carriers, (available @ supply.by_carrier).T, strict=True)),
            dict(zip(labels, available[:, own].T, strict=True)),
            {
                str(stores[each]): float(levels[each])
                for each in market.storage_of(self._layout.names[self._firm])
            },
        )
