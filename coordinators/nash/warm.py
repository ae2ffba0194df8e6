"""A warm start of a Nash game: its multipliers, and active-set steps from it."""

from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.result import Table
from ...sim.numerics.complementarity.interior_point import InteriorPoint
from ...sim.numerics.complementarity.problem import LinearModel
from ..common.player_pool import PlayerPool
from ..common.start_table import NamedUnknowns, multiplier_names
from ..search.loop import AlgorithmState, Termination
from .interior import GameConditions


class WarmPoint:
    """The KKT conditions at `profile` and at the multipliers in `table`, and active-set steps from there.

    Without a table the multipliers are estimated. `model.point` has the layout of `GameConditions`.
    """

    patience = 10

    def __init__(
        self, pool: PlayerPool, common: bool, tolerance: float, profile: Array, table: Table | None
    ) -> None:
        traced, self.conditions = pool.traced, GameConditions(pool, common)
        self.method = InteriorPoint(self.conditions)
        stored = NamedUnknowns.of(multiplier_names(traced, common)).read(table)
        self.model = self.method.model_at(np.append(profile, np.nan_to_num(stored)))
        own = stored[: self.conditions.first_price - len(profile)]
        is_missing = np.isnan(stored).all()
        # The rows of extra variables have no labels, so their multipliers may belong to another order.
        is_doubtful = is_missing or (len(own) and np.isnan(own).all()) or not traced.is_decision.all()
        if len(stored) and is_doubtful and tolerance < self.model.error(self.conditions) < np.inf:
            is_multiplier = np.arange(len(self.model.point)) >= len(profile)
            estimate = self.method.active_set.with_multipliers(self.model, is_multiplier)
            if is_missing or estimate.error(self.conditions) <= tolerance:
                self.model = estimate
        self._steps = self.method.active_set.follow(self.model)

    def begin(self, profile: Array) -> AlgorithmState:
        """The state at the warm start, whatever `profile` is: a resumed run takes the few steps again."""
        return self._state(self.model)

    def step(self, state: AlgorithmState) -> AlgorithmState:
        if (model := next(self._steps, None)) is None:
            return replace(state, termination=Termination("not-converged", "the active set does not settle"))
        return self._state(model)

    def _state(self, model: LinearModel) -> AlgorithmState:
        conditions = self.conditions
        profile, own, prices = conditions.split(model.point.clip(conditions.lower, conditions.upper))
        return AlgorithmState(
            profile=profile, prices=prices, multipliers=own, residual=model.error(conditions)
        )
