"""Approach the optimal strategies of a matrix game along the central path, by predictor-corrector steps.

Each action's probability times its regret is driven to zero. No step has an absolute tolerance, so a
probability of 1e-12 against a payoff of 1e9 is found to as many digits as any other. An LP solver takes it
for zero.
"""

import time
from collections.abc import Callable, Iterator

import numpy as np

from ...model.arrays import Array
from .payoffs import Mixed

_MAX_STEPS = 200
"""Each factor of ten in the duality gap takes one to five steps."""
_LEAST_GAP = 1e-20
"""Steps end at this duality gap, relative to the payoffs played. It is far below their rounding error."""
_STEP_SHARE = 0.95
"""The share of the way to the boundary that a step goes."""
_DAMPING = 1e-15
"""Added to a unit diagonal, which keeps the system regular where actions have the same payoffs."""


def approximations(payoffs: Array, deadline: float) -> Iterator[Mixed]:
    """Yield the profile after each step, without the actions whose probabilities are vanishing.

    The row player maximizes. The steps end at `deadline`, a value of `time.monotonic`, or at rounding error.
    """
    (rows, columns), width = payoffs.shape, float(np.ptp(payoffs)) or 1.0
    if rows < columns:
        yield from (each[::-1] for each in approximations(-payoffs.T, deadline))
        return
    weights = np.append(np.full(rows, 1 / rows), np.full(columns, 1 / columns))
    # The most that the row player can get, and the least, negated.
    ceilings = np.array([payoffs.max() + width, width - payoffs.min()])
    regrets = _regrets(payoffs, weights, ceilings)
    for _ in range(_MAX_STEPS):
        played = weights[:rows] @ np.abs(payoffs) @ weights[rows:]
        if time.monotonic() >= deadline or weights @ regrets < _LEAST_GAP * played:
            return
        try:
            with np.errstate(all="raise", under="ignore"):
                newton, products = _newton(payoffs, weights, regrets, ceilings), weights * regrets
                more, less, _ = newton(-products)
                share = _room(np.append(weights, regrets), np.append(more, less))
                progress = (weights + share * more) @ (regrets + share * less) / products.sum()
                more, less, rise = newton(progress**3 * products.mean() - products - share * more * less)
        except (np.linalg.LinAlgError, FloatingPointError):
            return
        share = _STEP_SHARE * _room(np.append(weights, regrets), np.append(more, less))
        kept = np.where(more / weights > less / regrets, weights + share * more, 0.0)
        weights, regrets, ceilings = weights + share * more, regrets + share * less, ceilings + share * rise
        if kept[:rows].any() and kept[rows:].any():
            yield [own / own.sum() for own in np.split(kept, [rows])]


def _regrets(payoffs: Array, weights: Array, ceilings: Array) -> Array:
    """By how much each action of either player pays less than that player's ceiling."""
    x, y = np.split(weights, [len(payoffs)])
    return np.append(ceilings[0] - payoffs @ y, ceilings[1] + x @ payoffs)


def _room(values: Array, changes: Array) -> float:
    """The share of `changes`, up to 1, after which some value is zero."""
    return 1 / max(1.0, float((-changes / values).max()))


def _newton(
    payoffs: Array, weights: Array, regrets: Array, ceilings: Array
) -> Callable[[Array], tuple[Array, Array, Array]]:
    """A function from a change in `weights * regrets` to those in the weights, regrets and ceilings.

    The rows' unknowns are eliminated, which leaves a system in the columns' and the two ceilings.
    """
    rows, columns = payoffs.shape
    ratios, drift = weights / regrets, _regrets(payoffs, weights, ceilings) - regrets
    bordered = np.column_stack([payoffs, -np.ones(rows)])
    system = np.pad(bordered.T * ratios[:rows] @ bordered, (0, 1))
    system[:columns, :columns] += np.diag(1 / ratios[rows:])
    units = np.append(system.diagonal()[:-1] ** -0.5, 1.0)
    units[-1] = 1 / units[:columns].max()
    system[-1, :columns] = system[:columns, -1] = 1.0
    system *= units[:, None] * units
    system[range(columns), range(columns)] += _DAMPING

    def solve(change: Array) -> tuple[Array, Array, Array]:
        wanted = change / weights - drift
        right = np.append(wanted[rows:], [weights[:rows].sum() - 1, 1 - weights[rows:].sum()])
        right[:-1] -= ratios[:rows] * wanted[:rows] @ bordered
        step = units * np.linalg.solve(system, units * right).astype(float)
        more = np.append(ratios[:rows] * (wanted[:rows] + bordered @ step[:-1]), step[:columns])
        return more, (change - regrets * more) / weights, step[columns:]

    return solve
