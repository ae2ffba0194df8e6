"""Choose a conic solver by size, refuse what will not fit, and call it through CVXPY."""

import math
import warnings
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from .relaxation import RelaxationSize

_INTERIOR_POINT_WORK = 2e9
"""Up to this many operations for a factorization, Clarabel's accuracy is worth its time."""
_OPERATIONS_A_SECOND = 5e9
_SCS_ITERATIONS = 1000


@dataclass(frozen=True)
class SdpBudget:
    seconds: float
    gigabytes: float
    solver: str | None = None


def cvxpy() -> Any:
    """Imported on first use, since that takes a second."""
    return import_module("cvxpy")


def semidefinite_solvers() -> list[str]:
    solvers = import_module("cvxpy.reductions.solvers.defines").SOLVER_MAP_CONIC
    installed = [name for name in cvxpy().installed_solvers() if name in solvers]
    return [
        name
        for name in installed
        if any("PSD" in each.__name__ for each in solvers[name].SUPPORTED_CONSTRAINTS)
    ]


def solver_for(size: RelaxationSize, budget: SdpBudget) -> str:
    return budget.solver or ("CLARABEL" if _factorization(size) <= _INTERIOR_POINT_WORK else "SCS")


def refusal(size: RelaxationSize, budget: SdpBudget) -> str | None:
    """Why a relaxation should not be built. The estimates are rough, and the solver has a time limit too."""
    if size.moments > 1e12:
        gigabytes = seconds = math.inf
    elif solver_for(size, budget) == "SCS":
        gigabytes = (250 * size.entries + 8 * size.moments**2) / 1e9
        iteration = 20 * sum(side**3 for side in size.blocks) + 4 * size.entries + size.moments**2
        seconds = (_SCS_ITERATIONS * iteration + size.moments**3 / 3) / _OPERATIONS_A_SECOND
    else:
        gigabytes = (250 * size.entries + 16 * sum(side**4 for side in size.blocks)) / 1e9
        seconds = 25 * _factorization(size) / _OPERATIONS_A_SECOND
    what = f"{size.moments:,} moments and a matrix of side {max(size.blocks):,}"
    if gigabytes > budget.gigabytes:
        return (
            f"{what} would take about {gigabytes:.2g} GB, above the memory_limit of {budget.gigabytes:g} GB"
        )
    if seconds > budget.seconds:
        return (
            f"{what} would take about {seconds:.2g} s, and {max(0, budget.seconds):.2g} s of time_limit are "
            "left"
        )
    return None


def solve(problem: Any, solver: str, seconds: float, accuracy: float = 1e-9, strict: bool = False) -> str:
    """CVXPY's status, which the caller must not trust before it has checked the answer.

    Unless `strict`, Clarabel returns its last iterate however far it came. Otherwise that is within 1e-6.
    """
    options = {
        "SCS": {
            "eps_abs": accuracy,
            "eps_rel": accuracy,
            "max_iters": 3 * _SCS_ITERATIONS,
            "time_limit_secs": seconds,
        },
        "CLARABEL": {"time_limit": seconds, "max_threads": 1}
        | (
            dict.fromkeys(["reduced_tol_feas", "reduced_tol_gap_abs", "reduced_tol_gap_rel"], 1e-6)
            if strict
            else {"accept_unknown": True}
        )
        | dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel"], accuracy / 10),
    }
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=solver, warm_start=False, **options.get(solver, {}))
    except cvxpy().SolverError:
        return "failed"
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # how Clarabel reports a failed eigendecomposition
            raise
        return "failed"
    return problem.status


def _factorization(size: RelaxationSize) -> float:
    return sum((side * (side + 1) / 2) ** 3 for side in size.blocks) / 3 + size.moments**3 / 3
