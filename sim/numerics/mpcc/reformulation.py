"""An MPCC as SCIP solves it best: scaled, without the pairs that never bind, and with strong duality."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Mask
from ..autodiff.graph import casadi
from ..autodiff.symbolic import Symbolic, constants, pick, stack, symbols
from ..autodiff.tape import Tape
from ..nlp.active_set import NlpBounds
from ..nlp.scip import GlobalProgram, GlobalSolution, minimize_globally
from ..tolerances import ROUNDING
from .duality import convex_cost
from .formulas import Mpcc
from .linear import SMALLEST, LinearRelaxation
from .quadratic import MpccSolution

_PRESOLVED_PAIRS = 20
"""With fewer pairs than this, branching on all of them is quicker than testing each."""
_LINEAR_COST = 1e3
"""The largest coefficient of a linear program's cost, which makes HiGHS's tolerance rounding error."""
_MAX_MISSING_BOUNDS, _BOUND_NODES, _BOUND_GAP = 40, 200, 1e-2
"""Up to this many bounds that SCIP needs are derived, each with this node limit and scaled optimality gap."""


class Reformulation:
    """An MPCC with values for its parameters, in the variables v = (point - origin) / step.

    `size` has each variable's typical magnitude.
    """

    def __init__(self, mpcc: Mpcc, context: Array, lower: Array, upper: Array, size: Array) -> None:
        self._mpcc, self._context = mpcc, context
        # SCIP bounds powers and logarithms best in unshifted variables.
        origin = np.zeros(len(size)) if mpcc.is_curved else np.clip(0.0, lower, upper)
        size = np.where(upper > lower, np.minimum(size, upper - lower), size)
        self._origin, self._step = origin, np.where(mpcc.is_integer, 1.0, size)
        self._size, self._pairs = size / self._step, mpcc.pairs.rescale(origin, self._step)
        self._lower, self._upper = self._scale(lower), self._scale(upper)
        cost, gradient, values, jacobian, hessian = mpcc.kernel(origin[None], context[None])
        steps = sparse.diags_array(self._step)
        self._cost = steps @ sparse.csr_array(hessian.matrix()) @ steps, gradient[0] * self._step, cost[0, 0]
        matrix = sparse.csr_array(jacobian.matrix())[mpcc.is_affine] @ steps
        self._raw_matrix, self._targets = _equilibrated(matrix, -values[0, mpcc.is_affine])
        self._matrix = _without_noise(self._raw_matrix)
        self._is_finite = bool(np.isfinite(np.append(self._matrix.data, self._targets)).all())

    @cached_property
    def is_separable(self) -> bool:
        """Whether the equations are affine, and the cost is linear apart from convex squares."""
        if self._mpcc.is_curved or not self._is_finite:
            return False
        if not np.isfinite(self._quadratic[1]).all():
            return False
        entries = self._quadratic[0].tocoo()
        return bool(((entries.data == 0) | ((entries.row == entries.col) & (entries.data > 0))).all())

    @property
    def is_linear(self) -> bool:
        """Whether the equations and the cost are affine."""
        return self.is_separable and not self._quadratic[0].count_nonzero()

    def solve(self, incumbent: Array | None, gap: float, nodes: int, deadline: float) -> GlobalSolution:
        """Minimize as `minimize_globally` does. The point is only good for its active set and as a start.

        Where no bound would be trusted, SCIP still searches for the integers, which no local solve changes.
        """
        if not self._is_finite:
            return GlobalSolution("failed")
        program, idle = self._program(deadline)
        start = None if incumbent is None else self._scale(incumbent)
        found = minimize_globally(program, gap, nodes, start, deadline, needs_proof=True)
        if found.status == "failed" and not found.nodes and self._mpcc.is_integer.any():
            found = minimize_globally(program, gap, min(nodes, _BOUND_NODES), start, deadline)
        if (v := found.x) is None:
            return found
        v[idle.col] -= (self._matrix @ v - self._targets)[idle.row] / idle.data
        return replace(found, x=self._origin + self._step * v)

    def solve_piece(self, lower: Array, upper: Array) -> MpccSolution:
        """Minimize a problem that `is_linear`, within bounds that decide every pair."""
        gradient, low, high = self._quadratic[1], self._scale(lower), self._scale(upper)
        scale = np.abs(gradient).max() / _LINEAR_COST or 1.0
        found = self._relaxation.minimize(gradient / scale, low, high)
        point = np.where(found.point == high, upper, self._origin + self._step * found.point)
        point = np.clip(np.where(found.point == low, lower, point), lower, upper)
        return MpccSolution(found.status, point, found.bound_multipliers * scale / self._step)

    @cached_property
    def _relaxation(self) -> LinearRelaxation:
        return LinearRelaxation(self._matrix, self._targets)

    def _scale(self, point: Array) -> Array:
        return (point - self._origin) / self._step

    @cached_property
    def _quadratic(self) -> tuple[Any, Array, float]:
        """The Hessian, gradient and constant of a cost that is not curved, made convex if duality can."""
        hessian, gradient, constant = self._cost
        if (
            self._mpcc.kkt is None
            or not hessian.nnz
            or not np.isfinite(np.append(hessian.data, gradient)).all()
        ):
            return self._cost
        found = convex_cost(hessian, gradient, self._raw_matrix, self._targets, self._pairs, *self._mpcc.kkt)
        return self._cost if found is None else (found[0], found[1], found[2] + constant)

    def _program(self, deadline: float) -> tuple[GlobalProgram, Any]:
        """The presolved program, and the `_idle_slacks` whose equations it leaves out."""
        pairs, mpcc, v = self._pairs, self._mpcc, symbols("v", len(self._step))
        loose = np.zeros(pairs.indices.shape, dtype=bool)
        if len(pairs) >= _PRESOLVED_PAIRS:
            entries = self._matrix.tocoo()
            exact = ~np.isin(np.arange(len(self._targets)), entries.row[np.abs(entries.data) <= SMALLEST])
            relaxation = LinearRelaxation(self._matrix[exact], self._targets[exact])
            loose = relaxation.loose_sides(pairs, self._lower, self._upper, deadline)
        lower, upper = pairs.fix_sides(self._lower, self._upper, loose[::-1])
        unknowns = casadi.SX(v)
        for index in np.flatnonzero(lower == upper).tolist():
            unknowns[index] = lower[index]
        if mpcc.is_curved:
            point, context, cost, equations = mpcc.symbols
            given = stack([casadi.DM(self._step) * unknowns, constants(self._context, v)])
            curved = stack([cost, pick(equations, np.flatnonzero(~mpcc.is_affine))])
            formulas = casadi.substitute(curved, stack([point, context]), given)
        else:
            hessian, gradient, constant = self._quadratic
            slopes = casadi.DM(gradient) + _times(
                sparse.triu(hessian, 1) + sparse.diags_array(hessian.diagonal() / 2), unknowns
            )
            formulas = constant + casadi.dot(slopes, unknowns)
        idle = self._idle_slacks(loose, formulas, v)
        kept = ~np.isin(np.arange(len(self._targets)), idle.row)
        rows, targets = _times(self._matrix[kept], unknowns), self._targets[kept]
        is_open = ~loose.any(axis=0)
        open_pairs = pairs.indices[:, is_open], pairs.bounds[:, is_open]
        bounds = NlpBounds(lower, upper, targets, targets)

        def program(outputs: Symbolic, bounds: NlpBounds) -> GlobalProgram:
            tape = Tape([v], stack([outputs[0], rows, outputs[1:, 0]]))
            return GlobalProgram(tape, bounds, self._size, integers=mpcc.is_integer, pairs=open_pairs)

        if not self.is_separable:
            is_nonlinear = np.array(casadi.which_depends(casadi.densify(formulas), v, 2, False), dtype=bool)
            missing = np.argwhere(np.isinf([lower, upper]) & is_nonlinear).tolist()
            for end, index in missing if len(missing) <= _MAX_MISSING_BOUNDS else []:
                sign = 1 - 2 * end
                found = minimize_globally(
                    program(sign * v[index], bounds), _BOUND_GAP, _BOUND_NODES, None, deadline, True
                )
                if not np.isfinite(found.bound):
                    break
                (lower, upper)[end][index] = sign * (found.bound - _BOUND_GAP)
        targets = np.pad(targets, (0, formulas.numel() - 1))
        return program(formulas, NlpBounds(lower, upper, targets, targets)), idle

    def _idle_slacks(self, loose: Mask, formulas: Symbolic, v: Symbolic) -> Any:
        """The matrix's entries of slacks that never bind, and that occur only there. A row has one at most."""
        entries, sides = self._matrix.tocoo(), self._pairs.indices
        uses = np.bincount(np.append(entries.col, sides), minlength=v.numel())
        is_read = np.array(casadi.which_depends(casadi.densify(formulas), v, 1, False), dtype=bool)
        is_idle = (
            (uses == 2) & ~is_read & ~self._mpcc.is_strategy & np.isin(np.arange(v.numel()), sides[loose])
        )
        places = np.flatnonzero((is_idle & np.isinf(self._upper))[entries.col])
        places = places[np.unique(entries.row[places], return_index=True)[1]]
        return sparse.coo_array(
            (entries.data[places], (entries.row[places], entries.col[places])), entries.shape
        )


def _equilibrated(matrix: Any, targets: Array) -> tuple[Any, Array]:
    """The equations with a largest coefficient of 1 in each."""
    entries, largest = sparse.coo_array(matrix), np.zeros(len(targets))
    np.maximum.at(largest, entries.row, np.abs(entries.data))
    largest[largest == 0] = 1.0
    return sparse.csr_array(sparse.diags_array(1 / largest) @ matrix), targets / largest


def _without_noise(matrix: Any) -> Any:
    """Drop rounding errors, as computed shift factors have: what vanishes beside both its row and its column."""
    entries, largest = sparse.coo_array(matrix), np.zeros(matrix.shape[1])
    np.maximum.at(largest, entries.col, np.abs(entries.data))
    kept = ~(np.abs(entries.data) <= ROUNDING * largest[entries.col])
    return sparse.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), entries.shape)


def _times(matrix: Any, vector: Symbolic) -> Symbolic:
    """A SciPy matrix times a column of formulas."""
    if not matrix.nnz:
        return casadi.SX.zeros(matrix.shape[0], 1)
    return casadi.densify(casadi.mtimes(casadi.DM(sparse.csc_matrix(matrix).sorted_indices()), vector))
