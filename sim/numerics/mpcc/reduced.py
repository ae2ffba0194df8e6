"""Minimize a convex quadratic cost on an affine subspace, preconditioned if it is badly scaled."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...model.arrays import Array, Indices
from ..nlp.convex_program import ConvexProgram, ConvexSolution

_MAX_CURVATURE, _MAX_SLOPE = 1e4, 1e3
"""Beyond these a program is badly scaled: a cost of 1 would be lost in the solver's relative tolerances."""
_SOLVER_ERROR = 1e-9
"""Ten times the solver's tolerance. Every lower bound is reduced by this share of the cost's terms."""
_PRODUCT_ERROR = 1e-15
"""The rounding error of a matrix product, relative to the magnitudes of its terms."""
_CONCAVE = 1e-3
"""An eigenvalue of the preconditioned Hessian that is this far below zero is no rounding error."""


@dataclass(frozen=True)
class Subspace:
    """The solutions `origin + basis @ u` of some equations. `basic` lists the variables they determine."""

    origin: Array
    basis: Array
    basic: Indices

    def reduced_hessian(self, hessian: Array) -> tuple[Array, float]:
        """`basis' hessian basis` with its rounding errors set to zero, and the magnitude of its terms."""
        terms = np.abs(self.basis).T @ np.abs(hessian) @ np.abs(self.basis)
        reduced = self.basis.T @ hessian @ self.basis
        reduced = (reduced + reduced.T) / 2
        return np.where(np.abs(reduced) > _PRODUCT_ERROR * terms, reduced, 0.0), float(terms.max(initial=0.0))

    def equilibrate(self, hessian: Array) -> Subspace:
        """Shorten the basis vectors of high curvature, so that they hide no other's negative curvature."""
        terms = (np.abs(self.basis) * (np.abs(hessian) @ np.abs(self.basis))).sum(axis=0)
        return replace(self, basis=self.basis / np.sqrt(terms.clip(min=1.0)))


class ReducedProgram:
    """Minimize `v' hessian v / 2 + gradient' v + constant` on a subspace along which that is convex."""

    def __init__(self, space: Subspace, hessian: Array, gradient: Array, constant: float = 0.0) -> None:
        self._space, self._hessian, self._gradient, self._constant = space, hessian, gradient, constant
        self._reduced, self._slopes = space.reduced_hessian(hessian)[0], gradient[:, None] * space.basis
        curvature, slope = (float(np.abs(each).max(initial=0.0)) for each in (self._reduced, self._slopes))
        self._is_badly_scaled = curvature > _MAX_CURVATURE or slope > _MAX_SLOPE
        self._scale = max(curvature, slope) if self._is_badly_scaled else 1.0

    def solve(self, lower: Array, upper: Array, polish: bool = False) -> ConvexSolution:
        """Solve within bounds on v. The answer is in v, and its lower bound allows for the solver's error."""
        answer = self._solve(lower, upper, polish)
        return replace(answer, lower_bound=answer.lower_bound + self._constant)

    def _solve(self, lower: Array, upper: Array, polish: bool) -> ConvexSolution:
        if self._is_badly_scaled:
            if self._preconditioned is None:
                return ConvexSolution("failed", np.zeros(len(lower)), np.zeros(len(lower)))
            # With short basis vectors the solver can miss distant points, so only a minimum is trusted.
            if (answer := self._preconditioned.solve(lower, upper, polish)).status == "optimal":
                return answer
        return self._plain.solve(lower, upper, polish)

    @cached_property
    def _plain(self) -> _BasisProgram:
        return _BasisProgram(self._space, self._reduced, self._hessian, self._gradient, self._scale, False)

    @cached_property
    def _preconditioned(self) -> _BasisProgram | None:
        """The program in a basis whose unit steps change the cost by about 1 at most; None if not convex."""
        space = self._space
        metric = self._reduced + self._slopes.T @ self._slopes + np.eye(len(self._reduced))
        lengths = np.sqrt(np.diag(metric).clip(min=1.0))
        values, vectors = np.linalg.eigh(metric / np.outer(lengths, lengths))
        steps = vectors / np.sqrt(np.abs(values).clip(min=_PRODUCT_ERROR)) @ vectors.T / lengths[:, None]
        values, vectors = np.linalg.eigh(steps.T @ self._reduced @ steps)
        if values[0] < -_CONCAVE:
            return None
        # Move the origin to the minimum along the strongly curved directions, which would dominate the cost.
        basis, curved = space.basis @ steps, values > 0.5
        slope = vectors[:, curved].T @ (basis.T @ (self._hessian @ space.origin + self._gradient))
        origin = space.origin - basis @ (vectors[:, curved] @ (slope / values[curved]))
        space, reduced = Subspace(origin, basis, space.basic), vectors * values.clip(min=0) @ vectors.T
        return _BasisProgram(space, reduced, self._hessian, self._gradient, scale=1.0, unit_rows=True)


class _BasisProgram:
    """The program in the coordinates of one basis, in which its Hessian is `reduced`.

    The cost is divided by `scale`. With `unit_rows`, each bound on v is scaled to a largest coefficient of 1.
    """

    def __init__(
        self, space: Subspace, reduced: Array, hessian: Array, gradient: Array, scale: float, unit_rows: bool
    ) -> None:
        origin, row_norms = space.origin, np.abs(space.basis).max(axis=1, initial=0.0)
        self._space, self._scale = space, scale
        self._row_size = np.where(unit_rows & (row_norms > 0), row_norms, 1.0)
        self._gradient = space.basis.T @ (hessian @ origin + gradient) / scale
        self._program = ConvexProgram(reduced / scale, self._gradient, space.basis / self._row_size[:, None])
        terms = np.abs(origin) @ (np.abs(hessian) @ np.abs(origin) / 2 + np.abs(gradient))
        self._offset = float(origin @ (hessian @ origin / 2 + gradient) - _PRODUCT_ERROR * terms)

    def solve(self, lower: Array, upper: Array, polish: bool) -> ConvexSolution:
        origin, basis, size = self._space.origin, self._space.basis, self._row_size
        answer = self._program.solve((lower - origin) / size, (upper - origin) / size, polish)
        if answer.status != "optimal":
            return replace(answer, x=basis @ answer.x)
        error = _SOLVER_ERROR * (1 + float(np.abs(self._gradient) @ np.abs(answer.x)))
        bound = self._offset + self._scale * (answer.lower_bound - error)
        multipliers = answer.multipliers * self._scale / size
        return ConvexSolution("optimal", origin + basis @ answer.x, multipliers, bound)
