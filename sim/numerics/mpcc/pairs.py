"""Complementarity between variables: of each pair, at least one sits on its bound."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Pairs:
    """The arrays have two rows, slacks above multipliers, and a column for each pair.

    A mask of that shape is a *pattern*: it says which sides are held on their bounds.
    """

    places: Indices
    edges: Array
    signs: Array
    """1 where the edge is a lower bound, and -1 where it is an upper one."""
    is_dual: Mask
    """For each pair, whether it is a constraint and its multiplier, and not the two sides of a kink."""

    def __len__(self) -> int:
        return len(self.is_dual)

    def gaps(self, point: Array, size: Array) -> Array:
        """How far each side is from its bound, relative to its size."""
        return self.signs * (point[self.places] - self.edges) / size[self.places]

    def nearest(self, point: Array, size: Array) -> Mask:
        """The pattern that holds the smaller side of each pair."""
        gaps = self.gaps(point, size)
        return np.array([gaps[0] < gaps[1], gaps[0] >= gaps[1]])

    def pinned(self, lower: Array, upper: Array, pattern: Mask) -> tuple[Array, Array]:
        lower, upper = lower.copy(), upper.copy()
        low, high = pattern & (self.signs > 0), pattern & (self.signs < 0)
        upper[self.places[low]], lower[self.places[high]] = self.edges[low], self.edges[high]
        return lower, upper

    def scaled(self, origin: Array, size: Array) -> Pairs:
        return replace(self, edges=(self.edges - origin[self.places]) / size[self.places])

    def embedded(self, offset: int, kink_sides: Indices) -> Pairs:
        """These pairs among more variables, then a pair for each column of `kink_sides`."""
        zeros = np.zeros(kink_sides.shape)
        return Pairs(
            np.hstack([self.places + offset, kink_sides]),
            np.hstack([self.edges, zeros]),
            np.hstack([self.signs, zeros + 1]),
            np.append(self.is_dual, zeros[0] > 0),
        )
