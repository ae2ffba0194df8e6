"""Worst cases and proximal steps in one player's ambiguity set, whether built in or a user's own."""

import numpy as np

from ...model.arrays import Array
from ...model.errors import EquiplayError, RunError
from ...model.uncertainty import Ambiguity, Scenarios
from ..nlp.convex_program import ConvexProgram
from .polytopes import Polytope, polytope_of
from .sets import HasProximalStep

_NEW_VERTICES, _UNUSED_VERTICES = 8, 30
"""The most vertices that one step adds, and the most without weight that are kept for later steps."""
_LEAST_GAIN, _ZERO_WEIGHT = 1e-13, 1e-12
"""A new vertex's relative gain, and an old one's weight, up to which they are rounding error."""
_NEGATIVE_SLACK, _SUM_SLACK = 1e-7, 1e-6
"""How far a worst case's probabilities may be below zero, and their sum from 1: it may come from a solver."""


class ProximalDistribution:
    """The steps by which a player's distribution moves toward its worst case.

    Without an `ambiguity` set, the distribution is the nominal one. For a set that has no proximal step of
    its own, the step is found by simplicial decomposition (fully corrective Frank-Wolfe): it stays in the
    convex hull of the worst cases seen so far, the vertices, and adds to them. `player` is for messages.
    """

    def __init__(self, ambiguity: Ambiguity | None, scenarios: Scenarios, player: str) -> None:
        self.ambiguity, self._scenarios, self._player = ambiguity, scenarios, player
        self._vertices = np.empty((0, len(scenarios)))

    @property
    def polytope(self) -> Polytope | None:
        return polytope_of(self.ambiguity, self._scenarios)

    def worst_case(self, costs: Array) -> Array:
        """The set's distribution with the highest mean of `costs`, which has an entry for each scenario.

        Raises `RunError` if a user's set raises an exception, or returns no distribution.
        """
        if self.ambiguity is None:
            return self._scenarios.probabilities
        try:
            found = np.asarray(self.ambiguity.worst_case(costs.copy(), self._scenarios), dtype=float)
        except EquiplayError:
            raise
        except Exception as error:
            raise RunError(f"the ambiguity set of {self._player} raised {error!r}") from error
        is_nonnegative = (found >= -_NEGATIVE_SLACK).all()
        if found.shape != costs.shape or not is_nonnegative or abs(found.sum() - 1) > _SUM_SLACK:
            raise RunError(
                f"the ambiguity set of {self._player} gave no distribution: expected {len(costs)} "
                "probabilities that add up to 1"
            )
        return found.clip(min=0) / found.clip(min=0).sum()

    def toward(self, pull: Array, previous: Array, explore: bool = True) -> Array:
        """The distribution that maximizes the mean of `pull`, less a divergence from `previous`.

        `pull` is each scenario's cost times a step length. Without `explore`, no vertex beyond the first is
        added.
        """
        if self.ambiguity is None:
            return previous
        if isinstance(self.ambiguity, HasProximalStep):
            return self.ambiguity.toward(pull, previous, self._scenarios)
        if not len(self._vertices):
            self._vertices = self.worst_case(pull)[None]
        found, weights = self._step_in_hull(pull, previous)
        for _ in range(_NEW_VERTICES if explore else 0):
            gradient = pull - (found - previous) * len(pull)
            vertex = self.worst_case(gradient)
            if (vertex - found) @ (gradient - gradient.mean()) <= _LEAST_GAIN * (1 + np.ptp(gradient)):
                break
            unused = np.flatnonzero(weights < _ZERO_WEIGHT)[:-_UNUSED_VERTICES]
            self._vertices = np.vstack([np.delete(self._vertices, unused, axis=0), vertex])
            found, weights = self._step_in_hull(pull, previous)
        return found

    def _step_in_hull(self, pull: Array, previous: Array) -> tuple[Array, Array]:
        """Maximize `pull @ P - n |P - previous|^2 / 2` over the hull. Returns P and the vertices' weights."""
        moves, count = self._vertices - previous, len(self._vertices)
        gains, gram = moves @ (pull - pull.mean()), moves @ moves.T * len(pull)
        weights, size = np.eye(count)[np.argmax(gains - gram.diagonal() / 2)], gram.max()
        if count > 1 and size > 0:
            # A vertex that gains this much less than the best gets no weight, so the shortfall can be capped.
            shortfall = np.minimum((gains.max() - gains) / size, 10.0)
            program = ConvexProgram(gram / size, shortfall, np.vstack([np.ones(count), np.eye(count)]))
            answer = program.solve(np.eye(count + 1)[0], np.append(1.0, np.full(count, np.inf)), polish=True)
            if answer.status == "optimal":
                weights = answer.x.clip(min=0) / answer.x.clip(min=0).sum()
        return weights @ self._vertices, weights
