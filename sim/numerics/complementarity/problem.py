"""A large mixed complementarity problem, and its linear model at a point.

The problem is to find z within bounds at which each F(z) is zero, or positive on a lower bound, or negative
on an upper one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ...model.arrays import Array, Indices, magnitude
from ..linalg.triplets import Triplets

_BORDER_DEPTH = 2
"""A border unknown depends on z, or on border unknowns that do."""


class ComplementarityProblem(Protocol):
    lower: Array
    upper: Array
    owners: Indices
    """For each unknown, a number for the player in whose units its condition is."""
    is_affine: bool
    is_curved: bool
    """Whether F is nonlinear by more than products with probabilities."""

    @property
    def signs(self) -> Array | None:
        """Row signs that make the Jacobian symmetric, if there are any."""
        ...

    def linearize(self, point: Array) -> tuple[Array, Triplets]:
        """F and its Jacobian, with the same pattern at every point.

        The Jacobian may have a border: further unknowns, such as aggregates, each with a defining equation
        in which its own coefficient is 1.
        """
        ...


@dataclass(frozen=True)
class LinearModel:
    """F and its Jacobian at a point. No unknown is measured against less than its `least_size`."""

    point: Array
    values: Array
    jacobian: Triplets
    least_size: Array

    @cached_property
    def size(self) -> Array:
        """What each unknown is measured against. For one of the border, that is the size of its terms."""
        count, size = len(self.point), np.maximum(self.least_size, self.padded(np.abs(self.point)))
        if len(size) > count:
            terms = (self.jacobian.magnitudes @ self.padded(size[:count]))[count:]
            size[count:] = np.where(terms > 0, terms, size[count:])
        return size

    @cached_property
    def scale(self) -> Array:
        """The sum of the magnitudes of each condition's terms."""
        scale = self.jacobian.magnitudes @ self.size + magnitude(self.padded(self.values))
        return np.where(scale > 0, scale, 1.0)

    def padded(self, vector: Array) -> Array:
        """With zeros for the border."""
        return np.concatenate([vector, np.zeros(self.jacobian.shape[0] - len(vector))])

    def change(self, move: Array) -> Array:
        """The change of F along a move, with the border's unknowns following it."""
        count, matrix, whole = len(move), self.jacobian.compressed, self.padded(move)
        for _ in range(_BORDER_DEPTH * (len(whole) > count)):
            whole[count:] -= (matrix @ whole)[count:]
        return (matrix @ whole)[:count]

    def moved_to(self, point: Array, problem: ComplementarityProblem) -> LinearModel:
        if problem.is_affine:
            return LinearModel(
                point, self.values + self.change(point - self.point), self.jacobian, self.least_size
            )
        return LinearModel(
            point, *problem.linearize(point.clip(problem.lower, problem.upper)), self.least_size
        )

    def error(self, problem: ComplementarityProblem) -> float:
        """The largest relative violation of the conditions."""
        size, scale = self.size[: len(self.point)], self.scale[: len(self.point)]
        room = (problem.lower - self.point) / size, (problem.upper - self.point) / size
        error = np.abs(np.clip(-self.values / scale, *room)).max()
        return float(error) if np.isfinite(error) else np.inf


class FiniteBounds:
    """The bounds as `sign * (z[place] - edge) >= 0`, without those of the `fixed` unknowns."""

    def __init__(self, lower: Array, upper: Array) -> None:
        below, above = (np.flatnonzero(np.isfinite(side) & (lower < upper)) for side in (lower, upper))
        self.places, self.signs = np.append(below, above), np.repeat([1.0, -1.0], [len(below), len(above)])
        self.edges, self.fixed, self._count = (
            np.append(lower[below], upper[above]),
            np.flatnonzero(lower == upper),
            len(lower),
        )

    def slacks(self, point: Array) -> Array:
        return self.signs * (point[self.places] - self.edges)

    def totals(self, by_bound: Array) -> Array:
        """For each unknown, the sum over its bounds."""
        return np.bincount(self.places, by_bound, self._count).astype(float, copy=False)
