"""Price coordination: the operator adjusts the shadow prices, and the players respond in parallel."""

from dataclasses import dataclass, replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.complementarity.anderson import Anderson
from ..common.player_pool import PlayerPool
from ..options import PriceCoordination
from ..search.loop import AlgorithmState
from .price_rounds import AugmentedLagrangianStep, ProximalCentre, typical_profile

_WINDOW = 30
"""Progress is reviewed after this many iterations."""
_ANDERSON_MEMORY = 20
"""The number of past steps that Anderson acceleration combines."""
_MAX_STALL_DAMPING, _MAX_DAMPING = 16.0, 1e3
"""A stall raises the damping up to the first. A failed step at the second or above ends the run."""


@dataclass(frozen=True, kw_only=True)
class PriceState(AlgorithmState):
    """The state of `PriceIteration` after a step."""

    next_point: tuple[Array, Array]
    """The profile and the prices that the next step starts from, which may be extrapolated."""


class PriceIteration:
    """Fixed-point iteration of `AugmentedLagrangianStep`, with optional Anderson acceleration.

    With a `centre`, it solves the proximal subproblem at that profile instead of the game. `prices` are
    the first shadow prices, which are zero by default.
    """

    patience = 250

    def __init__(
        self,
        pool: PlayerPool,
        options: PriceCoordination,
        centre: ProximalCentre | None = None,
        prices: Array | None = None,
    ) -> None:
        self._pool, self._options, self._centre = pool, options, centre
        self._anderson, self._damping = Anderson(_ANDERSON_MEMORY), 1.0
        self._residuals: list[float] = []
        self._previous_best = np.inf
        self._prices = np.zeros(len(pool.traced.shared)) if prices is None else prices

    def memory(self) -> tuple[Array, float]:
        """The state to checkpoint, which `recall` restores."""
        return self._prices, self._damping

    def recall(self, memory: tuple[Array, float]) -> None:
        self._prices, self._damping = memory

    def begin(self, profile: Array, prices: Array | None = None) -> PriceState:
        """The state at `profile`. The default `prices` are the first ones, or those restored by `recall`."""
        prices = self._prices if prices is None else prices
        self._refit(profile, prices)
        return PriceState(profile=profile, prices=prices, next_point=(profile, prices))

    def step(self, state: PriceState) -> PriceState:
        """Update the strategies and the prices once.

        The step sizes are fitted again when a variable's size has changed threefold, when the residual has
        grown thirtyfold, and after each window of iterations. An affine game skips the last of these unless
        its damping changes.
        """
        image = self._map.apply(*state.next_point)
        if image.residual <= self._options.tolerance and image.prices is not None:
            # Convergence counts only with step sizes that are fitted to the final point.
            state = replace(state, next_point=(image.profile, image.prices))
            self._refit(*state.next_point)
            image = self._map.apply(*state.next_point)
        if image.termination or image.prices is None:
            return self._backtrack(state, image)
        next_point, self._prices = (image.profile, image.prices), image.prices
        self._residuals.append(image.residual)
        traced = self._pool.traced
        size_ratios = traced.size(typical_profile(traced, image.profile)) / self._map.size
        moved = np.abs(np.log(size_ratios)).max() > np.log(3)
        refit = moved or image.residual > 30 * self._residuals[0]
        if refit or len(self._residuals) >= _WINDOW:
            stalled = not moved and min(self._residuals) > 0.9 * self._previous_best
            damping = min(2 * self._damping, _MAX_STALL_DAMPING) if stalled else self._damping
            self._previous_best = np.inf if moved else min(self._residuals)
            # In an affine game the step sizes still fit, and refitting would discard Anderson's history.
            refit = refit or damping != self._damping or not traced.has_affine_conditions
            self._damping = damping
            self._residuals.clear()
        if refit:
            self._refit(*next_point)
        elif self._options.accelerate:
            next_point = self._map.extrapolate(self._anderson, state.next_point, next_point)
        return PriceState(**vars(image), next_point=next_point)

    def _backtrack(self, state: PriceState, image: AlgorithmState) -> PriceState:
        """After a failed step, return to the last good point with more damping, or else terminate."""
        if self._damping >= _MAX_DAMPING or state.prices is None:
            return replace(state, termination=image.termination)
        self._damping *= 4
        self._refit(state.profile, state.prices)
        return replace(state, next_point=(state.profile, state.prices))

    def _refit(self, profile: Array, prices: Array) -> None:
        """Fit the step sizes to this point, and clear the history."""
        self._map = AugmentedLagrangianStep(self._pool, profile, prices, self._damping, self._centre)
        self._anderson.reset()
        self._residuals.clear()
