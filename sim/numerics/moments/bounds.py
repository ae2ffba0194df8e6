"""Lower bounds of polynomials on a semialgebraic set, which hold however inexact the SDP solver is.

The solver's optimal value is never used. Its multipliers are projected onto their cones, which gives a
polynomial that is nonnegative on the set. The objective minus that polynomial is then bounded term by term on
the unit box.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...model.arrays import Array
from ..tolerances import LAST_DIGITS
from . import conic
from .atoms import Atoms, extract
from .polynomial import Polynomial
from .relaxation import Relaxation

_MOMENT_VIOLATION = 1e-4
"""Moments that violate the relaxation by more than this never count as flat."""
_UNBOXED_ERROR = 1e-4
"""Without a box, a bound is discarded if its estimated relative error is above this."""
_HUGE_MULTIPLIERS, _HUGE_MULTIPLIER_ERROR = 1e5, 1e-9
"""Each unit by which the multipliers' 1-norm exceeds the first lowers the bound by the second."""


@dataclass(frozen=True)
class MomentBound:
    """The result of minimizing one polynomial over a relaxation."""

    proven: float
    """A lower bound on the set, which is +inf if the set is empty.

    If the set is not within the unit box this is only an estimate, and no certificate may rest on it.
    """
    atoms: Atoms | None = None
    """Candidate minimizers, or None if the solver gave no usable moments."""


class MomentProgram:
    """The SDP of one relaxation, compiled once by CVXPY and solved for any number of objectives."""

    def __init__(self, relaxation: Relaxation) -> None:
        cp, self._relaxation = conic.cvxpy(), relaxation
        self._moments, self._cost = cp.Variable(len(relaxation.keys)), cp.Parameter(len(relaxation.keys))
        self._cones = cone_constraints(relaxation, self._moments)
        constraints = [self._moments[0] == 1, *(constraint for _, constraint in self._cones)]
        self._problem = cp.Problem(cp.Minimize(self._cost @ self._moments), constraints)

    def minimize(self, objective: Polynomial, solver: str, seconds: float, accuracy: float) -> MomentBound:
        """Bound `objective` from below, with this CVXPY solver, time limit and solver tolerance.

        If the solver fails, the bound is the term-by-term one on the unit box, or -inf without a box.
        """
        relaxation, varying = self._relaxation, objective - objective.offset
        scale = np.abs(varying.coefficients).max(initial=0) or 1.0
        self._cost.value = cost = relaxation.vector(varying) / scale
        status = conic.solve(self._problem, solver, seconds, accuracy)
        trivial = objective.lower_bound if relaxation.region.is_boxed else -math.inf
        if status == "infeasible":
            return MomentBound(math.inf if not relaxation.region.is_boxed or self._is_empty() else trivial)
        if status == "failed" or self._moments.value is None or not np.isfinite(self._moments.value).all():
            return MomentBound(trivial)
        moments, residual = self._moments.value, self._residual(cost)
        if relaxation.region.is_boxed:
            proven = self._box_bound(residual)
        else:
            # Without a box, only a residual that is small against the moments themselves is trusted.
            error = np.abs(residual[1:]) @ np.abs(moments[1:]).clip(min=1)
            proven = residual[0] - error if error < _UNBOXED_ERROR * max(1.0, abs(residual[0])) else -math.inf
        proven = float(np.nan_to_num(objective.offset + scale * proven, nan=-math.inf, neginf=-math.inf))
        atoms = extract(relaxation, moments) if moments[0] > 0.5 else None
        if atoms and infeasibility(relaxation, moments) > _MOMENT_VIOLATION:
            atoms = replace(atoms, is_flat=False)
        return MomentBound(max(trivial, proven), atoms)

    def _is_empty(self) -> bool:
        """Whether the solver's multipliers bound the zero polynomial from below by a positive number."""
        if any(constraint.dual_value is None for _, constraint in self._cones):
            return False
        return self._box_bound(self._residual(np.zeros(len(self._relaxation.keys)))) > 0

    def _box_bound(self, residual: Array) -> float:
        """A lower bound on the unit box of the polynomial with these coefficients, less rounding error."""
        is_even = (self._relaxation.powers[1:] % 2 == 0).all(axis=1)
        lost = np.where(is_even, (-residual[1:]).clip(min=0), np.abs(residual[1:])).sum()
        # Huge multipliers magnify the rounding error of the constraints, and would empty a thin set.
        size = sum(np.abs(constraint.dual_value).sum() for _, constraint in self._cones)
        magnified = _HUGE_MULTIPLIER_ERROR * max(0.0, size - _HUGE_MULTIPLIERS)
        return float(residual[0] - lost - LAST_DIGITS * (1 + size) - magnified)

    def _residual(self, cost: Array) -> Array:
        """The coefficients of the objective minus the nonnegative polynomial that the multipliers give."""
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


def infeasibility(relaxation: Relaxation, moments: Array) -> float:
    """The largest constraint violation or negative eigenvalue, relative to the largest moment."""
    matrices = ((each @ moments).reshape(math.isqrt(each.shape[0]), -1) for each in relaxation.blocks)
    errors = [[abs(moments[0] - 1)], np.abs(relaxation.equations @ moments), -(relaxation.scalars @ moments)]
    errors += [-np.linalg.eigvalsh(each) for each in matrices]
    return float(np.concatenate(errors).max() / np.abs(moments).max(initial=1))
