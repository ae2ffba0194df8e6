"""Convex models of the regularized gap around a profile, which the semidefinite program minimizes.

With the randomness u whitened, F(x, u) is W(x) [1, u].
"""

from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.autodiff.graph import casadi
from ...sim.numerics.autodiff.kernel import Kernel
from ...sim.numerics.autodiff.symbolic import depends
from ...sim.numerics.moments.residual import ConvexGapModel, ResidualSolution
from ...sim.numerics.tolerances import ROUNDING
from ...sim.tracing.expected_residual import TracedResidual
from .evaluation import LEAST_SCALE

_SQUARED_ROUNDING = 1e-18
"""The share of the squared terms of F that the least scale keeps where F itself cancels to zero."""


class GapModels:
    """Builds the models of one game. `obstacle` says why there is no `exact` one, and is None if there is."""

    def __init__(self, traced: TracedResidual) -> None:
        self._data, (x, matrix) = traced.setting, traced.coefficients()
        entries = casadi.vec(matrix.T)
        self._kernel = Kernel([x], [entries], [casadi.jacobian(entries, x)])
        self._root = np.zeros((0, 0))
        self.obstacle: str | None = "the players' gradients are not affine in the decisions"
        if not depends(entries, x, order=2).any():
            self.obstacle = self._factor_curvature(self.linearize(traced.start)[1])

    def _factor_curvature(self, slopes: Array) -> str | None:
        """Find the root of the exact model, or return the reason that there is none.

        The symmetric part of the Jacobian must not be random, nor have an eigenvalue below 1 / (2 alpha).
        """
        symmetric, alpha = slopes + slopes.transpose(2, 1, 0), self._data.alpha
        if np.abs(symmetric[:, 1:]).max() > ROUNDING * np.abs(slopes).max():
            return "the symmetric part of the game's matrix is random"
        values, vectors = np.linalg.eigh(symmetric[:, 0] / 2)
        if 2 * alpha * values[0] < 1 - ROUNDING:
            if values[0] > ROUNDING * values[-1]:
                return f"alpha is below {1 / (2 * values[0]):.4g}"
            return "the game is not strongly monotone"
        self._root = np.sqrt((values - 1 / (2 * alpha)).clip(min=0))[:, None] * vectors.T
        return None

    def exact(self, origin: Array, scale: float) -> ConvexGapModel:
        """The model that is exact for all x, centred at `origin`."""
        data, (constant, slopes) = self._data, self.linearize(origin)
        # Completing the square with -x / alpha cancels the product of x and the multipliers.
        slopes[:, 0] -= np.eye(len(origin)) / data.alpha
        slacks = data.limits - data.rows @ origin
        return ConvexGapModel(constant, slopes, slacks, constant.T, self._root, scale, origin)

    def fixed(self, x: Array, scale: float) -> ConvexGapModel:
        """The model of the gap at x, in which only the multipliers matter. Its best step is zero."""
        (constant, slopes), root = self.linearize(x), np.eye(len(x)) / self._data.alpha**0.5
        tilts = np.zeros(constant.T.shape)
        return ConvexGapModel(constant, np.zeros(slopes.shape), self._data.slacks(x), tilts, root, scale, x)

    def projection(self, x: Array, scale: float) -> ConvexGapModel:
        """A model whose minimizer is the feasible point nearest to x."""
        model = self.fixed(x, scale)
        zeros, slacks = np.zeros(model.constant.shape), ~self._data.equal * np.sqrt(self._data.alpha * scale)
        return replace(
            model, constant=zeros, slopes=np.zeros(model.slopes.shape), slacks=slacks, tilts=zeros.T
        )

    def proximal(self, here: ResidualSolution, weight: float, scale: float) -> ConvexGapModel:
        """The gap with F and m'(b - Ax) linearized at `here`, plus `weight` times the squared step."""
        data, x = self._data, here.x
        tilts = -here.multipliers.transpose(0, 2, 1) @ (data.rows * ~data.equal[:, None])
        constant, slopes = self.linearize(x)
        return ConvexGapModel(constant, slopes, data.slacks(x), tilts, weight**0.5 * np.eye(len(x)), scale, x)

    def linearize(self, x: Array) -> tuple[Array, Array]:
        """W(x), of shape (decisions, 1 + randomness), and its Jacobian, which has a last axis for x."""
        entries, slopes = self._kernel(x[None])
        return entries.reshape(len(x), -1), slopes.dense()[0].reshape(len(x), -1, len(x))

    def curvature(self, x: Array) -> float:
        """About the gap's curvature at x: alpha times the squared slope of F, and at most 1 / alpha."""
        alpha, slope = self._data.alpha, float(np.abs(np.nan_to_num(self.linearize(x)[1])).max())
        return min(alpha * slope * slope, 1 / alpha) or 1 / alpha

    def first_scale(self, x: Array) -> float:
        """About the expected gap at x without constraints, plus their squared violation."""
        data, alpha = self._data, self._data.alpha
        values = data.rows @ x - data.limits
        violation = np.where(data.equal, values, values.clip(min=0))
        unconstrained = alpha / 2 * np.nansum(self._kernel(x[None])[0] ** 2)
        return float(unconstrained + violation @ violation / alpha) or 1.0

    def least_scale(self, x: Array) -> float:
        """The least scale at which the solver's error is still above the rounding error of the gap at x."""
        constant, slopes = self.linearize(x)
        alpha, norm = self._data.alpha, float(np.linalg.norm(np.nan_to_num(constant)))
        terms = float(np.linalg.norm(np.nan_to_num(slopes) @ np.abs(x)) + np.linalg.norm(x) / alpha)
        first_order = LEAST_SCALE * norm * (alpha * norm + float(np.linalg.norm(x)))
        return first_order + _SQUARED_ROUNDING * alpha * terms**2
