"""The method `sample-residual`: minimize the mean residual over samples (Luo and Lin, 2009)."""

from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import InputError
from ...sim.model.result import Certificate, Result
from ...sim.numerics.autodiff.graph import casadi
from ...sim.numerics.autodiff.kernel import Kernel
from ...sim.numerics.autodiff.symbolic import depends, stack, symbols
from ...sim.numerics.nlp.active_set import NlpBounds, NlpScales
from ...sim.numerics.nlp.backends import Ipopt
from ...sim.numerics.nlp.convex_program import ConvexProgram
from ...sim.numerics.tolerances import ROUNDING
from ...sim.record.events import PhaseStarted
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.expected_residual import TracedResidual
from ..common.coordinator import Coordinator
from .certificate import mean_certificate
from .evaluation import LEAST_SCALE, SCALE_MARGIN, perturbed, regularized_gaps, violations, with_profile

_MAX_SOLVES = 6
"""The most solves, each at a smaller scale than the one before."""
_SCALE_SHRINK = 1e-6
"""The next solve's scale is at least this share of the last one."""
_STATIONARY_STEP = 1e-5
"""The relative length of the projected gradient step below which a profile counts as stationary."""
_SOLVER_VIOLATION = 1e-7
"""The relative violation of a constraint below which IPOPT's unpolished answer counts as feasible."""
_UNMOVED = 1e-4
"""A descent that changes the profile or the mean by less than this share has not left its start."""


def sample_outcomes(traced: TracedResidual, count: int, seed: int) -> Array:
    """Outcomes of the random vectors, one in each row.

    They are the game's own samples if every vector has equally many. Otherwise they are `count` normal draws
    from a Sobol sequence that fall on the support. Raises `InputError` if too few draws do.
    """
    from scipy.stats import qmc

    vectors = list(traced.game.random.values())
    given = [each.samples for each in vectors if each.samples is not None]
    if len(given) == len(vectors) and len({len(each) for each in given}) == 1:
        return np.hstack(given)
    normal, kept = qmc.MultivariateNormalQMC(np.zeros(traced.factor.shape[1]), rng=seed), []
    for doubling in range(8):
        # The total stays a power of two, which keeps a Sobol sequence balanced.
        batch = 2 ** ((count - 1).bit_length() + max(0, doubling - 1))
        draws = traced.mean + normal.random(batch) @ traced.factor.T
        parts = np.split(draws, np.cumsum([len(each.mean) for each in vectors]), axis=1)
        on_support = [each.in_support(part) for each, part in zip(vectors, parts, strict=False)]
        kept.append(draws[np.all(on_support, axis=0)])
        if sum(map(len, kept)) >= count:
            return np.vstack(kept)[:count]
    raise InputError("under 1% of normal draws fall on the support. Give samples.", ("random",))


class SampleResidualCoordinator(Coordinator):
    """Minimizes the mean regularized gap of the samples with IPOPT. It starts no actors.

    By duality a sample's gap is the minimum of alpha/2 |F + A'm|^2 + m'(b - Ax) over multipliers m. With
    multipliers for each sample among the variables, the whole problem is one smooth program.
    """

    def __init__(self, traced: TracedResidual, outcomes: Array, context: ActorContext) -> None:
        self._traced, self._outcomes, self._context = traced, outcomes, context
        nothing = Certificate("unchecked", "There is no profile to check.")
        message = "No profile was found that meets the constraints."
        self._result = Result(traced.game.kind, "sample-residual", "not-converged", message, 1, 0.0, nothing)

    def run(self) -> None:
        """Minimize from the feasible point nearest to the start, or from nearby if that is stationary."""
        self._context.emit(PhaseStarted("sample-residual"))
        data, start = self._traced.setting, self._traced.start
        size = np.append(violations(data, start), np.abs(start)).max() or 1.0
        projection = ConvexProgram(np.eye(len(start)), -start / size, data.rows)
        nearest = projection.solve(np.where(data.equal, data.limits, -np.inf) / size, data.limits / size)
        if nearest.status == "infeasible":
            self._result = replace(
                self._result, status="infeasible", message="No profile meets the constraints."
            )
        if nearest.status != "optimal":
            return
        point, value = self._descend(start := size * nearest.x)
        is_near_start = np.abs(point - start).max() <= _UNMOVED * np.abs(start).max(initial=_UNMOVED)
        if is_near_start and self._result.certificate.level == "local":
            for nearby in perturbed(data, point, value):
                kept, other = self._result, self._descend(nearby)[1]
                if self._result.ok and other < (1 - _UNMOVED) * value:
                    break
                self._result = kept

    def _descend(self, point: Array) -> tuple[Array, float]:
        """Minimize from `point` until the scale fits the value. Return the last point and its mean."""
        traced, data = self._traced, self._traced.setting
        value = scale = abs(float(regularized_gaps(traced, point, self._outcomes[:64]).mean())) or 1.0
        for _ in range(_MAX_SOLVES):
            point, value = self._minimize(point, scale)
            least_scale = LEAST_SCALE * float(point @ point) / data.alpha
            if not scale > SCALE_MARGIN * max(value, least_scale):
                break
            scale = max(value, least_scale, _SCALE_SHRINK * scale)
        return point, value

    def _minimize(self, near: Array, scale: float) -> tuple[Array, float]:
        """Solve from `near`, with the gap in units of `scale`. Keep the result; return its point and mean."""
        traced, outcomes, data = self._traced, self._outcomes, self._traced.setting
        (count, width), samples = data.rows.shape, len(outcomes)
        x, random, m = symbols("x", width), symbols("random", outcomes.shape[1]), symbols("m", count)
        gradient, matrix = traced.function(x, random), casadi.DM(data.rows.reshape(count, width))
        gap = data.alpha / 2 * casadi.sumsqr(gradient + casadi.mtimes(matrix.T, m))
        gap += casadi.dot(m, data.limits - casadi.mtimes(matrix, x))
        all_m = symbols("m", count * samples)
        each_gap = casadi.Function("gap", [x, random, m], [gap]).map(samples)
        total = casadi.sum2(each_gap(x, outcomes.T, casadi.reshape(all_m, count, samples)))
        solver = Ipopt(stack([x, all_m]), symbols("none", 0), total, casadi.mtimes(matrix, x))

        lower = np.append(np.full(width, -np.inf), np.tile(np.where(data.equal, -np.inf, 0.0), samples))
        lower_limits = np.where(data.equal, data.limits, -np.inf)
        bounds = NlpBounds(lower, np.full(len(lower), np.inf), lower_limits, data.limits)
        size = np.abs(near).max(initial=min(1.0, np.sqrt(scale * data.alpha)))
        sizes = np.append(np.full(width, size), np.full(all_m.numel(), np.sqrt(scale / data.alpha)))
        scales = NlpScales(sizes, np.full(len(sizes), scale) / sizes, np.full(count, size))
        found = solver.solve(np.append(near, np.zeros(all_m.numel())), np.empty(0), bounds, scales).x
        point, multipliers = found[:width], found[width:].reshape(samples, count)

        value = float(regularized_gaps(traced, point, outcomes).mean())
        derivatives = Kernel([x, random, m], [casadi.gradient(gap, x)], [casadi.jacobian(gradient, x)])
        gap_gradients, sparse_jacobians = derivatives(np.tile(point, (samples, 1)), outcomes, multipliers)
        is_solved = self._is_stationary(point, gap_gradients, size, scale)
        jacobians = sparse_jacobians.dense()
        # The gap of an affine F with Jacobian J is convex if alpha (J + J') - I is positive semidefinite.
        is_convex = (
            not depends(gradient, x, order=2).any()
            and data.alpha * np.linalg.eigvalsh(jacobians + jacobians.transpose(0, 2, 1)).min()
            >= 1 - ROUNDING
        )
        message = f"The value is the mean residual of {samples:,} samples."
        result = Result(
            traced.game.kind,
            "sample-residual",
            "converged" if is_solved else "not-converged",
            message if is_solved else f"{message} The solver stopped short of a minimum.",
            1,
            0.0,
            mean_certificate(is_solved, is_convex),
            value=max(value, 0.0),
        )
        self._result = with_profile(result, traced.game, point)
        return point, value

    def _is_stationary(self, point: Array, gradients: Array, size: float, scale: float) -> bool:
        """Whether the point is feasible, and a projected gradient step on the mean gap hardly moves it.

        `gradients` has a row for each sample's gap. `size` is the unit of x, and `scale` that of the gap.
        """
        data = self._traced.setting
        slack = data.limits - data.rows @ point
        step = ConvexProgram(np.eye(len(point)), gradients.mean(axis=0) * size / scale, data.rows).solve(
            np.where(data.equal, 0.0, -np.inf), np.where(data.equal, 0.0, slack.clip(min=0) / size)
        )
        is_short = np.abs(step.x).max() < _STATIONARY_STEP * max(1.0, np.abs(gradients).mean() * size / scale)
        return is_short and slack.min(initial=0) > -_SOLVER_VIOLATION * size

    def result(self) -> Result:
        return self._result
