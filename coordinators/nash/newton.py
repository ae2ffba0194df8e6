"""Newton's and Broyden's methods on the KKT equation (Dutang, 2012)."""

from collections import deque
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.complementarity.functions import FUNCTIONS
from ...sim.numerics.complementarity.globalization import RootStepper, Trial, broyden
from ...sim.numerics.linalg.arrowhead import Arrowhead
from ...sim.numerics.tolerances import ACTIVE_BOUND, LAST_DIGITS
from ..common.player_pool import PlayerPool
from ..options import Newton
from ..search.loop import AlgorithmState, Termination
from .kkt import KktPoint, KktScaling, KktSystem

_BROYDEN_UPDATES = 20
"""Broyden's method returns to the exact Jacobian after this many steps."""
_RESCALE_AT = 10.0
"""The scaling, and so the merit function, stays fixed until it is out of date by this factor."""
_POLISHING_STEPS, _LONGEST_POLISH = 6, 10.0
"""The most steps that polish a converged point, and twice the largest scaled length of the first."""


@dataclass(frozen=True, kw_only=True)
class NewtonState(AlgorithmState):
    """The state of `NonsmoothNewton` after a step."""

    point: KktPoint
    scaling: KktScaling
    """The scaling in use, which may be that of an earlier point."""
    secant: Arrowhead | None = None
    """Broyden's approximation of the Jacobian, or None if the next step uses the exact one."""
    updates: int = 0
    """The number of steps since the scaling was last renewed."""

    @property
    def restart(self) -> Array:
        return self.point.unknowns


class NonsmoothNewton:
    """Semismooth Newton's or Broyden's method on a `KktSystem`, with a line search or a trust region."""

    patience = 40

    def __init__(self, pool: PlayerPool, options: Newton) -> None:
        self._traced, self._options = pool.traced, options
        self._system = KktSystem(pool, options.multipliers == "common", FUNCTIONS[options.complementarity])
        self._stepper = RootStepper("geometric" if options.globalization == "auto" else options.globalization)
        self._recent: deque[KktPoint] = deque(maxlen=4)

    def begin(self, profile: Array) -> NewtonState:
        """The state at `profile`. If the multipliers are known, they may be appended to it."""
        system = self._system
        if len(profile) > system.width:
            point = KktPoint(system, profile)
            return self._state(point, point.scaling)
        point = KktPoint(system, np.append(profile, np.zeros(len(system.equal))))
        if point.error > self._options.tolerance:
            # Positive multipliers keep the first Jacobian regular, even for a player with linear costs.
            scaling = point.scaling
            is_active = point.constraints > -ACTIVE_BOUND * scaling.constraint
            share = np.where(system.equal, 0.0, np.where(is_active, 1.0, 0.1))
            point = KktPoint(system, np.append(profile, share * scaling.multiplier))
        return self._state(point, point.scaling)

    def step(self, state: NewtonState) -> NewtonState:
        """Take one globalized step, and polish the result if it meets the tolerance."""
        state = self._globalized_step(state)
        return self._polish(state) if state.residual <= self._options.tolerance else state

    def _polish(self, state: NewtonState) -> NewtonState:
        """Take full Newton steps for as long as each is less than half as long as the last.

        In an ill-conditioned game, a small residual alone does not make the profile accurate.
        """
        previous = _LONGEST_POLISH
        for _ in range(_POLISHING_STEPS):
            point, scaling = state.point, state.scaling
            step = point.jacobian(scaling).solve(-point.residual(scaling))
            if step is None and state.residual > LAST_DIGITS and previous == _LONGEST_POLISH:
                return min(state, self._globalized_step(state), key=lambda each: each.residual)
            if step is None:
                break
            length = np.abs(step[: self._system.width]).max(initial=state.residual)
            if not LAST_DIGITS < length < previous / 2:
                break
            there = self._state(self._trial(point, scaling, step).point, scaling)
            if not there.residual <= max(state.residual, LAST_DIGITS):
                break
            state, previous = there, length
            if length <= self._options.tolerance:
                break
        return state

    def _globalized_step(self, state: NewtonState) -> NewtonState:
        """Take one step of the line search or trust-region method.

        If it fails with an old scaling or with Broyden's matrix, it is tried again with both renewed.
        """
        point, scaling = state.point, state.scaling
        if state.residual <= LAST_DIGITS:
            return state
        if scaling.largest_ratio(point.scaling) > _RESCALE_AT:
            scaling, state = point.scaling, replace(state, secant=None, updates=0)
        residual, jacobian = point.residual(scaling), state.secant or point.jacobian(scaling)
        # The line search is nonmonotone: it compares with the worst of the last few merit values.
        ceiling = max((np.sum(past.residual(scaling) ** 2) / 2 for past in self._recent), default=0.0)
        try_step = partial(self._trial, point, scaling)
        trial = self._stepper.step(residual, jacobian, try_step, 0.0 if state.secant else ceiling)
        if trial is None and (state.secant or scaling is not point.scaling):
            return self._globalized_step(self._state(point, point.scaling))
        if trial is None:
            reason = f"no step lowers its residual of {state.residual:.1e}"
            return replace(state, termination=Termination("not-converged", reason))
        self._recent.append(point)
        state = replace(self._state(trial.point, scaling), updates=state.updates + 1)
        if self._options.jacobian == "broyden" and state.updates % _BROYDEN_UPDATES:
            return replace(state, secant=broyden(jacobian, residual, trial))
        return state

    def _trial(self, point: KktPoint, scaling: KktScaling, step: Array) -> Trial:
        """Evaluate a scaled step, with the profile clipped to its bounds to stay in the domain.

        A clipped variable whose gradient is not finite on the bound goes a tenth of the way back.
        """
        width, unknowns = self._system.width, point.unknowns + step * scaling.unknowns
        inside = np.clip(unknowns[:width], self._traced.lower, self._traced.upper)
        clipped = inside != unknowns[:width]
        there = KktPoint(self._system, np.append(inside, unknowns[width:]))
        if (undefined := clipped & ~np.isfinite(there.gradient)).any():
            inside = np.where(undefined, inside + 0.1 * (point.profile - inside), inside)
            there = KktPoint(self._system, np.append(inside, unknowns[width:]))
        return Trial((there.unknowns - point.unknowns) / scaling.unknowns, there.residual(scaling), there)

    def _state(self, point: KktPoint, scaling: KktScaling) -> NewtonState:
        """The state at `point`. An inequality's reported price is nonnegative, and zero if it is slack."""
        prices = point.prices
        if prices is not None:
            slack = (point.constraints / point.scaling.constraint)[self._system.first_price :] < -ACTIVE_BOUND
            prices = np.where(self._traced.shared.equal, prices, np.where(slack, 0.0, prices.clip(min=0)))
        return NewtonState(
            profile=point.profile,
            prices=prices,
            multipliers=point.multipliers[: self._system.first_bound],
            residual=point.error,
            point=point,
            scaling=scaling,
        )
