"""Solve two-player zero-sum matrix games by linear programming."""

import math
import time
from itertools import chain

import numpy as np

from ...model.arrays import Array
from .central_path import approximations
from .payoffs import NEGLIGIBLE_GAIN, Mixed, least_nonzero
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
        played, size = x @ np.abs(net - low) @ y, max(abs(centre + low), least_nonzero(payoffs))
        accepted = min(_LP_TOLERANCE * played, NEGLIGIBLE_GAIN * size)
        if high - low <= accepted + _VALUE_ROUNDING * (abs(centre) + played):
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
    x, y = profile
    if np.count_nonzero(x) != np.count_nonzero(y):
        return False
    return _is_strict_solution(payoffs, x, y) and _is_strict_solution(-payoffs.T, y, x)


def _is_strict_solution(payoffs: Array, x: Array, y: Array) -> bool:
    """Whether exactly one strategy on y's support ties the rows that x plays, with the other rows worse.

    Its probabilities must be positive. Each gets its own error bound, since they may differ widely in size.
    """
    played, given, size = x > 0, payoffs[:, y > 0], int(np.count_nonzero(y)) + 1
    # The unknowns are the probabilities, and the value less its estimate. A last row adds the former up.
    rows = np.column_stack([given - x @ payoffs @ y, -np.ones(len(x))])
    rows, point = np.vstack([rows, np.append(np.ones(size - 1), 0.0)]), np.append(y[y > 0], 0.0)
    noise = np.finfo(float).eps * (size * np.abs(rows) + np.pad(np.abs(given), (0, 1)))
    system, system_noise = (each[np.append(played, True)] for each in (rows, noise))
    try:
        inverse = np.linalg.inv(system)
    except np.linalg.LinAlgError:
        return False
    defect = np.abs(np.eye(size) - inverse @ system) + np.abs(inverse) @ system_noise
    correction = np.abs(inverse) @ (np.abs(system @ point - np.eye(size)[-1]) + system_noise @ point)
    errors = 2 * (correction + 2 * defect @ correction)
    # The Newton map then sends the box of these errors into itself, so the exact solution is in the box.
    is_enclosed = (correction + defect @ errors < errors).all() and (point > errors)[:-1].all()
    highest = rows @ point + np.abs(rows) @ errors + noise @ (point + errors)
    return bool(is_enclosed and (highest[:-1][~played] < 0).all())
