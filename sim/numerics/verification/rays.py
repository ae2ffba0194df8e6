"""Numerical evidence that a cost is unbounded below: a feasible ray along which it keeps decreasing."""

from collections.abc import Callable

import numpy as np

from ...model.arrays import Array

_LENGTHS = 10.0 ** np.arange(0, 100, 20)
"""The points at which the ray is sampled, as multiples of the given move: 1, 1e20, ..., 1e80."""
_STRETCHES = (1.0, 1.3, 1.7, 1.9)
"""The samples are repeated at these multiples, since a periodic cost may fall along one set by chance."""
_NEGLIGIBLE_MOVE = 1e-7
"""An entry that has moved by less than this share of the longest move is not part of the ray."""


def is_ray_of_descent(origin: Array, far: Array, cost: Callable[[Array], float]) -> bool:
    """Whether the cost keeps decreasing when the move from `origin` to `far` is extended 1e80 times.

    Each decrease between samples must be positive, and at least half of the previous one. `cost` must return
    NaN at an infeasible point.
    """
    move = far - origin
    move = np.where(np.abs(move) > _NEGLIGIBLE_MOVE * np.abs(move).max(), move, 0.0)

    def falls_along(stretch: float) -> bool:
        costs = []
        for length in stretch * _LENGTHS:
            costs.append(cost(far + (length - 1) * move))
            if costs[-1] == -np.inf:
                break
        decreases = -np.diff(costs)
        return bool((decreases > 0).all() and (decreases[1:] >= decreases[:-1] / 2).all())

    with np.errstate(all="ignore"):
        return all(map(falls_along, _STRETCHES))
