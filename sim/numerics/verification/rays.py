"""The evidence that a cost has no lower limit: a feasible ray along which it keeps falling."""

from collections.abc import Callable

import numpy as np

from ...model.arrays import Array

_LENGTHS = 10.0 ** np.arange(0, 100, 20)
_STAYS = 1e-7
"""An entry that has moved by less than this share of the longest move is not part of the ray."""


def is_ray_of_descent(origin: Array, far: Array, cost: Callable[[Array], float]) -> bool:
    """Whether the move from `origin` to `far` can go on for 80 more decades, with falls that do not shrink.

    `cost` is NaN at a point that is not feasible.
    """
    move, costs = far - origin, []
    move = np.where(np.abs(move) > _STAYS * np.abs(move).max(), move, 0.0)
    with np.errstate(all="ignore"):
        for length in _LENGTHS:
            costs.append(cost(far + (length - 1) * move))
            if costs[-1] == -np.inf:
                break
        falls = -np.diff(costs)
    return bool((falls > 0).all() and (falls[1:] >= falls[:-1] / 2).all())
