"""Unit commitment as PyPSA formulates it: a status, a start and a stop for each unit and snapshot."""

from dataclasses import replace
from time import monotonic

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Indices, Mask
from ...model.network import Commitment, Network, rows_of
from .auction import Rules, State
from .generators import GeneratorBlocks
from .program import Assembly, Program
from .quadratic import solve_quadratic
from .simplex import ROUNDING, TOLERANCE, Simplex, SolverError
from .units import in_unit, unit_for

_FIRST_TANGENTS = 5
"""Tangents spread over each quadratic cost at first. They miss it by at most 1/64 of its rise."""
_MAX_REFINEMENTS = 50
"""Each refinement is exact for one more commitment, and a handful suffice in practice."""
_LARGEST_CAPACITY = 1e4
"""With units far larger, HiGHS's absolute tolerances let it prove a commitment optimal that is not."""
_LEAST_GAP = 1e-6
"""A smaller gap between the tangents' bound and a quadratic cost is within the solvers' tolerances."""


class CommitmentBlocks:
    """The variables and constraints of the committable generators, by snapshot and unit."""

    def __init__(
        self,
        assembly: Assembly,
        network: Network,
        commitment: Commitment,
        generators: GeneratorBlocks,
        first: int,
        weights: Array,
        scale: float,
    ) -> None:
        """`weights` multiply the costs of an hour, and `scale` those of a start or a stop."""
        self._data, self.units, count = commitment, commitment.generators, len(weights)
        self._curves, shape = generators.curves, (count, len(self.units))
        self._least, self._most = generators.least[:, self.units], generators.most[:, self.units]
        self._stand_by = rows_of(commitment.stand_by_cost, first, count)
        self._start_cost = rows_of(np.atleast_2d(commitment.start_up_cost), first, count)
        self._stop_cost = rows_of(np.atleast_2d(commitment.shut_down_cost), first, count)
        self.status = assembly.variables(shape, 0.0, self._least <= self._most, weights * self._stand_by)
        self._starts = assembly.variables(shape, 0.0, 1.0, scale * self._start_cost)
        self._stops = assembly.variables(shape, 0.0, 1.0, scale * self._stop_cost)
        self.decisions = np.array([self.status, self._starts, self._stops])
        typical = np.median(np.maximum(self._most, -self._least).max(axis=0))
        self.unit_of_power = float(2.0 ** np.ceil(np.log2(max(1.0, typical / _LARGEST_CAPACITY))))
        """The MW in which the search counts. A power of two changes no digit."""

        for limit, bounds in ((self._least, (0.0, np.inf)), (self._most, (-np.inf, 0.0))):
            rows = assembly.constraints(shape, *bounds)
            self._curves.add_to(assembly, rows, 1.0, np.s_[:, self.units])
            assembly.add(rows, self.status, -limit)
        self._switches = assembly.constraints(shape, 0.0, 0.0)
        assembly.add(self._switches, self.decisions, [[[1]], [[-1]], [[1]]])
        assembly.add(self._switches[1:], self.status[:-1], -1.0)
        # A unit that started within its minimum up time is on, and likewise for stops.
        for events, times, sign, upper in (
            (self._starts, commitment.min_up_time, -1.0, 0.0),
            (self._stops, commitment.min_down_time, 1.0, 1.0),
        ):
            rows = assembly.constraints(shape, -np.inf, upper)
            assembly.add(rows, self.status, sign)
            for lag in range(min(count, max(1, times.max()))):
                assembly.add(rows[lag:], events[: count - lag], lag < np.maximum(times, 1))

        self._down, self._shut_down = np.full(shape, np.inf), np.full(shape[1], np.inf)
        self._first_ramps: list[tuple[Indices, Indices, float, Array, Array]] = []
        self.ramp_rows = np.empty(0, dtype=np.intp)
        if network.ramps is not None and network.generator_series is not None:
            self._add_ramps(assembly, network, first)

    def _add_ramps(self, assembly: Assembly, network: Network, first: int) -> None:
        """Add, with p the output and u the status, and a limit that is not given as the greatest output:

        p[t] - p[t-1] <= up * u[t-1] + start_up * (u[t] - u[t-1])
        p[t-1] - p[t] <= down * u[t] + shut_down * (u[t-1] - u[t])
        """
        ramps, series, units = network.ramps, network.generator_series, self.units
        assert ramps is not None and series is not None
        size = (series.max_output.max(axis=0).clip(min=0) - series.min_output.min(axis=0).clip(max=0))[units]
        self._down, self._shut_down = (
            rows_of(ramps.down, first, len(self.status))[:, units],
            ramps.shut_down[units],
        )
        for sign, running, switching in (
            (1.0, ramps.up, ramps.start_up),
            (-1.0, ramps.down, ramps.shut_down),
        ):
            which = np.flatnonzero((np.isfinite(running).any(axis=0) | np.isfinite(switching))[units])
            limits = rows_of(running, first, len(self.status))[:, units[which]], switching[units[which]]
            step, jump = np.broadcast_arrays(
                *(np.where(np.isinf(each), size[which], each) for each in limits)
            )
            now, before = (jump, step - jump) if sign > 0 else (step - jump, jump)
            rows = assembly.constraints(step.shape, -np.inf, 0.0)
            self._curves.add_to(assembly, rows, sign, np.s_[:, units[which]])
            self._curves.add_to(assembly, rows[1:], -sign, np.s_[:-1, units[which]])
            assembly.add(rows, self.status[:, which], -now)
            assembly.add(rows[1:], self.status[:-1, which], -before[1:])
            self._first_ramps.append((rows[0], which, sign, now[0], before[0]))
            self.ramp_rows = np.append(self.ramp_rows, rows)

    def carry_over(self, program: Program, state: State, keeps_outputs: bool) -> Array:
        """Write the state into the program, and return the least outputs: -inf where a unit may be off."""
        data, count, was_on = self._data, len(program.cost), state.times > 0
        program.lower[count + self._switches[0]] = program.upper[count + self._switches[0]] = was_on
        is_known = keeps_outputs and len(state.outputs)
        output = np.where(was_on, state.outputs[self.units] if is_known else np.nan, 0.0)
        for rows, which, sign, _, before in self._first_ramps:
            upper = sign * output[which] + before * was_on[which]
            program.upper[count + rows] = np.where(np.isnan(upper), np.inf, upper)
        elapsed = np.abs(state.times) + np.arange(len(self.status))[:, None]
        program.upper[self.status[~was_on & (elapsed < data.min_down_time)]] = 0.0
        least, is_held = np.full(self.status.shape, -np.inf), was_on
        for now, (lowest, highest) in enumerate(zip(self._least, self._most, strict=True)):
            # An outage ends a minimum up time.
            must_stay = (elapsed[now] < data.min_up_time) | (
                output > self._shut_down * (1 + ROUNDING) + TOLERANCE
            )
            is_held = is_held & must_stay & (lowest <= highest)
            output = np.fmax(lowest, output - self._down[now])
            least[now, is_held], program.lower[self.status[now, is_held]] = output[is_held], 1.0
        return least

    def ramp_excess(self, state: State, outputs: Array, is_on: Mask) -> Array:
        """The MW by which the units' step to these first outputs and statuses exceeds their ramp limits."""
        excess, was_on = np.zeros(len(self.units)), state.times > 0
        for _, which, sign, now, before in self._first_ramps:
            step = (outputs[self.units] - np.where(was_on, state.outputs[self.units], 0.0))[which]
            limit = now * is_on[self.units][which] + before * was_on[which]
            excess[which] = np.fmax(excess[which], sign * step - limit)
        return excess

    def fixed(self, program: Program, x: Array, state: State) -> Program:
        """The program with the statuses of x, and the starts and stops that they imply."""
        values = np.zeros(len(x))
        values[self.status] = status = x[self.status].round()
        change = np.diff(status, axis=0, prepend=[state.times > 0])
        values[self._starts], values[self._stops] = change > 0, change < 0
        return program.fixing(self.decisions, values)

    def result(self, x: Array, state: State, hours: Array, settled: int) -> tuple[Mask, Mask, Array, Array]:
        """The statuses, the starts, their costs, and the up and down times after `settled` snapshots."""
        is_on, starts, stops = (x[each] > 0.5 for each in (self.status, self._starts, self._stops))
        costs = hours * self._stand_by * is_on + self._start_cost * starts
        times = state.times
        for now in is_on[:settled]:
            times = np.where(now, times.clip(min=0) + 1, times.clip(max=0) - 1)
        return is_on, starts, costs + self._stop_cost * stops, times


def commit(program: Program, blocks: CommitmentBlocks, state: State, rules: Rules) -> tuple[Array, float]:
    """The variables of a commitment within the rules' gap of the cheapest, and a bound on the least cost.

    HiGHS takes no quadratic costs beside integers. They are approximated from below by tangents, which are
    added at each commitment's best dispatch until the gap closes (outer approximation).
    """
    curved = np.flatnonzero(program.quadratic > 0)
    gap, deadline = rules.mip_gap, monotonic() + rules.mip_time_limit
    if not len(curved):
        return _search(program, blocks, gap, deadline)
    points = list(np.linspace(program.lower[curved], program.upper[curved], _FIRST_TANGENTS))
    count, best, least_cost, bound = len(program.cost), program.cost, np.inf, -np.inf
    for _ in range(_MAX_REFINEMENTS):
        linear = _with_tangents(program, curved, points)
        x, proved = _search(linear, blocks, gap / 2, deadline)
        unit = unit_for(np.abs(x[:count]).max())
        exact = unit * solve_quadratic(
            Simplex(), in_unit(blocks.fixed(program, x[:count], state), unit), None
        )
        bound = max(bound, proved)
        if (cost := program.objective(exact)) < least_cost:
            best, least_cost = exact, cost
        if least_cost - bound <= max(gap, _LEAST_GAP) * max(1.0, abs(least_cost)):
            return best, bound
        points += [exact[curved], x[curved]]
    raise SolverError(f"the commitment's gap is still above {gap:g}")


def _search(program: Program, blocks: CommitmentBlocks, gap: float, deadline: float) -> tuple[Array, float]:
    """Branch and bound, with costs and powers divided by the blocks' unit. The decisions stay 0 or 1."""
    if (unit := blocks.unit_of_power) == 1:
        return Simplex().solve_integer(program, blocks.status, gap, deadline)
    factors = np.full(len(program.cost), unit)
    factors[blocks.decisions] = 1.0
    rows = np.where(abs(program.matrix) @ (factors > 1) > 0, unit, 1.0)
    sizes = np.append(factors, rows)
    matrix = sparse.csc_matrix(sparse.diags(1 / rows) @ program.matrix @ sparse.diags(factors))
    lower, upper = program.lower / sizes, program.upper / sizes
    scaled = replace(program, matrix=matrix, cost=program.cost * factors / unit, lower=lower, upper=upper)
    x, bound = Simplex().solve_integer(scaled, blocks.status, gap, deadline)
    return x * factors, bound * unit


def _with_tangents(program: Program, curved: Indices, points: list[Array]) -> Program:
    """The linear program with a new variable for each quadratic term, which lies above its tangents."""
    count, terms, at = len(program.cost), len(curved), np.concatenate(points)
    rows, factors = np.arange(len(at)), np.tile(program.quadratic[curved], len(points))
    slopes = sparse.csc_matrix((-2 * factors * at, (rows, curved[rows % terms])), (len(at), count))
    heights = sparse.csc_matrix((np.ones(len(at)), (rows, rows % terms)))
    lower, upper = (
        np.insert(program.lower, count, np.zeros(terms)),
        np.insert(program.upper, count, [np.inf] * terms),
    )
    return replace(
        program,
        matrix=sparse.bmat([[program.matrix, None], [slopes, heights]], format="csc"),
        cost=np.append(program.cost, np.ones(terms)),
        quadratic=np.zeros(count + terms),
        lower=np.append(lower, -factors * at**2),
        upper=np.append(upper, np.full(len(at), np.inf)),
    )
