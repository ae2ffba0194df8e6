"""Payoffs as exact fractions."""

from typing import Any

import numpy as np

from ...model.arrays import Array
from ..written import as_written


def fractions_of(table: Array) -> Any:
    """`as_written` for each entry, as an array of objects."""
    values, places = np.unique(table, return_inverse=True)
    return np.array([as_written(each) for each in values.tolist()], dtype=object)[places].reshape(table.shape)


def floats_have_constant_sum(first: Array, second: Array) -> bool:
    """Whether `first + second` is exactly the same in every cell, by Knuth's error-free two-sum."""
    total = first + second
    part = total - first
    return bool(np.ptp(total) == 0 and np.ptp((first - (total - part)) + (second - part)) == 0)
