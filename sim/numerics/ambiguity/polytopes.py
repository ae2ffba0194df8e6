"""The polyhedral ambiguity sets as linear systems, which an interior path takes among its conditions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array
from ...model.uncertainty import Ambiguity, Scenarios
from .sets import Candidates, CVaR, TotalVariation, Wasserstein, WorstCase, scenario_distances

_LEAST_INSIDE = 1e-4
_MOST_TRANSPORTED = 500
"""A Wasserstein ball has an unknown for every two scenarios."""


@dataclass(frozen=True)
class Polytope:
    """The distributions `offset + image @ u`, for `0 <= u <= upper` with `equations @ u == totals`."""

    offset: Array
    image: Any
    upper: Array
    equations: Any
    totals: Array
    inside: Array
    """A u strictly within its bounds, which meets the equations unless the set has no interior."""

    @classmethod
    def of(
        cls, offset: Array, image: Any, upper: Array, equations: Any, totals: Any, inside: Array
    ) -> "Polytope":
        inside = np.minimum(np.maximum(inside, _LEAST_INSIDE * inside.mean()), 0.9 * upper)
        return cls(
            offset,
            sparse.coo_array(image),
            upper,
            sparse.coo_array(equations),
            np.asarray(totals, dtype=float),
            inside,
        )


def polytope_of(ambiguity: Ambiguity | None, scenarios: Scenarios) -> Polytope | None:
    """None for a set that is curved, too large, a single point, or a user's own."""
    nominal, count = scenarios.probabilities, len(scenarios)
    none, ones, free, each = np.zeros(count), np.ones(count), np.full(count, np.inf), sparse.identity(count)
    if type(ambiguity) is CVaR and ambiguity.level > 0:
        return Polytope.of(none, each, nominal / (1 - ambiguity.level), ones[None], [1], nominal)
    if type(ambiguity) is WorstCase:
        return Polytope.of(none, each, free, ones[None], [1], ones / count)
    if type(ambiguity) is Candidates:
        listed = np.array(ambiguity.distributions)
        even = np.ones(len(listed))
        return Polytope.of(none, listed.T, np.inf * even, even[None], [1], even / len(listed))
    if type(ambiguity) is TotalVariation and ambiguity.radius > 0:
        # The unknowns are what is added to each scenario, what is taken from it, and the unused radius.
        image, moved = (
            sparse.hstack([each, -each, sparse.coo_array((count, 1))]),
            min(ambiguity.radius, 1) / 2,
        )
        equations, upper = (
            np.array([[*ones, *-ones, 0], [*ones, *none, 1]]),
            np.concatenate([free, nominal, [np.inf]]),
        )
        inside = np.concatenate([moved * ones / count, moved * nominal, [ambiguity.radius - moved]])
        return Polytope.of(nominal, image, upper, equations, [0, ambiguity.radius], inside)
    if type(ambiguity) is Wasserstein and ambiguity.radius > 0 and count <= _MOST_TRANSPORTED:
        return _transport(scenario_distances(scenarios, ambiguity.norm), nominal, ambiguity.radius)
    return None


def _transport(distances: Array, nominal: Array, radius: float) -> Polytope:
    """The unknowns are what moves between every two scenarios, and the unused radius."""
    count = len(nominal)
    ones, each, unused = np.ones((1, count)), sparse.identity(count), sparse.coo_array((count, 1))
    arriving, leaving = (sparse.hstack([sparse.kron(*pair), unused]) for pair in ((ones, each), (each, ones)))
    equations = sparse.vstack([leaving, sparse.coo_array(np.append(distances, 1)[None])])
    moved = radius / 2 / max(radius, float(nominal @ distances.mean(axis=1)))
    plan = nominal[:, None] * ((1 - moved) * np.eye(count) + moved / count)
    inside = np.append(plan, radius - (plan * distances).sum())
    return Polytope.of(
        0 * nominal, arriving, np.full(len(inside), np.inf), equations, [*nominal, radius], inside
    )
