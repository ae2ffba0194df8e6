"""The DC optimal power flow of offers that are marginal costs times markups.

Every solve starts from the same optimal basis. So it is warm, and yet its answer depends on nothing that was
solved before, even where prices are not unique. Quadratic costs go to Clarabel.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array
from ...model.errors import RunError
from ...model.power import Network
from ..nlp.convex_program import ConvexProgram

_TIE_BREAK = 1e-8
"""Added to an offer for each generator before it, so that of equal offers the first is taken."""


@dataclass(frozen=True)
class ClearingResult:
    output: Array
    costs: Array
    marginal_costs: Array
    prices: Array
    flows: Array
    shed: Array
    spilled: float


class Clearing:
    """The columns are segments, shed, spill and angles. The rows are the buses, then the limited branches."""

    def __init__(self, network: Network, cap: float, floor: float) -> None:
        from scipy.sparse.csgraph import connected_components

        self._network, self._limits = network, (floor, cap)
        buses, lines, segments = len(network.buses), len(network.branches), len(network.segment_owner)
        incidence = sparse.csr_matrix(
            (np.repeat([1.0, -1.0], lines), (np.tile(np.arange(lines), 2), network.ends.ravel())),
            (lines, buses),
        )
        self._flows = sparse.csr_matrix(
            sparse.diags(network.susceptance / np.median(np.abs(network.susceptance) if lines else 1.0))
            @ incidence
        )
        supply = sparse.csr_matrix(
            (np.ones(segments), (network.generator_bus[network.segment_owner], np.arange(segments))),
            (buses, segments),
        )
        limited, eye = np.isfinite(network.flow_limits).any(axis=0), sparse.identity(buses)
        self.rows: Any = sparse.bmat(
            [[supply, eye, -eye, -incidence.T @ self._flows], [None, None, None, self._flows[limited]]],
            format="csr",
        )
        self._must_run = np.bincount(network.generator_bus, network.least_output.clip(min=0), buses)
        self._offset = incidence.T @ network.shift_flow - np.bincount(
            network.generator_bus, network.least_output, buses
        )
        most = network.least_output + np.bincount(
            network.segment_owner, network.segment_width, len(network.generators)
        )
        self._must_take = np.bincount(network.generator_bus, (-most).clip(min=0), buses)
        is_reference = np.isin(
            np.arange(buses),
            np.unique(connected_components(incidence.T @ incidence)[1], return_index=True)[1],
        )
        angles = np.where(is_reference, 0.0, np.inf)
        self.lower, self.upper = (
            np.append(np.zeros(segments + 2 * buses), -angles),
            np.concatenate([network.segment_width, np.zeros(2 * buses), angles]),
        )
        self.low, self.high = (
            np.append(np.zeros(buses), (side - network.shift_flow)[limited]) for side in network.flow_limits
        )
        self.cost = np.concatenate(
            [network.segment_slope, np.full(buses, cap), np.full(buses, -floor), np.zeros(buses)]
        )
        self._segments, self._slack = (
            np.arange(segments, dtype=np.int32),
            np.arange(segments, segments + 2 * buses, dtype=np.int32),
        )
        self._ties, self._demand, self._first = (
            _TIE_BREAK * network.segment_owner,
            np.empty(0),
            np.searchsorted(network.segment_owner, np.arange(len(most))),
        )
        least, slope, bend = (
            network.least_output,
            network.segment_slope[self._first],
            network.segment_bend[self._first],
        )
        self.idle_costs = network.least_cost - slope * least + bend * least**2
        """Each cost curve, extended to an output of zero."""
        self._highs: Any = None
        self._set_demand(network.load + network.shunts)
        if not network.segment_bend.any():
            self._highs = self.new_model()
            self._highs.run()
            self._basis, self._optimal = (
                self._highs.getBasis(),
                import_module("highspy").HighsModelStatus.kOptimal,
            )

    def new_model(self) -> Any:
        highs, rows = import_module("highspy").Highs(), self.rows
        for option, value in {
            "output_flag": False,
            "threads": 1,
            "presolve": "off",
            "dual_feasibility_tolerance": 1e-9,
            "simplex_dual_edge_weight_strategy": 0,
            "dual_simplex_cost_perturbation_multiplier": 0.0,
        }.items():
            highs.setOptionValue(option, value)
        highs.addVars(len(self.cost), self.lower, self.upper)
        highs.changeColsCost(len(self.cost), np.arange(len(self.cost), dtype=np.int32), self.cost)
        highs.addRows(len(self.low), self.low, self.high, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
        return highs

    def clear(self, markups: Array, demand: Array) -> ClearingResult:
        network, scale = self._network, markups[self._network.segment_owner]
        if demand.tobytes() != self._demand.tobytes():
            self._set_demand(demand)
        x, prices = (
            self._quadratic(scale)
            if self._highs is None
            else self._linear(scale * network.segment_slope + self._ties)
        )
        segments, buses, count = len(scale), len(demand), len(markups)
        made, slopes = x[:segments], network.segment_slope + network.segment_bend * x[:segments]
        at_the_margin = np.where(
            made > 1e-7,
            slopes + network.segment_bend * made,
            network.segment_slope[self._first][network.segment_owner],
        )
        prices = prices.clip(*self._limits).round(6) + 0.0
        prices.flags.writeable = False
        return ClearingResult(
            network.least_output + np.bincount(network.segment_owner, made, count),
            network.least_cost + np.bincount(network.segment_owner, slopes * made, count),
            np.maximum.reduceat(at_the_margin, self._first),
            prices,
            self._flows @ x[-buses:] + network.shift_flow,
            x[segments : segments + buses],
            float(x[segments + buses : -buses].sum()),
        )

    def _set_demand(self, demand: Array) -> None:
        buses, self._demand = len(demand), demand
        self.low[:buses] = self.high[:buses] = demand + self._offset
        self.upper[self._slack] = np.append(
            demand.clip(min=0) + self._must_take, self._must_run - demand.clip(max=0)
        )
        if self._highs is not None:
            self._highs.changeRowsBounds(
                buses, np.arange(buses, dtype=np.int32), self.low[:buses], self.high[:buses]
            )
            self._highs.changeColsBounds(
                2 * buses, self._slack, self.lower[self._slack], self.upper[self._slack]
            )

    def _linear(self, offers: Array) -> tuple[Array, Array]:
        highs = self._highs
        highs.changeColsCost(len(offers), self._segments, offers)
        for is_warm in (True, False):
            highs.clearSolver()
            if is_warm:
                highs.setBasis(self._basis)
            highs.run()
            if highs.getModelStatus() == self._optimal:
                solution = highs.getSolution()
                return np.array(solution.col_value), np.array(solution.row_dual[: len(self._demand)])
        raise RunError(_NO_FLOW)

    def _quadratic(self, scale: Array) -> tuple[Array, Array]:
        network, rest = self._network, len(self.cost) - len(scale)
        curvature = sparse.diags(np.pad(2 * scale * network.segment_bend, (0, rest)))
        program = ConvexProgram(
            curvature,
            self.cost * np.append(scale, np.ones(rest)),
            sparse.vstack([self.rows, sparse.identity(len(self.cost))], format="csr"),
        )
        answer = program.solve(np.append(self.low, self.lower), np.append(self.high, self.upper))
        if answer.status != "optimal":
            raise RunError(_NO_FLOW)
        x = answer.x.clip(self.lower, self.upper)
        return np.where(np.abs(x) < 1e-7, 0.0, x), -answer.multipliers[: len(self._demand)]


_NO_FLOW = (
    "no power flow meets the branch limits, even with all load shed; look at phase shifts and angle limits"
)
