"""Clear the auctions of a power market by DC optimal power flow.

A solve starts from a basis that depends on its snapshots alone: that of a power flow, or the optimal one at
true costs and in the initial state. So it is warm, and yet no digit of its answer depends on an earlier one.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...model.arrays import Array
from ...model.auctions import Window
from ...model.errors import RunError
from ...model.network import Network
from .auction import Auction, ClearingResult, Offers, Rules, State
from .commitment import commit
from .formulation import Formulation
from .grid import Grid
from .prices import choose_prices, has_unique_prices
from .program import Program
from .quadratic import linearized, solve_quadratic
from .ramps import ramp_limited
from .simplex import TOLERANCE, InfeasibleError, Simplex, SolverError, Vertex
from .ties import break_ties
from .units import LARGEST, in_unit, largest_forced, unit_for

_CACHED_WINDOWS = 3
_FEW_ROWS = 10_000
"""With fewer constraints, a solve is about as fast from a power flow's basis as from an optimal one."""
_ZERO_POWER = 1e-8
"""Less than this many of the program's units is rounding error, and counts as zero."""
_TRUTHFUL = Offers()


class Clearing:
    """The auctions of one network under one set of rules."""

    def __init__(self, network: Network, rules: Rules) -> None:
        self._network, self._rules, self._simplex = network, rules, Simplex()
        self._grid, self._ramped = Grid(network), ramp_limited(network)
        self._prepared = lru_cache(_CACHED_WINDOWS)(self._prepare)
        series = network.load_series, network.generator_series, network.flow_limit_series, network.storage
        self._varies = network.snapshots is not None and (
            any(each is not None for each in series) or np.ptp(network.snapshots.weights) > 0
        )
        """Whether windows of equal length differ in more than their demand."""

    def clear(self, auction: Auction, offers: Offers = _TRUTHFUL) -> ClearingResult:
        """Find the dispatch that is cheapest as offered, and its prices.

        Raises `InfeasibleError` if there is proved to be none, and `SolverError` if a solver fails. Both are
        a `RunError`.
        """
        formulation, start = self._prepared(self._window(auction))
        if formulation.commitment is None:
            x, duals = self._dispatch(formulation, formulation.program(auction, offers), start)
            return formulation.result(auction, offers, x, duals, 0.0)
        program, bound = self._committed(formulation, auction, offers)
        try:
            x, duals = self._dispatch(formulation, program, start)
        except InfeasibleError:
            raise SolverError("HiGHS finds no dispatch for its own commitment") from None
        cost = program.objective(x)
        return formulation.result(auction, offers, x, duals, max(0.0, cost - bound) / max(1.0, abs(cost)))

    def program(self, auction: Auction, offers: Offers = _TRUTHFUL) -> Program:
        """The program that `clear` solves, with commitment relaxed."""
        return self._prepared(self._window(auction))[0].program(auction, offers)

    def _window(self, auction: Auction) -> Window:
        first = auction.first if self._varies else 0
        return Window(first, len(auction.demand) - auction.look_ahead, auction.look_ahead)

    def _prepare(self, window: Window) -> tuple[Formulation, Any]:
        """A window's formulation, and the basis from which its solves start."""
        network = self._network
        formulation = Formulation(network, self._rules, self._grid, self._ramped, window)
        auction = Auction(window.first, network.demand(window.first, window.span), State.initial(network))
        program = formulation.program(auction, _TRUTHFUL)
        start = self._simplex.basis_of(program, formulation.first_basic)
        is_small = self._varies and program.matrix.shape[0] < _FEW_ROWS
        if is_small or formulation.commitment is not None or program.quadratic.any():
            return formulation, start
        try:
            return formulation, _solve_in_unit(self._simplex, program, start).vertex.basis
        except RunError:  # Nobody asked for this auction, and those that are asked for may have solutions.
            return formulation, start

    def _committed(self, formulation: Formulation, auction: Auction, offers: Offers) -> tuple[Program, float]:
        """The program with its commitment fixed, and a lower bound on the cost of every commitment.

        A unit is kept on with its output spilled only if the alternative is to shed load, or there is none.
        """
        blocks, state, rules = formulation.commitment, auction.state, self._rules
        assert blocks is not None
        program = formulation.program(auction, offers)
        try:
            x, bound = commit(formulation.without_avoidable_spill(program), blocks, state, rules)
            if x[formulation.shed].max() <= TOLERANCE * unit_for(np.abs(x).max()):
                return blocks.fixed(program, x, state), bound
        except InfeasibleError:
            pass
        try:
            x, bound = commit(program, blocks, state, rules)
        except InfeasibleError:
            program = formulation.program(auction, offers, is_lenient=True)
            x, bound = commit(program, blocks, state, rules)
        return blocks.fixed(program, x, state), bound

    def _dispatch(self, formulation: Formulation, program: Program, start: Any) -> tuple[Array, Array]:
        """The variables and the multipliers of the balances, chosen by the rules if not unique."""
        simplex, balance = self._simplex, formulation.balance
        unit, program, linear, values, vertex = _solve_in_unit(simplex, program, start)
        try:
            if has_unique_prices(simplex, linear, vertex, balance):
                duals = vertex.duals[len(program.cost) + balance]
            else:
                lowest = formulation.lowest_offers(program)
                duals = choose_prices(simplex, linear, vertex, balance, formulation.limits, lowest)
            x = break_ties(simplex, program, values, vertex, *formulation.tie_rules)
        except InfeasibleError:
            raise SolverError("HiGHS cannot choose among the solutions that it found") from None
        return np.where(np.abs(x) < _ZERO_POWER, 0.0, x * unit), duals


class _Solution(NamedTuple):
    """A solution of `program`, which counts in `unit` MW. `vertex` solves its linearization there."""

    unit: float
    program: Program
    linear: Program
    values: Array
    vertex: Vertex


def _solve_in_unit(simplex: Simplex, given: Program, start: Any) -> _Solution:
    """Solve in a unit that suits the solution's size. Capacities may be idle, and do not show it."""
    unit = unit_for(largest_forced(given))
    while True:
        program = in_unit(given, unit)
        x = solve_quadratic(simplex, program, start) if program.quadratic.any() else None
        linear = program if x is None else linearized(program, x)
        vertex = simplex.solve(linear, start)
        values = vertex.values if x is None else program.values_at(x)
        if (largest := float(np.abs(values).max())) <= LARGEST:
            return _Solution(unit, program, linear, values, vertex)
        unit = unit_for(largest * unit)
