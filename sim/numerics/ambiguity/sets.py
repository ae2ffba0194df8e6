"""The built-in ambiguity sets. Each worst case is a closed form or a search in one dimension.

Throughout, p is the nominal distribution, `scenarios.probabilities`, and P is a member of the set.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

from ...model.arrays import Array, Indices
from ...model.axes import Axis, alignment, index_axis, is_pandas
from ...model.errors import InputError
from ...model.uncertainty import Ambiguity, Scenarios
from ..tolerances import LAST_DIGITS, UNIT_ROUNDOFF

MAX_WASSERSTEIN_SCENARIOS = 5000
"""The matrix of distances between this many scenarios takes 200 MB."""
_SUM_TOLERANCE = 1.001e-3
"""How far from 1 listed probabilities may add up, so that three times 0.333 passes."""
_ROOT_TOLERANCE = 1e-15
"""The accuracy of the logarithm of the factor at which a divergence reaches the radius."""
_TINY = 1e-300
"""Stands for zero under a logarithm, so that 0 log 0 is 0."""


class HasProximalStep(Ambiguity):
    """An ambiguity set that has a direct formula for a proximal step toward its worst case."""

    @abstractmethod
    def toward(self, pull: Array, previous: Array, scenarios: Scenarios) -> Array:
        """The distribution of the set that maximizes the mean of `pull`, less a divergence from `previous`.

        Each set chooses the divergence that makes this easy.

        Parameters
        ----------
        pull
            Each scenario's cost times a step length.
        previous
            The distribution that the step starts from.
        scenarios
            The scenarios, with their nominal probabilities.
        """


@dataclass(frozen=True)
class _Ball:
    """Base class of the sets that lie within a radius of the nominal distribution."""

    radius: float

    def __post_init__(self) -> None:
        if not 0 <= self.radius < math.inf:
            problem = f"a radius is a finite number of at least 0, and this is {self.radius}."
            raise InputError(problem, ("radius",))


@dataclass(frozen=True)
class KL(_Ball, HasProximalStep):
    """The distributions P within a Kullback-Leibler divergence of the nominal distribution p.

    A scenario whose nominal probability is zero keeps a probability of zero.

    Parameters
    ----------
    radius
        The largest `sum(P * log(P / p))`. At 0, the set holds p alone.

    Raises
    ------
    InputError
        If the radius is negative or not finite.
    """

    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        return _tilt_within(self.radius, _exponential_tilt, _kl, costs, scenarios.probabilities, math.inf)

    def toward(self, pull: Array, previous: Array, scenarios: Scenarios) -> Array:
        nominal = scenarios.probabilities
        # The lower limit lets a scenario come back whose probability has all but vanished.
        log_ratio = np.log(np.maximum(previous / np.where(nominal > 0, nominal, 1.0), UNIT_ROUNDOFF))
        return _tilt_within(self.radius, _exponential_tilt, _kl, pull + log_ratio, nominal, 1.0)


@dataclass(frozen=True)
class ChiSquare(_Ball, HasProximalStep):
    """The distributions P within a chi-square (Pearson) divergence of the nominal distribution p.

    A scenario whose nominal probability is zero keeps a probability of zero.

    Parameters
    ----------
    radius
        The largest `sum((P - p)^2 / p)`. At 0, the set holds p alone.

    Raises
    ------
    InputError
        If the radius is negative or not finite.
    """

    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        return _tilt_within(self.radius, _linear_tilt, _pearson, costs, scenarios.probabilities, math.inf)

    def toward(self, pull: Array, previous: Array, scenarios: Scenarios) -> Array:
        nominal = scenarios.probabilities
        ratio = previous / np.where(nominal > 0, nominal, 1.0)
        return _tilt_within(self.radius, _linear_tilt, _pearson, pull + ratio, nominal, 1.0)


@dataclass(frozen=True)
class TotalVariation(_Ball, HasProximalStep):
    """The distributions P within a total-variation distance of the nominal distribution p.

    Parameters
    ----------
    radius
        The most probability that may move, `sum(abs(P - p)) / 2`. At 1, the set holds every distribution.

    Raises
    ------
    InputError
        If the radius is negative or not finite.
    """

    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        nominal, worst = scenarios.probabilities, costs == costs.max()
        taken = _fill_greedily(-costs, np.where(worst, 0.0, nominal), self.radius)
        return nominal - taken + taken.sum() * worst / worst.sum()

    def toward(self, pull: Array, previous: Array, scenarios: Scenarios) -> Array:
        nominal, weights = scenarios.probabilities, _step_weights(scenarios)
        target = previous + weights * pull
        on_simplex = _project(target, weights, 0.0, 1.0, 1.0)
        if np.abs(on_simplex - nominal).sum() / 2 <= self.radius:
            return on_simplex
        added = _project(target - nominal, weights, 0.0, 1.0, self.radius)
        return nominal + added + _project(target - nominal, weights, -nominal, 0.0, -self.radius)


@dataclass(frozen=True)
class CVaR(HasProximalStep):
    """The distributions `P <= p / (1 - level)`, whose worst mean is the conditional value at risk under p.

    Parameters
    ----------
    level
        The player minimizes the mean of the worst `1 - level` of the outcomes. At 0, that is the plain mean.

    Raises
    ------
    InputError
        Unless `0 <= level < 1`.
    """

    level: float

    def __post_init__(self) -> None:
        if not 0 <= self.level < 1:
            raise InputError(f"a level is at least 0 and below 1, and this is {self.level}.", ("level",))

    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        return _fill_greedily(costs, scenarios.probabilities / (1 - self.level), 1.0)

    def toward(self, pull: Array, previous: Array, scenarios: Scenarios) -> Array:
        weights, caps = _step_weights(scenarios), scenarios.probabilities / (1 - self.level)
        return _project(previous + weights * pull, weights, 0.0, caps, 1.0)


@dataclass(frozen=True)
class WorstCase(HasProximalStep):
    """Every distribution, so that only the worst scenario counts, even if its probability is zero."""

    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        return _fill_greedily(costs, np.ones(len(costs)), 1.0)

    def toward(self, pull: Array, previous: Array, scenarios: Scenarios) -> Array:
        weights = _step_weights(scenarios)
        return _project(previous + weights * pull, weights, 0.0, 1.0, 1.0)


@dataclass(frozen=True)
class Candidates(Ambiguity):
    """The listed distributions and their mixtures. The nominal distribution plays no part.

    Parameters
    ----------
    distributions
        One or more lists, each with a probability for every scenario. Each must add up to 1 within 0.001, and
        is then normalized.

    Raises
    ------
    InputError
        If the lists differ in length or are no distributions. `worst_case` raises it if their length is not
        the number of scenarios.
    """

    distributions: Sequence[Sequence[float]]

    def __post_init__(self) -> None:
        given: Any = self.distributions
        listed = [row for _, row in given.iterrows()] if is_pandas(given) and given.ndim == 2 else given
        indexes = (
            [index_axis(row.index) if is_pandas(row) else None for row in listed]
            if np.iterable(listed)
            else []
        )
        object.__setattr__(self, "_indexes", indexes)
        try:
            rows = np.array(listed, dtype=float)
        except (TypeError, ValueError):
            rows = np.empty(0)
        is_table = rows.ndim == 2 and rows.size > 0
        if not is_table or not (rows >= 0).all() or (abs(rows.sum(axis=1) - 1) > _SUM_TOLERANCE).any():
            problem = "expected lists of equal length, each of probabilities that add up to 1."
            raise InputError(problem, ("distributions",))
        rows /= rows.sum(axis=1)[:, None]
        object.__setattr__(self, "distributions", tuple(map(tuple, rows.tolist())))

    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        rows = listed_distributions(self, scenarios)
        return rows[np.argmax(rows @ (costs - costs.max()))]


def listed_distributions(candidates: Candidates, scenarios: Scenarios) -> Array:
    """The distributions as rows, in the order of the scenarios. A Series is aligned by its labels."""
    rows, names = np.array(candidates.distributions), Axis("scenarios", scenarios.names)
    if rows.shape[1] != len(scenarios):
        problem = f"each lists {rows.shape[1]} probabilities, and there are {len(scenarios)} scenarios."
        raise InputError(problem, ("distributions",))
    for row, index in zip(rows, vars(candidates)["_indexes"], strict=True):
        if index and (order := alignment(index, names)) is not None:
            row[:] = row[order]
    return rows


class _TransportPlan(NamedTuple):
    """The distribution that a transport plan leads to, its mean cost, and the mean distance moved."""

    distribution: Array
    cost: float
    distance: float


@dataclass(frozen=True)
class Wasserstein(_Ball, Ambiguity):
    """The distributions on the same scenarios within a type-1 Wasserstein distance of the nominal one.

    Parameters
    ----------
    radius
        The largest mean distance by which probability may move between scenarios, in their columns' units.
    norm
        The norm of the difference between two scenarios' columns that is their distance: 1, 2 or "max".

    Raises
    ------
    InputError
        If the radius is negative or not finite, or the norm is unknown. `worst_case` raises it if there are
        more than 5,000 scenarios.
    """

    norm: Literal[1, 2, "max"] = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.norm not in (1, 2, "max"):
            raise InputError(f"a norm is 1, 2 or max, and this is {self.norm!r}.", ("norm",))

    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        nominal, distances = scenarios.probabilities, scenario_distances(scenarios, self.norm)
        costs = costs - costs.max()

        def plan(targets: Indices) -> _TransportPlan:
            """Move all of each scenario's probability to its target."""
            reached = np.bincount(targets, nominal, len(nominal)).astype(float)
            distance = float(nominal @ distances[np.arange(len(nominal)), targets])
            return _TransportPlan(reached, float(reached @ costs), distance)

        near = plan(np.where(distances == 0, costs, -np.inf).argmax(axis=1))
        far = plan(np.where(costs == 0, distances, np.inf).argmin(axis=1))
        if far.distance <= self.radius:
            return far.distribution
        # The worst mean is concave and piecewise linear in the distance moved. Narrow `near` and `far` down
        # to the ends of the piece that holds the radius, with their chord's slope as the price of distance.
        for _ in range(200):
            price = (far.cost - near.cost) / (far.distance - near.distance)
            best = plan((costs - price * distances).argmax(axis=1))
            if best.cost - near.cost - price * (best.distance - near.distance) <= -LAST_DIGITS * costs.min():
                break
            near, far = (best, far) if best.distance <= self.radius else (near, best)
        change = far.distribution - near.distribution
        return near.distribution + change * (self.radius - near.distance) / (far.distance - near.distance)


@lru_cache(maxsize=1)
def scenario_distances(scenarios: Scenarios, norm: Any) -> Array:
    """The matrix of distances between the scenarios' columns. Raises `InputError` if it is too large."""
    from scipy.spatial.distance import cdist

    if len(scenarios) > MAX_WASSERSTEIN_SCENARIOS:
        raise InputError(
            f"wasserstein compares every two scenarios, and takes at most {MAX_WASSERSTEIN_SCENARIOS:,}. "
            "Use fewer, or kl, chi-square or cvar."
        )
    metric: Any = {1: "cityblock", 2: "euclidean", "max": "chebyshev"}[norm]
    return np.asarray(cdist(scenarios.values, scenarios.values, metric), dtype=float)


def _project(target: Array, weights: Array, low: Array | float, high: Array | float, total: float) -> Array:
    """Project `target` onto the points between `low` and `high` that add up to `total`.

    In the metric `sum(x^2 / weights)`, that is `clip(target - level * weights, low, high)` for some level.
    The level is found by bisection over the breakpoints, and then by interpolation.
    """
    levels = np.sort(np.concatenate([(target - high) / weights, (target - low) / weights]))
    first, last = 0, len(levels) - 1
    while last - first > 1:
        middle = (first + last) // 2
        is_enough = np.clip(target - levels[middle] * weights, low, high).sum() >= total
        first, last = (middle, last) if is_enough else (first, middle)
    more, less = (np.clip(target - levels[index] * weights, low, high) for index in (first, last))
    span = more.sum() - less.sum()
    return less + (more - less) * (np.clip((total - less.sum()) / span, 0, 1) if span > 0 else 0.0)


def _step_weights(scenarios: Scenarios) -> Array:
    """Each scenario's step length: halfway between its nominal and a uniform probability, so never zero."""
    return (scenarios.probabilities + 1 / len(scenarios)) / 2


def _fill_greedily(costs: Array, capacity: Array, amount: float) -> Array:
    """Share out `amount`, to the highest costs first. Tied scenarios share in proportion to `capacity`."""
    _, rank = np.unique(-costs, return_inverse=True)
    by_rank = np.bincount(rank, capacity)
    before = np.append(0.0, np.cumsum(by_rank)[:-1])
    return capacity * (np.clip(amount - before, 0, by_rank) / np.where(by_rank > 0, by_rank, 1.0))[rank]


def _tilt_within(
    radius: float,
    tilt: Callable[[Array, Array], Array],
    divergence: Callable[[Array, Array], float],
    costs: Array,
    nominal: Array,
    max_factor: float,
) -> Array:
    """`tilt(factor * costs, nominal)` for the largest factor up to `max_factor` within the radius."""
    from scipy.optimize import brentq

    possible, found = nominal > 0, np.zeros(len(nominal))
    costs, nominal = costs[possible] - costs[possible].max(), nominal[possible]

    def violation(log_factor: float) -> float:
        return divergence(tilt(math.exp(log_factor) * costs, nominal), nominal) - radius

    if radius == 0 or not costs.any():
        found[possible] = nominal
        return found
    # Beyond this factor, all probability is on the highest costs.
    log_factor: Any = math.log(min(max_factor, 1e3 / nominal.min() / -costs[costs < 0].max()))
    if violation(log_factor) > 0:
        low = math.log(min(math.sqrt(radius), 1.0) / 10 / -costs.min())
        log_factor = low if violation(low) >= 0 else brentq(violation, low, log_factor, xtol=_ROOT_TOLERANCE)
    found[possible] = tilt(math.exp(log_factor) * costs, nominal)
    return found


def _exponential_tilt(costs: Array, nominal: Array) -> Array:
    """The distribution that maximizes the mean cost less the Kullback-Leibler divergence from `nominal`."""
    weights = nominal * np.exp(costs)
    return weights / weights.sum()


def _kl(distribution: Array, nominal: Array) -> float:
    return float(distribution @ np.log(np.maximum(distribution / nominal, _TINY)))


def _linear_tilt(costs: Array, nominal: Array) -> Array:
    """The distribution that maximizes the mean cost less half of Pearson's divergence from `nominal`."""
    return _project(nominal * costs, nominal, 0.0, 1.0, 1.0)


def _pearson(distribution: Array, nominal: Array) -> float:
    return float(((distribution - nominal) ** 2 / nominal).sum())
