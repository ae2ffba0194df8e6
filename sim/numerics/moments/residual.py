"""The semidefinite program that bounds a worst-case expected residual (after Hori, 2023, section 5.2).

The randomness u is whitened to mean 0 and covariance I. By duality the regularized gap is the minimum of
alpha/2 |F(x, u) + A'm|^2 + m'(b - Ax) over the multipliers m of the constraints Ax <= b. So any rule m(u)
bounds it. Hori's rule is constant. Here it may also be affine on each region of a partition of the support,
as the best rule is.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Mask
from . import conic
from .relaxation import RelaxationSize
from .residual_regions import Region

_ACCURACY = 1e-8
"""The tolerance that the SDP solver is given."""


@dataclass(frozen=True)
class ResidualData:
    """The data that stay fixed between solves. `alpha` is the parameter of the regularized gap."""

    alpha: float
    rows: Array
    """The matrix A of the constraints Ax <= b, with unit rows. `limits` is b. `equal` marks the equations."""
    limits: Array
    equal: Mask
    gamma1: float
    """The bound on the squared norm of the mean of u."""
    gamma2: float
    """The second moment of u is at most this times the identity, or equal to that if `is_exact`."""
    is_exact: bool
    support: Region
    regions: tuple[Region, ...] = ()
    """The parts of the support on which the multipliers are affine. Without any, they are constant."""

    @property
    def randomness(self) -> int:
        """The dimension of u."""
        return self.support.halfspaces.shape[1] - 1

    def slacks(self, x: Array) -> Array:
        """The slack of each constraint at x, which is 0 for an equation and for a violated inequality."""
        return np.where(self.equal, 0.0, (self.limits - self.rows @ x).clip(min=0))

    def box(self) -> tuple[Array, Array]:
        """The lower and upper bounds on x that follow from the constraints on a single decision."""
        single = np.count_nonzero(self.rows, axis=1) == 1
        rows, equal = self.rows[single], self.equal[single, None]
        ends = (self.limits[single] / rows.sum(axis=1))[:, None]
        is_lower, is_upper = (rows < 0) | (equal & (rows > 0)), (rows > 0) | (equal & (rows < 0))
        lower = np.where(is_lower, ends, -np.inf).max(axis=0, initial=-np.inf)
        return lower, np.where(is_upper, ends, np.inf).min(axis=0, initial=np.inf)

    def size(self) -> RelaxationSize:
        """The size of the SDP. Its `moments` are the unknowns that a factorization treats as dense."""
        (count, width), side = self.rows.shape, 1 + self.randomness
        copies, (groups, height) = len(self.regions) or 1, _row_groups(width, side)
        rules = sum(np.count_nonzero(each.generators()) for each in self.regions) or 1
        rules += len(self.regions) * side * sum(map(len, self.support.ellipsoids))
        entries = width * side * (width + copies) + rules * int(np.count_nonzero(self.rows))
        unknowns = side * (side + 1) // 2 + width + count + copies + len(self.regions)
        return RelaxationSize(unknowns, [side + height] * (groups * copies), int(entries))


@dataclass(frozen=True)
class ConvexGapModel:
    """A model of the gap that is convex in the step d from `origin` and in the multipliers m.

        alpha/2 |(constant + slopes d) [1, u] + A'm|^2 + slacks'm + [1, u]' tilts d + |root d|^2

    `tilts` has a matrix for each region, or one for all. Using the step keeps large terms from cancelling
    near `origin`. `scale` is the expected size of the gap, by which the SDP is normalized.
    """

    constant: Array
    slopes: Array
    slacks: Array
    tilts: Array
    root: Array
    scale: float
    origin: Array


@dataclass(frozen=True)
class ResidualSolution:
    """The profile `x` and the multipliers that minimize a model's worst-case expectation, which is `value`.

    The arrays have a matrix for each region. They are None only in checkpoints of earlier releases, which
    are read and then dropped, since `ResidualData.size` differs.
    """

    x: Array
    multipliers: Array
    """The multipliers are this times [1, u]. Those of inequalities are nonnegative on their region."""
    value: float
    is_optimal: bool
    majorant: Any = None
    """A quadratic function of u that is at least the gap, up to the solver's error."""
    forms: Any = None
    """Quadratic functions, nonnegative on their region, by which `majorant` exceeds the gap there."""
    moments: Any = None
    """The worst case: the expectation of [1, u]' [1, u] over each region. These are the SDP's multipliers."""


def gap_matrices(data: ResidualData, x: Array, gradients: Array, multipliers: Array) -> Array:
    """For each region, the quadratic function of u by which its multipliers bound the gap at x.

    F(x, u) is `gradients @ [1, u]`.
    """
    rest = gradients + data.rows.T @ multipliers
    halves = data.alpha / 2 * rest.transpose(0, 2, 1) @ rest
    halves[:, 0] += data.slacks(x) @ multipliers
    return (halves + halves.transpose(0, 2, 1)) / 2


def proven_bound(data: ResidualData, solved: ResidualSolution, gradients: Array) -> float:
    """An upper bound on the worst expected gap at `solved.x`, however inexact the solver was.

    The majorant is raised by a multiple of 1 + |u|^2, until it exceeds the gap on every region.
    """
    majorant, gaps = solved.majorant, gap_matrices(data, solved.x, gradients, solved.multipliers)
    deficit = -np.linalg.eigvalsh(majorant - solved.forms - gaps).min()
    if not data.is_exact:
        deficit = max(deficit, -np.linalg.eigvalsh(majorant[1:, 1:])[0])
    majorant = majorant + max(deficit, 0.0) * np.eye(len(majorant))
    at_zero_mean = majorant[0, 0] + data.gamma2 * np.trace(majorant[1:, 1:])
    return float(at_zero_mean + 2 * data.gamma1**0.5 * np.linalg.norm(majorant[0, 1:]))


class ResidualProgram:
    """The SDP for the regions of one `ResidualData`.

    It seeks a quadratic in u that majorizes the model on every region (by the S-procedure and Schur
    complements), and minimizes that quadratic's worst-case expectation. A symmetric matrix is stored as its
    upper triangle, and all regions share each CVXPY constraint, which keeps compilation short.
    """

    def __init__(self, data: ResidualData) -> None:
        self._data, side = data, 1 + data.randomness
        self._upper = np.triu_indices(side)
        self._square = np.zeros((side, side), dtype=int)
        """The place of each entry of a symmetric matrix in its upper triangle."""
        self._square[self._upper] = self._square.T[self._upper] = np.arange(len(self._upper[0]))
        forms = [each.forms(all_pairs=True) for each in data.regions] or [data.support.forms(all_pairs=False)]
        columns = [sparse.csr_array(each[:, *self._upper].T) for each in forms]
        self._forms: Any = sparse.block_diag(columns, "csr")
        self._copies, self._rules = len(forms), _MultiplierRules(data)

    def solve(self, model: ConvexGapModel, solver: str, seconds: float) -> ResidualSolution | str:
        """Solve the SDP for this model. If there is no answer, return the solver's status instead."""
        cp, data, scale, copies = conic.cvxpy(), self._data, model.scale, self._copies
        (width, side), triangle = model.constant.shape, len(self._upper[0])
        # Steps and multipliers are measured by what changes the gap by about `scale`.
        factor = np.sqrt(data.alpha / 2 / scale)
        slopes, root = factor * model.slopes.reshape(-1, width), model.root / scale**0.5
        flattest = min((data.alpha * scale) ** -0.5, np.abs(slopes).max() or np.inf)
        steps = 1 / np.linalg.norm(np.vstack([slopes, root]), axis=0).clip(min=flattest)
        units = 1 / np.maximum(factor, np.abs(model.slacks) / scale)

        step, gradients, majorant = cp.Variable(width), cp.Variable(width * side), cp.Variable(triangle)
        weights = cp.Variable(self._forms.shape[1], nonneg=True)
        coefficients, constraints = self._rules.variables()
        change = sparse.csr_array(slopes * steps) @ step
        constraints.append(gradients == factor * model.constant.ravel() + change)
        constraints += _feasible_step(data, model.origin, steps, step)
        normals = self._rules.combined(factor * data.rows.T * units) @ coefficients
        squares, blocks = self._squares(_repeated(width * side, copies) @ gradients + normals)
        tilts = np.broadcast_to(model.tilts, (copies, side, width)).reshape(-1, width) * steps / scale
        affine = self._rules.combined((model.slacks * units / scale)[None]) @ coefficients + tilts @ step
        first_row = sparse.eye(triangle, side) @ sparse.diags(np.append(1, np.full(side - 1, 0.5)))
        gap = squares + sparse.kron(sparse.eye(copies), first_row) @ affine
        covers = gap + self._forms @ weights == _repeated(triangle, copies) @ majorant
        constraints += [blocks, covers, *([] if data.is_exact else [majorant[self._square[1:, 1:]] >> 0])]
        worst = majorant[0] + data.gamma2 * cp.sum(majorant[self._square.diagonal()[1:]])
        worst += 2 * data.gamma1**0.5 * cp.norm(majorant[1:side]) if data.gamma1 else 0
        curvature = cp.sum_squares(sparse.csr_array(root * steps) @ step)
        problem = cp.Problem(cp.Minimize(worst + curvature), constraints)

        status = conic.solve(problem, solver, seconds, _ACCURACY, strict=True)
        if status == "failed" or step.value is None:
            return status
        forms = self._forms @ (weights.value.clip(min=0) if weights.size else np.zeros(0))
        return ResidualSolution(
            model.origin + steps * step.value,
            units[:, None] * self._rules.multipliers(coefficients.value),
            scale * float(problem.value),
            status == "optimal" or solver == "CLARABEL",
            scale * (majorant.value + curvature.value * np.eye(1, triangle)[0])[self._square],
            scale * forms.reshape(copies, -1)[:, self._square],
            covers.dual_value.reshape(copies, -1)[:, self._square] / (2 - np.eye(side)),
        )

    def _squares(self, matrices: Any) -> tuple[Any, Any]:
        """For each region's matrix G, a matrix that is at least G'G, and the constraint that makes it so.

        G'G is a sum over groups of rows. A small block [[S, G'], [G, I]] for each group is far cheaper than
        one block for all.
        """
        cp, copies, width = conic.cvxpy(), self._copies, self._data.rows.shape[1]
        side, triangle = len(self._square), len(self._upper[0])
        groups, height = _row_groups(width, side)
        parts = cp.Variable(copies * groups * triangle)
        zero = parts.size + matrices.size
        rows = np.full((copies, groups * height, side), zero)
        rows[:, :width] = parts.size + np.arange(matrices.size).reshape(copies, width, side)
        places = np.empty((copies * groups, side + height, side + height), dtype=int)
        places[:, :side, :side] = self._square + triangle * np.arange(len(places))[:, None, None]
        places[:, side:, :side] = rows.reshape(-1, height, side)
        places[:, :side, side:] = places[:, side:, :side].transpose(0, 2, 1)
        places[:, side:, side:] = zero + np.eye(height, dtype=int)
        entries = cp.hstack([parts, matrices, np.array([0.0, 1.0])])[places.ravel()]
        totals = sparse.kron(sparse.eye(copies), _repeated(triangle, groups).T) @ parts
        return totals, cp.PSD(cp.reshape(entries, places.shape, "C"))


class _MultiplierRules:
    """The affine functions of u that are nonnegative on each region, as a linear image of a cone.

    They are sums of a region's `generators` with nonnegative coefficients, and for each ellipsoid E, of
    t + w'E [1, u] with |w| <= t. The multiplier of an equation is any affine function.
    """

    def __init__(self, data: ResidualData) -> None:
        self._side, self._copies = 1 + data.randomness, len(data.regions) or 1
        one, ellipsoids = np.eye(1, self._side), data.support.ellipsoids if data.regions else ()
        bases, signed, by_ellipsoid, start = [], [], [[] for _ in ellipsoids], 0
        for generators in [each.generators() for each in data.regions] or [one]:
            basis = np.vstack([generators, *(np.vstack([one, each]) for each in ellipsoids)])
            ends = np.cumsum([len(generators), *(1 + len(each) for each in ellipsoids)])
            free = np.eye(self._side) if data.regions else one
            nonnegative, free = sparse.coo_array(basis.T), sparse.coo_array(free.T)
            for is_equation in data.equal:
                bases.append(free if is_equation else nonnegative)
                if not is_equation:
                    signed += range(start, start + ends[0])
                    for cones, first, last in zip(by_ellipsoid, ends, ends[1:], strict=False):
                        cones.append(start + np.arange(first, last))
                start += bases[-1].shape[1]
        # A last coefficient without effect keeps the variable from being empty.
        self._image: Any = sparse.block_diag([*bases, sparse.coo_array((0, 1))], "csr")
        self._signed, self._cones = signed, [np.array(each) for each in by_ellipsoid if each]

    def variables(self) -> tuple[Any, list[Any]]:
        """A CVXPY variable for all coefficients, and the constraints of its cone."""
        cp = conic.cvxpy()
        coefficients = cp.Variable(self._image.shape[1])
        cones = [cp.SOC(coefficients[each[:, 0]], coefficients[each[:, 1:]], axis=1) for each in self._cones]
        signs = [coefficients[self._signed] >= 0] if self._signed else []
        return coefficients, [coefficients[-1] == 0, *signs, *cones]

    def combined(self, matrix: Array) -> Any:
        """The map from the coefficients to `matrix` times each region's multipliers, flattened."""
        each_region = sparse.kron(sparse.csr_array(matrix), sparse.eye(self._side), "csr")
        return sparse.kron(sparse.eye(self._copies), each_region, "csr") @ self._image

    def multipliers(self, coefficients: Array) -> Array:
        """Each region's multipliers, after moving the solver's coefficients into the cone."""
        inside = coefficients.copy()
        inside[self._signed] = inside[self._signed].clip(min=0)
        for each in self._cones:
            inside[each[:, 0]] = np.maximum(inside[each[:, 0]], np.linalg.norm(inside[each[:, 1:]], axis=1))
        return (self._image @ inside).reshape(self._copies, -1, self._side)


def _feasible_step(data: ResidualData, origin: Array, units: Array, step: Any) -> list[Any]:
    """The constraints on `origin + units * step`. Far limits are scaled down, so as not to loosen others."""
    rows, limits, equal = data.rows * units, data.limits - data.rows @ origin, data.equal
    sizes = np.maximum(np.linalg.norm(rows, axis=1), np.abs(limits))
    sizes[sizes == 0] = 1.0
    rows, limits = sparse.csr_array(rows / sizes[:, None]), limits / sizes
    equations = [rows[equal] @ step == limits[equal]] if equal.any() else []
    return equations + ([] if equal.all() else [rows[~equal] @ step <= limits[~equal]])


def _row_groups(width: int, side: int) -> tuple[int, int]:
    """The number of groups of rows, and their height. Half of `side` about minimizes the solvers' work."""
    groups = -(-width // max(2, side // 2))
    return groups, -(-width // groups)


def _repeated(length: int, times: int) -> Any:
    """The sparse matrix that repeats a vector."""
    return sparse.kron(np.ones((times, 1)), sparse.eye(length), "csr")
