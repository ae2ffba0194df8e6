"""Lower bounds of polynomials on a semialgebraic set, which hold however inexact the SDP solver is.

The solver's optimal value is never used. Its multipliers are projected onto their cones, which gives a
polynomial that is nonnegative on the set. The objective minus that polynomial is then bounded term by term on
the unit box.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...model.arrays import Array
from ..tolerances import LAST_DIGITS
from .atoms import Atoms, extract
from .marginals import Marginals
from .moment_sdp import MomentSdp, Multipliers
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
    marginals: Marginals | None = None
    """What a sparse relaxation of a boxed set shows of each variable, if the solver gave usable moments."""


class MomentProgram:
    """The SDP of one relaxation, set up once and solved for any number of objectives."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation, self._sdp = relaxation, MomentSdp(relaxation)

    def minimize(self, objective: Polynomial, solver: str, seconds: float, accuracy: float) -> MomentBound:
        """Bound `objective` from below, with this CVXPY solver, time limit and solver tolerance.

        If the solver fails, the bound is the term-by-term one on the unit box, or -inf without a box.
        """
        relaxation, varying = self._relaxation, objective - objective.offset
        scale = np.abs(varying.coefficients).max(initial=0) or 1.0
        cost, is_boxed = relaxation.vector(varying) / scale, relaxation.region.is_boxed
        answer = self._sdp.solve(cost, solver, seconds, accuracy)
        moments, multipliers = answer.moments, answer.multipliers and answer.multipliers.projected()
        trivial = objective.lower_bound if is_boxed else -math.inf
        if answer.is_infeasible or (is_boxed and moments is None):
            # The multipliers prove it if they bound the zero polynomial from below by a positive number.
            is_empty = not is_boxed or (multipliers and self._box_bound(0 * cost, multipliers) > 0)
            return MomentBound(math.inf if is_empty else trivial)
        if moments is None or multipliers is None or not np.isfinite(moments).all():
            return MomentBound(trivial)
        if is_boxed:
            least = self._box_bound(cost, multipliers)
        else:
            # Without a box, only a residual that is small against the moments themselves is trusted.
            residual = cost - self._sdp.weighted_sum(multipliers)
            error = np.abs(residual[1:]) @ np.abs(moments[1:]).clip(min=1)
            least = residual[0] - error if error < _UNBOXED_ERROR * max(1.0, abs(residual[0])) else -math.inf
        proven = float(np.nan_to_num(objective.offset + scale * least, nan=-math.inf, neginf=-math.inf))
        atoms, marginals = extract(relaxation, moments) if moments[0] > 0.5 else None, None
        if atoms and infeasibility(relaxation, moments) > _MOMENT_VIOLATION:
            atoms = replace(atoms, is_flat=False)
        if atoms and is_boxed and relaxation.region.cover and math.isfinite(proven):
            marginals = Marginals.of(relaxation, moments, multipliers.grams, float(cost @ moments - least))
            marginals = marginals.scaled(scale, proven)
        return MomentBound(max(trivial, proven), atoms, marginals)

    def _box_bound(self, cost: Array, multipliers: Multipliers) -> float:
        """A lower bound on the unit box of the cost minus the nonnegative polynomial, less rounding error."""
        residual = cost - self._sdp.weighted_sum(multipliers)
        lost = np.where(self._relaxation.is_even, (-residual).clip(min=0), np.abs(residual))[1:].sum()
        # Huge multipliers magnify the rounding error of the constraints, and would empty a thin set.
        size = np.abs(multipliers.flat).sum()
        magnified = _HUGE_MULTIPLIER_ERROR * max(0.0, size - _HUGE_MULTIPLIERS)
        return float(residual[0] - lost - LAST_DIGITS * (1 + size) - magnified)


def infeasibility(relaxation: Relaxation, moments: Array) -> float:
    """The largest constraint violation or negative eigenvalue, relative to the largest moment."""
    matrices = ((each @ moments).reshape(math.isqrt(each.shape[0]), -1) for each in relaxation.blocks)
    errors = [[abs(moments[0] - 1)], np.abs(relaxation.equations @ moments), -(relaxation.scalars @ moments)]
    errors += [-np.linalg.eigvalsh(each) for each in matrices]
    return float(np.concatenate(errors).max() / np.abs(moments).max(initial=1))
