"""How the followers' equilibrium moves with the leaders' signals, and among the followers' equal answers."""

from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from ....sim.model.arrays import Array, Mask
from ....sim.numerics.complementarity.problem import LinearModel
from ....sim.numerics.linalg.singular import SingularSystem
from ....sim.numerics.tolerances import CANCELLATION, OPTIMALITY
from ..response import FollowerConditions


class Reaction:
    """The followers' conditions, linearized at a solution. A *move* runs over the unknowns and the border.

    `signals` are those of all players there, with the shadow prices that leaders read.
    """

    def __init__(self, conditions: FollowerConditions, model: LinearModel) -> None:
        self.conditions, self.model, count = conditions, model, len(model.point)
        shared, (profile, _, prices) = conditions.players.traced.shared, conditions.split(model.point)
        self.signals = conditions.players.signals_at(profile).values
        self.signals[shared.price_signals] = shared.price_map @ prices
        slack = np.minimum(model.point - conditions.lower, conditions.upper - model.point)
        border = 0, len(model.size) - count
        self._free = np.pad(slack > CANCELLATION * model.size[:count], border, constant_values=True)
        is_zero = np.abs(model.values) <= CANCELLATION * model.scale[:count]
        self._loose = self._free | np.pad(is_zero & (conditions.lower < conditions.upper), border)
        """The free unknowns, and those that rest on a bound at no price."""

    @cached_property
    def signals_by_move(self) -> Any:
        """The sparse matrix that takes a move to the change of the signals."""
        shared, count = self.conditions.players.traced.shared, len(self.model.point)
        prices, own = shared.price_map.tocoo(), np.arange(len(self.signals))
        rows = np.append(own, shared.price_signals[prices.row])
        columns = np.append(count + own, self.conditions.first_price + prices.col)
        return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (len(own), len(self.model.size)))

    def rates(self, pushes: Array) -> Array:
        """The derivatives of all signals, where each column of `pushes` has those of the leaders' terms.

        They hold while the same constraints bind. Where the response jumps, it is taken to stand still.
        """
        rates, count = pushes.copy(), len(self.model.point)
        for column in np.flatnonzero(pushes.any(axis=0)):
            change = self.model.padded(np.append(np.zeros(count), pushes[:, column]))
            if (move := self._free_system.solve(change[self._free])) is not None:
                rates[:, column] = self.signals_by_move[:, self._free] @ move
        return rates

    def is_tied(self, by_signals: Any) -> bool:
        """Whether functions with these derivatives may differ between the followers' equal answers."""
        system = self._system(self._loose) if (self._loose != self._free).any() else self._free_system
        slopes = by_signals @ self.signals_by_move[:, self._loose]
        terms = abs(slopes) @ np.abs(system.columns)
        return any((np.abs(slopes @ each) > OPTIMALITY * terms).any() for each in system.null_vectors)

    def best_tie(self, by_signals: Any, rows: Array, equal: Mask) -> Array | None:
        """The equal answer that minimizes a linear function of the signals, by linear programming.

        `by_signals` has the slopes of that function, then of constraints whose present values are `rows`.
        Returns the answer's unknowns, or None if there is no such minimum.
        """
        optimize = import_module("scipy.optimize")  # slow to import

        model, conditions, loose = self.model, self.conditions, self._loose
        size, count = model.size[loose], len(model.point)
        matrix = sparse.diags(1 / model.scale) @ model.jacobian.compressed[:, loose] @ sparse.diags(size)
        values = model.padded(model.values) / model.scale
        is_fixed = model.padded(1.0 * (conditions.lower == conditions.upper)) > 0
        # The condition of an unknown that stays on its bound only has to keep its sign.
        low = np.where(loose, 0.0, np.where((values > 0) & ~is_fixed, -values, -np.inf))
        high = np.where(loose, 0.0, np.where((values < 0) & ~is_fixed, -values, np.inf))
        slopes = sparse.csr_matrix(by_signals @ self.signals_by_move[:, loose] @ sparse.diags(size))
        norms = abs(slopes).max(axis=1).toarray().ravel()
        is_moved, norms = norms[1:] > 0, np.where(norms > 0, norms, 1.0)
        slopes, room = sparse.diags(1 / norms) @ slopes, np.where(is_moved, -rows / norms[1:], np.inf)
        constraints = [optimize.LinearConstraint(matrix, low, high)]
        if len(rows):
            constraints.append(
                optimize.LinearConstraint(slopes[1:], np.where(equal & is_moved, room, -np.inf), room)
            )
        lower, upper = (
            np.append(bound - model.point, np.full(len(loose) - count, far))[loose] / size
            for bound, far in ((conditions.lower, -np.inf), (conditions.upper, np.inf))
        )
        answer = optimize.milp(
            slopes[0].toarray().ravel(), constraints=constraints, bounds=optimize.Bounds(lower, upper)
        )
        if not answer.success:
            return None
        move = np.zeros(len(loose))
        move[loose] = answer.x * size
        return np.clip(model.point + move[:count], conditions.lower, conditions.upper)

    @cached_property
    def _free_system(self) -> SingularSystem:
        return self._system(self._free)

    def _system(self, kept: Mask) -> SingularSystem:
        model = self.model
        return SingularSystem(
            model.jacobian.compressed[kept][:, kept], 1 / model.scale[kept], model.size[kept]
        )
