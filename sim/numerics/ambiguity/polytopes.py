"""The polyhedral ambiguity sets as linear systems, for the interior-point method of two-stage games."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array
from ...model.uncertainty import Ambiguity, Scenarios
from .sets import (
    Candidates,
    CVaR,
    TotalVariation,
    Wasserstein,
    WorstCase,
    listed_distributions,
    scenario_distances,
)

_LEAST_INTERIOR = 1e-4
"""Each entry of the interior point is raised to this share of their mean, to keep it off zero."""
_MAX_TRANSPORT_SCENARIOS = 500
"""The most scenarios of a Wasserstein polytope, which has an unknown for every two of them."""


@dataclass(frozen=True)
class Polytope:
    """The distributions `offset + image @ u`, for `0 <= u <= upper` with `equations @ u == totals`.

    `image` and `equations` are sparse matrices in COO format.
    """

    offset: Array
    image: Any
    upper: Array
    equations: Any
    totals: Array
    start: Array
    """A starting u. It is moved strictly within its bounds, even if it then misses the equations."""


def polytope_of(ambiguity: Ambiguity | None, scenarios: Scenarios) -> Polytope | None:
    """The set as a polytope; None if it is not polyhedral, too large, a single point, or a user's own."""
    nominal, count = scenarios.probabilities, len(scenarios)
    zeros, ones, free, eye = np.zeros(count), np.ones(count), np.full(count, np.inf), sparse.identity(count)
    if type(ambiguity) is CVaR and ambiguity.level > 0:
        return _polytope(zeros, eye, nominal / (1 - ambiguity.level), ones[None], [1], nominal)
    if type(ambiguity) is WorstCase:
        return _polytope(zeros, eye, free, ones[None], [1], ones / count)
    if type(ambiguity) is Candidates:
        # The unknowns are the weights of the listed distributions.
        listed = listed_distributions(ambiguity, scenarios)
        even = np.ones(len(listed))
        return _polytope(zeros, listed.T, np.inf * even, even[None], [1], even / len(listed))
    if type(ambiguity) is TotalVariation and ambiguity.radius > 0:
        # The unknowns are what is added to each scenario, what is taken from it, and the unused radius.
        image = sparse.hstack([eye, -eye, sparse.coo_array((count, 1))])
        equations = np.array([[*ones, *-ones, 0], [*ones, *zeros, 1]])
        upper, moved = np.concatenate([free, nominal, [np.inf]]), min(ambiguity.radius, 1) / 2
        start = np.concatenate([moved * ones / count, moved * nominal, [ambiguity.radius - moved]])
        return _polytope(nominal, image, upper, equations, [0, ambiguity.radius], start)
    if type(ambiguity) is Wasserstein and ambiguity.radius > 0 and count <= _MAX_TRANSPORT_SCENARIOS:
        return _transport_polytope(scenario_distances(scenarios, ambiguity.norm), nominal, ambiguity.radius)
    return None


def _transport_polytope(distances: Array, nominal: Array, radius: float) -> Polytope:
    """A Wasserstein ball. The unknowns are the transport plan between scenarios, and the unused radius."""
    count = len(nominal)
    ones, eye, unused = np.ones((1, count)), sparse.identity(count), sparse.coo_array((count, 1))
    arriving, leaving = (sparse.hstack([sparse.kron(*pair), unused]) for pair in ((ones, eye), (eye, ones)))
    equations = sparse.vstack([leaving, sparse.coo_array(np.append(distances, 1)[None])])
    moved = radius / 2 / max(radius, float(nominal @ distances.mean(axis=1)))
    plan = nominal[:, None] * ((1 - moved) * np.eye(count) + moved / count)
    start = np.append(plan, radius - (plan * distances).sum())
    return _polytope(0 * nominal, arriving, np.full(len(start), np.inf), equations, [*nominal, radius], start)


def _polytope(offset: Array, image: Any, upper: Array, equations: Any, totals: Any, start: Array) -> Polytope:
    """A `Polytope` of matrices in any format, with `start` moved strictly within its bounds."""
    start = np.minimum(np.maximum(start, _LEAST_INTERIOR * start.mean()), 0.9 * upper)
    totals = np.asarray(totals, dtype=float)
    return Polytope(offset, sparse.coo_array(image), upper, sparse.coo_array(equations), totals, start)
