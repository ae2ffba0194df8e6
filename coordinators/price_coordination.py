"""Price coordination: a linearized augmented Lagrangian in which all players answer in parallel."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..agents.messages import Outcome, RespondToPrices
from ..sim.model.arrays import Array
from ..sim.model.result import Concept
from ..sim.numerics.anderson import Anderson
from .floor import Floor, Signals
from .linearization import Linearization
from .loop import Ending, State, trouble
from .options import PriceCoordination

_WINDOW = 30


@dataclass(frozen=True)
class Stiffness:
    """Each variable's curvature in its own cost and through its rivals, with a floor for linear costs."""

    own: Array
    rivals: Array

    @classmethod
    def of(cls, linear: Linearization, size: Array) -> "Stiffness":
        own, coupling = linear.vector("stiffness"), linear.vector("coupling")
        bend = linear.appraisal.signal_prices_by_signals.magnitudes().times(linear.signals.spread[None])[0]
        coupling = coupling + abs(linear.signals_by_x).T @ bend
        flat = own + coupling < 1e-3 * linear.slope
        return cls(own / size, np.where(flat, linear.slope, coupling) / size)


class PriceRounds:
    """Rounds of prices and answers, with step lengths fitted to one point of the game.

    With `anchor`, players take their rivals as they are there and are pulled toward it by `pull`. The
    rounds then solve a single convex program: problem (5) of Flam and Ruszczynski.
    """

    def __init__(
        self,
        floor: Floor,
        linear: Linearization,
        caution: float = 1.0,
        anchor: Signals | None = None,
        pull: Array | None = None,
    ) -> None:
        self._floor, self._traced, self._anchor = floor, floor.traced, anchor
        size = self._traced.size(linear.signals.profile)
        stiffness = Stiffness.of(linear, size)
        self._pull = np.zeros_like(size) if pull is None else pull
        inertia = caution * stiffness.rivals if pull is None else self._pull
        total, slopes = stiffness.own + inertia, linear.excess_by_x
        # Each price moves by the step that would clear its constraint, shared out among those it overlaps.
        gram = abs(slopes @ sparse.diags(1 / total) @ slopes.T)
        give = np.where(
            gram.diagonal() > 0, gram.diagonal(), linear.excess_size**2 / np.median(total * size**2)
        )
        overlap = np.maximum(1.0, gram @ give**-0.5 * give**-0.5)
        self.steps: Array = 1 / (give * overlap)
        self._inertia = (
            inertia
            - self._pull
            + np.where(abs(slopes).sum(axis=0).A1 > 0, total, 0.0) * (caution if pull is None else 1)
        )
        self._weights = np.sqrt(np.append(total + self._inertia, 1 / self.steps))
        self._sizes = np.append(size / caution, self.steps * linear.excess_size)

    def play(self, profile: Array, prices: Array) -> State:
        floor, signals = self._floor, self._floor.publish(profile, relaxed=True)
        quoted = floor.appraise(signals.values, prices, self.steps).signal_prices
        view, stiffness = self._anchor or signals, self._inertia + self._pull
        centre = profile + np.where(self._pull > 0, self._pull / stiffness, 0.0) * (view.profile - profile)
        moves = floor.ask_players(
            lambda seat: RespondToPrices(
                seat.situation(view), quoted[seat.template.writes], seat.of(centre), seat.of(stiffness)
            )
        )
        answers = self._traced.join([move.x for move in moves])
        cleared = floor.appraise(floor.total([move.terms for move in moves]), prices, self.steps).prices
        change = np.abs(np.append(answers - profile, cleared - prices) / self._sizes)
        ending = trouble(self._traced, moves, tolerated=(Outcome.FAILED, Outcome.INFEASIBLE))
        return State(
            profile=answers,
            prices=cleared,
            residual=float(np.nan_to_num(change.max(), nan=np.inf)),
            ending=ending,
        )

    def extrapolate(
        self, anderson: Anderson, profile: Array, prices: Array, answer: State
    ) -> tuple[Array, Array]:
        assert answer.prices is not None
        proposal = anderson.propose(
            np.append(profile, prices), np.append(answer.profile, answer.prices), self._weights
        )
        profile, prices = np.split(proposal, [len(profile)])
        traced = self._traced
        # Stop short of a bound that the players themselves did not reach: a formula may be undefined on it.
        lower, upper = (
            np.where(np.isfinite(bound), bound + 0.1 * (answer.profile - bound), bound)
            for bound in (traced.lower, traced.upper)
        )
        return np.clip(profile, lower, upper), np.where(traced.shared.equal, prices, prices.clip(min=0))


@dataclass(frozen=True, kw_only=True)
class PriceState(State):
    offer: tuple[Array, Array]
    """The profile and the prices that the next round starts from."""


class PriceCoordinator:
    concept: Concept = "normalized"
    patience = 200

    def __init__(self, floor: Floor, options: PriceCoordination) -> None:
        self._floor, self._options = floor, options
        self._anderson, self._caution = Anderson(20), 1.0
        self._residuals: list[float] = []
        self._record = np.inf

    def begin(self, profile: Array) -> PriceState:
        prices = np.zeros(len(self._floor.traced.shared))
        self._fit(profile, prices)
        return PriceState(profile=profile, prices=prices, offer=(profile, prices))

    def step(self, state: PriceState) -> PriceState:
        answer = self._rounds.play(*state.offer)
        assert answer.prices is not None
        offer = answer.profile, answer.prices
        if not np.isfinite(answer.residual) or answer.ending:
            return self._retreat(state, answer)
        self._residuals.append(answer.residual)
        moved = np.abs(np.log(self._floor.traced.size(answer.profile) / self._size)).max() > np.log(3)
        if answer.residual <= self._options.tolerance and len(self._residuals) > 1:
            # Convergence counts only under step lengths that fit the final point.
            self._fit(*offer)
            answer = self._rounds.play(*offer)
        elif moved or len(self._residuals) >= _WINDOW:
            if not moved and min(self._residuals) > 0.9 * self._record:
                self._caution = min(2 * self._caution, 16.0)
            self._record = min(self._residuals) if not moved else np.inf
            self._fit(*offer)
        elif self._options.accelerate:
            offer = self._rounds.extrapolate(self._anderson, *state.offer, answer)
        return PriceState(**vars(answer), offer=offer)

    def _retreat(self, state: PriceState, answer: State) -> PriceState:
        """An extrapolated offer had no answer, so go back to the last answer and move with more care."""
        assert state.prices is not None
        if self._caution >= 1e3:
            return replace(
                state,
                ending=answer.ending
                or Ending("not-converged", "a formula is undefined at the players' answers"),
            )
        self._caution *= 4
        self._fit(state.profile, state.prices)
        return replace(state, offer=(state.profile, state.prices))

    def _fit(self, profile: Array, prices: Array) -> None:
        self._rounds = PriceRounds(
            self._floor, Linearization(self._floor, profile, None, prices), self._caution
        )
        self._size = self._floor.traced.size(profile)
        self._anderson.forget()
        self._residuals.clear()
