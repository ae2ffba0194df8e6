"""Newton's and Broyden's methods on the KKT equation (Dutang, 2012)."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.complementarity.functions import FUNCTIONS
from ...sim.numerics.complementarity.globalization import RootStepper, Trial, broyden
from ...sim.numerics.linalg.arrowhead import Arrowhead
from ..common.player_pool import PlayerPool
from ..options import Newton
from ..search.loop import AlgorithmState, Termination
from .kkt import KktPoint, KktScaling, KktSystem

_BROYDEN_UPDATES = 20
_RESCALE_AT = 10.0
_POLISHING_STEPS, _LONGEST_POLISH, _LAST_DIGITS = 6, 10.0, 1e-14


@dataclass(frozen=True, kw_only=True)
class NewtonState(AlgorithmState):
    point: KktPoint
    scaling: KktScaling
    secant: Arrowhead | None = None
    updates: int = 0

    @property
    def restart(self) -> Array:
        return self.point.unknowns


class NonsmoothNewton:
    patience = 40

    def __init__(self, pool: PlayerPool, options: Newton) -> None:
        self._traced, self._options = pool.traced, options
        self.system = KktSystem(pool, options.multipliers == "common", FUNCTIONS[options.complementarity])
        self._stepper = RootStepper("geometric" if options.globalization == "auto" else options.globalization)
        self._recent: deque[KktPoint] = deque(maxlen=4)

    def begin(self, profile: Array) -> NewtonState:
        """`profile` may go on with the multipliers, if they are known."""
        system = self.system
        if len(profile) > system.width:
            point = system.at(profile)
            return self._state(point, point.scaling)
        point = system.at(np.append(profile, np.zeros(len(system.equal))))
        if point.error > self._options.tolerance:
            # Positive multipliers keep the first Jacobian regular, even for a player with linear costs.
            scaling = point.scaling
            share = np.where(system.equal, 0.0, np.where(point.rows > -1e-6 * scaling.row, 1.0, 0.1))
            point = system.at(np.append(profile, share * scaling.multiplier))
        return self._state(point, point.scaling)

    def step(self, state: NewtonState) -> NewtonState:
        state = self._advance(state)
        return self._polished(state) if state.residual <= self._options.tolerance else state

    def _polished(self, state: NewtonState) -> NewtonState:
        """Full steps, for as long as they shrink. In a stiff game a small residual leaves few digits."""
        previous = _LONGEST_POLISH
        for _ in range(_POLISHING_STEPS):
            point, scaling = state.point, state.scaling
            step = point.jacobian(scaling).solve(-point.residual(scaling))
            if step is None and state.residual > 1e-14 and previous == _LONGEST_POLISH:
                return min(state, self._advance(state), key=lambda each: each.residual)
            if (
                step is None
                or not _LAST_DIGITS
                < (length := np.abs(step[: self.system.width]).max(initial=state.residual))
                < previous / 2
            ):
                break
            there = self._state(self._attempt(point, scaling, step).point, scaling)
            if not there.residual <= max(state.residual, _LAST_DIGITS):
                break
            state, previous = there, length
            if length <= self._options.tolerance:
                break
        return state

    def _advance(self, state: NewtonState) -> NewtonState:
        point, scaling = state.point, state.scaling
        if state.residual <= 1e-14:
            return state
        if scaling.drift(point.scaling) > _RESCALE_AT:
            scaling, state = point.scaling, replace(state, secant=None, updates=0)
        residual, jacobian = point.residual(scaling), state.secant or point.jacobian(scaling)
        ceiling = max((np.sum(past.residual(scaling) ** 2) / 2 for past in self._recent), default=0.0)
        trial = self._stepper.step(
            residual,
            jacobian,
            lambda step: self._attempt(point, scaling, step),
            0.0 if state.secant else ceiling,
        )
        if trial is None and (state.secant or scaling is not point.scaling):
            return self._advance(self._state(point, point.scaling))
        if trial is None:
            return replace(
                state,
                termination=Termination(
                    "not-converged", f"no step lowers its residual of {state.residual:.1e}"
                ),
            )
        self._recent.append(point)
        state = replace(self._state(trial.point, scaling), updates=state.updates + 1)
        if self._options.jacobian == "broyden" and state.updates % _BROYDEN_UPDATES:
            return replace(state, secant=broyden(jacobian, residual, trial))
        return state

    def _attempt(self, point: KktPoint, scaling: KktScaling, step: Array) -> Trial:
        """Take a step, but keep the profile within its bounds, outside which formulas may be undefined."""
        width, unknowns = self.system.width, point.unknowns + step * scaling.unknowns
        inside = np.clip(unknowns[:width], self._traced.lower, self._traced.upper)
        clipped = inside != unknowns[:width]
        there = self.system.at(np.append(inside, unknowns[width:]))
        if (undefined := clipped & ~np.isfinite(there.force)).any():
            inside = np.where(undefined, inside + 0.1 * (point.profile - inside), inside)
            there = self.system.at(np.append(inside, unknowns[width:]))
        return Trial((there.unknowns - point.unknowns) / scaling.unknowns, there.residual(scaling), there)

    def _state(self, point: KktPoint, scaling: KktScaling) -> NewtonState:
        prices = point.prices
        if prices is not None:
            slack = (point.rows / point.scaling.row)[len(point.rows) - len(prices) :] < -1e-6
            prices = np.where(self._traced.shared.equal, prices, np.where(slack, 0.0, prices.clip(min=0)))
        return NewtonState(
            profile=point.profile,
            prices=prices,
            multipliers=point.multipliers[: self.system.own_rows],
            residual=point.error,
            point=point,
            scaling=scaling,
        )
