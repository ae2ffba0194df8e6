"""Search a firm's grid of bids for the most profitable one in an auction.

A search is a generator. It yields bids, and is sent their profits by snapshot, so that its caller decides
where they are cleared. What it tries depends on counts alone, never on time or on the number of actors.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.power import PowerMarket
from ..behaviors.bids import TRUTHFUL, BidSpace

MAX_COMBINATIONS = 4096
"""The most bids of one firm that a certificate enumerates."""
_SMALL_AUCTION = 1000
"""Above this many buses and generators, times snapshots, the budget falls in proportion."""
_COMMITMENT_FACTOR = 32
"""About how many linear programs a clearing with commitment costs."""
_MIN_BUDGET = 16
_MIN_GAIN = 1e-9
"""The relative gain in profit above which a search takes another bid to be better."""
_COORDINATE_SWEEPS = 5
"""The most passes over a firm's units, or over the snapshots, in a coordinate search."""


@dataclass(frozen=True)
class Budget:
    """How many clearings the search for one firm's bid may take."""

    enumerated: int
    """With no more combinations than this, all are tried."""
    most: float
    """A search that is not exhaustive stops after this many."""

    @classmethod
    def of(cls, market: PowerMarket, given: int | None = None, share: int = 1) -> "Budget":
        """The `given` budget, or else one that follows the size of the market, divided by `share`."""
        if given is not None:
            return cls(given, given)
        network, snapshots = market.network, max(each.span for each in market.auctions)
        if snapshots == 1 and not network.commitment:
            return cls(MAX_COMBINATIONS // share, math.inf)
        size = max(1.0, snapshots * (len(network.buses) + len(network.generators)) / _SMALL_AUCTION)
        size *= share * (_COMMITMENT_FACTOR if network.commitment else 1)
        count = max(_MIN_BUDGET, int(MAX_COMBINATIONS / size))
        return cls(count, count)


@dataclass(frozen=True)
class Found:
    """The outcome of a search."""

    bid: Array
    gain: float
    """Over the present bid."""
    is_exhaustive: bool
    """Whether no bid on the grid earns more, among bids by hour too if the search was for those."""
    is_cut_short: bool
    """Whether the budget ended the search."""


Search = Generator[Array, Array, Found]


def best_bid(
    space: BidSpace, own: Array, budget: Budget, by_hour: bool, is_separable: bool = False
) -> Search:
    """Search from the present bid `own`.

    Bids for the whole auction are enumerated if the budget allows. Otherwise all units bid alike first, and
    then one entry changes at a time. With `by_hour`, each snapshot then takes the bid that earned most in it,
    which is optimal if the auction `is_separable` into snapshots. If it is not, the bids by hour are
    enumerated, or changed one snapshot at a time.
    """
    trials = _Trials(space, own, budget.most)
    yield from trials.begin()
    grids = {name: np.union1d(grid, [TRUTHFUL[name]]) for name, grid in space.grids.items()}
    entries = [grids[name] for name in space.variables]
    combinations = math.prod(map(len, entries))
    is_exhaustive, by_hour = combinations <= max(1, budget.enumerated), by_hour and space.snapshots > 1
    if is_exhaustive:
        trials.left += combinations
        yield from trials.offer(menu := np.array(list(product(*entries))))
    else:
        counts = [len(units) for units in space.units.values()]
        yield from trials.offer(menu := np.repeat(list(product(*grids.values())), counts, axis=1))
        yield from _unit_by_unit(trials, entries, len(own))
    if by_hour and combinations > 1:
        is_attained = yield from trials.best_of_each_snapshot()
        if is_exhaustive and is_separable and is_attained:
            pass
        elif combinations**space.snapshots <= budget.enumerated:
            trials.left = math.inf
            yield from trials.offer(np.array(list(product(*entries, repeat=space.snapshots))))
        else:
            is_exhaustive = False
            yield from _snapshot_by_snapshot(trials, menu, space)
    return Found(trials.best, trials.profit - trials.present, is_exhaustive, trials.is_cut_short)


class _Trials:
    """The best bid so far, and the clearings that are left."""

    def __init__(self, space: BidSpace, own: Array, most: float) -> None:
        self._space, self.best, self.left, self.is_cut_short = space, own, most, False
        self.present = self.profit = 0.0
        self._peaks, self._peak_bids = np.empty(0), np.empty((0, 0))

    def begin(self) -> Generator[Array, Array, None]:
        (profits,) = yield self.best[None]
        self.present = self.profit = float(profits.sum())
        self._peaks, self._peak_bids = profits.copy(), self._space.rows(self.best)[: len(profits)].copy()

    def offer(self, bids: Array) -> Generator[Array, Array, bool]:
        """Try these bids, as far as the budget goes, and return whether one is the best so far."""
        if len(bids) > self.left:
            bids, self.is_cut_short = bids[: int(self.left)], True
        if not len(bids):
            return False
        self.left -= len(bids)
        bids = np.array([self._space.padded(each) for each in bids])
        profits = yield bids
        if self._space.snapshots > 1:
            for snapshot, row in enumerate(profits.argmax(axis=0)):
                if _exceeds(profits[row, snapshot], self._peaks[snapshot]):
                    self._peaks[snapshot] = profits[row, snapshot]
                    self._peak_bids[snapshot] = self._space.rows(bids[row])[snapshot]
        totals = profits.sum(axis=1)
        if is_better := _exceeds(totals.max(), self.profit):
            self.best, self.profit = bids[totals.argmax()], float(totals.max())
        return is_better

    def best_of_each_snapshot(self) -> Generator[Array, Array, bool]:
        """Try the bid that joins each snapshot's best, and return whether the sum of their profits is met."""
        bound, self.left = float(self._peaks.sum()), self.left + 1
        yield from self.offer(self._peak_bids.ravel()[None])
        return not _exceeds(bound, self.profit)


def _exceeds(profit: float, other: float) -> bool:
    return bool(profit > other + _MIN_GAIN * max(1.0, abs(other)))


def _unit_by_unit(trials: _Trials, entries: list[Array], size: int) -> Generator[Array, Array, None]:
    """Change one entry of the bid at a time, in all snapshots."""
    places = np.arange(size) % len(entries)
    for _ in range(_COORDINATE_SWEEPS):
        gains = 0
        for place, grid in enumerate(entries):
            if len(grid) > 1:
                gains += yield from trials.offer(np.where(places == place, grid[:, None], trials.best))
        if not gains:
            return


def _snapshot_by_snapshot(trials: _Trials, menu: Array, space: BidSpace) -> Generator[Array, Array, None]:
    """Change the bid in one snapshot at a time, to each bid of the `menu`."""
    width = len(space.lower)
    for _ in range(_COORDINATE_SWEEPS):
        gains = 0
        for snapshot in range(space.snapshots):
            bids = np.tile(trials.best, (len(menu), 1))
            bids[:, snapshot * width : (snapshot + 1) * width] = menu
            gains += yield from trials.offer(bids)
        if not gains:
            return
