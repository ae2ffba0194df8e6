"""Solve the SDP of a relaxation, and return its moments and multipliers as the solver gave them.

Clarabel is called directly, since CVXPY takes far longer to compile hundreds of small blocks than Clarabel
takes to solve them. Any other solver is called through CVXPY.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array
from . import conic
from .relaxation import Relaxation

_HAS_ITERATE = ("Solved", "AlmostSolved", "MaxIterations", "MaxTime", "InsufficientProgress")
"""Clarabel's statuses that come with moments, however inaccurate."""


@dataclass(frozen=True)
class Multipliers:
    """The multipliers of a relaxation's equations and scalars, and the Gram matrix of each of its blocks."""

    equations: Array
    scalars: Array
    grams: list[Array]

    @property
    def flat(self) -> Array:
        return np.concatenate([self.equations, self.scalars, *(each.ravel() for each in self.grams)])

    def projected(self) -> Multipliers:
        """The nearest multipliers that lie in their cones."""
        spectra = (np.linalg.eigh(np.nan_to_num(each + each.T) / 2) for each in self.grams)
        grams = [(vectors * values.clip(min=0)) @ vectors.T for values, vectors in spectra]
        return Multipliers(self.equations, self.scalars.clip(min=0), grams)


@dataclass(frozen=True)
class SdpAnswer:
    """What a solver returned. Nothing in it has been checked."""

    moments: Array | None = None
    multipliers: Multipliers | None = None
    is_infeasible: bool = False


class MomentSdp:
    """Minimize a linear function of the moments over a relaxation."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation, self._sides = relaxation, [math.isqrt(each.shape[0]) for each in relaxation.blocks]
        self._rows: Any = sparse.vstack([relaxation.equations, relaxation.scalars, *relaxation.blocks], "csr")
        self._counts: list[int] = [relaxation.equations.shape[0], relaxation.scalars.shape[0]]

    def weighted_sum(self, multipliers: Multipliers) -> Array:
        """The coefficients of the polynomial that multipliers in their cones prove nonnegative on the set."""
        return self._rows.T @ multipliers.flat

    def solve(self, cost: Array, solver: str, seconds: float, accuracy: float) -> SdpAnswer:
        """Minimize `cost @ moments`, with the solver of this name in CVXPY."""
        if solver == "CLARABEL":
            return self._by_clarabel(cost, seconds, accuracy)
        problem, moments, parameter, cones = self._compiled
        parameter.value = cost
        if (status := conic.solve(problem, solver, seconds, accuracy)) == "failed":
            return SdpAnswer()
        duals, multipliers = {id(matrix): each.dual_value for matrix, each in cones}, None
        if all(each is not None for each in duals.values()):
            relaxation, none = self._relaxation, np.empty(0)
            equations, scalars = (
                duals.get(id(each), none) for each in (relaxation.equations, relaxation.scalars)
            )
            multipliers = Multipliers(-equations, scalars, [duals[id(each)] for each in relaxation.blocks])
        return SdpAnswer(moments.value, multipliers, status == "infeasible")

    def _by_clarabel(self, cost: Array, seconds: float, accuracy: float) -> SdpAnswer:
        clarabel, (equations, scalars) = import_module("clarabel"), self._counts
        settings, (matrix, triangles) = clarabel.DefaultSettings(), self._packed
        for name, value in {"verbose": False, **conic.clarabel_settings(seconds, accuracy)}.items():
            setattr(settings, name, value)
        cones = [clarabel.ZeroConeT(1 + equations), clarabel.NonnegativeConeT(scalars)]
        cones += [clarabel.PSDTriangleConeT(side) for side in self._sides]
        no_hessian, right = sparse.csc_matrix((len(cost), len(cost))), np.eye(1, matrix.shape[0])[0]
        try:
            found = clarabel.DefaultSolver(no_hessian, cost, matrix, right, cones, settings).solve()
        except BaseException as error:
            if not conic.is_panic(error):
                raise
            return SdpAnswer()
        ends = np.cumsum([equations, scalars, *(side**2 for side in self._sides)])
        first, second, *blocks = np.split(triangles.T @ np.array(found.z[1:]), ends[:-1])
        grams = [each.reshape(side, side) for each, side in zip(blocks, self._sides, strict=True)]
        moments = np.array(found.x) if str(found.status) in _HAS_ITERATE else None
        return SdpAnswer(moments, Multipliers(first, second, grams), str(found.status) == "PrimalInfeasible")

    @cached_property
    def _packed(self) -> tuple[Any, Any]:
        """Clarabel's constraint matrix, and the map from the relaxation's rows to its packed triangles."""
        start = end = sum(self._counts)
        rows, weights = [np.arange(end)], [np.ones(end)]
        for side in self._sides:
            larger, smaller = (each.ravel() for each in np.sort(np.indices((side, side)), axis=0)[::-1])
            rows.append(end + larger * (larger + 1) // 2 + smaller)
            weights.append(np.where(larger == smaller, 1.0, math.sqrt(0.5)))
            start, end = start + side**2, end + side * (side + 1) // 2
        entries = np.concatenate(weights), (np.concatenate(rows), np.arange(start))
        triangles = sparse.csr_matrix(entries, shape=(end, start))
        return sparse.vstack([sparse.eye(1, self._rows.shape[1]), -triangles @ self._rows], "csc"), triangles

    @cached_property
    def _compiled(self) -> tuple[Any, Any, Any, list[tuple[Any, Any]]]:
        """The CVXPY problem, its variable, its cost parameter and its `cone_constraints`."""
        cp, count = conic.cvxpy(), len(self._relaxation.keys)
        moments, cost = cp.Variable(count), cp.Parameter(count)
        cones = cone_constraints(self._relaxation, moments)
        constraints = [moments[0] == 1, *(constraint for _, constraint in cones)]
        return cp.Problem(cp.Minimize(cost @ moments), constraints), moments, cost, cones


def cone_constraints(relaxation: Relaxation, moments: Any) -> list[tuple[Any, Any]]:
    """The relaxation's constraints on the CVXPY variable `moments`, as pairs (matrix, constraint)."""
    cp, cones = conic.cvxpy(), []
    for block in relaxation.blocks:
        cones.append((block, cp.reshape(block @ moments, (math.isqrt(block.shape[0]),) * 2, "C") >> 0))
    if (equations := relaxation.equations).shape[0]:
        cones.append((equations, equations @ moments == 0))
    if (scalars := relaxation.scalars).shape[0]:
        cones.append((scalars, scalars @ moments >= 0))
    return cones
