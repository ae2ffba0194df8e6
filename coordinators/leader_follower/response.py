"""The followers' equilibrium by the sparse methods of Nash games, with derivatives from their own actors."""

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.result import Table
from ...sim.numerics.complementarity.problem import LinearModel
from ...sim.numerics.complementarity.solve import ACCEPTED_ERROR, solve_complementarity
from ...sim.tracing.start import complete_profile, decisions_of
from ..common.player_pool import PlayerPool
from ..nash.interior import GameConditions
from ..nash.warm import WarmPoint

OPTIMISTIC = (
    "The followers' response is not unique here, and is resolved optimistically: each leader counts on the "
    "one that suits it best."
)


class FollowerConditions(GameConditions):
    """The KKT conditions of the followers in `players`, whose background holds the leaders' strategies."""

    def __init__(self, players: PlayerPool) -> None:
        super().__init__(players, common=True)
        self.players = players

    def solve(self, start: Array, is_warm: bool) -> LinearModel | None:
        """The linear model at a solution, or None. Multipliers that `start` lacks begin at zero."""
        start = np.pad(start, (0, len(self.lower) - len(start)))
        return solve_complementarity(self, start, is_warm, self._consistent, self.players.heed_stop)

    @np.errstate(all="ignore")
    def with_multipliers(self, profile: Array, table: Table | None) -> Array:
        """All unknowns at these strategies, with the multipliers in `table` or else with estimates."""
        return WarmPoint(self.players, True, ACCEPTED_ERROR, profile, table).model.point

    def _consistent(self, point: Array) -> Array:
        traced, background = self.players.traced, self.players.background.values
        profile = complete_profile(traced, decisions_of(traced, point[: self.width]), background)
        return np.append(profile, point[self.width :])
