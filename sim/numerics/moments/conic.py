"""Choose an SDP solver by problem size, estimate its time and memory, and call it through CVXPY."""

import math
import warnings
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from ...model.text import number
from .relaxation import RelaxationSize

_INTERIOR_POINT_WORK = 2e9
"""Up to this many operations for a factorization, Clarabel's accuracy is worth its time."""
_OPERATIONS_A_SECOND = 5e9
"""The floating-point speed that time estimates assume."""
_SECONDS_A_CLIQUE = 3e-3
"""The time to build one clique of a sparse relaxation and to read its answer, however small it is."""
_SCS_ITERATIONS = 1000
"""The number of iterations that time estimates assume. SCS may take three times as many."""
_BEYOND_REACH = 1e12
"""Above this many moments, no estimate is needed."""
_REDUCED_ACCURACY = 1e-6
"""In a strict solve, the accuracy that Clarabel must reach if it stalls before the one requested."""
_CLARABEL_TOLERANCES = ("tol_feas", "tol_gap_abs", "tol_gap_rel")


@dataclass(frozen=True)
class SdpBudget:
    """The time and memory that relaxations may take. Without a `solver`, one is chosen by size."""

    seconds: float
    gigabytes: float
    solver: str | None = None


def cvxpy() -> Any:
    """The CVXPY module. It is imported on first use, since that takes a second."""
    return import_module("cvxpy")


def semidefinite_solvers() -> list[str]:
    """The names of the installed CVXPY solvers that support semidefinite constraints."""
    solvers = import_module("cvxpy.reductions.solvers.defines").SOLVER_MAP_CONIC
    installed = [name for name in cvxpy().installed_solvers() if name in solvers]
    cones = {name: solvers[name].SUPPORTED_CONSTRAINTS for name in installed}
    return [name for name in installed if any("PSD" in each.__name__ for each in cones[name])]


def solver_for(size: RelaxationSize, budget: SdpBudget) -> str:
    """The budget's solver, or else Clarabel (interior point) if the SDP is small and SCS (ADMM) if not.

    A sparse relaxation is small if its largest clique is.
    """
    largest = RelaxationSize(max(size.by_clique), [max(size.blocks)], 0) if size.by_clique else size
    return budget.solver or ("CLARABEL" if factorization_work(largest) <= _INTERIOR_POINT_WORK else "SCS")


def refusal(size: RelaxationSize, budget: SdpBudget) -> str | None:
    """The reason why a relaxation would exceed the budget, or None if it fits.

    The estimates are rough, so the solver gets a time limit too.
    """
    if size.moments > _BEYOND_REACH:
        gigabytes = seconds = math.inf
    elif solver_for(size, budget) == "SCS":
        factor, work = (sum(each**power for each in size.by_clique or [size.moments]) for power in (2, 3))
        gigabytes = (250 * size.entries + 8 * factor) / 1e9
        iteration = 20 * sum(side**3 for side in size.blocks) + 4 * size.entries + factor
        seconds = (_SCS_ITERATIONS * iteration + work / 3) / _OPERATIONS_A_SECOND
    else:
        gigabytes = (250 * size.entries + 16 * sum(side**4 for side in size.blocks)) / 1e9
        seconds = 25 * factorization_work(size) / _OPERATIONS_A_SECOND
    seconds += _SECONDS_A_CLIQUE * len(size.by_clique)
    what = f"{size.moments:,} moments and a matrix of side {max(size.blocks):,} would take about"
    if gigabytes > budget.gigabytes:
        return f"{what} {number(gigabytes, 2)} GB, above the memory_limit of {budget.gigabytes:g} GB"
    if seconds > budget.seconds:
        return (
            f"{what} {number(seconds, 2)} s, and {number(max(0, budget.seconds), 2)} s of time_limit are left"
        )
    return None


def solve(problem: Any, solver: str, seconds: float, accuracy: float, strict: bool = False) -> str:
    """Solve a CVXPY problem in place, and return CVXPY's status, or "failed" if the solver raised an error.

    The caller must check the answer whatever the status. Unless `strict`, Clarabel returns its last iterate
    however inaccurate it is. Only SCS and Clarabel are given `seconds` and `accuracy`.
    """
    options: dict[str, Any] = {}
    if solver == "SCS":
        options = {"eps_abs": accuracy, "eps_rel": accuracy}
        options |= {"max_iters": 3 * _SCS_ITERATIONS, "time_limit_secs": seconds}
    elif solver == "CLARABEL":
        options = clarabel_settings(seconds, accuracy)
        reduced = {f"reduced_{name}": _REDUCED_ACCURACY for name in _CLARABEL_TOLERANCES}
        options |= reduced if strict else {"accept_unknown": True}
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=solver, warm_start=False, **options)
    except cvxpy().SolverError:
        return "failed"
    except BaseException as error:
        if not is_panic(error):
            raise
        return "failed"
    return problem.status


def clarabel_settings(seconds: float, accuracy: float) -> dict[str, Any]:
    """Clarabel's settings for this time limit and accuracy."""
    return {"time_limit": seconds, "max_threads": 1, **dict.fromkeys(_CLARABEL_TOLERANCES, accuracy / 10)}


def is_panic(error: BaseException) -> bool:
    """Whether this is how Clarabel reports a failed eigendecomposition. Its class cannot be imported."""
    return type(error).__name__ == "PanicException"


def factorization_work(size: RelaxationSize) -> float:
    """The estimated number of operations in one iteration of an interior-point method."""
    dense_parts = [*(side * (side + 1) // 2 for side in size.blocks), *(size.by_clique or [size.moments])]
    return sum(min(each, _BEYOND_REACH) ** 3 for each in dense_parts) / 3
