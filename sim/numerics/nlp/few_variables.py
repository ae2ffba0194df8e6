"""Minimize a costly function of a few variables, which may have kinks, jumps, several minima and holes.

A leader's cost under the followers' response is such a function. Nothing here proves a minimum global.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...model.arrays import Array, Mask
from ..tolerances import FEASIBILITY, ROUNDING
from .sampling import sample_points

_SMOOTH_STALL, _SMOOTH_STEPS = 12, 100
"""SLSQP stops after this many evaluations for each variable that gave no better point, as at a jump, or
after this many iterations."""
_FIRST_RADIUS, _LAST_RADIUS = 1e-2, 1e-10
"""The first and the last trust radius of the cutting planes, in the variables' sizes."""
_CUTTING_STEPS = 60
"""The most cutting-plane steps for each variable. Bisection locates a jump in about as many."""
_PENALTY = 1e3
"""The weight of a violation against the cost, when both are scaled to slopes of 1."""
_FARTHEST = 1e3
"""One descent moves a variable by at most this many of its sizes."""
_GRID, _DRAWS, _DESCENTS = 33, 12, 4
"""A survey has this many points along each axis, this many random ones for each further variable, and
descends from at most this many of them."""
_LADDER = (0.03, 0.3, 1.0, 3.0, 10.0, 100.0, 1000.0)
"""A survey also steps this many sizes along each axis, since the bounds may be far off or missing."""


@dataclass(frozen=True)
class Sample:
    """The function at x. Each array has a row for the cost, and then one for each constraint."""

    x: Array
    values: Array
    slopes: Array
    scale: Array
    """The summed magnitudes of each row's terms."""
    equal: Mask
    """Which constraints are `== 0`. The others are `<= 0`."""
    source: Any
    """The caller's record of the evaluation."""

    @property
    def violations(self) -> Array:
        """The relative violation of each constraint."""
        rows = self.values[1:] / self.scale[1:]
        return np.where(self.equal, np.abs(rows), rows.clip(min=0))

    @property
    def is_feasible(self) -> bool:
        return bool((self.violations <= FEASIBILITY).all())

    @property
    def rank(self) -> tuple[float, float]:
        """The key that sorts feasible samples first, by their cost, and the others by their violation."""
        return self.violations.max(initial=FEASIBILITY), self.values[0]


class _Stalled(Exception):
    """Ends SLSQP from inside its objective."""


class FewVariableSearch:
    """A search within bounds. `evaluate(x, near)` gives the sample at x, or None if there is none.

    `near` is the closest sample so far, for a warm start. `failures` counts the points without one.
    """

    def __init__(
        self,
        evaluate: Callable[[Array, Sample | None], Sample | None],
        lower: Array,
        upper: Array,
        unit: Array,
    ) -> None:
        self._evaluate, self._lower, self._upper, self._unit = evaluate, lower, upper, unit
        self._seen: dict[bytes, Sample | None] = {}

    @property
    def samples(self) -> list[Sample]:
        return [each for each in self._seen.values() if each]

    @property
    def failures(self) -> int:
        return len(self._seen) - len(self.samples)

    @property
    def is_stuck(self) -> bool:
        """Whether points beyond the first were tried, and none of them has a sample."""
        return len(self._seen) > 1 and not any(list(self._seen.values())[1:])

    def at(self, x: Array) -> Sample | None:
        """The sample at x, clipped to the bounds. Each point is evaluated once."""
        x = np.clip(x, self._lower, self._upper) + 0.0
        if (key := x.tobytes()) not in self._seen:
            size = self._size(x)
            near = min(self.samples, key=lambda each: np.abs((each.x - x) / size).max(), default=None)
            self._seen[key] = self._evaluate(x, near) if np.isfinite(x).all() else None
        return self._seen[key]

    def descend(self, start: Sample, reach: float = 0.5) -> Sample:
        """The best point on the way to a local minimum. The first step is about `reach` sizes long."""
        return self._by_cutting_planes(self._by_slsqp(start, reach))

    def survey(self, x: Array, random: np.random.Generator) -> None:
        """Sample the whole range, and descend from the best points beside which a minimum must lie."""
        lower, upper, size, count = self._lower, self._upper, self._size(x), len(x)
        for axis in range(count):
            steps = np.outer([-1, 1], _LADDER).ravel() * size[axis]
            # The action may lie near zero, on a scale far below that of x or of the bounds.
            origin, unit = np.clip(0.0, lower[axis], upper[axis]), self._unit[axis]
            scales = unit * 3.0 ** np.arange(np.log(size[axis] / unit) / np.log(3.0))
            line = np.concatenate([x[axis] + steps, origin + scales, origin - scales]).clip(
                lower[axis], upper[axis]
            )
            if np.isfinite(upper[axis] - lower[axis]):
                line = np.append(line, np.linspace(lower[axis], upper[axis], max(_GRID // count, 5)))
            for value in sorted(line, key=lambda value, own=x[axis]: abs(value - own)):
                self.at(np.where(np.arange(count) == axis, value, x))
        for draw in sample_points(random, x, lower, upper, self._unit, _DRAWS * (count - 1)):
            self.at(draw)
        samples, starts = sorted(self.samples, key=lambda each: each.rank), []
        points = np.array([each.x for each in samples])
        for place, sample in enumerate(samples):
            moves = points - sample.x
            distances = np.abs(moves / self._size(sample.x)).max(axis=1)
            is_downhill = (moves @ sample.slopes[0] < 0) | (not sample.is_feasible)
            distances = np.where(is_downhill & (distances > 0), distances, np.inf)
            if np.isfinite(distances).any() and distances.argmin() > place:
                starts.append((sample, min(0.5, distances.min() / 2)))
        for sample, reach in starts[:_DESCENTS]:
            self.descend(sample, reach)
        if samples:
            self.descend(min(self.samples, key=lambda each: each.rank), _FIRST_RADIUS)

    def _size(self, x: Array) -> Array:
        return np.maximum(np.abs(x), self._unit)

    def _by_slsqp(self, start: Sample, reach: float) -> Sample:
        """Quasi-Newton steps, which are quick wherever the function is smooth."""
        from scipy.optimize import minimize  # slow to import

        size, best, stalls, last = self._size(start.x), start, 0, start
        norms = np.abs(start.slopes * size).max(axis=1)
        norms = np.where(norms > ROUNDING * start.scale, norms, start.scale)
        norms[0] /= reach
        low, high = ((bound - start.x) / size for bound in (self._lower, self._upper))

        def scaled(step: Array) -> tuple[Array, Array]:
            nonlocal best, stalls, last
            x = np.select([step <= low, step >= high], [self._lower, self._upper], start.x + step * size)
            if (sample := self.at(x)) is not last:
                is_better = sample is not None and sample.rank < best.rank
                best, stalls, last = (
                    sample if sample and is_better else best,
                    stalls + (not is_better),
                    sample,
                )
            if stalls > _SMOOTH_STALL * len(size):
                raise _Stalled
            values = sample.values.copy() if sample else start.values + start.scale
            values[0] -= start.values[0]
            return values / norms, (sample or start).slopes * size / norms[:, None]

        def constraint(kind: str, rows: Any) -> dict[str, Any]:
            return {"type": kind, "fun": lambda z: -scaled(z)[0][rows], "jac": lambda z: -scaled(z)[1][rows]}

        kinds = {"eq": 1 + np.flatnonzero(start.equal), "ineq": 1 + np.flatnonzero(~start.equal)}
        with contextlib.suppress(_Stalled):
            minimize(
                lambda step: scaled(step)[0][0],
                np.zeros(len(size)),
                jac=lambda step: scaled(step)[1][0],
                method="SLSQP",
                bounds=np.column_stack([low, high]).clip(-_FARTHEST, _FARTHEST),
                constraints=[constraint(kind, rows) for kind, rows in kinds.items() if len(rows)],
                options={
                    "maxiter": _SMOOTH_STEPS,
                    "ftol": min(ROUNDING * start.scale[0] / norms[0], FEASIBILITY),
                },
            )
        return best

    def _by_cutting_planes(self, start: Sample) -> Sample:
        """A trust-region bundle method on the exact penalty. It lands on kinks, and bisects jumps."""
        size, centre, best, radius = self._size(start.x), start, start, _FIRST_RADIUS
        rows = np.append(np.arange(len(start.values)), 1 + np.flatnonzero(start.equal))
        signs = np.where(np.arange(len(rows)) < len(start.values), 1.0, -1.0)  # an equation is two limits
        was_good = True
        for _ in range(_CUTTING_STEPS * len(size)):
            cuts = [each for each in self.samples if (np.abs(each.x - centre.x) <= 4 * radius * size).all()]
            slopes = np.array([each.slopes[rows] * size for each in cuts]) * signs[:, None]
            norms = np.maximum(np.abs(slopes).max(axis=(0, 2)), ROUNDING * centre.scale[rows])
            # Each cut is lowered by its error at the centre, so that it is valid there without convexity.
            errors = [
                np.abs(centre.values - each.values - each.slopes @ (centre.x - each.x))[rows] for each in cuts
            ]
            levels = np.append(0.0, (signs * centre.values[rows])[1:]) - np.array(errors)
            box = ((bound - centre.x) / (radius * size) for bound in (self._lower, self._upper))
            if (found := _least_model(slopes / norms[:, None], levels / (radius * norms), *box)) is None:
                break

            def merit(sample: Sample, origin: float = centre.values[0], norms: Array = norms) -> float:
                violations = (signs * sample.values[rows] / norms)[1:].clip(min=0)
                return (sample.values[0] - origin) / norms[0] + _PENALTY * violations.sum()

            predicted = merit(centre) - radius * found[1]
            noise = ROUNDING * (centre.scale[0] / norms[0] if centre.is_feasible else 1.0)
            if predicted <= noise or radius < _LAST_RADIUS:
                break
            trial = self.at(centre.x + radius * size * found[0])
            best = trial if trial and trial.rank < best.rank else best
            achieved = merit(centre) - merit(trial) if trial else -np.inf
            is_good = achieved > predicted / 2
            if is_good and was_good:
                radius = min(2 * radius, 1.0)
            elif achieved < predicted / 10:
                radius *= 0.4 ** (1 / len(size))
            centre, was_good = trial if trial and achieved > 0 else centre, is_good
        return best


def _least_model(slopes: Array, levels: Array, lower: Array, upper: Array) -> tuple[Array, float] | None:
    """The step within the unit box that minimizes the penalty function of the cuts, and that minimum.

    `slopes` has the shape (cuts, rows, variables), and `levels` has each cut's rows at a step of zero.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    cuts, rows, count = slopes.shape
    bounds = [
        *zip(lower.clip(min=-1), upper.clip(max=1), strict=True),
        (None, None),
        *[(0, None)] * (rows - 1),
    ]
    answer = linprog(
        np.concatenate([np.zeros(count), [1.0], np.full(rows - 1, _PENALTY)]),
        A_ub=sparse.hstack(
            [sparse.csr_array(slopes.reshape(-1, count)), -sparse.vstack([sparse.eye_array(rows)] * cuts)]
        ),
        b_ub=-levels.ravel(),
        bounds=bounds,
    )
    return (answer.x[:count], float(answer.fun)) if answer.success else None
