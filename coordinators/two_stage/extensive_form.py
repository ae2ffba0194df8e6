"""All scenarios of a game as one complementarity problem, with one first stage.

A first-stage condition is the mean of the scenarios' conditions under its player's distribution. A player
with a polyhedral ambiguity set has that distribution as an unknown, with the conditions of a worst case.
"""

from typing import NamedTuple

import numpy as np

from ...sim.model.arrays import Array, Indices
from ...sim.numerics.ambiguity.polytopes import Polytope
from ...sim.numerics.autodiff.kernel import SparseBatch
from ...sim.numerics.linalg.triplets import Triplets
from .pool import StochasticProblem


class _WorstCase(NamedTuple):
    """Where a player's distribution, its polytope's unknowns and their multipliers lie.

    The polytope's unknowns see the scenarios' costs through `values`, which keeps their rows short.
    """

    player: int
    polytope: Polytope
    distribution: Indices
    values: Indices
    unknowns: Indices
    multipliers: Indices


class ExtensiveForm:
    """The unknowns are the first stage, the rest of each scenario, then the worst cases.

    `pinned` fixes the first stage. The caller moves the `distributions` of the `stepped` players, whose
    sets are no polytopes.
    """

    signs = None

    def __init__(self, problem: StochasticProblem, pinned: Array | None) -> None:
        system, count = problem.system, len(problem.data)
        self._problem, first = problem, system.first
        later = np.setdiff1d(np.arange(len(system.unit)), first)
        self.places = np.empty((count, len(system.unit)), dtype=np.intp)
        self.places[:, first] = np.arange(len(first))
        self.places[:, later] = len(first) + np.arange(count * len(later)).reshape(count, -1)
        lower, upper, owners = (
            np.append(each[first], np.tile(each[later], count))
            for each in (system.lower, system.upper, system.owner)
        )
        self.owners: Indices = owners.astype(np.intp)
        self.lower: Array = lower.astype(float)
        self.upper: Array = upper.astype(float)
        if pinned is not None:
            self.lower[: len(first)] = self.upper[: len(first)] = pinned
        self.stepped: list[int] = []
        self._worst_cases: list[_WorstCase] = []
        for player, belief in enumerate(problem.beliefs if pinned is None else []):
            if (polytope := belief.polytope) is not None:
                self._add_worst_case(player, polytope)
            elif belief.ambiguity is not None:
                self.stepped.append(player)
        self.is_curved = not system.is_affine
        self.is_affine = system.is_affine and not self.stepped and not self._worst_cases
        self.distributions = np.tile(problem.nominal, (len(problem.beliefs), 1))

    def start(self, points: Array) -> Array:
        point = np.zeros(len(self.lower))
        point[self.places] = points
        return self.consistent(point)

    def consistent(self, point: Array) -> Array:
        """The point with central distributions, and exact values for what follows from the rest."""
        problem, point = self._problem, point.copy()
        points = point[self.places]
        points[:, : problem.system.strategies] = problem.tightened(points)
        point[self.places] = points = problem.completed(points)
        for case in self._worst_cases:
            point[case.unknowns] = case.polytope.inside
            point[case.distribution] = case.polytope.offset + case.polytope.image @ case.polytope.inside
            point[case.values] = problem.conditions(points)[1][:, case.player]
        return point

    def distributions_at(self, point: Array) -> Array:
        distributions = self.distributions.copy()
        for case in self._worst_cases:
            distributions[case.player] = point[case.distribution]
        return distributions

    def linearize(self, point: Array) -> tuple[Array, Triplets]:
        problem, places, first = self._problem, self.places, self._problem.system.first
        force, slopes = problem.linearized(point[places])
        weights = np.ones(places.shape)
        weights[:, first] = np.vstack([self.distributions_at(point), problem.nominal])[
            problem.system.owner[first]
        ].T
        values = np.bincount(places.ravel(), (weights * force).ravel(), len(point)).astype(float)
        entries = [
            (places[:, slopes.rows], places[:, slopes.columns], slopes.values * weights[:, slopes.rows])
        ]
        if self._worst_cases:
            costs, cost_slopes = problem.conditions(point[places])[1], problem.cost_slopes(point[places])
            for case in self._worst_cases:
                entries += self._linearize_worst_case(case, point, values, force, costs, cost_slopes)
        values[self.lower == self.upper] = 0.0  # it may be infinite on a bound, and it moves nothing
        flat = [[part.ravel() for part in np.broadcast_arrays(*entry)] for entry in entries]
        return values, Triplets(
            (len(point), len(point)), *(np.concatenate(each) for each in zip(*flat, strict=True))
        )

    def _add_worst_case(self, player: int, polytope: Polytope) -> None:
        count = len(polytope.offset)
        sizes = [count, count, len(polytope.upper), len(polytope.totals)]
        places = np.split(len(self.lower) + np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self._worst_cases.append(case := _WorstCase(player, polytope, *places))
        self.lower, self.upper = (
            np.append(side, np.full(sum(sizes), edge))
            for side, edge in ((self.lower, -np.inf), (self.upper, np.inf))
        )
        self.lower[case.unknowns], self.upper[case.unknowns] = 0.0, polytope.upper
        self.owners = np.append(self.owners, np.full(sum(sizes), len(self._problem.beliefs) + 1 + player))

    def _linearize_worst_case(
        self,
        case: _WorstCase,
        point: Array,
        values: Array,
        force: Array,
        costs: Array,
        cost_slopes: SparseBatch,
    ) -> list[tuple]:
        """Fill in its conditions, and return its entries of the Jacobian."""
        system, image, equations = self._problem.system, case.polytope.image, case.polytope.equations
        values[case.distribution] = (
            point[case.distribution] - case.polytope.offset - image @ point[case.unknowns]
        )
        values[case.values] = point[case.values] - costs[:, case.player]
        values[case.unknowns] = equations.T @ point[case.multipliers] - image.T @ point[case.values]
        values[case.multipliers] = case.polytope.totals - equations @ point[case.unknowns]
        own, mine = np.flatnonzero(system.owner[system.first] == case.player), cost_slopes.rows == case.player
        return [
            (own, case.distribution[:, None], force[:, system.first[own]]),
            (case.distribution, case.distribution, 1.0),
            (case.distribution[image.row], case.unknowns[image.col], -image.data),
            (case.values, case.values, 1.0),
            (case.values[:, None], self.places[:, cost_slopes.columns[mine]], -cost_slopes.values[:, mine]),
            (case.unknowns[image.col], case.values[image.row], -image.data),
            (case.unknowns[equations.col], case.multipliers[equations.row], equations.data),
            (case.multipliers[equations.row], case.unknowns[equations.col], -equations.data),
        ]
