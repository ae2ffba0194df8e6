"""A player's distribution, which moves toward its worst case in proximal steps."""

import numpy as np

from ...model.arrays import Array
from ...model.errors import EquiplayError, RunError
from ...model.uncertainty import Ambiguity, Scenarios
from ..nlp.convex_program import ConvexProgram
from .polytopes import Polytope, polytope_of
from .sets import HasProximalStep

_NEW_VERTICES, _IDLE_VERTICES = 8, 30


class ProximalDistribution:
    """For a set that only gives worst cases, a step stays in the hull of those seen, and adds to them."""

    def __init__(self, ambiguity: Ambiguity | None, scenarios: Scenarios, player: str) -> None:
        self.ambiguity, self._scenarios, self._player = ambiguity, scenarios, player
        self._vertices = np.empty((0, len(scenarios)))

    @property
    def polytope(self) -> Polytope | None:
        return polytope_of(self.ambiguity, self._scenarios)

    def worst_case(self, costs: Array) -> Array:
        if self.ambiguity is None:
            return self._scenarios.probabilities
        try:
            found = np.asarray(self.ambiguity.worst_case(costs.copy(), self._scenarios), dtype=float)
        except EquiplayError:
            raise
        except Exception as error:
            raise RunError(f"the ambiguity set of {self._player} raised {error!r}") from error
        if found.shape != costs.shape or not (found >= -1e-7).all() or abs(found.sum() - 1) > 1e-6:
            raise RunError(
                f"the ambiguity set of {self._player} gave no distribution: expected {len(costs)} "
                "probabilities that add up to 1"
            )
        return found.clip(min=0) / found.clip(min=0).sum()

    def toward(self, pull: Array, previous: Array, explore: bool = True) -> Array:
        """The distribution that maximizes the mean of `pull`, less a divergence from `previous`."""
        if self.ambiguity is None:
            return previous
        if isinstance(self.ambiguity, HasProximalStep):
            return self.ambiguity.toward(pull, previous, self._scenarios)
        if not len(self._vertices):
            self._vertices = self.worst_case(pull)[None]
        found, mix = self._within_hull(pull, previous)
        for _ in range(_NEW_VERTICES * explore):
            slope = pull - (found - previous) * len(pull)
            vertex = self.worst_case(slope)
            if (vertex - found) @ (slope - slope.mean()) <= 1e-13 * (1 + np.ptp(slope)):
                break
            idle = np.flatnonzero(mix < 1e-12)[:-_IDLE_VERTICES]
            self._vertices = np.vstack([np.delete(self._vertices, idle, axis=0), vertex])
            found, mix = self._within_hull(pull, previous)
        return found

    def _within_hull(self, pull: Array, previous: Array) -> tuple[Array, Array]:
        moves, count = self._vertices - previous, len(self._vertices)
        gains, gram = moves @ (pull - pull.mean()), moves @ moves.T * len(pull)
        mix, size = np.eye(count)[np.argmax(gains - gram.diagonal() / 2)], gram.max()
        if count > 1 and size > 0:
            # A vertex that gains this much less than the best gets no weight, so the shortfall can be capped.
            slope = np.minimum((gains.max() - gains) / size, 10.0)
            program = ConvexProgram(gram / size, slope, np.vstack([np.ones(count), np.eye(count)]))
            answer = program.solve(np.eye(count + 1)[0], np.append(1.0, np.full(count, np.inf)), polish=True)
            mix = answer.x.clip(min=0) / answer.x.clip(min=0).sum() if answer.status == "optimal" else mix
        return mix @ self._vertices, mix
