"""Adapters for OSQP and IPOPT, which scale the problem and report one vocabulary of statuses."""

from typing import Any, Literal, NamedTuple

import numpy as np

from ...model.arrays import Array
from ..autodiff.graph import casadi
from ..autodiff.kernel import SparseBatch
from ..autodiff.symbolic import Symbolic, as_scalars, stack, symbols
from ..linalg.semidefinite import is_semidefinite
from ..linalg.triplets import Triplets
from .active_set import LocalModel, ModelAtPoint, NlpBounds, NlpScales

_IPOPT_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "inputs_check": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.option_file_name": "",
    "ipopt.tol": 1e-10,
    "ipopt.max_iter": 300,
    "ipopt.mu_init": 1e-3,
    "ipopt.bound_push": 1e-4,
    "ipopt.bound_frac": 1e-4,
    "ipopt.bound_relax_factor": 0.0,
}
"""CasADi reports a value or derivative that is not finite to IPOPT as a failed evaluation.

IPOPT's own `check_derivatives_for_naninf` must stay off: it then reads a matrix that was never filled.
"""
_OSQP_OPTIONS = {"verbose": False, "polishing": False, "eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 4000}
"""OSQP's own polishing writes to standard output, so it is off. The caller polishes the answer."""


class SolverResult(NamedTuple):
    """A solver's answer and status. `stopped` does not claim optimality: the caller tests the point."""

    status: Literal["stopped", "infeasible", "unbounded"]
    x: Array
    multipliers: Array


class Osqp:
    """An OSQP workspace. It keeps its factors and starts warm while the matrices and scales still fit."""

    def __init__(self) -> None:
        self._solver: Any = None
        self._matrices = np.empty(0)
        self._scales: NlpScales | None = None

    def solve(
        self, here: LocalModel, model_at: ModelAtPoint, bounds: NlpBounds, scales: NlpScales
    ) -> SolverResult | None:
        """Solve the quadratic program that `here` describes; None if it is not convex or stays undecided.

        `model_at` is not needed. It makes the call the same as that of `LargeProgram`.
        """
        matrices = np.concatenate([here.hessian.values[0], here.jacobian.values[0]])
        if not np.isfinite(np.concatenate([matrices, here.gradient, here.constraints])).all():
            return None
        is_same = np.array_equal(matrices, self._matrices)
        if self._scales is None or not is_same or _differ(self._scales, scales):
            self._matrices, self._scales = matrices, scales
            self._solver = _set_up_osqp(here, scales)
        if self._solver is None:
            return None
        size, row_size, cost = self._scales.size, self._scales.constraints, self._scales.cost
        offset = here.jacobian.times(here.x[None])[0] - here.constraints
        self._solver.update(
            q=(here.gradient - here.hessian.times(here.x[None])[0]) * size / cost,
            l=np.concatenate([(bounds.row_lower + offset) / row_size, bounds.lower / size]),
            u=np.concatenate([(bounds.row_upper + offset) / row_size, bounds.upper / size]),
        )
        answer = self._solver.solve(raise_error=False)
        if answer.info.status != "solved":
            # OSQP detects infeasibility only to a tolerance, so that decision is left to IPOPT.
            self._scales = None
            return None
        return SolverResult("stopped", answer.x * size, answer.y[: len(offset)] * cost / row_size)


def is_convex(hessian: SparseBatch) -> bool:
    """Whether this Hessian is positive semidefinite."""
    values = hessian.values
    return bool(is_semidefinite(hessian.shape[0], hessian.rows, hessian.columns, values, values)[0])


def as_triplets(matrix: SparseBatch) -> Triplets:
    """The first matrix of a batch."""
    return Triplets(matrix.shape, matrix.rows, matrix.columns, matrix.values[0])


def _set_up_osqp(here: LocalModel, scales: NlpScales) -> Any:
    """A solver for the scaled matrices, with the bounds as the last rows; None if the cost is not convex."""
    import osqp

    if not is_convex(hessian := here.hessian):
        return None
    width, height = len(here.x), len(here.constraints)
    upper = (hessian.rows <= hessian.columns) * hessian.values[0]
    triangle = Triplets(hessian.shape, hessian.rows, hessian.columns, upper)
    triangle = triangle.scaled(scales.size / scales.cost, scales.size).matrix().tocsc()
    jacobian = as_triplets(here.jacobian).scaled(1 / scales.constraints, scales.size)
    blocks = [(0, 0, jacobian), (height, 0, Triplets.diagonal(np.ones(width)))]
    matrix = Triplets.placed((height + width, width), blocks).matrix().tocsc()
    free = np.full(height + width, np.inf)
    solver = osqp.OSQP(algebra="builtin")
    solver.setup(triangle, np.zeros(width), matrix, -free, free, **_OSQP_OPTIONS)
    solver.warm_start(x=here.x / scales.size)
    return solver


def _differ(old: NlpScales, new: NlpScales) -> bool:
    """Whether the scale of a variable or of the cost has changed by more than a factor of 100."""
    return bool(np.abs(np.log10(np.append(new.size / old.size, new.cost / old.cost))).max() > 2)


class Ipopt:
    """IPOPT on a symbolic problem. The scale factors are parameters, so the solver is built only once."""

    def __init__(self, x: Symbolic, context: Symbolic, cost: Symbolic, constraints: Symbolic) -> None:
        (x, context), (cost, constraints) = as_scalars([x, context], [cost, constraints])
        scaled, size = symbols("scaled", x.numel()), symbols("size", x.numel())
        cost_scale, row_scale = symbols("cost_scale", 1), symbols("row_scale", constraints.numel())
        cost, constraints = casadi.substitute([cost, constraints], [x], [scaled * size])
        problem = {
            "x": scaled,
            "p": stack([context, size, cost_scale, row_scale]),
            "f": casadi.densify(cost / cost_scale),
            "g": casadi.densify(constraints / row_scale),
        }
        self._solver = casadi.nlpsol("program", "ipopt", problem, _IPOPT_OPTIONS)

    def solve(self, start: Array, context: Array, bounds: NlpBounds, scales: NlpScales) -> SolverResult:
        """Solve from `start`. If it or a scale is not finite, or a bound is NaN, `start` is the answer."""
        scaled = start / scales.size
        factors = np.concatenate([scales.size, [scales.cost], scales.constraints])
        limits = np.concatenate([bounds.lower, bounds.upper, bounds.row_lower, bounds.row_upper])
        if not np.isfinite(np.append(scaled, factors)).all() or np.isnan(limits).any():
            return SolverResult("stopped", start, np.zeros(len(scales.constraints)))
        answer = self._solver(
            x0=scaled,
            p=np.append(context, factors),
            lbx=bounds.lower / scales.size,
            ubx=bounds.upper / scales.size,
            lbg=bounds.row_lower / scales.constraints,
            ubg=bounds.row_upper / scales.constraints,
        )
        x = answer["x"].full().ravel() * scales.size
        multipliers = answer["lam_g"].full().ravel() * scales.cost / scales.constraints
        match self._solver.stats()["return_status"]:
            case "NonIpopt_Exception_Thrown":  # how CasADi reports Ctrl-C during a solve
                raise KeyboardInterrupt
            case "Infeasible_Problem_Detected":
                return SolverResult("infeasible", x, multipliers)
            case "Diverging_Iterates":
                return SolverResult("unbounded", x, multipliers)
            case _:
                return SolverResult("stopped", x, multipliers)
