"""Price coordination: the operator adjusts shadow prices, and players answer them in parallel."""

from dataclasses import dataclass, replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.complementarity.anderson import Anderson
from ..common.player_pool import PlayerPool
from ..options import PriceCoordination
from ..search.loop import AlgorithmState
from .price_rounds import AugmentedLagrangianStep, ProximalCentre, typical_profile

_WINDOW = 30


@dataclass(frozen=True, kw_only=True)
class PriceState(AlgorithmState):
    offer: tuple[Array, Array]
    """The profile and the prices that the next round starts from."""


class PriceIteration:
    patience = 250

    def __init__(
        self, pool: PlayerPool, options: PriceCoordination, anchor: ProximalCentre | None = None
    ) -> None:
        self._pool, self._options, self._anchor = pool, options, anchor
        self._anderson, self._caution = Anderson(20), 1.0
        self._residuals: list[float] = []
        self._record = np.inf
        self._prices = np.zeros(len(pool.traced.shared))

    def memory(self) -> tuple[Array, float]:
        return self._prices, self._caution

    def recall(self, memory: tuple[Array, float]) -> None:
        self._prices, self._caution = memory

    def begin(self, profile: Array, prices: Array | None = None) -> PriceState:
        prices = self._prices if prices is None else prices
        self._fit(profile, prices)
        return PriceState(profile=profile, prices=prices, offer=(profile, prices))

    def step(self, state: PriceState) -> PriceState:
        answer = self._rounds.play(*state.offer)
        if answer.residual <= self._options.tolerance and answer.prices is not None:
            # Convergence counts only under step lengths that fit the final point.
            state = replace(state, offer=(answer.profile, answer.prices))
            self._fit(*state.offer)
            answer = self._rounds.play(*state.offer)
        if answer.termination or answer.prices is None:
            return self._retreat(state, answer)
        offer, self._prices = (answer.profile, answer.prices), answer.prices
        self._residuals.append(answer.residual)
        traced = self._pool.traced
        moved = np.abs(
            np.log(traced.size(typical_profile(traced, answer.profile)) / self._rounds.size)
        ).max() > np.log(3)
        refit = moved or answer.residual > 30 * self._residuals[0]
        if refit or len(self._residuals) >= _WINDOW:
            stalled = not moved and min(self._residuals) > 0.9 * self._record
            caution = min(2 * self._caution, 16.0) if stalled else self._caution
            self._record = np.inf if moved else min(self._residuals)
            # An affine game's steps fit as well as before, and its extrapolation gains from a long history.
            refit, self._caution = (
                refit or caution != self._caution or not traced.has_affine_conditions,
                caution,
            )
            self._residuals.clear()
        if refit:
            self._fit(*offer)
        elif self._options.accelerate:
            offer = self._rounds.extrapolate(self._anderson, state.offer, offer)
        return PriceState(**vars(answer), offer=offer)

    def _retreat(self, state: PriceState, answer: AlgorithmState) -> PriceState:
        """An offer had no answer, so go back to the last answer and move with more care."""
        if self._caution >= 1e3 or state.prices is None:
            return replace(state, termination=answer.termination)
        self._caution *= 4
        self._fit(state.profile, state.prices)
        return replace(state, offer=(state.profile, state.prices))

    def _fit(self, profile: Array, prices: Array) -> None:
        self._rounds = AugmentedLagrangianStep(self._pool, profile, prices, self._caution, self._anchor)
        self._anderson.forget()
        self._residuals.clear()
