"""Lower bounds of polynomials on a region, which hold however inexact the solver is."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...model.arrays import Array
from . import conic
from .atoms import Atoms, extract
from .polynomial import Polynomial
from .relaxation import Relaxation

_FEASIBLE = 1e-4
_ROUNDING = 1e-14
"""Bounds the error of normalized coefficients, and of the sums that multipliers form of them."""


@dataclass(frozen=True)
class MomentBound:
    proven: float
    """No point of the region is lower. It is infinite if the region is empty.

    For a region without a box this is an estimate, which no verdict may rest on.
    """
    atoms: Atoms | None = None


class MomentProgram:
    """One CVXPY problem for any number of objectives."""

    def __init__(self, relaxation: Relaxation) -> None:
        cp, self._relaxation = conic.cvxpy(), relaxation
        self._moments, self._cost = cp.Variable(len(relaxation.keys)), cp.Parameter(len(relaxation.keys))
        self._cones = cone(relaxation, self._moments)
        constraints = [self._moments[0] == 1, *(constraint for _, constraint in self._cones)]
        self._problem = cp.Problem(cp.Minimize(self._cost @ self._moments), constraints)

    def minimize(self, objective: Polynomial, solver: str, seconds: float, accuracy: float) -> MomentBound:
        relaxation, scale = (
            self._relaxation,
            np.abs((objective - objective.offset).coefficients).max(initial=0) or 1.0,
        )
        self._cost.value = cost = relaxation.vector(objective - objective.offset) / scale
        status = conic.solve(self._problem, solver, seconds, accuracy)
        trivial = objective.least if relaxation.region.is_boxed else -math.inf
        if status == "infeasible":
            return MomentBound(math.inf if not relaxation.region.is_boxed or self._is_empty() else trivial)
        if status == "failed" or self._moments.value is None or not np.isfinite(self._moments.value).all():
            return MomentBound(trivial)
        moments, residual = self._moments.value, self._residual(cost)
        if relaxation.region.is_boxed:
            proven = self._least(residual)
        else:
            # Without a box, only a residual that is small against the moments themselves is trusted.
            error = np.abs(residual[1:]) @ np.abs(moments[1:]).clip(min=1)
            proven = residual[0] - error if error < 1e-4 * max(1.0, abs(residual[0])) else -math.inf
        proven = max(
            trivial, float(np.nan_to_num(objective.offset + scale * proven, nan=-math.inf, neginf=-math.inf))
        )
        atoms = extract(relaxation, moments) if moments[0] > 0.5 else None
        if atoms and infeasibility(relaxation, moments) > _FEASIBLE:
            atoms = replace(atoms, is_flat=False)
        return MomentBound(proven, atoms)

    def _is_empty(self) -> bool:
        """Whether the solver's multipliers bound the zero polynomial from below by a positive number."""
        if any(constraint.dual_value is None for _, constraint in self._cones):
            return False
        return self._least(self._residual(np.zeros(len(self._relaxation.keys)))) > 0

    def _least(self, residual: Array) -> float:
        """A bound on the unit box of the polynomial with these coefficients."""
        is_even = (self._relaxation.powers[1:] % 2 == 0).all(axis=1)
        lost = np.where(is_even, (-residual[1:]).clip(min=0), np.abs(residual[1:])).sum()
        # Huge multipliers magnify the rounding error of the constraints, and would empty a thin set.
        size = sum(np.abs(constraint.dual_value).sum() for _, constraint in self._cones)
        return float(residual[0] - lost - _ROUNDING * (1 + size) - 1e-9 * max(0.0, size - 1e5))

    def _residual(self, cost: Array) -> Array:
        """The objective less a polynomial that the multipliers, put into their cones, show not to be
        negative.
        """
        residual = cost.copy()
        for matrix, constraint in self._cones:
            dual = np.asarray(constraint.dual_value)
            if dual.ndim == 2:
                values, vectors = np.linalg.eigh(np.nan_to_num(dual + dual.T) / 2)
                dual = ((vectors * values.clip(min=0)) @ vectors.T).ravel()
            else:
                dual = -dual if matrix is self._relaxation.equations else dual.clip(min=0)
            residual -= matrix.T @ dual
        return residual


def cone(relaxation: Relaxation, moments: Any) -> list[tuple[Any, Any]]:
    """The relaxation's constraints for CVXPY, each with its matrix."""
    cp, equations, rows = conic.cvxpy(), relaxation.equations, relaxation.rows
    cones = [
        (each, cp.reshape(each @ moments, (math.isqrt(each.shape[0]),) * 2, "C") >> 0)
        for each in relaxation.blocks
    ]
    if equations.shape[0]:
        cones.append((equations, equations @ moments == 0))
    return [*cones, (rows, rows @ moments >= 0)] if rows.shape[0] else cones


def infeasibility(relaxation: Relaxation, moments: Array) -> float:
    """The largest residual or negative eigenvalue, relative to the moments."""
    matrices = ((each @ moments).reshape(math.isqrt(each.shape[0]), -1) for each in relaxation.blocks)
    errors = [[abs(moments[0] - 1)], np.abs(relaxation.equations @ moments), -(relaxation.rows @ moments)]
    return float(
        np.concatenate([*errors, *(-np.linalg.eigvalsh(each) for each in matrices)]).max()
        / np.abs(moments).max(initial=1)
    )
