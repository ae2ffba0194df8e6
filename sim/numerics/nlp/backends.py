"""OSQP and IPOPT behind one vocabulary of statuses."""

from typing import Any, Literal, NamedTuple

import numpy as np

from ...model.arrays import Array
from ..autodiff.graph import casadi
from ..autodiff.kernel import SparseBatch
from ..autodiff.symbolic import Symbolic, as_scalars, stack, symbols
from ..linalg.semidefinite import is_semidefinite
from ..linalg.triplets import Triplets
from .active_set import LocalModel, NlpBounds, NlpScales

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
"""CasADi keeps every value and derivative that is not finite from IPOPT, as a failed evaluation.

IPOPT's own `check_derivatives_for_naninf` must stay off: it then reads a matrix that was never filled.
"""


class SolverResult(NamedTuple):
    """A solver's own word on its answer. `stopped` claims nothing: the caller tests the point."""

    status: Literal["stopped", "infeasible", "unbounded"]
    x: Array
    multipliers: Array


class Osqp:
    """An OSQP workspace. While the matrices stay the same, it keeps its factors and starts warm."""

    def __init__(self) -> None:
        self._solver: Any = None
        self._matrices = np.empty(0)
        self._scales: NlpScales | None = None

    def solve(self, here: LocalModel, limits: NlpBounds, scales: NlpScales) -> SolverResult | None:
        """Solve the quadratic program that `here` describes; None if it is not convex or stays undecided."""
        matrices = np.concatenate([here.hessian.values[0], here.jacobian.values[0]])
        if not np.isfinite(np.concatenate([matrices, here.gradient, here.rows])).all():
            return None
        if (
            self._scales is None
            or not np.array_equal(matrices, self._matrices)
            or _drifted(self._scales, scales)
        ):
            self._matrices, self._scales = matrices, scales
            self._solver = _set_up(here, scales)
        if self._solver is None:
            return None
        scales = self._scales
        offset = here.jacobian.times(here.x[None])[0] - here.rows
        self._solver.update(
            q=(here.gradient - here.hessian.times(here.x[None])[0]) * scales.size / scales.cost,
            l=np.concatenate([(limits.row_lower + offset) / scales.rows, limits.lower / scales.size]),
            u=np.concatenate([(limits.row_upper + offset) / scales.rows, limits.upper / scales.size]),
        )
        answer = self._solver.solve(raise_error=False)
        if answer.info.status != "solved":
            # OSQP's verdicts of infeasibility hold only to a tolerance, so IPOPT has the last word.
            self._scales = None
            return None
        return SolverResult(
            "stopped", answer.x * scales.size, answer.y[: len(offset)] * scales.cost / scales.rows
        )


def is_convex(hessian: SparseBatch) -> bool:
    return bool(
        is_semidefinite(hessian.shape[0], hessian.rows, hessian.columns, hessian.values, hessian.values)[0]
    )


def _set_up(here: LocalModel, scales: NlpScales) -> Any:
    import osqp

    if not is_convex(hessian := here.hessian):
        return None
    width, height = len(here.x), len(here.rows)
    upper = (hessian.rows <= hessian.columns) * hessian.values[0]
    curvature = Triplets(hessian.shape, hessian.rows, hessian.columns, upper)
    curvature = curvature.scaled(scales.size / scales.cost, scales.size).matrix().tocsc()
    rows = Triplets(here.jacobian.shape, here.jacobian.rows, here.jacobian.columns, here.jacobian.values[0])
    blocks = [
        (0, 0, rows.scaled(1 / scales.rows, scales.size)),
        (height, 0, Triplets.diagonal(np.ones(width))),
    ]
    matrix = Triplets.placed((height + width, width), blocks).matrix().tocsc()
    free = np.full(height + width, np.inf)
    solver = osqp.OSQP(algebra="builtin")
    # OSQP's own polishing writes to standard output; the caller's active-set steps do that work.
    settings = {"verbose": False, "polishing": False, "eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 4000}
    solver.setup(curvature, np.zeros(width), matrix, -free, free, **settings)
    solver.warm_start(x=here.x / scales.size)
    return solver


def _drifted(old: NlpScales, new: NlpScales) -> bool:
    return bool(np.abs(np.log10(np.append(new.size / old.size, new.cost / old.cost))).max() > 2)


class Ipopt:
    """IPOPT on a problem whose scale factors are parameters, so that it is built only once."""

    def __init__(self, x: Symbolic, context: Symbolic, cost: Symbolic, rows: Symbolic) -> None:
        (x, context), (cost, rows) = as_scalars([x, context], [cost, rows])
        scaled, size = symbols("scaled", x.numel()), symbols("size", x.numel())
        cost_scale, row_scale = symbols("cost_scale", 1), symbols("row_scale", rows.numel())
        cost, rows = casadi.substitute([cost, rows], [x], [scaled * size])
        problem = {
            "x": scaled,
            "p": stack([context, size, cost_scale, row_scale]),
            "f": casadi.densify(cost / cost_scale),
            "g": casadi.densify(rows / row_scale),
        }
        self._solver = casadi.nlpsol("program", "ipopt", problem, _IPOPT_OPTIONS)

    def solve(self, start: Array, context: Array, limits: NlpBounds, scales: NlpScales) -> SolverResult:
        scaled = start / scales.size
        factors = np.concatenate([scales.size, [scales.cost], scales.rows])
        edges = np.concatenate([limits.lower, limits.upper, limits.row_lower, limits.row_upper])
        if not np.isfinite(np.append(scaled, factors)).all() or np.isnan(edges).any():
            return SolverResult("stopped", start, np.zeros(len(scales.rows)))
        answer = self._solver(
            x0=scaled,
            p=np.append(context, factors),
            lbx=limits.lower / scales.size,
            ubx=limits.upper / scales.size,
            lbg=limits.row_lower / scales.rows,
            ubg=limits.row_upper / scales.rows,
        )
        x, multipliers = answer["x"].full().ravel() * scales.size, answer["lam_g"].full().ravel()
        multipliers = multipliers * scales.cost / scales.rows
        match self._solver.stats()["return_status"]:
            case "NonIpopt_Exception_Thrown":  # how CasADi reports Ctrl-C during a solve
                raise KeyboardInterrupt
            case "Infeasible_Problem_Detected":
                return SolverResult("infeasible", x, multipliers)
            case "Diverging_Iterates":
                return SolverResult("unbounded", x, multipliers)
            case _:
                return SolverResult("stopped", x, multipliers)
