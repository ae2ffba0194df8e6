"""Matrix games as linear programs."""

import numpy as np

from ...model.arrays import Array
from .payoffs import Mixed


def optimal_strategies(payoffs: Array) -> Mixed | None:
    """The rows maximize, and the columns minimize.

    A few huge payoffs would hide the rest from the solver, so it tries again on the scale of its own error.
    """
    centre, scale, rows, columns = float(np.median(payoffs)), float(np.ptp(payoffs)) or 1.0, [], []
    best = None
    for _ in range(4):
        if (found := _solved(((payoffs - centre) / scale).clip(-1e12, 1e12))) is None:
            break
        rows, columns, net = [*rows, found[0]], [*columns, found[1]], payoffs - centre
        x, y = best = [max(rows, key=lambda x: (x @ net).min()), min(columns, key=lambda y: (net @ y).max())]
        low, high = (x @ net).min(), (net @ y).max()
        if high - low <= 1e-10 * (x @ np.abs(net - low) @ y) + 1e-15 * abs(centre):
            break
        centre, scale = centre + x @ net @ y, max(high - low, 1e-6 * scale)
    return best


def _solved(scaled: Array) -> Mixed | None:
    from scipy.optimize import linprog

    rows, columns = scaled.shape
    answer = linprog(
        -np.eye(rows + 1)[-1],
        np.hstack([-scaled.T, np.ones((columns, 1))]),
        np.zeros(columns),
        [np.append(np.ones(rows), 0.0)],
        [1.0],
        [(0, None)] * rows + [(None, None)],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not answer.success:
        return None
    return [
        each.clip(min=0) / each.clip(min=0).sum() for each in (answer.x[:rows], -answer.ineqlin.marginals)
    ]


def optimal_for_ratio(top: Array, bottom: Array) -> Mixed | None:
    """For a mean of `top` over a mean of `bottom`: Newton's search for the value that makes a fair game."""
    value, found = float(top.mean() / bottom.mean()), None
    low, high = (top / bottom).min(), (top / bottom).max()
    for _ in range(60):
        if (found := optimal_strategies(top - value * bottom)) is None:
            break
        better = float(found[0] @ top @ found[1] / (found[0] @ bottom @ found[1]))
        stake = found[0] @ np.abs(top / bottom - better) @ found[1]
        if abs(better - value) <= 1e-13 * stake + 1e-15 * abs(value) or (bottom == bottom.flat[0]).all():
            break
        low, high = (value, high) if better > value else (low, value)
        value = better if low < better < high else (low + high) / 2
    return found


def is_unique(payoffs: Array, profile: Mixed) -> bool:
    """It is if every other action is strictly worse, and the ties on the supports determine the weights."""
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
