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


def first_stage_weights(problem: StochasticProblem, distributions: Array) -> Array:
    """The probabilities by which first-stage conditions are averaged, as (scenarios, first-stage unknowns).

    `distributions` has a row for each player. A player's unknown takes that player's distribution, and a
    shadow price takes the nominal one.
    """
    return np.vstack([distributions, problem.nominal])[problem.system.owner[problem.system.first]].T


class _WorstCaseBlock(NamedTuple):
    """The positions, among all unknowns, of those that state one player's worst case as a linear program.

    `distribution` and `costs` have an entry for each scenario. `unknowns` are the `Polytope`'s u, and
    `multipliers` belong to its equations. The costs are unknowns of their own to keep the Jacobian sparse.
    """

    player: int
    polytope: Polytope
    distribution: Indices
    costs: Indices
    unknowns: Indices
    multipliers: Indices


class ExtensiveForm:
    """The extensive form of a two-stage game, as a `ComplementarityProblem`.

    The unknowns are the first stage, the rest of each scenario, then the polyhedral worst cases.
    `point[places]` has a row of `ScenarioSystem` unknowns for each scenario. `pinned`, if given, fixes the
    first stage, so that no worst case is needed. The ambiguity sets of the `proximal_players` are not
    polytopes: their rows of `distributions` are parameters, which the caller updates.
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
        self.proximal_players: list[int] = []
        self._worst_cases: list[_WorstCaseBlock] = []
        for player, belief in enumerate(problem.beliefs if pinned is None else []):
            if (polytope := belief.polytope) is not None:
                self._add_worst_case(player, polytope)
            elif belief.ambiguity is not None:
                self.proximal_players.append(player)
        self.is_curved = not system.is_affine
        self.is_affine = system.is_affine and not self.proximal_players and not self._worst_cases
        self.distributions = np.tile(problem.nominal, (len(problem.beliefs), 1))

    def start(self, points: Array) -> Array:
        """A consistent vector of all unknowns, from `points` with a row for each scenario."""
        point = np.zeros(len(self.lower))
        point[self.places] = points
        return self.consistent(point)

    def consistent(self, point: Array) -> Array:
        """The point with exact dependent unknowns, and each polytope's distribution in its interior."""
        problem, point = self._problem, point.copy()
        points = point[self.places]
        points[:, : problem.system.strategies] = problem.exact_profiles(points)
        point[self.places] = points = problem.with_exact_aggregates(points)
        for case in self._worst_cases:
            point[case.unknowns] = case.polytope.start
            point[case.distribution] = case.polytope.offset + case.polytope.image @ case.polytope.start
            point[case.costs] = problem.conditions(points)[1][:, case.player]
        return point

    def distributions_at(self, point: Array) -> Array:
        """All players' distributions at `point`, as (players, scenarios)."""
        distributions = self.distributions.copy()
        for case in self._worst_cases:
            distributions[case.player] = point[case.distribution]
        return distributions

    def linearize(self, point: Array) -> tuple[Array, Triplets]:
        """The conditions at `point`, and their Jacobian."""
        problem, places, first = self._problem, self.places, self._problem.system.first
        conditions, jacobian = problem.linearize(point[places])
        weights = np.ones(places.shape)
        weights[:, first] = first_stage_weights(problem, self.distributions_at(point))
        values = np.bincount(places.ravel(), (weights * conditions).ravel(), len(point)).astype(float)
        weighted = jacobian.values * weights[:, jacobian.rows]
        entries = [(places[:, jacobian.rows], places[:, jacobian.columns], weighted)]
        if self._worst_cases:
            costs, cost_slopes = problem.conditions(point[places])[1], problem.cost_slopes(point[places])
            for case in self._worst_cases:
                entries += self._linearize_worst_case(case, point, values, conditions, costs, cost_slopes)
        values[self.lower == self.upper] = 0.0  # a fixed unknown's condition may be infinite, and is unused
        flat = [[part.ravel() for part in np.broadcast_arrays(*entry)] for entry in entries]
        joined = (np.concatenate(each) for each in zip(*flat, strict=True))
        return values, Triplets((len(point), len(point)), *joined)

    def _add_worst_case(self, player: int, polytope: Polytope) -> None:
        """Append the unknowns of a player's worst case over `polytope`."""
        count = len(polytope.offset)
        sizes = [count, count, len(polytope.upper), len(polytope.totals)]
        places = np.split(len(self.lower) + np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self._worst_cases.append(case := _WorstCaseBlock(player, polytope, *places))
        self.lower = np.append(self.lower, np.full(sum(sizes), -np.inf))
        self.upper = np.append(self.upper, np.full(sum(sizes), np.inf))
        self.lower[case.unknowns], self.upper[case.unknowns] = 0.0, polytope.upper
        self.owners = np.append(self.owners, np.full(sum(sizes), len(self._problem.beliefs) + 1 + player))

    def _linearize_worst_case(
        self,
        case: _WorstCaseBlock,
        point: Array,
        values: Array,
        conditions: Array,
        costs: Array,
        cost_slopes: SparseBatch,
    ) -> list[tuple]:
        """Write a worst case's conditions into `values`, and return its Jacobian entries as triplets."""
        system, image, equations = self._problem.system, case.polytope.image, case.polytope.equations
        unknowns = point[case.unknowns]
        values[case.distribution] = point[case.distribution] - case.polytope.offset - image @ unknowns
        values[case.costs] = point[case.costs] - costs[:, case.player]
        values[case.unknowns] = equations.T @ point[case.multipliers] - image.T @ point[case.costs]
        values[case.multipliers] = case.polytope.totals - equations @ unknowns
        own = np.flatnonzero(system.owner[system.first] == case.player)
        is_own = cost_slopes.rows == case.player
        return [
            (own, case.distribution[:, None], conditions[:, system.first[own]]),
            (case.distribution, case.distribution, 1.0),
            (case.distribution[image.row], case.unknowns[image.col], -image.data),
            (case.costs, case.costs, 1.0),
            (
                case.costs[:, None],
                self.places[:, cost_slopes.columns[is_own]],
                -cost_slopes.values[:, is_own],
            ),
            (case.unknowns[image.col], case.costs[image.row], -image.data),
            (case.unknowns[equations.col], case.multipliers[equations.row], equations.data),
            (case.multipliers[equations.row], case.unknowns[equations.col], -equations.data),
        ]
