"""Separable convex quadratic programs: Clarabel's interior point, made exact on its active set."""

from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array
from .program import Program
from .simplex import TOLERANCE, SolverError

_UNITS = (100.0, 1.0, 1e4)
"""The MW in a unit of Clarabel's variables, in successive attempts. The first is the usual per-unit base."""
_INTERIOR_TOLERANCE = 1e-9
_FAR = 1e3
"""A bound beyond this many units is scaled down, lest it loosen the relative tolerances of all the others."""
_PROXIMAL = 1e-7
"""Regularizes the KKT system of an active set, which ties and redundant constraints make singular."""
_REFINEMENTS = 25
_ACTIVE_SET_STEPS = 12
_RESIDUAL = 1e-9
"""The error in the KKT conditions, in MW and in prices, up to which a solution is exact."""


def solve_quadratic(program: Program) -> Array:
    """A minimizer. If no attempt meets the KKT conditions, the best interior point, which the caller checks.

    Raises `SolverError` if no attempt has come near a solution. That may be because there is none.
    """
    count = len(program.cost)
    is_free = program.lower[:count] < program.upper[:count]
    x = np.where(is_free, 0.0, program.lower[:count])
    if not is_free.any():
        return x
    matrix, constant = program.matrix[:, is_free].tocsr(), program.matrix @ x
    has_terms = np.diff(matrix.indptr) > 0
    lower, upper = (
        np.append(side[:count][is_free], (side[count:] - constant)[has_terms])
        for side in (program.lower, program.upper)
    )
    reduced = Program(
        matrix[has_terms].tocsc(), program.cost[is_free], program.quadratic[is_free], lower, upper
    )
    statuses, inexact = [], {}
    for unit in _UNITS:
        status, point, duals = _interior_point(reduced, unit)
        statuses.append(status)
        if np.isfinite(point).all() and "Infeasible" not in status:
            if (exact := _polish(reduced, point, duals)) is not None:
                x[is_free] = exact
                return x
            inexact.setdefault(status, point)
    for status in (each for each in ("Solved", "AlmostSolved") if each in inexact):
        x[is_free] = inexact[status].clip(lower[: is_free.sum()], upper[: is_free.sum()])
        return x
    raise SolverError(f"Clarabel: {', '.join(statuses)}")


def linearized(program: Program, x: Array) -> Program:
    """The linear program of the gradient at x. At a minimizer, it has the same multipliers."""
    return replace(program, cost=program.cost + 2 * program.quadratic * x, quadratic=np.zeros(len(x)))


def _interior_point(program: Program, unit: float) -> tuple[str, Array, Array]:
    """Clarabel's status, its variables, and its multipliers by value, positive at a lower bound."""
    clarabel: Any = import_module("clarabel")
    lower, upper = program.lower / unit, program.upper / unit
    values = sparse.vstack([sparse.identity(len(program.cost)), program.matrix], format="csr")
    is_equal = lower == upper
    sides = is_equal, ~is_equal & np.isfinite(upper), ~is_equal & np.isfinite(lower)
    picked = np.concatenate([np.flatnonzero(side) for side in sides])
    signs = np.repeat([1.0, 1.0, -1.0], [side.sum() for side in sides])
    limits = np.where(signs > 0, upper[picked], lower[picked])
    factors = signs / np.maximum(1.0, np.abs(limits) / _FAR)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _INTERIOR_TOLERANCE
    cones = [
        clarabel.ZeroConeT(int(is_equal.sum())),
        clarabel.NonnegativeConeT(int(len(picked) - is_equal.sum())),
    ]
    hessian = sparse.diags(2 * unit * program.quadratic, format="csc")
    matrix = sparse.csc_matrix(sparse.diags(factors) @ values[picked])
    found = clarabel.DefaultSolver(hessian, program.cost, matrix, factors * limits, cones, settings).solve()
    duals = np.bincount(picked, -factors * np.array(found.z), len(lower))
    return str(found.status), unit * np.array(found.x), duals


def _polish(program: Program, x: Array, duals: Array) -> Array | None:
    """Primal-dual active-set steps from an interior point. None unless they reach the KKT conditions."""
    count, lower, upper = len(x), program.lower, program.upper
    values, is_equal = program.values_at(x), lower == upper
    at_lower = is_equal | (duals > values - lower)
    at_upper = ~at_lower & (-duals > upper - values)
    for _ in range(_ACTIVE_SET_STEPS):
        is_active = at_lower | at_upper
        x, prices, is_solved = _on_active_set(
            program, is_active, np.where(at_lower, lower, upper), x, duals[count:]
        )
        values = program.values_at(x)
        duals = np.append(program.cost + 2 * program.quadratic * x - program.matrix.T @ prices, prices)
        slack = _RESIDUAL * (1 + np.abs(values))
        below, above = ~is_active & (values < lower - slack), ~is_active & (values > upper + slack)
        leaves = ~is_equal & ((at_lower & (duals < -TOLERANCE)) | (at_upper & (duals > TOLERANCE)))
        if not (below.any() or above.any() or leaves.any()):
            return x.clip(lower[:count], upper[:count]) if is_solved else None
        at_lower, at_upper = (at_lower & ~leaves) | below, (at_upper & ~leaves) | above
    return None


def _on_active_set(
    program: Program, is_active: np.ndarray, targets: Array, x: Array, prices: Array
) -> tuple[Array, Array, bool]:
    """Solve the KKT equations with the active values at their targets, by proximal steps from x and `prices`."""
    from scipy.sparse.linalg import splu

    count = len(x)
    is_free, is_bound = ~is_active[:count], is_active[count:]
    x, prices = np.where(is_free, x, targets[:count]), np.where(is_bound, prices, 0.0)
    rows = program.matrix[is_bound]
    block, free = rows[:, is_free], is_free.sum()
    diagonal = np.append(2 * program.quadratic[is_free] + _PROXIMAL, np.full(is_bound.sum(), -_PROXIMAL))
    if not len(diagonal):
        return x, prices, True
    entries, places = block.tocoo(), np.arange(len(diagonal))
    indices = (
        np.concatenate([places, free + entries.row, entries.col]),
        np.concatenate([places, entries.col, free + entries.row]),
    )
    factors = splu(sparse.csc_matrix((np.concatenate([diagonal, entries.data, entries.data]), indices)))
    magnitudes = abs(rows)
    for _ in range(_REFINEMENTS):
        gradient = program.cost + 2 * program.quadratic * x
        residual = np.append(
            (rows.T @ prices[is_bound] - gradient)[is_free], targets[count:][is_bound] - rows @ x
        )
        sizes = np.append((magnitudes.T @ np.abs(prices[is_bound]))[is_free], magnitudes @ np.abs(x))
        if (np.abs(residual) <= _RESIDUAL + 16 * np.finfo(float).eps * sizes).all():
            return x, prices, True
        step = factors.solve(residual)
        x[is_free] += step[:free]
        prices[is_bound] -= step[free:]
    return x, prices, False
