"""Random starting points for a multistart search."""

import numpy as np

from ...model.arrays import Array


def sample_points(
    random: np.random.Generator, x: Array, lower: Array, upper: Array, unit: Array, count: int
) -> Array:
    """Draw `count` points within the bounds, one in each row.

    In about 70% of the points, the variables with two finite bounds are uniform over a slightly larger box,
    so that clipping puts some on its faces. All other entries are normal around x (80%) or zero (20%), with a
    spread that is log-uniform from 0.01 to 1000 times `max(|x|, unit)`.
    """
    shape = count, len(x)
    spread = np.maximum(np.abs(x), unit) * 10 ** random.uniform(-2, 3, (count, 1))
    normal = x * (random.random((count, 1)) < 0.8) + spread * random.standard_normal(shape)
    boxed = np.isfinite(upper - lower) & (random.random((count, 1)) < 0.7)
    with np.errstate(invalid="ignore"):
        uniform = lower + (upper - lower) * random.uniform(-0.1, 1.1, shape)
    return np.clip(np.where(boxed, uniform, normal), lower, upper)
