"""Points to start a search from."""

import numpy as np

from ...model.arrays import Array


def scatter(
    random: np.random.Generator, x: Array, lower: Array, upper: Array, unit: Array, count: int
) -> Array:
    """Rows that cover the box where it is finite, its faces included, and five decades around x and zero."""
    shape = count, len(x)
    reach = np.maximum(np.abs(x), unit) * 10 ** random.uniform(-2, 3, (count, 1))
    points = x * (random.random((count, 1)) < 0.8) + reach * random.standard_normal(shape)
    boxed = np.isfinite(upper - lower) & (random.random((count, 1)) < 0.7)
    with np.errstate(invalid="ignore"):
        across = lower + (upper - lower) * random.uniform(-0.1, 1.1, shape)
    return np.clip(np.where(boxed, across, points), lower, upper)
