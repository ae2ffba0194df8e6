"""The semidefinite program that bounds a worst-case expected residual (Hori, 2023, section 5.2).

The randomness u is whitened to mean 0 and covariance I. With multipliers m of the constraints Ax <= b, the
regularized gap is at most alpha/2 |F(x, u) + A'm|^2 + m'(b - Ax). One m serves every u, so this is a bound.
"""

from dataclasses import dataclass

import numpy as np

from ...model.arrays import Array, Mask
from . import conic

_ACCURACY = 1e-8
"""The tolerance that the SDP solver is given."""
_MAX_CORRECTION = 1e-5
"""An answer is not optimal if its infeasibility raises the bound by more than this share of `scale`."""


@dataclass(frozen=True)
class ResidualData:
    """The data that stay fixed between solves. `alpha` is the parameter of the regularized gap."""

    alpha: float
    rows: Array
    """The matrix A of the constraints Ax <= b. `limits` is b, and `equal` marks the equations."""
    limits: Array
    equal: Mask
    gamma1: float
    """The bound on the squared norm of the mean of u."""
    gamma2: float
    """The second moment of u is at most this times the identity, or equal to that if `is_exact`."""
    is_exact: bool
    support: Array
    """A stack of matrices G. On the support of u, each [1, u] G [1, u]' is at most zero."""

    @property
    def randomness(self) -> int:
        """The dimension of u."""
        return self.support.shape[1] - 1


@dataclass(frozen=True)
class ConvexGapModel:
    """A model of the gap that is convex in the step x from `origin` and in the multipliers m.

        alpha/2 |(constant + slopes x) [1, u] + A'm|^2
            + linear [x, m, 1] + |root [x, m] - centre|^2 + u' edge x

    `root` is square. Using the step keeps large terms from cancelling near `origin`. `scale` is the expected
    size of the gap, by which the SDP is normalized.
    """

    constant: Array
    slopes: Array
    linear: Array
    root: Array
    centre: Array
    edge: Array
    scale: float
    origin: Array


@dataclass(frozen=True)
class ResidualSolution:
    """The profile `x` and the multipliers m that minimize a model's worst-case expectation."""

    x: Array
    multipliers: Array
    value: float
    """The model's bound there, raised to cover the answer's violation of the semidefinite constraints."""
    is_optimal: bool


class ResidualProgram:
    """The SDP, compiled once with the coefficients of a `ConvexGapModel` as CVXPY parameters.

    It seeks a quadratic in u that majorizes the model on the support (by the S-procedure and a Schur
    complement), and minimizes that quadratic's worst-case expectation.
    """

    def __init__(self, data: ResidualData) -> None:
        cp, self.data = conic.cvxpy(), data
        (count, width), side = data.rows.shape, 1 + data.randomness
        unknowns = width + count
        constant, slopes = cp.Parameter((width, side)), cp.Parameter((width * side, width))
        linear, root = cp.Parameter(unknowns + 1), cp.Parameter((unknowns, unknowns))
        centre, edge = cp.Parameter(unknowns), cp.Parameter((side - 1, width))
        self._parameters = constant, slopes, linear, root, centre, edge
        self._limits = cp.Parameter(max(count, 1))
        self._point, self._majorant = cp.Variable(unknowns), cp.Variable((side, side), symmetric=True)
        self._weights, corner = [cp.Variable(nonneg=True) for _ in data.support], cp.Variable()
        x, majorant, first = self._point[:width], self._majorant, np.eye(side)[:1]
        gradient = constant + cp.reshape(slopes @ x, (width, side), "C")
        normals = np.pad(data.rows.T, ((0, 0), (width, 0))) @ self._point
        gradient += cp.reshape(normals, (width, 1), "C") @ first
        affine = cp.reshape(cp.hstack([corner, edge @ x]), (side, 1), "C") @ first
        on_support = sum(self._weights[at] * each for at, each in enumerate(data.support))
        slack = majorant - (affine + affine.T) / 2 + on_support
        constraints = [
            cp.bmat([[slack, gradient.T], [gradient, np.eye(width)]]) >> 0,
            corner >= linear[:-1] @ self._point + linear[-1] + cp.sum_squares(root @ self._point - centre),
            *([] if data.is_exact else [majorant[1:, 1:] >> 0]),
        ]
        if (equal := data.equal).any():
            constraints.append(data.rows[equal] @ x == self._limits[equal])
        if not equal.all():
            constraints.append(data.rows[~equal] @ x <= self._limits[~equal])
            constraints.append(self._point[width:][~equal] >= 0)
        at_zero_mean = majorant[0, 0] + data.gamma2 * cp.trace(majorant[1:, 1:])
        self._worst = at_zero_mean + 2 * data.gamma1**0.5 * cp.norm(majorant[0, 1:])
        self._problem = cp.Problem(cp.Minimize(self._worst), constraints)

    def solve(self, model: ConvexGapModel, solver: str, seconds: float) -> ResidualSolution | str:
        """Solve the SDP for this model. If there is no answer, return the solver's status instead."""
        data, width, scale = self.data, self.data.rows.shape[1], model.scale
        factor = np.sqrt(data.alpha / 2 / scale)
        # Steps and multipliers are measured by what changes the gap by about `scale`.
        slopes = factor * model.slopes.reshape(-1, width)
        steepest = np.linalg.norm(np.vstack([slopes, model.root[:, :width] / scale**0.5]), axis=0).max()
        step = 1 / max(steepest, (data.alpha * scale) ** -0.5)
        units = np.append(np.full(width, step), np.full(len(data.rows), 1 / factor))
        values = (
            factor * model.constant,
            slopes * step,
            model.linear * np.append(units, 1) / scale,
            model.root * units / scale**0.5,
            model.centre / scale**0.5,
            model.edge * step / scale,
        )
        for parameter, value in zip(self._parameters, values, strict=True):
            parameter.value = value.reshape(parameter.shape)
        self._limits.value = np.resize(data.limits - data.rows @ model.origin, self._limits.size) / step
        status = conic.solve(self._problem, solver, seconds, _ACCURACY, strict=True)
        if status == "failed" or self._point.value is None:
            return status
        x, multipliers = np.split(self._point.value * units, [width])
        multipliers = np.where(data.equal, multipliers, multipliers.clip(min=0))
        point, gradient = np.append(x, multipliers), model.constant + model.slopes @ x
        gradient[:, 0] += data.rows.T @ multipliers
        affine = np.zeros((gradient.shape[1],) * 2)
        corner = model.linear @ np.append(point, 1) + ((model.root @ point - model.centre) ** 2).sum()
        affine[0] = np.append(corner, model.edge @ x)
        weights = (max(0.0, float(each.value)) for each in self._weights)
        slack = self._majorant.value + np.tensordot(list(weights), data.support, 1)
        gap = (data.alpha * gradient.T @ gradient + affine + affine.T) / 2 / scale
        deficit = -np.linalg.eigvalsh(slack - gap)[0]
        if not data.is_exact:
            deficit = max(deficit, -np.linalg.eigvalsh(self._majorant.value[1:, 1:])[0])
        correction = max(deficit, 0.0) * (1 + data.gamma2 * data.randomness)
        value = scale * float(self._worst.value + correction)
        is_optimal = (status == "optimal" or solver == "CLARABEL") and correction < _MAX_CORRECTION
        return ResidualSolution(model.origin + x, multipliers, value, is_optimal)
