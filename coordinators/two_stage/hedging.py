"""The inner coordinator: rounds of scenario plans, which it brings to a consensus on the first stage.

Each round, every copy solves its own game with a price w on its first stage, and pulled toward the consensus
(Rockafellar and Sun, 2019). Progressive hedging takes the plans' mean as the next consensus. `NewtonHedging`
instead looks for the consensus at which the new prices have mean zero, using the copies' derivatives. That
stays quick under a strong pull, where the mean would crawl.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...agents.scenario_copies import ScenarioScales, ScenarioSolutions, SolveScenarios
from ...sim.model.arrays import Array
from .pool import StochasticProblem

_NEWTON_STEPS, _TRIALS = 12, 14


@dataclass(frozen=True)
class HedgingParameters:
    """What stays fixed over the rounds of one outer iteration.

    The first rows are the scenarios' own copies.
    """

    centre: Array
    """For each copy; its first stage is the consensus."""
    guess: Array
    prices: Array
    distributions: Array
    scales: ScenarioScales
    strength: float = 1.0
    """The pull toward the consensus, relative to the game's own curvature.

    All other pulls are its inverse.
    """


@dataclass(frozen=True)
class HedgingState:
    consensus: Array
    plans: ScenarioSolutions
    points: Array
    prices: Array
    distributions: Array
    imbalance: Array
    """The players' mean prices, relative to their size; zero at the consensus that is sought."""
    drift: Array
    """For each copy and unknown, the relative error that its pull leaves in the game's conditions."""
    shift: float
    """The same for the distributions."""

    @property
    def inner(self) -> float:
        return float(np.abs(self.imbalance).max(initial=0.0)) if self.plans.solved.all() else np.inf

    @property
    def outer(self) -> float:
        return max(float(self.drift.max()), self.shift)


class NewtonHedging:
    def __init__(
        self, problem: StochasticProblem, anchors: HedgingParameters, pinned: Array | None, reach: float
    ) -> None:
        self._problem, self._anchors, self._pinned, self.reach = problem, anchors, pinned, reach
        self._first, (size, force) = problem.system.first, vars(anchors.scales).values()
        self._size, self._force, self._owner = (
            size[self._first],
            force[self._first],
            problem.system.owner[self._first],
        )
        self._stiffness = force / size / anchors.strength
        self._stiffness[self._first] *= anchors.strength**2
        self._origin, self._count = anchors.centre[0, self._first], len(problem.data)
        self._eagerness = np.empty(0)
        self.rounds = 0

    def settle(self, tolerance: float) -> HedgingState:
        """Solve only as exactly as the outer loop's own error calls for."""
        here = self._play(self._origin, self._anchors.guess)
        for _ in range(_NEWTON_STEPS):
            if not 0.1 * max(tolerance, min(here.outer, 0.1)) < here.inner < np.inf:
                break
            if (there := self._step(here)) is None:
                break
            here = there
        return here

    def _play(self, consensus: Array, guess: Array) -> HedgingState:
        problem, anchors, first, count = self._problem, self._anchors, self._first, self._count
        centre, guards = anchors.centre.copy(), len(anchors.centre) // count - 1
        centre[:, first] = consensus
        data, factor = (
            np.tile(problem.data, (1 + guards, 1)),
            np.where(np.arange(len(centre)) < count, 1.0, 0.0),
        )
        is_free = self._pinned is None
        plans = problem.copies.ask(
            SolveScenarios(
                data,
                factor,
                guess,
                centre,
                anchors.prices,
                self._stiffness,
                anchors.scales,
                problem.is_joint,
                self._pinned,
                is_free,
            )
        )
        points = problem.points(plans.guess)
        if not is_free:
            points[:, first] = consensus
        prices = anchors.prices + self._stiffness[first] * (points[:, first] - consensus)
        distributions = anchors.distributions
        if is_free and plans.solved.all() and np.isfinite(plans.costs).all():
            steps = zip(problem.beliefs, self._pulls(plans), anchors.distributions, strict=True)
            distributions = np.array([belief.toward(pull, previous) for belief, pull, previous in steps])
        moved = (consensus - self._origin) / self._size / anchors.strength
        imbalance = moved - (self._weights(distributions) * prices).sum(axis=0) / self._force
        drift = np.abs(points - centre) / anchors.scales.size / anchors.strength
        drift[:, first] = np.maximum(drift[:, first] * anchors.strength, np.abs(moved))
        shift = np.abs(distributions - anchors.distributions).sum(axis=1).max() / anchors.strength
        played = HedgingState(consensus, plans, points, prices, distributions, imbalance, drift, float(shift))
        self.rounds += 1
        problem.report(played)
        return played

    def _pulls(self, plans: ScenarioSolutions) -> Array:
        """The costs, in units in which a distribution moves by its own size."""
        costs, (size, force) = plans.costs[: self._count].T, vars(self._anchors.scales).values()
        if not len(self._eagerness):
            stakes = np.bincount(self._problem.system.owner, size * force)[: len(costs)]
            spread = costs.std(axis=1) + 1e-3 * stakes
            # A step must not turn the costs' rounding error into probability.
            self._eagerness = (
                np.minimum(self._anchors.strength, (1e7 * spread / np.abs(costs).max(axis=1)).clip(min=1))
                / spread
            )
        return self._eagerness[:, None] * (costs - costs.mean(axis=1, keepdims=True))

    def _weights(self, distributions: Array) -> Array:
        """For each copy and first-stage unknown.

        Copies that mind only constraints count alike for everyone.
        """
        weights = np.vstack([distributions, self._problem.nominal])[self._owner].T
        guards = len(self._anchors.centre) - self._count
        return np.vstack([weights, np.full((guards, len(self._first)), self._count**-0.5)])

    def _jacobian(self, here: HedgingState) -> Array:
        problem, identity, count = self._problem, np.eye(len(self._first)), self._count
        price_slopes = self._stiffness[self._first, None] * (here.plans.moves - identity)
        slopes = np.einsum("kj,kjl->jl", self._weights(here.distributions), price_slopes)
        pulls = self._pulls(here.plans)
        for entry, player in enumerate(self._owner):
            prices = here.prices[:count, entry] - here.prices[:count, entry].mean()
            if player < len(pulls) and problem.beliefs[player].ambiguity is not None and prices.any():
                # A distribution's derivative is symmetric, so one difference gives this price's whole row.
                nudge, previous = 1e-4 / np.abs(prices).max(), self._anchors.distributions[player]
                there = problem.beliefs[player].toward(
                    pulls[player] + nudge * prices, previous, explore=False
                )
                response = (there - here.distributions[player]) / nudge * self._eagerness[player]
                slopes[entry] += response @ here.plans.cost_slopes[:count, player]
        return identity / self._anchors.strength - slopes * self._size / self._force[:, None]

    def _step(self, here: HedgingState) -> HedgingState | None:
        """Newton's step if it helps, and else the point along it at which the imbalance turns against it."""
        direction = np.linalg.lstsq(np.nan_to_num(self._jacobian(here)), -here.imbalance)[0]
        if not (longest := float(np.abs(direction).max())):
            return None
        along, norm = direction * self._size * self._force, np.linalg.norm(here.imbalance)
        length, descent = min(1.0, self.reach / longest), float(along @ here.imbalance)
        (short, short_slope), long, long_slope, fallback = (0.0, descent), np.inf, np.inf, None
        for trial in range(_TRIALS):
            there = self._play(here.consensus + length * direction * self._size, here.plans.guess)
            slope = float(along @ there.imbalance) if there.inner < np.inf else np.inf
            smaller = (
                there.inner < np.inf
                and np.linalg.norm(there.imbalance) < (1 - (0.5 if descent < 0 else 0.1) * length) * norm
            )
            if smaller or (descent < 0 and (descent / 2 if trial else -np.inf) <= slope <= -descent / 10):
                self.reach = 4 * length * longest if trial else max(self.reach, 4 * length * longest)
                return there
            if descent < 0 and slope < 0:
                short, short_slope, fallback = length, slope, there
            else:
                long, long_slope = length, slope
            share = short_slope / (short_slope - long_slope) if descent < 0 and trial % 2 == 0 else 0.5
            length = short + (long - short) * float(np.clip(share, 0.1, 0.9))
        self.reach = length * longest
        return fallback


def advanced(anchors: HedgingParameters, last: HedgingState, first: np.ndarray) -> HedgingParameters:
    """The anchors moved to a round's outcome."""
    centre = last.points.copy()
    centre[:, first] = last.consensus
    return replace(
        anchors, centre=centre, guess=last.plans.guess, prices=last.prices, distributions=last.distributions
    )
