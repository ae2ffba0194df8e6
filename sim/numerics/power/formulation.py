"""The program of one auction's snapshots: built once, and filled in with each state, demand and offers."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...model.arrays import Array, Indices
from ...model.auctions import Window
from ...model.network import Network
from .auction import Auction, ClearingResult, Offers, Rules, State, StorageResult
from .commitment import CommitmentBlocks
from .generators import GeneratorBlocks
from .grid import Grid
from .program import Assembly, Program
from .ramps import RampBlocks
from .storage import StorageBlocks

_PRICE_DECIMALS = 6
"""Further decimals are the solver's error."""


class Formulation:
    """A DC optimal power flow over a window, with load shed at the cap and power spilled at the floor.

    Costs are divided by the mean weight of the snapshots, so that the multipliers have the size of prices.
    """

    def __init__(self, network: Network, rules: Rules, grid: Grid, ramped: Indices, window: Window) -> None:
        self._network, self._rules, self._grid, self._window = network, rules, grid, window
        first, count, assembly = window.first, window.span, Assembly()
        self._hours = storage_hours = np.ones((count, 1))
        if (snapshots := network.snapshots) is not None:
            self._hours = snapshots.weights[first : first + count, None]
            storage_hours = snapshots.storage_hours[first : first + count, None]
        scale = float(1 / self._hours.mean())
        self._weights = weights = scale * self._hours

        self._flows = grid.add_to(assembly, first, weights)
        self.balance = balance = self._flows.balance
        self._generators = generators = GeneratorBlocks(assembly, network, balance, first, weights)
        self.shed = assembly.variables(balance.shape, 0.0, 0.0, weights * rules.price_cap)
        self._spill = assembly.variables(balance.shape, 0.0, 0.0, -weights * rules.price_floor)
        assembly.add(balance, self.shed, 1.0)
        assembly.add(balance, self._spill, -1.0)
        self._ramps = self._storage = self.commitment = None
        limits = [self._flows.limits.ravel()]
        if network.ramps is not None and len(ramped):
            self._ramps = RampBlocks(assembly, network.ramps, ramped, generators, first)
            limits.append(self._ramps.rows.ravel())
        if network.storage is not None and len(network.storage.bus):
            self._storage = StorageBlocks(assembly, network.storage, balance, first, weights, storage_hours)
            self._storage.close_cycles(assembly, window.count)
        if (data := network.commitment) is not None and len(data.generators):
            self.commitment = CommitmentBlocks(assembly, network, data, generators, first, weights, scale)
            limits.append(self.commitment.ramp_rows)
        self.limits: Indices = np.concatenate(limits)
        """The rows of branch and ramp limits."""
        self._template = assembly.program()

        # What must be injected may be spilled, and what must be withdrawn may be shed.
        injected, withdrawn = generators.least.copy(), -generators.most
        injected[:, ramped], withdrawn[:, ramped] = generators.most[:, ramped], -generators.least[:, ramped]
        self._must_run, self._must_take = injected.clip(min=0), self._by_bus(withdrawn.clip(min=0))
        self._most_spilled = self._by_bus(self._must_run)
        self._base = self._by_bus(generators.base[None])
        self._ones = np.ones(generators.most.shape)
        self._balance_values = len(self._template.cost) + balance

    def program(self, auction: Auction, offers: Offers, is_lenient: bool = False) -> Program:
        """The program of an auction.

        With `is_lenient`, committable units forget their last outputs and cannot withhold their minimum.
        """
        template, generators, demand = self._template, self._generators, auction.demand
        arrays = template.cost, template.quadratic, template.lower, template.upper
        program = Program(template.matrix, *(each.copy() for each in arrays))
        rows = self._balance_values
        program.lower[rows] = program.upper[rows] = template.lower[rows] + demand - self._base
        program.upper[self.shed] = np.maximum(demand, 0) + self._must_take
        program.upper[self._spill] = self._most_spilled - np.minimum(demand, 0)

        least, needed = generators.least, generators.least.copy()
        if self._ramps is not None:
            needed[:, self._ramps.units] = self._ramps.carry_over(program, auction.state.outputs)
        if self.commitment is not None:
            held, units = (
                self.commitment.carry_over(program, auction.state, not is_lenient),
                self.commitment.units,
            )
            needed[:, units] = np.maximum(held, needed[:, units]) if is_lenient else held
        offered = generators.most - offers.withheld * np.maximum(generators.most, 0)
        most = np.minimum(np.maximum(offered, needed), generators.most)
        if self.commitment is not None:
            least, units = least.copy(), self.commitment.units
            least[:, units], most[:, units] = least[:, units].clip(max=0), most[:, units].clip(min=0)
        generators.offer(program, least, most, self._markups(offers), self._rules)
        if self._storage is not None:
            self._storage.offer(program, auction.state.levels, offers, self._rules)
        return program

    def without_avoidable_spill(self, program: Program) -> Program:
        """The program in which no unit that could be off has its minimum output spilled."""
        assert self.commitment is not None
        avoidable, units, upper = np.zeros_like(self._must_run), self.commitment.units, program.upper.copy()
        avoidable[:, units] = self._must_run[:, units] * (1 - program.lower[self.commitment.status])
        upper[self._spill] = (upper[self._spill] - self._by_bus(avoidable)).clip(min=0)
        return replace(program, upper=upper)

    @cached_property
    def first_basic(self) -> Indices:
        """The values of a basis to start from: a power flow in which each reference bus takes up the rest."""
        count, flows = len(self._template.cost), self._flows
        is_basic = np.arange(len(self._template.lower)) >= count
        is_basic[self._balance_values], is_basic[flows.angles] = False, True
        references = self._grid.references
        is_basic[flows.angles[:, references]], is_basic[self.shed[:, references]] = False, True
        if self._storage is not None:
            is_basic[count + self._storage.energy], is_basic[self._storage.levels] = False, True
        return np.flatnonzero(is_basic)

    @cached_property
    def tie_rules(self) -> tuple[Array, Array | None]:
        """The ranks and the shares of `break_ties`: generators first, then storage, then shed and spill."""
        curves, count = self._generators.curves, len(self._template.cost)
        ranks, shares, last = np.zeros(count), np.zeros(count), len(self._network.generators)
        is_ordered = self._rules.ties == "order"
        curves.fill(ranks, self._generators.owner.astype(float) + 1 if is_ordered else 0.0)
        ranks[self._flows.couplers] = 1e-3  # too little to outweigh the order of two generators
        if self._storage is not None:
            self._storage.discharge.fill(ranks, last + 1.0)
            ranks[self._storage.spill] = 1.0
        ranks[self.shed] = ranks[self._spill] = 2.0 * (last + 1)
        curves.fill(shares, self._weights)
        shares[self.shed] = shares[self._spill] = self._weights
        return ranks, None if is_ordered else shares

    def lowest_offers(self, program: Program) -> Array:
        """In each snapshot, the least weighted offer of a unit that has a choice, or else the cap."""
        columns = self._generators.curves.columns
        if self._storage is not None:
            columns = np.hstack([columns, self._storage.discharge.columns])
        lower = program.lower[columns]
        offers = program.cost[columns] + 2 * program.quadratic[columns] * lower
        lowest = np.where(lower < program.upper[columns], offers, np.inf).min(axis=1)
        return np.minimum(lowest, self._weights[:, 0] * self._rules.price_cap)

    def result(self, auction: Auction, offers: Offers, x: Array, duals: Array, gap: float) -> ClearingResult:
        """Read the settled snapshots from the variables and the multipliers of the balances."""
        rules, hours, settled, state = self._rules, self._hours, self._window.count, auction.state
        output = self._generators.output(x)
        costs, as_bid, marginal_costs = self._generators.costs(output, self._markups(offers), rules)
        is_on, starts = np.ones(output.shape, dtype=bool), np.zeros(output.shape, dtype=bool)
        commitment_costs, times, levels = np.zeros(output.shape), state.times, state.levels
        ramp_excess = np.zeros(output.shape[1])
        if self._ramps is not None:
            ramp_excess[self._ramps.units] = self._ramps.excess(state.outputs, output[0])
        if self.commitment is not None:
            units, parts = self.commitment.units, self.commitment.result(x, state, hours, settled)
            is_on[:, units], starts[:, units], commitment_costs[:, units], times = parts
            ramp_excess[units] = self.commitment.ramp_excess(state, output[0], is_on[0])
        if self._storage is None:
            storage = StorageResult(*[np.empty((settled, 0))] * 6)
        else:
            whole = self._storage.result(x, offers, rules, hours)
            storage = StorageResult(*(each[:settled] for each in vars(whole).values()))
            levels = np.where(np.isnan(levels) & (auction.look_ahead == 0), np.nan, storage.levels[-1])
        prices = (duals / self._weights)[:settled].clip(rules.price_floor, rules.price_cap)
        prices = prices.round(_PRICE_DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0
        prices.flags.writeable = False
        return ClearingResult(
            weights=hours[:settled, 0],
            output=output[:settled],
            costs=(hours * costs + commitment_costs)[:settled],
            commitment_costs=commitment_costs[:settled],
            as_bid=(hours * as_bid)[:settled],
            marginal_costs=marginal_costs[:settled],
            is_on=is_on[:settled],
            starts=starts[:settled],
            ramp_excess=ramp_excess,
            prices=prices,
            shed=x[self.shed[:settled]],
            spilled=x[self._spill[:settled]],
            flows=self._grid.flows(self._flows, x)[:settled],
            storage=storage,
            links=self._grid.link_result(self._flows, x, self._window.first, hours[:settled]),
            state=State(output[settled - 1] if len(state.outputs) else state.outputs, levels, times),
            mip_gap=gap,
        )

    def _markups(self, offers: Offers) -> Array:
        return offers.markups * self._ones

    def _by_bus(self, by_generator: Array) -> Array:
        bus, buses = self._network.generator_bus, len(self._network.buses)
        return np.array([np.bincount(bus, row, buses) for row in by_generator], dtype=float)
