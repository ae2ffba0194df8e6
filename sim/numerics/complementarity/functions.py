"""Complementarity functions: phi(a, b) is zero exactly when a >= 0, b >= 0 and ab = 0 (Dutang, 2012).

Each returns phi and an element of its generalized gradient, as (phi, by a, by b).
"""

from collections.abc import Callable

import numpy as np

from ...model.arrays import Array

Complementarity = Callable[[Array, Array], tuple[Array, Array, Array]]


def minimum(a: Array, b: Array) -> tuple[Array, Array, Array]:
    return np.minimum(a, b), (a < b).astype(float), (a >= b).astype(float)


def fischer_burmeister(a: Array, b: Array) -> tuple[Array, Array, Array]:
    return kanzow_kleinmichel(a, b, 1.0)


def kanzow_kleinmichel(a: Array, b: Array, blend: float = 1.5) -> tuple[Array, Array, Array]:
    root, total = np.sqrt((a - b) ** 2 + 2 * blend * a * b), a + b
    # Where root and total nearly cancel, their difference is taken from the difference of their squares.
    phi = np.where(
        total > 0, -2 * a * b / np.where(total > 0, root + total, 1.0), (root - total) / (2 - blend)
    )
    a, b, root = (
        np.where(root > 0, a, 1.0),
        np.where(root > 0, b, 1.0),
        np.where(root > 0, root, np.sqrt(2 * blend)),
    )
    return phi, ((a - b + blend * b) / root - 1) / (2 - blend), ((b - a + blend * a) / root - 1) / (2 - blend)


def mangasarian(a: Array, b: Array) -> tuple[Array, Array, Array]:
    apart = 3 * (a - b) * np.abs(a - b)
    high, low = np.maximum(a, b), np.minimum(a, b)
    return -low * (3 * high**2 - 3 * high * low + 2 * low**2), apart - 3 * a**2, -apart - 3 * b**2


def luo_tseng(a: Array, b: Array) -> tuple[Array, Array, Array]:
    norm = (a**4 + b**4) ** 0.25
    corner = norm == 0
    by_a, by_b = (np.where(corner, 2**-0.25, side / np.where(corner, 1.0, norm)) ** 3 - 1 for side in (a, b))
    return norm - a - b, by_a, by_b


FUNCTIONS: dict[str, Complementarity] = {
    "min": minimum,
    "fischer-burmeister": fischer_burmeister,
    "mangasarian": mangasarian,
    "luo-tseng": luo_tseng,
    "kanzow-kleinmichel": kanzow_kleinmichel,
}
