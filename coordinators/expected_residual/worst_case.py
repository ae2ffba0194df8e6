"""The worst distribution, from the SDP's multipliers: its lower bounds, and where the SDP is loose."""

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.moments.residual import ResidualData, ResidualSolution, gap_matrices
from ...sim.numerics.moments.residual_regions import DiscreteDistribution, Region
from ...sim.numerics.nlp.convex_program import ConvexProgram
from ...sim.numerics.tolerances import ROUNDING
from .evaluation import best_steps
from .gap_models import GapModels

_LEAST_MASS = 1e-8
"""A smaller probability or second moment of a region is the solver's error."""
_PROJECTION_ERROR = 1e-10
"""The tolerance of a projection, by which it may overstate a gap, as a share of alpha |F|^2. On a box
it is exact."""
_MARGIN = 1e-5
"""A worst case often lies on a boundary, which the solver misses by less than this many deviations."""
_LEAST_WIDTH = 1e-3
"""A cut leaves at least this many standard deviations on either side."""
_SPLIT_SHARE = 0.2
"""A region is split if its bound is at least this share as loose as the loosest region's."""
_MIXED_SHARES = (1e-6, 1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0)
"""The probabilities to try for a second distribution that makes the moments exact. The least is best."""


class WorstCase:
    """A discrete distribution of the ambiguity set that is nearly the worst for the profile of `solved`.

    `mean_gap` is the profile's expected gap under it, and so a lower bound on the profile's worst case.
    """

    def __init__(self, data: ResidualData, models: GapModels, solved: ResidualSolution) -> None:
        self._data, self._models, self._solved = data, models, solved
        self._gradients, self._slopes = models.linearize(solved.x)
        self._regions = data.regions or (data.support,)
        points, weights, self._parts = [], [], dict[int, DiscreteDistribution]()
        for at, (region, moments) in enumerate(zip(self._regions, solved.moments, strict=True)):
            if np.trace(moments) > _LEAST_MASS:
                mass = max(moments[0, 0], 0.0) + _LEAST_MASS * np.trace(moments)
                mean = moments[0, 1:] / mass
                covariance = moments[1:, 1:] / mass - np.outer(mean, mean)
                self._parts[at], fits = region.distribution(mean, covariance, _MARGIN)
                part = self._parts[at] if fits else data.support.distribution(mean, covariance, _MARGIN)[0]
                points, weights = [*points, part.points], [*weights, mass * part.weights]
        self.distribution = _admissible(data, np.vstack(points), np.concatenate(weights))
        gaps, self._steps = _responses(data, solved.x, self._gradients, self.distribution)
        self.mean_gap = max(float(self.distribution.weights @ gaps), 0.0)

    def mean_gap_at(self, x: Array) -> float:
        """The expected gap of any profile under this distribution."""
        if x is self._solved.x:
            return self.mean_gap
        gaps = _responses(self._data, x, self._models.linearize(x)[0], self.distribution)[0]
        return max(float(self.distribution.weights @ gaps), 0.0)

    def least_mean_gap(self) -> float:
        """A lower bound on the expected gap of every profile. It needs the exact model.

        With each outcome's response y held fixed, F'(x - y) - |y - x|^2 / (2 alpha) is at most the gap, and
        is a convex quadratic in x. Its expectation is minimized over the feasible set.
        """
        data, x, found, scale = self._data, self._solved.x, self.distribution, self.mean_gap
        if not scale:
            return 0.0
        root = self._models.exact(x, scale).root
        steps = found.lifted.T * found.weights @ self._steps
        gradient = self._gradients @ found.moments[0] + steps[0] / data.alpha
        gradient -= np.einsum("ki,ikj->j", steps, self._slopes)
        unit = np.sqrt(scale / max(np.linalg.norm(root, 2) ** 2, 1 / data.alpha))
        program = ConvexProgram(2 * unit**2 / scale * root.T @ root, gradient * unit / scale, data.rows)
        least = program.solve(np.where(data.equal, 0.0, -np.inf), data.slacks(x) / unit).lower_bound
        return scale * float(np.clip(1 + least, 0, 1))

    def finer_regions(self, most: int) -> tuple[Region, ...]:
        """The regions, with those cut in two on which the bound is loosest. There are at most `most`."""
        data, solved, parts = self._data, self._solved, self._parts
        bounds = gap_matrices(data, solved.x, self._gradients, solved.multipliers)
        losses = {}
        for at, part in parts.items():
            gaps = _responses(data, solved.x, self._gradients, part)[0]
            mass = solved.moments[at, 0, 0] + _LEAST_MASS * np.trace(solved.moments[at])
            losses[at] = (bounds[at] * solved.moments[at]).sum() - mass * part.weights @ gaps
        regions = list(self._regions)
        for at in sorted(losses, key=lambda at: -losses[at]):
            is_wanted = len(regions) < most and losses[at] >= _SPLIT_SHARE * max(losses.values())
            if is_wanted and (cut := self._cut(parts[at], solved.multipliers[at])) is not None:
                regions.append(regions[at].cut(-cut))
                regions[at] = regions[at].cut(cut)
        return tuple(regions)

    def _cut(self, part: DiscreteDistribution, multipliers: Array) -> Array | None:
        """An affine function whose zeros split a region's distribution, or None if that is a single point.

        The best multiplier has a kink where its constraint starts to bind. That is about where the rule's
        multiplier equals the slack of the response over alpha. The constraint that is furthest from
        complementarity is chosen. If no kink is in the region, the cut is across its principal axis.
        """
        data = self._data
        slacks = data.rows @ (self._gradients + data.rows.T @ multipliers)
        slacks[:, 0] += data.slacks(self._solved.x) / data.alpha
        errors = part.weights @ np.minimum(part.lifted @ multipliers.T, part.lifted @ slacks.T) ** 2
        mean = part.moments[0, 1:]
        axis = np.linalg.eigh(part.moments[1:, 1:] - np.outer(mean, mean))[1][:, -1]
        by_error = [
            at for at in np.argsort(-errors, kind="stable") if errors[at] >= _SPLIT_SHARE * errors.max()
        ]
        kinks = [multipliers[at] - slacks[at] for at in by_error if not data.equal[at]]
        for cut in [*kinks, np.append(-axis @ mean, axis)]:
            values, width = part.lifted @ cut, _LEAST_WIDTH * np.linalg.norm(cut[1:])
            if values.min() < -width and values.max() > width:
                return cut
        return None


def _responses(
    data: ResidualData, x: Array, gradients: Array, outcomes: DiscreteDistribution
) -> tuple[Array, Array]:
    """A lower bound on the gap in each outcome, and its step. That is zero where a projection fails."""
    forces = outcomes.lifted @ gradients.T
    gaps, steps = best_steps(data, x, forces)
    is_box = (np.count_nonzero(data.rows, axis=1) <= 1).all()
    error = 0.0 if is_box else _PROJECTION_ERROR
    return np.nan_to_num(gaps) - error * data.alpha * (forces**2).sum(axis=1), np.nan_to_num(steps)


def _admissible(data: ResidualData, points: Array, weights: Array) -> DiscreteDistribution:
    """A distribution of the ambiguity set near the given one, which may miss it by the solver's error.

    The point mass at zero serves as a last resort even for exact moments: the gap is convex in u, so no
    distribution with mean zero has a lower expectation.
    """
    origin, weights = np.zeros(data.randomness), weights / weights.sum()
    points = points * data.support.room(origin, points).clip(max=1)[:, None]
    if data.is_exact:
        wanted = np.diag(np.append(1, np.full(len(origin), data.gamma2)))
        for share in _MIXED_SHARES:
            rest = (wanted - (1 - share) * DiscreteDistribution(points, weights).moments) / share
            mean = rest[0, 1:]
            covariance = rest[1:, 1:] - np.outer(mean, mean)
            if np.linalg.eigvalsh(covariance)[0] >= 0 and data.support.room(origin, mean[None])[0] >= 1:
                added, fits = data.support.distribution(mean, covariance)
                if fits:
                    weights = np.append((1 - share) * weights, share * added.weights)
                    return DiscreteDistribution(np.vstack([points, added.points]), weights)
        return DiscreteDistribution(origin[None], np.ones(1))
    mean = weights @ points
    if (length := np.linalg.norm(mean)) > data.gamma1**0.5:
        points = points - (1 - data.gamma1**0.5 / length) * mean
    largest = np.linalg.eigvalsh(points.T * weights @ points)[-1]
    shrink = min(np.sqrt(data.gamma2 / max(largest, ROUNDING)), data.support.room(origin, points).min(), 1.0)
    return DiscreteDistribution(shrink * points, weights)
