"""Clear a power market by a DC optimal power flow, in which offers are marginal costs times markups.

With linear costs, HiGHS starts every solve from the same optimal basis. So the solve is warm, and yet its
answer depends on no earlier one, even where prices are not unique. Quadratic costs go to Clarabel.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array
from ...model.errors import RunError
from ...model.network import Network
from ..nlp.convex_program import ConvexProgram

_TIE_BREAK = 1e-8
"""Added to a linear offer for each generator before it, so that of equal offers the first is taken."""
_ZERO_POWER = 1e-7
"""Less than this many MW is the solver's error, and counts as zero."""
_HIGHS_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "dual_feasibility_tolerance": 1e-9,
    "simplex_dual_edge_weight_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}
"""The dual tolerance is below `_TIE_BREAK`, and costs are not perturbed, so that the tie-break decides."""
_NO_FLOW = (
    "no power flow meets the branch limits, even with all load shed; look at phase shifts and angle limits"
)


@dataclass(frozen=True)
class ClearingResult:
    """The dispatch and the prices of one round. Power is in MW."""

    output: Array
    """By generator, as are `costs` and `marginal_costs`. Those are the true costs, without markups."""
    costs: Array
    marginal_costs: Array
    prices: Array
    """The nodal price at each bus, between the floor and the cap."""
    flows: Array
    """By branch, from its first end to its second."""
    shed: Array
    """The demand that is not served at each bus."""
    spilled: float
    """The total of the injections that cannot be turned down and that the network does not take."""


class Clearing:
    """The optimal power flow of one network, built once and solved for many offers and demands.

    The variables are the output of each cost segment, then by bus the load shed, the power spilled and the
    scaled voltage angle. The constraints are each bus's power balance, then the flows of limited branches.
    Shedding costs the price `cap`, and spilling costs minus the price `floor`.
    """

    def __init__(self, network: Network, cap: float, floor: float) -> None:
        from scipy.sparse.csgraph import connected_components

        self._network, self._price_limits = network, (floor, cap)
        buses, lines, segments = len(network.buses), len(network.branches), len(network.segment_owner)
        owner, bus, least = network.segment_owner, network.generator_bus, network.min_output

        ends = np.tile(np.arange(lines), 2), network.ends.ravel()
        incidence = sparse.csr_matrix((np.repeat([1.0, -1.0], lines), ends), (lines, buses))
        susceptance = network.susceptance / np.median(np.abs(network.susceptance) if lines else 1.0)
        self._flows = flows = sparse.csr_matrix(sparse.diags(susceptance) @ incidence)
        supply = sparse.csr_matrix((np.ones(segments), (bus[owner], np.arange(segments))), (buses, segments))
        limited, eye = np.isfinite(network.flow_limits).any(axis=0), sparse.identity(buses)
        blocks = [[supply, eye, -eye, -incidence.T @ flows], [None, None, None, flows[limited]]]
        self._matrix: Any = sparse.bmat(blocks, format="csr")
        self._row_lower, self._row_upper = (
            np.append(np.zeros(buses), (side - network.shift_flow)[limited]) for side in network.flow_limits
        )

        # By bus: the constant in its balance, and what its generators must inject or must withdraw.
        most = least + np.bincount(owner, network.segment_width, len(network.generators))
        self._offset = incidence.T @ network.shift_flow - np.bincount(bus, least, buses)
        self._must_run = np.bincount(bus, least.clip(min=0), buses)
        self._must_take = np.bincount(bus, (-most).clip(min=0), buses)

        # The first bus of each island is its reference, with an angle of zero.
        references = np.unique(connected_components(incidence.T @ incidence)[1], return_index=True)[1]
        angles = np.where(np.isin(np.arange(buses), references), 0.0, np.inf)
        self._lower = np.append(np.zeros(segments + 2 * buses), -angles)
        self._upper = np.concatenate([network.segment_width, np.zeros(2 * buses), angles])
        self._cost = np.append(network.segment_slope, np.repeat([cap, -floor, 0.0], buses))
        self._segments = np.arange(segments, dtype=np.int32)
        self._shed_and_spill = np.arange(segments, segments + 2 * buses, dtype=np.int32)

        self._ties, self._first_segment = _TIE_BREAK * owner, np.searchsorted(owner, np.arange(len(most)))
        slope, bend = (
            network.segment_slope[self._first_segment],
            network.segment_quadratic[self._first_segment],
        )
        self.no_load_costs = network.min_output_cost - slope * least + bend * least**2
        """Each generator's cost curve, extrapolated to an output of zero."""

        self._highs: Any = None
        self._set_demand(network.load + network.shunts)
        if not network.segment_quadratic.any():
            self._highs = self.new_model()
            self._highs.run()
            self._basis = self._highs.getBasis()
            self._optimal = import_module("highspy").HighsModelStatus.kOptimal

    def new_model(self) -> Any:
        """An unsolved HiGHS model of the linear program, with truthful offers and the present demand."""
        highs, matrix, cost = import_module("highspy").Highs(), self._matrix, self._cost
        for option, value in _HIGHS_OPTIONS.items():
            highs.setOptionValue(option, value)
        highs.addVars(len(cost), self._lower, self._upper)
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        highs.addRows(matrix.shape[0], self._row_lower, self._row_upper, *entries)
        return highs

    def clear(self, markups: Array, demand: Array) -> ClearingResult:
        """Find the cheapest dispatch, given a factor on each generator's costs and each bus's demand.

        Raises `RunError` if the solver finds no feasible power flow.
        """
        network, owner, first = self._network, self._network.segment_owner, self._first_segment
        if demand.tobytes() != self._demand.tobytes():
            self._set_demand(demand)
        solve = self._solve_quadratic if self._highs is None else self._solve_linear
        x, prices = solve(markups[owner])
        segments, buses, generators = len(owner), len(demand), len(markups)
        output, average_costs = x[:segments], network.segment_slope + network.segment_quadratic * x[:segments]
        # A generator's marginal cost is the highest of its segments in use, or else that of its first.
        marginal_costs = average_costs + network.segment_quadratic * output
        marginal_costs = np.where(output > _ZERO_POWER, marginal_costs, network.segment_slope[first][owner])
        prices = prices.clip(*self._price_limits).round(6) + 0.0  # adding zero turns -0.0 into 0.0
        prices.flags.writeable = False
        return ClearingResult(
            output=network.min_output + np.bincount(owner, output, generators),
            costs=network.min_output_cost + np.bincount(owner, average_costs * output, generators),
            marginal_costs=np.maximum.reduceat(marginal_costs, first),
            prices=prices,
            flows=self._flows @ x[-buses:] + network.shift_flow,
            shed=x[segments : segments + buses],
            spilled=float(x[segments + buses : -buses].sum()),
        )

    def _set_demand(self, demand: Array) -> None:
        """Update the power balances, and the limits on shedding and spilling."""
        self._demand, buses, slack = demand, len(demand), self._shed_and_spill
        self._row_lower[:buses] = self._row_upper[:buses] = balance = demand + self._offset
        most_shed, most_spilled = demand.clip(min=0) + self._must_take, self._must_run - demand.clip(max=0)
        self._upper[slack] = np.append(most_shed, most_spilled)
        if self._highs is not None:
            self._highs.changeRowsBounds(buses, np.arange(buses, dtype=np.int32), balance, balance)
            self._highs.changeColsBounds(2 * buses, slack, self._lower[slack], self._upper[slack])

    def _solve_linear(self, markups: Array) -> tuple[Array, Array]:
        """The variables and the nodal prices, for a markup on each segment. A failed solve is redone cold."""
        highs = self._highs
        highs.changeColsCost(len(markups), self._segments, markups * self._network.segment_slope + self._ties)
        for is_warm in (True, False):
            highs.clearSolver()
            if is_warm:
                highs.setBasis(self._basis)
            highs.run()
            if highs.getModelStatus() == self._optimal:
                solution = highs.getSolution()
                return np.array(solution.col_value), np.array(solution.row_dual[: len(self._demand)])
        raise RunError(_NO_FLOW)

    def _solve_quadratic(self, markups: Array) -> tuple[Array, Array]:
        """The variables and the nodal prices, for a markup on each segment."""
        rest = len(self._cost) - len(markups)
        hessian = sparse.diags(np.pad(2 * markups * self._network.segment_quadratic, (0, rest)))
        matrix = sparse.vstack([self._matrix, sparse.identity(len(self._cost))], format="csr")
        program = ConvexProgram(hessian, self._cost * np.append(markups, np.ones(rest)), matrix)
        low, high = np.append(self._row_lower, self._lower), np.append(self._row_upper, self._upper)
        if (answer := program.solve(low, high)).status != "optimal":
            raise RunError(_NO_FLOW)
        x = answer.x.clip(self._lower, self._upper)
        return np.where(np.abs(x) < _ZERO_POWER, 0.0, x), -answer.multipliers[: len(self._demand)]
