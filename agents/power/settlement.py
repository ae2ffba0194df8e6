"""Who pays and who is paid after an auction, and the figures that summarize it."""

from dataclasses import dataclass

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.power import PowerMarket
from ...sim.numerics.power.auction import ClearingResult


@dataclass(frozen=True)
class Accounts:
    """The money of one auction. Arrays have a row for each snapshot."""

    cleared: ClearingResult
    revenues: Array
    """By generator, for its energy."""
    make_whole: Array
    """By generator. The payment is for the whole auction, and is spread evenly over the snapshots."""
    storage_revenues: Array
    """By storage unit, net of what it pays for charging."""
    profits: Array
    """By firm."""


class Settler:
    """Applies a market's payment rule to its clearings."""

    def __init__(self, market: PowerMarket) -> None:
        network, none = market.network, np.empty(0, dtype=np.intp)
        self._network, self._pay_as_bid = network, market.pay_as_bid
        self._storage_bus = network.storage.bus if network.storage else none
        self._link_ends = network.links.ends if network.links else none.reshape(2, 0)
        self.generators = np.zeros((len(network.generators), len(market.firms)))
        """1 where a generator belongs to a firm. `storage` says the same of storage units."""
        self.storage = np.zeros((len(self._storage_bus), len(market.firms)))
        for firm, name in enumerate(market.firms):
            self.generators[market.generators_of(name), firm] = 1.0
            self.storage[market.storage_of(name), firm] = 1.0
        self._is_unowned = 1 - np.vstack([self.generators, self.storage]).sum(axis=1)

    def accounts(self, cleared: ClearingResult) -> Accounts:
        """Pay the units. Storage trades at nodal prices under either rule, since it bids no price to buy.

        A committable generator whose revenue over the auction is less than what it offered its output and
        its commitment for is paid the difference.
        """
        network, prices = self._network, cleared.prices * cleared.weights[:, None]
        revenues = cleared.as_bid if self._pay_as_bid else prices[:, network.generator_bus] * cleared.output
        make_whole, storage = np.zeros(revenues.shape), cleared.storage
        if network.commitment:
            own = network.commitment.generators
            shortfall = (cleared.as_bid + cleared.commitment_costs - revenues)[:, own].sum(axis=0)
            make_whole[:, own] = shortfall.clip(min=0) / len(revenues)
        profits = (revenues + make_whole - cleared.costs) @ self.generators
        storage_revenues = storage.discharge
        if network.storage:
            storage_revenues = prices[:, self._storage_bus] * (storage.discharge - storage.charge)
            profits += (storage_revenues - storage.costs) @ self.storage
        return Accounts(cleared, revenues, make_whole, storage_revenues, profits)

    def volumes(self, cleared: ClearingResult) -> Array:
        """The MWh that each firm buys and sells."""
        traded = np.abs(cleared.output) @ self.generators
        if self._network.storage:
            traded += (cleared.storage.discharge + cleared.storage.charge) @ self.storage
        return cleared.weights @ traded

    def figures(self, accounts: Accounts, demand: Array, markups: Array) -> tuple[dict[str, float], Array]:
        """The auction's totals and indices of market power, and each snapshot's mean price.

        Energy is in MWh. `consumer_payments` equals `revenues + congestion_rent + spill_cost`.
        """
        cleared, network, as_bid = accounts.cleared, self._network, self._pay_as_bid
        hours, prices = cleared.weights[:, None], cleared.prices
        made_mw = np.maximum(cleared.output, 0)
        made = made_mw * hours
        taken = made - cleared.output * hours  # by generators with negative output: dispatchable loads
        wanted, sold, weighted = np.maximum(demand, 0) * hours, cleared.weights @ made_mw, prices * hours
        bought = np.vecdot(prices.take(network.generator_bus, 1), taken)
        paid, taken = np.vecdot(accounts.revenues, made > 0), taken.sum(axis=1)
        energy_revenues, total = float(paid.sum()), float(sold.sum())
        make_whole = accounts.make_whole.sum() if network.commitment else 0.0
        revenues, cost = energy_revenues + make_whole, cleared.costs.sum()
        by_firm, unowned = sold @ self.generators, self._is_unowned[: len(sold)] @ sold**2
        all_sold = total
        if network.storage:
            discharged = cleared.weights @ cleared.storage.discharge
            revenues, cost = revenues + accounts.storage_revenues.sum(), cost + cleared.storage.costs.sum()
            by_firm, all_sold = by_firm + discharged @ self.storage, total + discharged.sum()
            unowned += self._is_unowned[len(sold) :] @ discharged**2
        if as_bid:
            value, volume, payments, rent, spill_cost = paid, made.sum(axis=1), revenues, 0.0, 0.0
        else:
            value, volume = np.vecdot(prices, wanted) + bought, wanted.sum(axis=1) + taken
            payments = np.vdot(weighted, demand - cleared.shed) + bought.sum() + make_whole
            rent, spill_cost = self._rent(cleared, weighted), -np.vdot(weighted, cleared.spilled)
        figures = {
            "cost": cost + (cleared.links.costs.sum() if network.links else 0.0),
            "load": (demand * hours).sum() + taken.sum(),
            "price": value.sum() / (volume.sum() or 1.0),
            "consumer_payments": payments,
            "revenues": revenues,
            "make_whole": make_whole,
            "congestion_rent": rent,
            "spill_cost": spill_cost,
            "profits": accounts.profits.sum(),
            "shed": (cleared.shed * hours).sum(),
            "spilled": (cleared.spilled * hours).sum(),
            "hhi": 1e4 * (by_firm @ by_firm + unowned) / (all_sold or 1.0) ** 2,
            "lerner": 1 - np.vdot(cleared.marginal_costs, made) / energy_revenues
            if energy_revenues > 0
            else 0.0,
            "markup": 1 + ((markups[: len(made)] - 1) * made).sum() / (total or 1.0),
        }
        mean_prices = np.divide(value, volume, out=prices.sum(axis=1) / prices.shape[1], where=volume > 0)
        return {name: float(each) + 0.0 for name, each in figures.items()}, mean_prices

    def _rent(self, cleared: ClearingResult, prices: Array) -> float:
        """What the power that branches and links deliver is worth, less that of the power that they take."""
        links, (starts, ends) = cleared.links, self._network.ends
        rent = np.vdot(prices.take(ends, 1) - prices.take(starts, 1), cleared.flows)
        if self._network.links:
            starts, ends = self._link_ends
            rent += np.vdot(prices[:, ends], links.received) - np.vdot(prices[:, starts], links.sent)
        return float(rent)
