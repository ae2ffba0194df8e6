"""The capacity that is available in a market, and how much the market depends on each firm's."""

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.auctions import Window
from ...sim.model.network import rows_of
from ...sim.model.power import PowerMarket

_ROUNDING = 1e-9
"""A residual supply index must lie this far below 1 to make a firm pivotal."""


class Supply:
    """A market's units, which are its generators and then its storage units."""

    def __init__(self, market: PowerMarket) -> None:
        self._market, network = market, market.network
        count, storage = len(network.generators), network.storage
        carriers = [each or "other" for each in (network.names.carriers if network.names else [""] * count)]
        carriers += [each or "storage" for each in (storage.carriers if storage else ())]
        self.carriers = list(dict.fromkeys(carriers))
        self.by_carrier = np.equal.outer(np.array(carriers, str), np.array(self.carriers, str)).astype(float)
        """1 where a unit has a carrier."""
        self.units = [
            np.append(market.generators_of(name), count + market.storage_of(name)) for name in market.firms
        ]
        """Each firm's units."""

    def available(self, window: Window) -> Array:
        """The MW that each unit can sell, by snapshot. Storage counts with its power, whatever its level."""
        network, rows = self._market.network, (window.first, window.count)
        stored = [rows_of(network.storage.max_discharge, *rows)] if network.storage else []
        return np.hstack([network.available(*rows), *stored]).clip(min=0)

    def load(self, window: Window) -> Array:
        """The total load in MW, by snapshot."""
        return self._market.demands(window.first, window.count).sum(axis=1)

    def residual_supply_index(self, window: Window) -> Array:
        """By snapshot and firm, everybody else's available capacity over the load. It is NaN without load."""
        available, load = self.available(window), self.load(window)
        residual = np.empty((window.count, len(self.units)))
        for firm, own in enumerate(self.units):
            residual[:, firm] = np.delete(available, own, axis=1).sum(axis=1)
        return residual / np.where(load > 0, load, np.nan)[:, None]


def is_pivotal(index: Array) -> Array:
    """1 where a residual supply index says that the load cannot be met without the firm, and otherwise 0."""
    return (index < 1 - _ROUNDING).astype(int)
