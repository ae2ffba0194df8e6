"""A primal-dual interior path to the KKT conditions, for games on which Newton's method stalls.

That happens where many players have linear costs, as in merit-order dispatch: the Jacobian is singular on
nearly every active set, and regular all along this path.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...sim.model.arrays import Array
from ..loop import Ending, State
from .kkt import KktPoint, KktSystem

_TO_BOUNDARY = 0.99


@dataclass(frozen=True, kw_only=True)
class InteriorState(State):
    point: KktPoint
    slacks: Array
    length: float = 0.0
    """The share of the last step that was taken."""


class InteriorPath:
    """Each product of slack and multiplier is held to a falling share of its first value."""

    patience = 30

    def __init__(self, system: KktSystem) -> None:
        self._system, self._open = system, ~system.equal
        self._weights = np.empty(0)

    def begin(self, profile: Array) -> InteriorState:
        system, traced = self._system, self._system.floor.traced
        width = traced.upper - traced.lower
        margin = np.where(
            np.isfinite(width), np.minimum(width / 10, 1e3 * traced.size(profile)), traced.size(profile) / 10
        )
        profile = np.clip(profile, traced.lower + margin, traced.upper - margin)
        point = system.at(np.append(profile, np.zeros(len(system.equal))))
        is_bound = np.isin(np.arange(len(system.equal)), system.own_rows + np.arange(len(system.bounded)))
        slacks = np.where(
            is_bound & self._open, -point.rows, np.maximum(np.abs(point.rows), point.scaling.row)
        )
        multipliers = self._open * point.cautious_scaling.multiplier
        self._weights = slacks * multipliers
        return self._state(system.at(np.append(profile, multipliers)), slacks, 0.0)

    def step(self, state: InteriorState) -> InteriorState:
        point, slacks, is_open = state.point, state.slacks, self._open
        scaling, multipliers = point.cautious_scaling, point.multipliers
        level = float((slacks * multipliers / self._weights)[is_open].mean()) if is_open.any() else 0.0
        aim = self._weights * level * (0.1 if state.length > 0.8 else 0.3 if state.length > 0.3 else 0.7)
        a, b = multipliers / scaling.multiplier, slacks / scaling.row
        products = (-multipliers * point.rows - aim) / (scaling.multiplier * scaling.row) / (a + b)
        residual = np.append(
            point.force / scaling.force, np.where(is_open, products, point.rows / scaling.row)
        )
        jacobian = point.jacobian(scaling, (b / (a + b), a / (a + b)))
        direction = jacobian.solve(-residual)
        direction = jacobian.solve_damped(-residual, 1e-10) if direction is None else direction
        if direction is None:
            return replace(state, ending=Ending("not-converged", "its interior path has no direction"))
        direction *= scaling.unknowns
        rise = direction[self._system.width :]
        widening = np.where(is_open, (aim - slacks * rise) / multipliers - slacks, 0.0)
        shrink = np.append(-rise / multipliers, -widening / slacks)[np.tile(is_open, 2)].max(initial=0.0)
        length = _TO_BOUNDARY / max(shrink, _TO_BOUNDARY)
        for _ in range(20):
            there = self._system.at(point.unknowns + length * direction)
            if np.linalg.norm(there.force / scaling.force) <= 2 * np.linalg.norm(residual) + 1e-12:
                return self._state(there, slacks + length * widening, length)
            length /= 2
        return replace(state, ending=Ending("not-converged", "its interior path leaves a formula's domain"))

    def _state(self, point: KktPoint, slacks: Array, length: float) -> InteriorState:
        return InteriorState(
            profile=point.profile,
            prices=point.prices,
            residual=point.error,
            point=point,
            slacks=slacks,
            length=length,
        )
