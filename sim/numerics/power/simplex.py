"""Linear and mixed-integer programs by HiGHS. An answer depends on the program and its start alone."""

import struct
import time
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from importlib import import_module
from threading import Event
from typing import Any

import numpy as np

from ...model.arrays import Array, Indices, Mask
from ...model.errors import RunError
from .program import Program

TOLERANCE = 1e-7
"""HiGHS's own tolerance: a value this near a bound is on it, and so small a reduced cost is zero."""
ROUNDING = 16 * float(np.finfo(float).eps)
"""The relative error of a short sum."""
_SIGNAL_SECONDS = 0.1
"""Not every interruption wakes a waiting thread, so it looks for one this often."""
_DEVEX = 1
"""From a given basis, exact steepest-edge weights would cost a solve with the basis for every row."""
_WARM = {"solver": "simplex", "presolve": "off", "simplex_dual_edge_weight_strategy": _DEVEX}
_EVEN = 1e-2, 1e2
"""A matrix with entries in this range needs no scaling, which would take a third of a small warm solve."""
_SCALED, _UNSCALED = {"simplex_scale_strategy": 2}, {"simplex_scale_strategy": 0}
_COLD = (
    {"solver": "simplex", "presolve": "on", "simplex_dual_edge_weight_strategy": -1},
    {"solver": "ipm", "presolve": "off"},
)
"""What is tried, in turn, when the solve from a basis does not end at an optimum."""


class InfeasibleError(RunError):
    """The solver has proved that an auction's constraints cannot all be met."""

    def __init__(self) -> None:
        super().__init__(
            "no dispatch meets the constraints, even with all load shed. Look at phase shifts, angle limits, "
            "reference buses, links' least flows, and ramp limits that cannot follow a generator's limits."
        )


class SolverError(RunError):
    """The solver has stopped without an answer, which says nothing about whether there is one."""

    def __init__(self, status: str) -> None:
        super().__init__(
            f"the solver failed to clear the market ({status}). This does not show that it is infeasible. "
            "Look for costs, capacities or reactances of extreme sizes."
        )


class TimeLimitError(RunError):
    """The search for a commitment has run out of time. Its best one would depend on the machine's speed."""

    def __init__(self, gap: float) -> None:
        reached = f"at a gap of {gap:.2g}" if np.isfinite(gap) else "before it found a solution"
        super().__init__(
            f"unit commitment reached its mip_time_limit {reached}. Raise mip_gap or mip_time_limit, or "
            "shorten the horizon"
        )


@dataclass(frozen=True)
class Vertex:
    """An optimal basic solution. The arrays are by value: see `Program`."""

    values: Array
    duals: Array
    """The reduced costs, and then the rate at which the cost rises with each constraint's bounds."""
    basic: Indices
    """The basic values, in the order of the basis matrix."""
    is_basic: Mask
    basis: Any
    """HiGHS's own record of the basis, from which another solve can start."""


class Simplex:
    """One HiGHS instance. Each solve hands it a whole program, so nothing of an earlier one is left."""

    def __init__(self) -> None:
        self._highspy: Any = import_module("highspy")
        self.highs: Any = self._highspy.Highs()
        self._set({"output_flag": False, "threads": 1, **_WARM})
        self._at: Vertex | None = None
        """The vertex whose basis and factorization HiGHS still holds."""

    def basis_of(self, program: Program, basic: Indices) -> Any:
        """The basis in which these values are basic. HiGHS repairs it if it is singular."""
        kinds, count = self._highspy.HighsBasisStatus, len(program.cost)
        status = np.full(len(program.lower), kinds.kNonbasic, dtype=object)
        status[basic] = kinds.kBasic
        basis = self._highspy.HighsBasis()
        basis.col_status, basis.row_status = status[:count].tolist(), status[count:].tolist()
        basis.alien = False  # spares a factorization to test the basis, which the solve repeats
        return basis

    def load(self, program: Program, start: Any = None, integers: Indices | None = None) -> None:
        """Hand HiGHS the program, without its quadratic costs, and a basis to start from."""
        matrix, lower, upper, count = program.matrix, program.lower, program.upper, len(program.cost)
        kinds, self._at = np.zeros(count, dtype=np.int32), None
        if integers is not None:
            kinds[integers] = 1
        sizes = count, matrix.shape[0], matrix.nnz
        magnitudes = np.abs(matrix.data)
        is_even = _EVEN[0] <= magnitudes.min() and magnitudes.max() <= _EVEN[1]
        self._set(_UNSCALED if is_even and start is not None else _SCALED)
        by_column, minimize, offset = 1, 1, 0.0
        bounds = lower[:count], upper[:count], lower[count:], upper[count:]
        entries = matrix.indptr, matrix.indices, matrix.data
        status = self.highs.passModel(
            *sizes, by_column, minimize, offset, program.cost, *bounds, *entries, kinds
        )
        if status == self._highspy.HighsStatus.kError:
            raise SolverError("HiGHS refuses the model")
        if start is not None:
            self.highs.setBasis(start)

    def change_to(self, program: Program, vertex: Vertex) -> None:
        """Hand HiGHS other costs and bounds for the matrix of `vertex`, to be solved from there."""
        if vertex is not self._at:
            return self.load(program, vertex.basis)
        highs, count, lower, upper, self._at = (
            self.highs,
            len(program.cost),
            program.lower,
            program.upper,
            None,
        )
        columns, rows = np.arange(count, dtype=np.int32), np.arange(len(lower) - count, dtype=np.int32)
        highs.changeColsCost(count, columns, program.cost)
        highs.changeColsBounds(count, columns, lower[:count], upper[:count])
        highs.changeRowsBounds(len(rows), rows, lower[count:], upper[count:])
        return None

    def duals_for(self, program: Program, vertex: Vertex) -> Array | None:
        """The `duals` of the vertex's basis under other costs, or None if HiGHS has left that basis."""
        if vertex is not self._at:
            return None
        matrix, count, duals = program.matrix, len(program.cost), np.zeros(len(vertex.duals))
        duals[:count] = program.cost
        duals[count:] = prices = self.highs.getBasisTransposeSolve(duals[vertex.basic])[1]
        # SciPy's transposition alone would take as long as the solve that these duals are to spare.
        columns = np.arange(count).repeat(matrix.indptr[1:] - matrix.indptr[:-1])
        duals[:count] -= np.bincount(columns, matrix.data * prices[matrix.indices], count)
        return duals

    def solve(self, program: Program, start: Any) -> Vertex:
        """Solve from the basis `start`. Raises `InfeasibleError` or `SolverError`."""
        self.load(program, start)
        self._at = self.resolve()
        return self._at

    def resolve(self) -> Vertex:
        """Solve the program that HiGHS holds, from its basis. Raises `InfeasibleError` or `SolverError`."""
        highs = self.highs
        self.run()
        solution = highs.getSolution()
        values = _array(solution.col_value + solution.row_value)
        basic, is_basic = highs.getBasicVariables()[1], np.zeros(len(values), dtype=bool)
        basic = np.where(basic < 0, highs.getNumCol() - 1 - basic, basic)
        is_basic[basic] = True
        duals = _array(solution.col_dual + solution.row_dual)
        return Vertex(values, duals, basic, is_basic, highs.getBasis())

    def variables(self) -> Array:
        """Solve as `resolve` does, and return the variables alone."""
        self.run()
        return _array(self.highs.getSolution().col_value)

    def run(self) -> None:
        """Solve as `resolve` does, and leave the solution in HiGHS."""
        highs, statuses = self.highs, self._highspy.HighsModelStatus
        highs.run()
        if highs.getModelStatus() == statuses.kOptimal:
            return
        found = []
        for options in _COLD:
            highs.clearSolver()
            self._set(options | _SCALED)
            highs.run()
            self._set(_WARM)
            found.append(highs.getModelStatus())
            if found[-1] == statuses.kOptimal:
                return
        if statuses.kInfeasible in found:
            raise InfeasibleError
        raise SolverError(f"HiGHS: {highs.modelStatusToString(found[-1])}")

    def solve_integer(
        self, program: Program, integers: Indices, gap: float, deadline: float
    ) -> tuple[Array, float]:
        """A solution within the relative `gap`, and a lower bound on the cost.

        Raises as `solve` does, and `TimeLimitError` once `time.monotonic()` passes `deadline`.
        """
        highs, statuses = self.highs, self._highspy.HighsModelStatus
        self.load(program, integers=integers)
        self._set({"solver": "choose", "presolve": "on", "simplex_dual_edge_weight_strategy": -1})
        self._set({"mip_rel_gap": gap, "time_limit": max(0.0, deadline - time.monotonic())})
        self._run_interruptibly()
        self._set({**_WARM, "time_limit": np.inf})
        if (status := highs.getModelStatus()) == statuses.kInfeasible:
            raise InfeasibleError
        if status == statuses.kTimeLimit:
            raise TimeLimitError(highs.getInfo().mip_gap)
        if status != statuses.kOptimal:
            raise SolverError(f"HiGHS: {highs.modelStatusToString(status)}")
        return np.array(highs.getSolution().col_value), highs.getInfo().mip_dual_bound

    def _run_interruptibly(self) -> None:
        """Branch and bound in another thread, so that this one can handle a signal such as Ctrl-C."""
        highs, stop = self.highs, Event()

        def on_progress(_kind: Any, _message: Any, _progress: Any, reply: Any, _data: Any) -> None:
            reply.user_interrupt = stop.is_set()

        highs.setCallback(on_progress, None)
        highs.startCallback(self._highspy.cb.HighsCallbackType.kCallbackMipInterrupt)
        with ThreadPoolExecutor(1) as thread:
            try:
                running = thread.submit(highs.run)
                while wait([running], _SIGNAL_SECONDS).not_done:
                    pass
                running.result()
            finally:
                stop.set()

    def _set(self, options: dict[str, Any]) -> None:
        for option, value in options.items():
            self.highs.setOptionValue(option, value)


def _array(numbers: list[float]) -> Array:
    """Convert a list, three times as fast as NumPy does."""
    return np.frombuffer(bytearray(struct.pack(f"{len(numbers)}d", *numbers)))
