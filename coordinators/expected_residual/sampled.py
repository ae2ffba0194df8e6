"""The baseline that minimizes the mean residual over samples (Luo and Lin, 2009)."""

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
from ...sim.record.events import PhaseStarted
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.expected_residual import TracedResidual
from ..common.coordinator import Coordinator
from .outcome import described, gaps

_SOLVES = 6


def outcomes_for(traced: TracedResidual, count: int, seed: int) -> Array:
    """The given samples, or else normal ones from a Sobol sequence, cut to the support."""
    from scipy.stats import qmc

    vectors = list(traced.game.random.values())
    given = [each.samples for each in vectors if each.samples is not None]
    if len(given) == len(vectors) and len({len(each) for each in given}) == 1:
        return np.hstack(given)
    normal, kept = qmc.MultivariateNormalQMC(np.zeros(traced.factor.shape[1]), rng=seed), []
    for doubling in range(8):
        draws = (
            traced.mean
            + normal.random(2 ** ((count - 1).bit_length() + max(0, doubling - 1))) @ traced.factor.T
        )
        parts = np.split(draws, np.cumsum([len(each.mean) for each in vectors]), axis=1)
        kept.append(
            draws[np.all([each.holds(part) for each, part in zip(vectors, parts, strict=False)], axis=0)]
        )
        if sum(map(len, kept)) >= count:
            return np.vstack(kept)[:count]
    raise InputError("under 1% of normal draws fall on the support. Give samples.", ("random",))


class SampleResidualCoordinator(Coordinator):
    """By duality each sample's gap is a minimum over multipliers, so the whole is one smooth program."""

    def __init__(self, traced: TracedResidual, outcomes: Array, context: ActorContext) -> None:
        self._traced, self._outcomes, self._context = traced, outcomes, context
        nothing = Certificate("unchecked", "There is no profile to check.")
        self._result = Result(
            traced.game.kind,
            "sample-residual",
            "infeasible",
            "No profile meets the constraints.",
            1,
            0.0,
            nothing,
        )

    def run(self) -> None:
        self._context.emit(PhaseStarted("sample-residual"))
        traced, outcomes, setting = self._traced, self._outcomes, self._traced.setting
        width, low = setting.rows.shape[1], np.where(setting.equal, setting.limits, -np.inf)
        excess = setting.rows @ traced.start - setting.limits
        far = np.append(np.where(setting.equal, np.abs(excess), excess), np.abs(traced.start)).max() or 1.0
        nearest = ConvexProgram(np.eye(width), -traced.start / far, setting.rows).solve(
            low / far, setting.limits / far
        )
        if nearest.status != "optimal":
            return
        point = far * nearest.x
        scale = abs(float(gaps(traced, point, outcomes[:64]).mean())) or 1.0
        for _ in range(
            _SOLVES
        ):  # The solver's error is a share of the scale, which must come down to the value.
            point, value = self._descend(point, scale)
            floor = 1e-8 * float(point @ point) / setting.alpha
            if not scale > 30 * max(value, floor):
                break
            scale = max(value, floor, 1e-6 * scale)

    def _descend(self, near: Array, before: float) -> tuple[Array, float]:
        traced, outcomes, setting = self._traced, self._outcomes, self._traced.setting
        (count, width), low = setting.rows.shape, np.where(setting.equal, setting.limits, -np.inf)
        x, random, prices = (
            symbols("x", width),
            symbols("random", outcomes.shape[1]),
            symbols("prices", count),
        )
        force, rows = traced.function(x, random), casadi.DM(setting.rows.reshape(count, width))
        net = force + casadi.mtimes(rows.T, prices)
        gap = setting.alpha / 2 * casadi.sumsqr(net) + casadi.dot(
            prices, setting.limits - casadi.mtimes(rows, x)
        )
        every = symbols("prices", count * len(outcomes))
        total = casadi.Function("gap", [x, random, prices], [gap]).map(len(outcomes))(
            x, outcomes.T, casadi.reshape(every, count, len(outcomes))
        )
        lower = np.append(
            np.full(width, -np.inf), np.tile(np.where(setting.equal, -np.inf, 0.0), len(outcomes))
        )
        size = np.abs(near).max(initial=min(1.0, np.sqrt(before * setting.alpha)))
        start = np.append(near, np.zeros(every.numel()))
        sizes = np.append(np.full(width, size), np.full(every.numel(), np.sqrt(before / setting.alpha)))
        scales = NlpScales(sizes, np.full(len(sizes), before) / sizes, np.full(count, size))
        solver = Ipopt(stack([x, every]), symbols("none", 0), casadi.sum2(total), casadi.mtimes(rows, x))
        found = solver.solve(
            start, np.empty(0), NlpBounds(lower, np.full(len(lower), np.inf), low, setting.limits), scales
        ).x
        point, multipliers = found[:width], found[width:].reshape(len(outcomes), count)

        value = float(gaps(traced, point, outcomes).mean())
        slope, slopes = Kernel([x, random, prices], [casadi.gradient(gap, x)], [casadi.jacobian(force, x)])(
            np.tile(point, (len(outcomes), 1)), outcomes, multipliers
        )
        pull, slack = slope.mean(axis=0) * size / before, setting.limits - setting.rows @ point
        step = ConvexProgram(np.eye(width), pull, setting.rows).solve(
            np.where(setting.equal, 0.0, -np.inf), np.where(setting.equal, 0.0, slack.clip(min=0) / size)
        )
        is_solved = (
            np.abs(step.x).max() < 1e-5 * max(1.0, np.abs(slope).mean() * size / before)
            and slack.min(initial=0) > -1e-7 * size
        )
        matrices = slopes.dense()
        is_convex = (
            not depends(force, x, order=2).any()
            and setting.alpha * np.linalg.eigvalsh(matrices + matrices.transpose(0, 2, 1)).min() >= 1 - 1e-12
        )
        says = (
            "The mean is convex, so no profile has a lower one."
            if is_convex
            else "Other profiles may have a lower mean."
        )
        certificate = Certificate(
            "global" if is_convex else "local", f"{says} This is no claim of equilibrium in any one outcome."
        )
        result = Result(
            traced.game.kind,
            "sample-residual",
            "converged" if is_solved else "not-converged",
            f"The value is the mean residual of {len(outcomes):,} samples."
            + " The solver stopped short of a minimum." * (not is_solved),
            1,
            0.0,
            certificate if is_solved else Certificate("unchecked", "The profile is not stationary."),
            value=max(value, 0.0),
        )
        self._result = described(traced.game, point, result)
        return point, value

    def result(self) -> Result:
        return self._result
