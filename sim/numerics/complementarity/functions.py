"""Complementarity functions: phi(a, b) is zero exactly when a >= 0, b >= 0 and ab = 0 (Dutang, 2012).

Each works entrywise, and returns phi with an element of its generalized gradient: (phi, dphi/da, dphi/db).
"""

from collections.abc import Callable

import numpy as np

from ...model.arrays import Array

Complementarity = Callable[[Array, Array], tuple[Array, Array, Array]]


def minimum(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """phi = min(a, b)."""
    return np.minimum(a, b), (a < b).astype(float), (a >= b).astype(float)


def fischer_burmeister(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """phi = sqrt(a^2 + b^2) - a - b."""
    return kanzow_kleinmichel(a, b, 1.0)


def kanzow_kleinmichel(a: Array, b: Array, blend: float = 1.5) -> tuple[Array, Array, Array]:
    """phi = (sqrt((a - b)^2 + 2 blend a b) - a - b) / (2 - blend), for `blend` between 0 and 2."""
    root, total = np.sqrt((a - b) ** 2 + 2 * blend * a * b), a + b
    # Where root and total nearly cancel, their difference is taken from the difference of their squares.
    phi = np.where(
        total > 0, -2 * a * b / np.where(total > 0, root + total, 1.0), (root - total) / (2 - blend)
    )
    # At the origin phi has a kink, and the gradient at (1, 1) is used.
    a, b = np.where(root > 0, a, 1.0), np.where(root > 0, b, 1.0)
    root = np.where(root > 0, root, np.sqrt(2 * blend))
    return phi, ((a - b + blend * b) / root - 1) / (2 - blend), ((b - a + blend * a) / root - 1) / (2 - blend)


def mangasarian(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """phi = |a - b|^3 - a^3 - b^3, expanded so that the largest cubes do not cancel."""
    cube_slope = 3 * (a - b) * np.abs(a - b)
    high, low = np.maximum(a, b), np.minimum(a, b)
    return -low * (3 * high**2 - 3 * high * low + 2 * low**2), cube_slope - 3 * a**2, -cube_slope - 3 * b**2


def luo_tseng(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """phi = (a^4 + b^4)^(1/4) - a - b."""
    norm = (a**4 + b**4) ** 0.25
    at_origin = norm == 0
    by_a, by_b = (
        np.where(at_origin, 2**-0.25, side / np.where(at_origin, 1.0, norm)) ** 3 - 1 for side in (a, b)
    )
    return norm - a - b, by_a, by_b


FUNCTIONS: dict[str, Complementarity] = {
    "min": minimum,
    "fischer-burmeister": fischer_burmeister,
    "mangasarian": mangasarian,
    "luo-tseng": luo_tseng,
    "kanzow-kleinmichel": kanzow_kleinmichel,
}
