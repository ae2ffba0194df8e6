"""Complementarity between variables: in each pair, at least one variable is at its bound."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Pairs:
    """Complementarity pairs. The two variables of a pair are its *sides*.

    Arrays have the shape (2, pairs), with slacks in the first row and multipliers in the second. A mask of
    that shape is a *pattern*, an active set: it says which sides are fixed at their bounds.
    """

    indices: Indices
    """Each side's index among the variables."""
    bounds: Array
    """Each side's bound."""
    signs: Array
    """1 where that is a lower bound, and -1 where it is an upper one."""
    is_dual: Mask
    """For each pair, whether it is a constraint and its multiplier, and not the two sides of a kink."""

    def __len__(self) -> int:
        return len(self.is_dual)

    def gaps(self, point: Array, size: Array) -> Array:
        """How far inside its bound each side is, relative to the variable's `size`."""
        return self.signs * (point[self.indices] - self.bounds) / size[self.indices]

    def nearest_pattern(self, point: Array, size: Array) -> Mask:
        """The pattern that fixes the side of each pair that is nearer to its bound."""
        gaps = self.gaps(point, size)
        return np.array([gaps[0] < gaps[1], gaps[0] >= gaps[1]])

    def fix_sides(self, lower: Array, upper: Array, pattern: Mask) -> tuple[Array, Array]:
        """Copies of the variables' bounds, tightened so that the pattern's sides are fixed."""
        lower, upper = lower.copy(), upper.copy()
        low, high = pattern & (self.signs > 0), pattern & (self.signs < 0)
        upper[self.indices[low]], lower[self.indices[high]] = self.bounds[low], self.bounds[high]
        return lower, upper

    def rescale(self, origin: Array, size: Array) -> Pairs:
        """These pairs in the variables `(point - origin) / size`."""
        return replace(self, bounds=(self.bounds - origin[self.indices]) / size[self.indices])

    def embed(self, offset: int, kink_sides: Indices) -> Pairs:
        """These pairs with their indices shifted by `offset`, then a pair for each column of `kink_sides`.

        A kink's sides have a lower bound of zero.
        """
        zeros = np.zeros(kink_sides.shape)
        return Pairs(
            np.hstack([self.indices + offset, kink_sides]),
            np.hstack([self.bounds, zeros]),
            np.hstack([self.signs, zeros + 1]),
            np.append(self.is_dual, zeros[0] > 0),
        )
