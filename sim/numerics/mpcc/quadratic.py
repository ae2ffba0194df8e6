"""A quadratic program with equations and bounds, solved by the null-space method.

The cost needs to be convex only on the subspace where the equations hold.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.linalg

from ...model.arrays import Array
from ..nlp.convex_program import ConvexProgram
from ..tolerances import FEASIBILITY, LAST_DIGITS, OPTIMALITY, ROUNDING
from .reduced import ReducedProgram, Subspace

linalg: Any = scipy.linalg  # its stubs type results as unions that cannot be unpacked
_ZERO_PIVOT = 1e-11
"""A smaller pivot in the QR factorization of the scaled equations marks the remaining ones as dependent."""
_SNAP = 1e-13
"""A scaled variable that is this near to a bound is put exactly on it."""


@dataclass(frozen=True)
class MpccSolution:
    """The result of minimizing an MPCC, or one of its pieces."""

    status: Literal["optimal", "infeasible", "unbounded", "indefinite", "failed"]
    point: Array
    """If indefinite, a direction of negative curvature. If unbounded, a point far along a ray."""
    bound_multipliers: Array
    """At a piece's minimum, the gradient of the Lagrangian without the bounds. Otherwise a placeholder."""

    @property
    def is_usable(self) -> bool:
        """Whether `point` is feasible: a minimum, or a point on a ray."""
        return self.status in ("optimal", "unbounded")


@dataclass(frozen=True)
class EqualityConstrainedQp:
    """Minimize `v' hessian v / 2 + gradient' v` with `matrix @ v == targets`, within bounds given later.

    The arrays are dense. They are scaled so that the matrix has entries near 1, and a cost of 1 matters.
    """

    hessian: Array
    gradient: Array
    matrix: Array
    targets: Array

    def cost(self, point: Array) -> float:
        return float(point @ (self.hessian @ point / 2 + self.gradient))

    def subspace(self, lower: Array, upper: Array) -> Subspace | None:
        """The solutions of the equations with the fixed variables at their bounds; None if there are none."""
        if (lower > upper).any():
            return None
        free, origin = np.flatnonzero(lower < upper), np.where(lower < upper, 0.0, lower)
        matrix, targets = self.matrix[:, free], self.targets - self.matrix @ origin
        # Slacks and multipliers occur in one equation each, and pivoting on them keeps the basis sparse.
        priority = np.where((matrix != 0).sum(axis=0) == 1, 100.0, 1.0)
        q, r, order = linalg.qr(matrix * priority, mode="economic", pivoting=True, check_finite=False)
        r = r / priority[order]
        rank = int(np.argmin(np.append(np.abs(np.diag(r)) > _ZERO_PIVOT, False)))
        right = np.column_stack([-r[:rank, rank:], q[:, :rank].T @ targets])
        solved = linalg.solve_triangular(r[:rank, :rank], right, check_finite=False)
        basic, basis = free[order[:rank]], np.zeros((len(lower), len(free) - rank))
        basis[basic] = np.where(np.abs(solved[:, :-1]) > LAST_DIGITS, solved[:, :-1], 0.0)
        basis[free[order[rank:]], np.arange(len(free) - rank)] = 1.0
        origin[basic] = solved[:, -1]
        error = np.abs(self.matrix @ origin - self.targets).max(initial=0.0)
        return Subspace(origin, basis, basic) if error <= FEASIBILITY * (1 + np.abs(origin).max()) else None

    def minimize(self, lower: Array, upper: Array) -> MpccSolution:
        """The global minimum within the bounds, or `indefinite` if the cost is not convex on the subspace."""
        none = np.zeros(len(lower))
        if (space := self.subspace(lower, upper)) is None:
            return MpccSolution("infeasible", none, none)
        balanced = space.equilibrate(self.hessian)
        reduced, size = balanced.reduced_hessian(self.hessian)
        values, vectors = np.linalg.eigh(reduced)
        if len(values) and values[0] < -ROUNDING * size:
            return MpccSolution("indefinite", balanced.basis @ vectors[:, 0], none)
        answer = ReducedProgram(space, self.hessian, self.gradient).solve(lower, upper, polish=True)
        if answer.status == "ray":
            return self.follow_ray(space, answer.x, lower, upper)
        if answer.status != "optimal":
            return MpccSolution(answer.status, none, none)
        point = np.clip(answer.x, lower, upper)
        point = np.where(point - lower < _SNAP, lower, np.where(upper - point < _SNAP, upper, point))
        # The equations' multipliers follow from stationarity in the basic variables.
        gradient = self.hessian @ point + self.gradient
        columns, right = self.matrix[:, space.basic].T, -(gradient + answer.multipliers)[space.basic]
        multipliers = linalg.lstsq(columns, right, lapack_driver="gelsy", check_finite=False)[0]
        return MpccSolution("optimal", point, gradient + self.matrix.T @ multipliers)

    def find_feasible(self, space: Subspace, lower: Array, upper: Array) -> MpccSolution:
        """Some point of the subspace within the bounds. The status is `optimal` if one was found."""
        count = space.basis.shape[1]
        program = ConvexProgram(np.eye(count), np.zeros(count), space.basis)
        answer = program.solve(lower - space.origin, upper - space.origin, polish=True)
        point = np.clip(space.origin + space.basis @ answer.x, lower, upper)
        status = "failed" if answer.status == "ray" else answer.status
        return MpccSolution(status, point, np.zeros(len(lower)))

    def follow_ray(self, space: Subspace, ray: Array, lower: Array, upper: Array) -> MpccSolution:
        """Confirm unboundedness: find a feasible point, and check that the cost is lower far along `ray`."""
        start = self.find_feasible(space, lower, upper)
        if start.status != "optimal":
            return start
        ray = np.where(np.abs(ray) > OPTIMALITY * np.abs(ray).max(), ray / np.abs(ray).max(), 0.0)
        far = np.clip(start.point + 1e3 * (1 + np.abs(start.point).max()) * ray, lower, upper)
        status = "unbounded" if self.cost(far) < self.cost(start.point) else "failed"
        return MpccSolution(status, far, start.bound_multipliers)
