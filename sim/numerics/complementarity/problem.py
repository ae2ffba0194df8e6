"""The interface of a large mixed complementarity problem, and its linearization at a point.

The problem is to find z within bounds such that each F_i(z) is zero, or positive with z_i on its lower bound,
or negative with z_i on its upper bound.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ...model.arrays import Array, Indices, magnitude
from ..linalg.triplets import Triplets

_BORDER_DEPTH = 2
"""Substitution passes that determine the border: its unknowns depend on z, or on border unknowns that do."""


class ComplementarityProblem(Protocol):
    """What the interior-point method needs of a problem: the bounds on z, F and its Jacobian."""

    lower: Array
    upper: Array
    owners: Indices
    """For each unknown, the index of the player whose units its entry of F has."""
    is_affine: bool
    is_curved: bool
    """Whether F is nonlinear, not counting products with scenario probabilities."""

    @property
    def signs(self) -> Array | None:
        """A sign for each row that makes the Jacobian symmetric, or None if there are none."""
        ...

    def linearize(self, point: Array) -> tuple[Array, Triplets]:
        """F and its Jacobian at `point`. The sparsity pattern is the same at every point.

        The Jacobian may have a *border*: further rows and columns for auxiliary unknowns, such as aggregates.
        Each has a defining equation in which its own coefficient is 1.
        """
        ...


@dataclass(frozen=True)
class LinearModel:
    """The `values` of F and its `jacobian` at a point, with the scales for measuring errors there.

    `least_size` is a floor on `size`, with an entry for each unknown, the border's included.
    """

    point: Array
    values: Array
    jacobian: Triplets
    least_size: Array

    @cached_property
    def size(self) -> Array:
        """The scale of each unknown: its magnitude, or for a border unknown that of its terms."""
        count, size = len(self.point), np.maximum(self.least_size, self.padded(np.abs(self.point)))
        if len(size) > count:
            terms = (self.jacobian.magnitudes @ self.padded(size[:count]))[count:]
            size[count:] = np.where(terms > 0, terms, size[count:])
        return size

    @cached_property
    def scale(self) -> Array:
        """The scale of each row: the summed magnitudes of its terms and value, or 1 if that is zero."""
        scale = self.jacobian.magnitudes @ self.size + magnitude(self.padded(self.values))
        return np.where(scale > 0, scale, 1.0)

    def padded(self, vector: Array) -> Array:
        """The vector extended by zeros for the border."""
        return np.concatenate([vector, np.zeros(self.jacobian.shape[0] - len(vector))])

    def change(self, move: Array) -> Array:
        """The first-order change of F under the step `move`, with the border's unknowns eliminated."""
        count, matrix, whole = len(move), self.jacobian.compressed, self.padded(move)
        for _ in range(_BORDER_DEPTH * (len(whole) > count)):
            whole[count:] -= (matrix @ whole)[count:]
        return (matrix @ whole)[:count]

    def moved_to(self, point: Array, problem: ComplementarityProblem) -> LinearModel:
        """The linear model at another point. An affine problem is not evaluated again."""
        if problem.is_affine:
            values, jacobian = self.values + self.change(point - self.point), self.jacobian
        else:
            values, jacobian = problem.linearize(point.clip(problem.lower, problem.upper))
        return LinearModel(point, values, jacobian, self.least_size)

    def error(self, problem: ComplementarityProblem) -> float:
        """The largest entry of the scaled natural residual, or infinity if that is not finite."""
        size, scale = self.size[: len(self.point)], self.scale[: len(self.point)]
        room = (problem.lower - self.point) / size, (problem.upper - self.point) / size
        error = np.abs(np.clip(-self.values / scale, *room)).max()
        return float(error) if np.isfinite(error) else np.inf


class FiniteBounds:
    """The finite bounds, as inequalities `signs * (z[indices] - limits) >= 0`.

    `fixed` lists the unknowns whose two bounds are equal. Their bounds are left out.
    """

    def __init__(self, lower: Array, upper: Array) -> None:
        below, above = (np.flatnonzero(np.isfinite(side) & (lower < upper)) for side in (lower, upper))
        self.indices, self.signs = np.append(below, above), np.repeat([1.0, -1.0], [len(below), len(above)])
        self.limits = np.append(lower[below], upper[above])
        self.fixed, self._count = np.flatnonzero(lower == upper), len(lower)

    def slacks(self, point: Array) -> Array:
        """The distance of `point` from each bound; negative if the bound is violated."""
        return self.signs * (point[self.indices] - self.limits)

    def totals(self, by_bound: Array) -> Array:
        """For each unknown, the sum of `by_bound` over its bounds."""
        return np.bincount(self.indices, by_bound, self._count).astype(float, copy=False)
