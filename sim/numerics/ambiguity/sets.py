"""The ambiguity sets that are built in. Each worst case is a closed form or a search in one dimension."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from ...model.arrays import Array
from ...model.errors import InputError
from ...model.uncertainty import Ambiguity, Scenarios

MAX_WASSERSTEIN_SCENARIOS = 5000


class HasProximalStep(Ambiguity):
    """A set that also has a direct formula for a cautious step toward its worst case."""

    @abstractmethod
    def toward(self, pull: Array, previous: Array, scenarios: Scenarios) -> Array:
        """The distribution that maximizes the mean of `pull`, less a divergence from `previous`."""


@dataclass(frozen=True)
class _Ball:
    radius: float

    def __post_init__(self) -> None:
        if not 0 <= self.radius < math.inf:
            raise InputError(
                f"a radius is a finite number of at least 0, and this is {self.radius}.", ("radius",)
            )


@dataclass(frozen=True)
class KL(_Ball, HasProximalStep):
    """Distributions P with a Kullback-Leibler divergence, sum(P log(P / p)), of at most `radius`."""

    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        return _within(self.radius, _tilted, _relative_entropy, costs, scenarios.probabilities, math.inf)

    def toward(self, pull: Array, previous: Array, scenarios: Scenarios) -> Array:
        nominal = scenarios.probabilities
        # The floor lets a scenario come back whose probability has all but vanished.
        lead = np.log(np.maximum(previous / np.where(nominal > 0, nominal, 1.0), 1e-16))
        return _within(self.radius, _tilted, _relative_entropy, pull + lead, nominal, 1.0)


@dataclass(frozen=True)
class ChiSquare(_Ball, HasProximalStep):
    """Distributions P with Pearson's divergence, sum((P - p)^2 / p), of at most `radius`."""

    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        return _within(self.radius, _sloped, _pearson, costs, scenarios.probabilities, math.inf)

    def toward(self, pull: Array, previous: Array, scenarios: Scenarios) -> Array:
        nominal = scenarios.probabilities
        lead = previous / np.where(nominal > 0, nominal, 1.0)
        return _within(self.radius, _sloped, _pearson, pull + lead, nominal, 1.0)


@dataclass(frozen=True)
class TotalVariation(_Ball, HasProximalStep):
    """Distributions that move at most `radius` of the probability: sum(abs(P - p)) / 2."""

    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        nominal, worst = scenarios.probabilities, costs == costs.max()
        taken = _poured(-costs, np.where(worst, 0.0, nominal), self.radius)
        return nominal - taken + taken.sum() * worst / worst.sum()

    def toward(self, pull: Array, previous: Array, scenarios: Scenarios) -> Array:
        nominal, ease = scenarios.probabilities, _ease(scenarios)
        aim = previous + ease * pull
        free = fill(aim, ease, 0.0, 1.0, 1.0)
        if np.abs(free - nominal).sum() / 2 <= self.radius:
            return free
        raised = fill(aim - nominal, ease, 0.0, 1.0, self.radius)
        return nominal + raised + fill(aim - nominal, ease, -nominal, 0.0, -self.radius)


@dataclass(frozen=True)
class CVaR(HasProximalStep):
    """The mean of the worst `1 - level` of the outcomes: distributions with P <= p / (1 - level)."""

    level: float

    def __post_init__(self) -> None:
        if not 0 <= self.level < 1:
            raise InputError(f"a level is at least 0 and below 1, and this is {self.level}.", ("level",))

    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        return _poured(costs, scenarios.probabilities / (1 - self.level), 1.0)

    def toward(self, pull: Array, previous: Array, scenarios: Scenarios) -> Array:
        ease = _ease(scenarios)
        return fill(previous + ease * pull, ease, 0.0, scenarios.probabilities / (1 - self.level), 1.0)


@dataclass(frozen=True)
class WorstCase(HasProximalStep):
    """Every distribution, so that only the worst scenario counts, even if its probability is zero."""

    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        return _poured(costs, np.ones(len(costs)), 1.0)

    def toward(self, pull: Array, previous: Array, scenarios: Scenarios) -> Array:
        ease = _ease(scenarios)
        return fill(previous + ease * pull, ease, 0.0, 1.0, 1.0)


@dataclass(frozen=True)
class Candidates(Ambiguity):
    """The listed distributions and their mixtures."""

    distributions: Sequence[Sequence[float]]

    def __post_init__(self) -> None:
        try:
            rows = np.array(self.distributions, dtype=float)
        except (TypeError, ValueError):
            rows = np.empty(0)
        if (
            rows.ndim != 2
            or not rows.size
            or not (rows >= 0).all()
            or (abs(rows.sum(axis=1) - 1) > 1.001e-3).any()
        ):
            problem = "expected lists of equal length, each of probabilities that add up to 1."
            raise InputError(problem, ("distributions",))
        object.__setattr__(
            self, "distributions", tuple(map(tuple, (rows / rows.sum(axis=1)[:, None]).tolist()))
        )

    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        rows = np.array(self.distributions)
        if rows.shape[1] != len(scenarios):
            problem = f"each lists {rows.shape[1]} probabilities, and there are {len(scenarios)} scenarios."
            raise InputError(problem, ("distributions",))
        return rows[np.argmax(rows @ (costs - costs.max()))]


@dataclass(frozen=True)
class Wasserstein(_Ball, Ambiguity):
    """Distributions that moving probability between scenarios reaches, at a mean distance of at most
    `radius`.

    The distance is the `norm` of the difference between two scenarios' columns.
    """

    norm: Literal[1, 2, "max"] = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.norm not in (1, 2, "max"):
            raise InputError(f"a norm is 1, 2 or max, and this is {self.norm!r}.", ("norm",))

    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        nominal, distances, costs = (
            scenarios.probabilities,
            scenario_distances(scenarios, self.norm),
            costs - costs.max(),
        )

        def plan(targets: Any) -> tuple[Array, float, float]:
            reached = np.bincount(targets, nominal, len(nominal)).astype(float)
            return (
                reached,
                float(reached @ costs),
                float(nominal @ distances[np.arange(len(nominal)), targets]),
            )

        near, far = (
            plan(np.where(distances == 0, costs, -np.inf).argmax(axis=1)),
            plan(np.where(costs == 0, distances, np.inf).argmin(axis=1)),
        )
        if far[2] <= self.radius:
            return far[0]
        # The best gain is concave and piecewise linear in the distance spent. Close in on the radius's piece.
        for _ in range(200):
            price = (far[1] - near[1]) / (far[2] - near[2])
            best = plan((costs - price * distances).argmax(axis=1))
            if best[1] - near[1] - price * (best[2] - near[2]) <= -1e-14 * costs.min():
                break
            near, far = (best, far) if best[2] <= self.radius else (near, best)
        return near[0] + (far[0] - near[0]) * (self.radius - near[2]) / (far[2] - near[2])


@lru_cache(maxsize=1)
def scenario_distances(scenarios: Scenarios, norm: Any) -> Array:
    from scipy.spatial.distance import cdist

    if len(scenarios) > MAX_WASSERSTEIN_SCENARIOS:
        raise InputError(
            f"wasserstein compares every two scenarios, and takes at most {MAX_WASSERSTEIN_SCENARIOS:,}. "
            "Use fewer, or kl, chi-square or cvar."
        )
    metric: Any = {1: "cityblock", 2: "euclidean", "max": "chebyshev"}[norm]
    return np.asarray(cdist(scenarios.values, scenarios.values, metric), dtype=float)


def fill(aim: Array, ease: Array, low: Array | float, high: Array | float, total: float) -> Array:
    """`clip(aim - level * ease, low, high)` at the level where it adds up to `total`."""
    levels = np.sort(np.concatenate([(aim - high) / ease, (aim - low) / ease]))
    first, last = 0, len(levels) - 1
    while last - first > 1:
        middle = (first + last) // 2
        first, last = (
            (middle, last)
            if np.clip(aim - levels[middle] * ease, low, high).sum() >= total
            else (first, middle)
        )
    more, less = (np.clip(aim - levels[place] * ease, low, high) for place in (first, last))
    span = more.sum() - less.sum()
    return less + (more - less) * (np.clip((total - less.sum()) / span, 0, 1) if span > 0 else 0.0)


def _ease(scenarios: Scenarios) -> Array:
    """How readily each scenario's probability moves; also where it is zero."""
    return (scenarios.probabilities + 1 / len(scenarios)) / 2


def _poured(costs: Array, room: Array, amount: float) -> Array:
    """Pour into the scenarios of the highest costs first. Tied ones fill alike, whatever their order."""
    _, tier = np.unique(-costs, return_inverse=True)
    rooms = np.bincount(tier, room)
    before = np.append(0.0, np.cumsum(rooms)[:-1])
    return room * (np.clip(amount - before, 0, rooms) / np.where(rooms > 0, rooms, 1.0))[tier]


def _within(
    radius: float,
    shape: Callable[[Array, Array], Array],
    divergence: Callable[[Array, Array], float],
    costs: Array,
    nominal: Array,
    steepest: float,
) -> Array:
    """`shape(steepness * costs)` at the greatest steepness, up to `steepest`, that is within the radius."""
    from scipy.optimize import brentq

    possible, found = nominal > 0, np.zeros(len(nominal))
    costs, nominal = costs[possible] - costs[possible].max(), nominal[possible]

    def excess(log_steepness: float) -> float:
        return divergence(shape(math.exp(log_steepness) * costs, nominal), nominal) - radius

    if radius == 0 or not costs.any():
        found[possible] = nominal
        return found
    # Beyond this steepness, all probability is on the highest costs.
    level = math.log(min(steepest, 1e3 / nominal.min() / -costs[costs < 0].max()))
    if excess(level) > 0:
        gentle = math.log(min(math.sqrt(radius), 1.0) / 10 / -costs.min())
        root: Any = gentle if excess(gentle) >= 0 else brentq(excess, gentle, level, xtol=1e-15)
        level = root
    found[possible] = shape(math.exp(level) * costs, nominal)
    return found


def _tilted(pull: Array, nominal: Array) -> Array:
    weights = nominal * np.exp(pull)
    return weights / weights.sum()


def _relative_entropy(distribution: Array, nominal: Array) -> float:
    return float(distribution @ np.log(np.maximum(distribution / nominal, 1e-300)))


def _sloped(pull: Array, nominal: Array) -> Array:
    return fill(nominal * pull, nominal, 0.0, 1.0, 1.0)


def _pearson(distribution: Array, nominal: Array) -> float:
    return float(((distribution - nominal) ** 2 / nominal).sum())
