"""Storage units in an auction's program, as PyPSA formulates them."""

import numpy as np

from ...model.arrays import Array, Indices
from ...model.network import Storage, rows_of
from .auction import Offers, Rules, StorageResult
from .offers import OfferCurves
from .program import Assembly, Program


class StorageBlocks:
    """The variables and the energy balances of the storage units, for the snapshots from `first`."""

    def __init__(
        self, assembly: Assembly, storage: Storage, balance: Indices, first: int, weights: Array, hours: Array
    ) -> None:
        """`weights` multiply costs and `hours` energy. Both are columns with a row for each snapshot."""

        def rows(series: Array) -> Array:
            return rows_of(series, first, len(hours))

        self._storage, self._power, inflow = storage, rows(storage.max_discharge), rows(storage.inflow)
        self._level_cost, self._spill_cost, shape = (
            rows(storage.level_cost),
            rows(storage.spill_cost),
            inflow.shape,
        )
        costs = rows(storage.linear_cost), rows(storage.quadratic_cost)
        self.discharge = OfferCurves(assembly, *costs, weights, storage.quadratic_cost.max(axis=0) > 0)
        self.discharge.add_to(assembly, balance[:, storage.bus], 1.0)
        self.charge = assembly.variables(shape, 0.0, rows(storage.max_charge))
        self.spill = assembly.variables(shape, 0.0, inflow.clip(min=0), weights * self._spill_cost)
        self.levels = assembly.variables(shape, 0.0, storage.capacity, weights * self._level_cost)
        self._opening = assembly.variables(shape[1:], 0.0, storage.capacity)
        assembly.add(balance[:, storage.bus], self.charge, -1.0)

        self.energy = assembly.constraints(shape, hours * inflow, hours * inflow)
        kept = (1 - rows(storage.standing_loss)) ** hours
        if first == 0:  # PyPSA's initial level is what is left after the first snapshot's standing loss.
            kept[0, ~storage.is_cyclic] = 1.0
        assembly.add(self.energy, self.levels, 1.0)
        assembly.add(self.energy, np.vstack([self._opening, self.levels[:-1]]), -kept)
        assembly.add(self.energy, self.charge, -hours * rows(storage.charge_efficiency))
        assembly.add(self.energy, self.spill, hours)
        self.discharge.add_to(assembly, self.energy, hours / rows(storage.discharge_efficiency))
        self._cycles = np.empty(0, dtype=np.intp)

    def close_cycles(self, assembly: Assembly, settled: int) -> None:
        """Add the rows that tie the level after `settled` snapshots to a free opening level."""
        self._cycles = assembly.constraints(self._opening.shape, -np.inf, np.inf)
        assembly.add(self._cycles, self.levels[settled - 1], 1.0)
        assembly.add(self._cycles, self._opening, -1.0)

    def offer(self, program: Program, levels: Array, offers: Offers, rules: Rules) -> None:
        """Write the opening levels and the offers into the program."""
        most = self._power * (1 - offers.storage_withheld)
        self.discharge.offer(program, np.zeros_like(most), most, offers.storage_markups, rules)
        is_known = ~np.isnan(levels)
        program.lower[self._opening[is_known]] = program.upper[self._opening[is_known]] = levels[is_known]
        cycles = len(program.cost) + self._cycles[~is_known]
        program.lower[cycles] = program.upper[cycles] = 0.0

    def result(self, x: Array, offers: Offers, rules: Rules, hours: Array) -> StorageResult:
        """The schedule in all snapshots, for which `hours` is a column."""
        discharge, levels, spill = self.discharge.amounts(x), x[self.levels], x[self.spill]
        costs = self.discharge.costs(discharge) + self._level_cost * levels + self._spill_cost * spill
        as_bid = self.discharge.as_bid(discharge, offers.storage_markups, rules)
        return StorageResult(discharge, x[self.charge], levels, spill, hours * costs, hours * as_bid)
