"""The semidefinite program that bounds a worst-case expected residual (Hori, 2023, section 5.2).

The randomness u is whitened to mean 0 and covariance I. With multipliers m of the constraints Ax <= b, the
regularized gap is at most alpha/2 |F(x, u) + A'm|^2 + m'(b - Ax). One m serves every u, so this is a bound.
"""

from dataclasses import dataclass

import numpy as np

from ...model.arrays import Array, Mask
from . import conic


@dataclass(frozen=True)
class ResidualData:
    alpha: float
    rows: Array
    limits: Array
    equal: Mask
    gamma1: float
    gamma2: float
    is_exact: bool
    support: Array
    """Matrices G, for each of which [1, u] G [1, u]' is at most zero."""

    @property
    def randomness(self) -> int:
        return self.support.shape[1] - 1


@dataclass(frozen=True)
class ConvexGapModel:
    """A convex stand-in for the gap: alpha/2 |(W + slopes x) [1, u] + A'm|^2 + linear [x, m, 1] + ...

    The rest is |root [x, m] - centre|^2 + u' edge x. `root` is square, and the gap is in units of `scale`.
    Here x is the step from `origin`, so that no large terms cancel near it.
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
    x: Array
    multipliers: Array
    value: float
    """The model's bound there, corrected by what the solver's answer lacks of being semidefinite."""
    is_optimal: bool


class ResidualProgram:
    """Built once. Each model sets its parameters."""

    def __init__(self, setting: ResidualData) -> None:
        cp, self.setting = conic.cvxpy(), setting
        (count, width), side = setting.rows.shape, 1 + setting.randomness
        self._shapes = [
            (width, side),
            (width * side, width),
            (width + count + 1,),
            (width + count,) * 2,
            (width + count,),
            (side - 1, width),
        ]
        self._parameters = constant, slopes, linear, root, centre, edge = [
            cp.Parameter(each) for each in self._shapes
        ]
        self._slack = cp.Parameter(max(count, 1))
        self._point, self._cover = cp.Variable(width + count), cp.Variable((side, side), symmetric=True)
        self._weights, corner = [cp.Variable(nonneg=True) for _ in setting.support], cp.Variable()
        x, cover, first = self._point[:width], self._cover, np.eye(side)[:1]
        force = constant + cp.reshape(slopes @ x, (width, side), "C")
        force += (
            cp.reshape(np.pad(setting.rows.T, ((0, 0), (width, 0))) @ self._point, (width, 1), "C") @ first
        )
        rim = cp.reshape(cp.hstack([corner, edge @ x]), (side, 1), "C") @ first
        slack = (
            cover
            - (rim + rim.T) / 2
            + sum(self._weights[at] * each for at, each in enumerate(setting.support))
        )
        constraints = [
            cp.bmat([[slack, force.T], [force, np.eye(width)]]) >> 0,
            corner >= linear[:-1] @ self._point + linear[-1] + cp.sum_squares(root @ self._point - centre),
            *([] if setting.is_exact else [cover[1:, 1:] >> 0]),
        ]
        if (equal := setting.equal).any():
            constraints.append(setting.rows[equal] @ x == self._slack[equal])
        if not equal.all():
            constraints += [
                setting.rows[~equal] @ x <= self._slack[~equal],
                self._point[width:][~equal] >= 0,
            ]
        self._worst = (
            cover[0, 0]
            + setting.gamma2 * cp.trace(cover[1:, 1:])
            + 2 * setting.gamma1**0.5 * cp.norm(cover[0, 1:])
        )
        self._problem = cp.Problem(cp.Minimize(self._worst), constraints)

    def solve(self, model: ConvexGapModel, solver: str, seconds: float) -> ResidualSolution | str:
        """The answer, or else the solver's status."""
        setting, width, scale = self.setting, self.setting.rows.shape[1], model.scale
        push = np.sqrt(setting.alpha / 2 / scale)
        # Steps and multipliers are measured by what changes the gap by about `scale`.
        slopes = push * model.slopes.reshape(-1, width)
        stiffness = np.linalg.norm(np.vstack([slopes, model.root[:, :width] / scale**0.5]), axis=0).max()
        step = 1 / max(stiffness, (setting.alpha * scale) ** -0.5)
        units = np.append(np.full(width, step), np.full(len(setting.rows), 1 / push))
        values = (
            push * model.constant,
            slopes * step,
            model.linear * np.append(units, 1) / scale,
            model.root * units / scale**0.5,
            model.centre / scale**0.5,
            model.edge * step / scale,
        )
        for parameter, shape, value in zip(self._parameters, self._shapes, values, strict=True):
            parameter.value = value.reshape(shape)
        self._slack.value = np.resize(setting.limits - setting.rows @ model.origin, self._slack.size) / step
        status = conic.solve(self._problem, solver, seconds, 1e-8, strict=True)
        if status == "failed" or self._point.value is None:
            return status
        x, multipliers = np.split(self._point.value * units, [width])
        multipliers = np.where(setting.equal, multipliers, multipliers.clip(min=0))
        point, force = np.append(x, multipliers), model.constant + model.slopes @ x
        force[:, 0] += setting.rows.T @ multipliers
        rim = np.zeros((force.shape[1],) * 2)
        rim[0] = np.append(
            model.linear @ np.append(point, 1) + ((model.root @ point - model.centre) ** 2).sum(),
            model.edge @ x,
        )
        weights = (max(0.0, float(each.value)) for each in self._weights)
        slack = self._cover.value + np.tensordot(list(weights), setting.support, 1)
        lack = -np.linalg.eigvalsh(slack - (setting.alpha * force.T @ force + rim + rim.T) / 2 / scale)[0]
        lack = max(lack, 0.0 if setting.is_exact else -np.linalg.eigvalsh(self._cover.value[1:, 1:])[0], 0.0)
        correction = lack * (1 + setting.gamma2 * setting.randomness)
        return ResidualSolution(
            model.origin + x,
            multipliers,
            scale * float(self._worst.value + correction),
            (status == "optimal" or solver == "CLARABEL") and correction < 1e-5,
        )
