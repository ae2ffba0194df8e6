"""A convex quadratic cost on an affine subspace, solved in coordinates in which no direction is stiff."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...model.arrays import Array, Indices
from ..nlp.convex_program import ConvexProgram, ConvexSolution

_STIFF, _STEEP = 1e4, 1e3
"""A larger curvature or slope would drown a cost of 1 in the solver's relative tolerances."""
_SOLVER_ERROR = 1e-9
"""Ten times the solver's tolerance. It comes off every bound."""
_ROUNDING = 1e-15
_CONCAVE = 1e-3
"""A curvature this far below zero, once the stiff directions are scaled away, is no rounding error."""


@dataclass(frozen=True)
class Subspace:
    """The points `origin + basis @ u` that meet the equations; `basic` are the variables they determine."""

    origin: Array
    basis: Array
    basic: Indices

    def reduced(self, curvature: Array) -> tuple[Array, float]:
        """A curvature along the subspace, and the size of the terms that it is made of."""
        terms = np.abs(self.basis).T @ np.abs(curvature) @ np.abs(self.basis)
        along = self.basis.T @ curvature @ self.basis
        along = (along + along.T) / 2
        return np.where(np.abs(along) > _ROUNDING * terms, along, 0.0), float(terms.max(initial=0.0))

    def balanced(self, curvature: Array) -> Subspace:
        """With stiff basis vectors shortened, so that they hide no other's negative curvature."""
        terms = (np.abs(self.basis) * (np.abs(curvature) @ np.abs(self.basis))).sum(axis=0)
        return replace(self, basis=self.basis / np.sqrt(terms.clip(min=1.0)))


class ReducedProgram:
    """Minimize v'Qv / 2 + c'v + a constant on a subspace along which that is convex, within bounds on v.

    An answer's `x` is a point v or a ray, and its `bound` allows for the solver's error.
    """

    def __init__(self, space: Subspace, curvature: Array, slope: Array, constant: float = 0.0) -> None:
        self._space, self._curvature, self._slope, self._constant = space, curvature, slope, constant
        self._along, pulls = space.reduced(curvature)[0], slope[:, None] * space.basis
        bend, pull = (float(np.abs(each).max(initial=0.0)) for each in (self._along, pulls))
        self._is_stiff = bend > _STIFF or pull > _STEEP
        self._scale = max(bend, pull) if self._is_stiff else 1.0

    def solve(self, lower: Array, upper: Array, polish: bool = False) -> ConvexSolution:
        answer = self._solve(lower, upper, polish)
        return replace(answer, bound=answer.bound + self._constant)

    def _solve(self, lower: Array, upper: Array, polish: bool) -> ConvexSolution:
        if self._is_stiff:
            if self._whitened is None:
                return ConvexSolution("failed", np.zeros(len(lower)), np.zeros(len(lower)))
            # Short coordinates put far points out of the solver's sight, so only a minimum is believed.
            if (answer := self._whitened.solve(lower, upper, polish)).status == "optimal":
                return answer
        return self._plain.solve(lower, upper, polish)

    @cached_property
    def _plain(self) -> _BasisProgram:
        return _BasisProgram(
            self._space, self._along, self._curvature, self._slope, self._scale, unit_rows=False
        )

    @cached_property
    def _whitened(self) -> _BasisProgram | None:
        """Coordinates in which a unit step changes the cost by about 1 at most; None if it is not convex."""
        space, pulls = self._space, self._slope[:, None] * self._space.basis
        metric = self._along + pulls.T @ pulls + np.eye(len(self._along))
        lengths = np.sqrt(np.diag(metric).clip(min=1.0))
        values, vectors = np.linalg.eigh(metric / np.outer(lengths, lengths))
        steps = vectors / np.sqrt(np.abs(values).clip(min=_ROUNDING)) @ vectors.T / lengths[:, None]
        along = steps.T @ self._along @ steps
        values, vectors = np.linalg.eigh(along)
        if values[0] < -_CONCAVE:
            return None
        # The origin goes to the floor of the stiff valleys, whose walls would dominate the cost.
        basis, walls = space.basis @ steps, values > 0.5
        slope = vectors[:, walls].T @ (basis.T @ (self._curvature @ space.origin + self._slope))
        origin = space.origin - basis @ (vectors[:, walls] @ (slope / values[walls]))
        along = vectors * values.clip(min=0) @ vectors.T
        return _BasisProgram(
            Subspace(origin, basis, space.basic), along, self._curvature, self._slope, 1.0, True
        )


class _BasisProgram:
    """The program in the coordinates of one basis, with its cost divided by `scale`."""

    def __init__(
        self, space: Subspace, along: Array, curvature: Array, slope: Array, scale: float, unit_rows: bool
    ) -> None:
        origin, reach = space.origin, np.abs(space.basis).max(axis=1, initial=0.0)
        self._space, self._scale = space, scale
        self._row_size = np.where(unit_rows & (reach > 0), reach, 1.0)
        self._slope = space.basis.T @ (curvature @ origin + slope) / scale
        self._program = ConvexProgram(along / scale, self._slope, space.basis / self._row_size[:, None])
        terms = np.abs(origin) @ (np.abs(curvature) @ np.abs(origin) / 2 + np.abs(slope))
        self._offset = float(origin @ (curvature @ origin / 2 + slope) - _ROUNDING * terms)

    def solve(self, lower: Array, upper: Array, polish: bool) -> ConvexSolution:
        origin, basis, size = self._space.origin, self._space.basis, self._row_size
        answer = self._program.solve((lower - origin) / size, (upper - origin) / size, polish)
        if answer.status != "optimal":
            return replace(answer, x=basis @ answer.x)
        error = _SOLVER_ERROR * (1 + float(np.abs(self._slope) @ np.abs(answer.x)))
        bound = self._offset + self._scale * (answer.bound - error)
        return ConvexSolution(
            "optimal", origin + basis @ answer.x, answer.multipliers * self._scale / size, bound
        )
