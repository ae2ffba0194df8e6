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
        stored = (cleared.storage.discharge + cleared.storage.charge) @ self.storage
        return cleared.weights @ (np.abs(cleared.output) @ self.generators + stored)

    def figures(self, accounts: Accounts, demand: Array, markups: Array) -> tuple[dict[str, float], Array]:
        """The auction's totals and indices of market power, and each snapshot's mean price.

        Energy is in MWh. `consumer_payments` equals `revenues + congestion_rent + spill_cost`.
        """
        cleared, network, as_bid = accounts.cleared, self._network, self._pay_as_bid
        hours, prices = cleared.weights[:, None], cleared.prices
        made = np.maximum(cleared.output, 0) * hours
        taken = made - cleared.output * hours  # by generators with negative output: dispatchable loads
        wanted, total = np.maximum(demand, 0) * hours, made.sum() or 1.0
        bought = (prices[:, network.generator_bus] * taken).sum(axis=1)
        paid = (accounts.revenues * (made > 0)).sum(axis=1)
        make_whole = accounts.make_whole.sum()
        revenues = paid.sum() + make_whole + accounts.storage_revenues.sum()
        if as_bid:
            value, volume, payments, rent, spill_cost = paid, made.sum(axis=1), revenues, 0.0, 0.0
        else:
            value, volume = (prices * wanted).sum(axis=1) + bought, wanted.sum(axis=1) + taken.sum(axis=1)
            payments = np.vdot(prices * hours, demand - cleared.shed) + bought.sum() + make_whole
            rent, spill_cost = self._rent(cleared), -np.vdot(prices * hours, cleared.spilled)
        sold = np.append(made.sum(axis=0), cleared.weights @ cleared.storage.discharge)
        by_firm = sold[: made.shape[1]] @ self.generators + sold[made.shape[1] :] @ self.storage
        figures = {
            "cost": cleared.costs.sum() + cleared.storage.costs.sum() + cleared.links.costs.sum(),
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
            "hhi": 1e4 * (by_firm @ by_firm + self._is_unowned @ sold**2) / (sold.sum() or 1.0) ** 2,
            "lerner": 1 - np.vdot(cleared.marginal_costs, made) / paid.sum() if paid.sum() > 0 else 0.0,
            "markup": 1 + ((markups[: len(made)] - 1) * made).sum() / total,
        }
        mean_prices = np.divide(value, volume, out=prices.mean(axis=1), where=volume > 0)
        return {name: float(each) + 0.0 for name, each in figures.items()}, mean_prices

    def _rent(self, cleared: ClearingResult) -> float:
        """What the power that branches and links deliver is worth, less that of the power that they take."""
        prices, links = cleared.prices * cleared.weights[:, None], cleared.links
        starts, ends = self._network.ends
        rent = np.vdot(prices[:, ends] - prices[:, starts], cleared.flows)
        if self._network.links:
            starts, ends = self._link_ends
            rent += np.vdot(prices[:, ends], links.received) - np.vdot(prices[:, starts], links.sent)
        return float(rent)
