"""A quadratic program with equations and bounds, which need only be convex where the equations hold."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.linalg

from ...model.arrays import Array
from ..nlp.convex_program import ConvexProgram
from .reduced import ReducedProgram, Subspace

linalg: Any = scipy.linalg  # its stubs type results as unions that cannot be unpacked
FLAT = 1e-12
"""Curvature this far below zero, relative to the terms that it is made of, is rounding error."""


@dataclass(frozen=True)
class MpccSolution:
    """The outcome of minimizing within some bounds. `force` is the gradient of the Lagrangian."""

    status: Literal["optimal", "infeasible", "unbounded", "indefinite", "failed"]
    point: Array
    """If indefinite, a direction of negative curvature. If unbounded, a point far along a ray."""
    force: Array


@dataclass(frozen=True)
class EqualityConstrainedQp:
    """Minimize v'Qv / 2 + c'v with Av = b. All are dense, A is near 1, and a cost of 1 matters."""

    curvature: Array
    slope: Array
    rows: Array
    targets: Array

    def cost(self, point: Array) -> float:
        return float(point @ (self.curvature @ point / 2 + self.slope))

    def subspace(self, lower: Array, upper: Array) -> Subspace | None:
        """Where the equations hold and the pinned variables sit on their bounds; None if nowhere."""
        if (lower > upper).any():
            return None
        free, origin = np.flatnonzero(lower < upper), np.where(lower < upper, 0.0, lower)
        rows, targets = self.rows[:, free], self.targets - self.rows @ origin
        # Slacks and multipliers occur in one row each, and solving for them keeps the basis sparse.
        favour = np.where((rows != 0).sum(axis=0) == 1, 100.0, 1.0)
        q, r, order = linalg.qr(rows * favour, mode="economic", pivoting=True, check_finite=False)
        r = r / favour[order]
        rank = int(np.argmin(np.append(np.abs(np.diag(r)) > 1e-11, False)))
        right = np.column_stack([-r[:rank, rank:], q[:, :rank].T @ targets])
        solved = linalg.solve_triangular(r[:rank, :rank], right, check_finite=False)
        basic, basis = free[order[:rank]], np.zeros((len(lower), len(free) - rank))
        basis[basic] = np.where(np.abs(solved[:, :-1]) > 1e-14, solved[:, :-1], 0.0)
        basis[free[order[rank:]], np.arange(len(free) - rank)] = 1.0
        origin[basic] = solved[:, -1]
        mismatch = np.abs(self.rows @ origin - self.targets).max(initial=0.0)
        return Subspace(origin, basis, basic) if mismatch <= 1e-9 * (1 + np.abs(origin).max()) else None

    def minimize(self, lower: Array, upper: Array) -> MpccSolution:
        none = np.zeros(len(lower))
        if (space := self.subspace(lower, upper)) is None:
            return MpccSolution("infeasible", none, none)
        even = space.balanced(self.curvature)
        curvature, size = even.reduced(self.curvature)
        values, vectors = np.linalg.eigh(curvature)
        if len(values) and values[0] < -FLAT * size:
            return MpccSolution("indefinite", even.basis @ vectors[:, 0], none)
        answer = ReducedProgram(space, self.curvature, self.slope).solve(lower, upper, polish=True)
        if answer.status == "ray":
            return self.along(space, answer.x, lower, upper)
        if answer.status != "optimal":
            return MpccSolution(answer.status, none, none)
        point = np.clip(answer.x, lower, upper)
        point = np.where(point - lower < 1e-13, lower, np.where(upper - point < 1e-13, upper, point))
        gradient = self.curvature @ point + self.slope
        pushed = -(gradient + answer.multipliers)[space.basic]
        prices = linalg.lstsq(self.rows[:, space.basic].T, pushed, lapack_driver="gelsy", check_finite=False)[
            0
        ]
        return MpccSolution("optimal", point, gradient + self.rows.T @ prices)

    def feasible(self, space: Subspace, lower: Array, upper: Array) -> MpccSolution:
        """Some point of the subspace within the bounds."""
        count = space.basis.shape[1]
        program = ConvexProgram(np.eye(count), np.zeros(count), space.basis)
        answer = program.solve(lower - space.origin, upper - space.origin, polish=True)
        status = "failed" if answer.status == "ray" else answer.status
        return MpccSolution(
            status, np.clip(space.origin + space.basis @ answer.x, lower, upper), np.zeros(len(lower))
        )

    def along(self, space: Subspace, ray: Array, lower: Array, upper: Array) -> MpccSolution:
        """A ray on which the cost falls shows unboundedness only if there is a point to start it from."""
        start = self.feasible(space, lower, upper)
        if start.status != "optimal":
            return start
        ray = np.where(np.abs(ray) > 1e-7 * np.abs(ray).max(), ray / np.abs(ray).max(), 0.0)
        far = np.clip(start.point + 1e3 * (1 + np.abs(start.point).max()) * ray, lower, upper)
        return MpccSolution(
            "unbounded" if self.cost(far) < self.cost(start.point) else "failed", far, start.force
        )
