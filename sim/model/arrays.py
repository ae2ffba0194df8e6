"""The array types that cross module boundaries."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def magnitude(values: Array) -> Array:
    """Return the absolute values, with zero in place of those that are not finite."""
    return np.where(np.isfinite(values), np.abs(values), 0.0)
