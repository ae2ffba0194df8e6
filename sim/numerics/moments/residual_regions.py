"""Convex regions of a random vector's outcomes, and discrete distributions on them with given moments.

An outcome u is written [1, u], so an affine function is a row, and a quadratic one a symmetric matrix.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ...model.arrays import Array
from ..tolerances import ROUNDING

_MAX_MULTIPLIED = 10
"""Of this many half-spaces, the newest, all pairs are multiplied. The pairs grow as the square."""


@dataclass(frozen=True)
class DiscreteDistribution:
    """Outcomes u in the rows of `points`, and their probabilities."""

    points: Array
    weights: Array

    @property
    def lifted(self) -> Array:
        """The rows [1, u]."""
        return np.column_stack([np.ones(len(self.points)), self.points])

    @property
    def moments(self) -> Array:
        """The expectation of [1, u]' [1, u]."""
        return self.lifted.T * self.weights @ self.lifted


@dataclass(frozen=True)
class Region:
    """The u for which `halfspaces @ [1, u] >= 0`, and `|E @ [1, u]| <= 1` for each E of `ellipsoids`."""

    halfspaces: Array
    ellipsoids: tuple[Array, ...] = ()

    @property
    def is_whole_space(self) -> bool:
        return not len(self.halfspaces) and not self.ellipsoids

    def cut(self, halfspace: Array) -> "Region":
        """The part on which this affine function is nonnegative. It replaces any with the same gradient.

        So its zeros must cross the region.
        """
        kept = self.halfspaces[_unit(self.halfspaces[:, 1:]) @ _unit(halfspace[1:]) < 1 - ROUNDING]
        return replace(self, halfspaces=np.vstack([kept, halfspace]))

    def generators(self) -> Array:
        """The constant 1 and the half-spaces, as unit rows. Their nonnegative sums are nonnegative here."""
        return _unit(np.vstack([np.eye(1, self.halfspaces.shape[1]), self.halfspaces]))

    def forms(self, all_pairs: bool) -> Array:
        """A stack of quadratic functions that are nonnegative on the region, for the S-procedure.

        They are the ellipsoids, and the products of opposite half-spaces, or of `all_pairs`.
        """
        (one, *sides), normals = self.generators(), _unit(self.halfspaces[:, 1:])
        opposite = normals @ normals.T < ROUNDING - 1
        pairs = {(int(a), int(b)) for a, b in zip(*np.triu(opposite).nonzero(), strict=True)}
        pairs |= set(combinations(range(len(sides))[-_MAX_MULTIPLIED:], 2) if all_pairs else ())
        forms = [np.outer(sides[a], sides[b]) for a, b in sorted(pairs)]
        forms += [np.outer(one, sides[at]) for at in np.flatnonzero(~opposite.any(axis=1))]
        forms += [np.outer(one, one) - each.T @ each for each in self.ellipsoids]
        return np.reshape([(each + each.T) / np.abs(each).max() for each in forms], (-1, len(one), len(one)))

    def room(self, start: Array, directions: Array, margin: float = 0.0) -> Array:
        """How many times each row of `directions` can be added to `start` before it leaves the region.

        The region is first widened to hold `start`, and then by `margin`.
        """
        lifted, norms = np.append(1, start), np.linalg.norm(self.halfspaces[:, 1:], axis=1)
        slack = (self.halfspaces @ lifted).clip(min=0) + margin * norms
        approach = -directions @ self.halfspaces[:, 1:].T
        steps = np.divide(slack, approach, out=np.full(approach.shape, np.inf), where=approach > 0)
        room = steps.min(axis=1, initial=np.inf)
        for each in self.ellipsoids:
            here, speeds = each @ lifted, directions @ each[:, 1:].T
            square, cross = (speeds**2).sum(axis=1), speeds @ here
            left = max(1 - here @ here, 0.0) + margin * np.linalg.norm(each[:, 1:])
            reach = np.sqrt(cross**2 + square * left) - cross
            room = np.minimum(
                room, np.divide(reach, square, out=np.full(len(room), np.inf), where=square > 0)
            )
        return room

    def distribution(
        self, mean: Array, covariance: Array, margin: float = 0.0
    ) -> tuple[DiscreteDistribution, bool]:
        """A distribution on the region with this mean, and whether it has this covariance or a smaller one.

        It has two points on each of some lines through the mean. The principal axes suit a long region. A
        rotation that mixes all axes suits a box, whose corners are far from its centre.
        """
        from scipy.fft import dct

        variances, axes = np.linalg.eigh(covariance)
        principal = (axes * np.sqrt(variances.clip(min=0))).T
        mixed = np.asarray(dct(axes @ principal, axis=0, norm="ortho"))
        choices = []
        for lines in (principal, mixed):
            rooms = [self.room(mean, way * lines, margin).clip(ROUNDING, 1 / ROUNDING) for way in (1, -1)]
            # Two points that are a and b from their mean have the variance a b.
            choices.append((1 / (rooms[0] * rooms[1]), lines, *rooms))
        least_shares, lines, ahead, behind = min(choices, key=lambda choice: max(choice[0].sum(), 1.0))
        needed = least_shares.sum()
        shares = least_shares / needed if needed > 1 else least_shares + (1 - needed) / len(lines)
        variance = 1 / (shares * max(needed, 1.0))
        forward = np.sqrt(variance).clip(variance / behind, ahead)
        backward = variance / forward
        points = mean + np.vstack([forward[:, None] * lines, -backward[:, None] * lines])
        weights = np.append(backward, forward) * np.tile(shares / (forward + backward), 2)
        return DiscreteDistribution(points, weights), bool(needed <= 1 + ROUNDING)


def _unit(rows: Array) -> Array:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)
