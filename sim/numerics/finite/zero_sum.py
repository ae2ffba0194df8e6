"""Solve two-player zero-sum matrix games by linear programming."""

import math
import time
from itertools import chain

import numpy as np

from ...model.arrays import Array
from .central_path import approximations
from .payoffs import Mixed
from .polish import on_same_supports

_LP_TOLERANCE = 1e-10
"""The LP solver's feasibility tolerance, and the duality gap accepted relative to the payoffs played."""
_RATIO_TOLERANCE = 1e-13
"""The search for a ratio's value stops at a change this small, relative to the payoffs played."""
_VALUE_ROUNDING = 1e-15
"""The relative rounding error of a value, which both stopping tests add."""
_INTERIOR_POINT_CELLS = 100_000
"""Above this many payoffs, the interior-point method with crossover is faster than the simplex method."""


def optimal_strategies(payoffs: Array, deadline: float = math.inf) -> Mixed | None:
    """Optimal strategies of the row player, who maximizes, and the column player. None if none is found.

    A few huge payoffs hide the rest from the LP solver. So if its answer leaves a duality gap, the central
    path is followed. No solve goes on after `deadline`, a value of `time.monotonic`.
    """
    # The value is between the players' pure guarantees, so this shift rounds no payoff of the value's size.
    centre = float(np.clip(0.0, payoffs.min(axis=1).max(), payoffs.max(axis=0).min()))
    net, best, least_gap = payoffs - centre, None, math.inf
    first = _solve_lp(net / (np.ptp(net) or 1.0), deadline)
    for rough in chain([first] if first else [], approximations(net, deadline)):
        x, y = found = on_same_supports(net, -net, rough)
        low, high = (x @ net).min(), (net @ y).max()
        if high - low <= _LP_TOLERANCE * (x @ np.abs(net - low) @ y) + _VALUE_ROUNDING * abs(centre):
            return found
        if high - low < least_gap:
            best, least_gap = found, high - low
    return best


def _solve_lp(scaled: Array, deadline: float) -> Mixed | None:
    """Solve the row player's LP. Its multipliers are the column player's strategy."""
    from scipy.optimize import linprog

    (rows, columns), is_large = scaled.shape, scaled.size > _INTERIOR_POINT_CELLS
    answer = linprog(
        -np.eye(rows + 1)[-1],
        np.hstack([-scaled.T, np.ones((columns, 1))]),
        np.zeros(columns),
        [np.append(np.ones(rows), 0.0)],
        [1.0],
        [(0, None)] * rows + [(None, None)],
        method="highs-ipm" if is_large else "highs",
        options={
            "primal_feasibility_tolerance": _LP_TOLERANCE,
            "dual_feasibility_tolerance": _LP_TOLERANCE,
            "time_limit": max(deadline - time.monotonic(), 0.0),
            "presolve": not is_large,  # it finds nothing in a dense matrix, and takes long
        },
    )
    if not answer.success:
        return None
    weights = answer.x[:rows].clip(min=0), (-answer.ineqlin.marginals).clip(min=0)
    return [each / each.sum() for each in weights]


def optimal_for_ratio(numerator: Array, denominator: Array) -> Mixed | None:
    """Optimal strategies for the payoff E[numerator] / E[denominator]. None if an LP fails.

    Newton's method, safeguarded by bisection, seeks the v at which the matrix game numerator - v *
    denominator has value zero.
    """
    value, found = float(numerator.mean() / denominator.mean()), None
    low, high = (numerator / denominator).min(), (numerator / denominator).max()
    for _ in range(60):
        if (found := optimal_strategies(numerator - value * denominator)) is None:
            break
        better = float(found[0] @ numerator @ found[1] / (found[0] @ denominator @ found[1]))
        spread = found[0] @ np.abs(numerator / denominator - better) @ found[1]
        tolerance = _RATIO_TOLERANCE * spread + _VALUE_ROUNDING * abs(value)
        if abs(better - value) <= tolerance or (denominator == denominator.flat[0]).all():
            break
        low, high = (value, high) if better > value else (low, value)
        value = better if low < better < high else (low + high) / 2
    return found


def is_unique(payoffs: Array, profile: Mixed) -> bool:
    """Whether the equilibrium `profile` of a matrix game is provably its only one.

    It is if every unplayed action is strictly worse, and indifference on the supports determines the weights.
    """
    (x, y), scaled = profile, (payoffs - profile[0] @ payoffs @ profile[1]) / (np.ptp(payoffs) or 1.0)
    core = scaled[np.ix_(x > 0, y > 0)]
    if core.shape[0] != core.shape[1]:
        return False
    # The exact solution on these supports lies this near, so each margin has to be wider than that.
    residual = np.abs(np.append(core @ y[y > 0], x[x > 0] @ core)).max()
    rounding = np.finfo(float).eps * (1 + np.abs(payoffs).max() / (np.ptp(payoffs) or 1.0))
    least = np.linalg.svd(core + 1.0, compute_uv=False)[-1]
    margins = np.concatenate([-(scaled @ y)[x == 0], (x @ scaled)[y == 0], x[x > 0], y[y > 0]])
    return bool(margins.min() * least > 4 * len(core) * (residual + rounding))
