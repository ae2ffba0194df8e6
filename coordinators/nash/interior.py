"""Solve all players' KKT conditions as one mixed complementarity problem, by an interior-point method."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.complementarity.active_set import CONVERGED_ERROR
from ...sim.numerics.complementarity.interior_point import InteriorPoint, Iterate
from ...sim.numerics.complementarity.problem import LinearModel
from ...sim.numerics.linalg.triplets import Triplets
from ...sim.tracing.start import complete_profile, decisions_of
from ...sim.tracing.template import TracedGame
from ..common.player_pool import PlayerPool
from ..search.loop import STALL_TOLERANCE, AlgorithmState, Termination
from .kkt import kkt_unknowns
from .linearization import Linearization, assemble, equality_mask, multiplier_counts

_MANY_DECISIONS, _MANY_PLAYERS = 20, 20
"""With more decisions for one player, or more players with linear costs, Newton's method often stalls."""
_LARGE_GAME = 500
"""The number of variables above which a game that suits the interior-point method counts as large."""
_SLOW_DECREASE, _ACTIVE_SET_STEPS = 10.0, 2
"""Once a late step lowers the residual by less than this factor, this many active-set steps are tried."""


def is_large(traced: TracedGame) -> bool:
    """Whether the game suits the interior-point method, and is too large for Newton's method to pay."""
    return suits_interior_path(traced) and len(traced.start) > _LARGE_GAME


def suits_interior_path(traced: TracedGame) -> bool:
    """Whether some player has many decisions, or many players have linear costs."""
    groups = zip(traced.templates, traced.tables, strict=True)
    linear_players = sum(len(table) for template, table in groups if template.has_linear_costs)
    most_decisions = max((template.decisions for template in traced.templates), default=0)
    return linear_players > _MANY_PLAYERS or most_decisions > _MANY_DECISIONS


class GameConditions:
    """A game's KKT conditions as a `ComplementarityProblem`.

    The unknowns are the profile (`width` entries), the players' own multipliers, and, if `common`, the shadow
    prices (from `first_price` on). The Jacobian is bordered by two more sets of unknowns, which keep it
    sparse: the signals, and the marginal cost of each signal at the shadow prices.
    """

    signs = None

    def __init__(self, pool: PlayerPool, common: bool) -> None:
        traced = pool.traced
        self._pool, self._common, own = pool, common, equality_mask(traced, common)
        equal = np.append(own, traced.shared.equal[: None if common else 0])
        self.width, self.first_price = len(traced.start), len(traced.start) + len(own)
        least_multiplier = np.where(equal, -np.inf, 0.0)
        self.lower = np.append(np.where(traced.is_decision, traced.lower, -np.inf), least_multiplier)
        self.upper = np.append(np.where(traced.is_decision, traced.upper, np.inf), [np.inf] * len(equal))
        counts = np.repeat(multiplier_counts(traced, common), [len(table) for table in traced.tables])
        players = np.arange(len(counts) + 1)  # the last number owns the shadow prices
        self.owners = np.append(traced.owner, players.repeat(np.append(counts, len(equal) - len(own))))
        self.is_affine, self.is_curved = traced.has_affine_conditions, not traced.has_affine_conditions

    def split(self, point: Array) -> tuple[Array, Array, Array | None]:
        """The profile, the players' own multipliers, and the shadow prices (None unless they are common)."""
        profile, own, prices = np.split(point, [self.width, self.first_price])
        return profile, own, prices if self._common else None

    def linearize(self, point: Array) -> tuple[Array, Triplets]:
        """The Lagrangian gradients and the constraints' slacks at `point`, and their bordered Jacobian."""
        linear = Linearization(self._pool, *self.split(point))
        count, signals = len(point), self._pool.traced.signals
        shared_state, width = linear.shared_state, self.width
        shared_jacobian = assemble([shared_state.values_by_signals], None, None, 0)
        shared_hessian = assemble([shared_state.signal_prices_by_signals], None, None, 0)
        priced, terms = np.unique(shared_jacobian.columns), linear.terms_by_x
        first_signal_price, size = count + signals, count + signals + len(priced)
        blocks = [
            (0, 0, linear.diagonal("gradient_held")),
            (0, width, linear.diagonal("constraints_by_x").transposed()),
            (0, count, linear.by_signals("gradient_by_signals")),
            (0, first_signal_price, terms.in_rows(priced).transposed()),
            (width, 0, -linear.diagonal("constraints_held")),
            (width, count, -linear.by_signals("constraints_by_signals")),
            (self.first_price, count, -shared_jacobian),
            (count, 0, -terms),
            (first_signal_price, self.first_price, -shared_jacobian.transposed().in_rows(priced)),
            (first_signal_price, count, -shared_hessian.in_rows(priced)),
            (count, count, Triplets.diagonal(np.ones(size - count))),
        ]
        values = np.concatenate(
            [linear.vector("lagrangian_gradient"), -linear.vector("constraints"), -shared_state.values]
        )
        return values, Triplets.placed((size, size), blocks)


@dataclass(frozen=True, kw_only=True)
class InteriorState(AlgorithmState):
    """The state of `InteriorPath` after a step."""

    iterate: Iterate
    point: Array
    """All unknowns, with those at an active bound placed exactly on it."""
    start: Array
    """The starting profile, from which a resumed run derives the same scaling and barrier weights."""

    @property
    def restart(self) -> Array:
        return self.start

    @property
    def merit(self) -> float:
        """The residual, plus a barrier term far from the solution, where only the barrier falls steadily."""
        return (
            self.residual
            if self.residual <= STALL_TOLERANCE
            else self.residual + self.measures["barrier"] ** 0.1
        )


class InteriorPath:
    """The primal-dual interior-point method on `GameConditions`, finished by active-set steps.

    `common` gives each shared constraint one multiplier for all players. `warm`, if given, holds all
    unknowns at the solution of a similar game, and the path begins close to it.
    """

    patience = 30

    def __init__(self, pool: PlayerPool, common: bool, tolerance: float, warm: Array | None = None) -> None:
        self._warm = warm
        self._pool, self._conditions, self._tolerance = pool, GameConditions(pool, common), tolerance
        self._method, self._tries_active_set = InteriorPoint(self._conditions), True
        self._start, self._checkpoint = pool.traced.start, tuple[Any, ...]()
        self._iterate: Iterate | None = None

    def memory(self) -> tuple[Any, ...]:
        """The state to checkpoint. After `recall`, `begin` continues from it."""
        assert self._iterate is not None
        here = self._iterate
        return here.model.point, here.model.values, here.slacks, here.duals, self._tries_active_set

    def recall(self, memory: tuple[Any, ...]) -> None:
        self._checkpoint = memory

    def begin(self, profile: Array) -> InteriorState:
        """The first interior iterate, near `profile`."""
        traced, width = self._pool.traced, self._conditions.width

        def consistent(point: Array) -> Array:
            completed = complete_profile(
                traced, decisions_of(traced, point[:width]), self._pool.background.values
            )
            return np.append(completed, point[width:])

        self._start = profile[:width]
        if self._warm is None:
            first = self._method.begin(
                np.pad(self._start, (0, len(self._conditions.lower) - width)), consistent
            )
        else:
            first = self._method.begin_warm(self._warm, consistent)
        if self._checkpoint:
            point, values, slacks, duals, self._tries_active_set = self._checkpoint
            model = replace(first.model.moved_to(point, self._conditions), values=values)
            first = Iterate(model, slacks, duals)
        return self._state(first)

    def step(self, state: InteriorState) -> InteriorState:
        """Take one predictor-corrector step. Near the solution, try active-set steps too."""
        self._pool.heed_stop()
        if (there := self._method.step(state.iterate)) is None:
            return replace(state, termination=Termination("not-converged", "its interior path cannot go on"))
        reached = self._state(there)
        # Without strict complementarity the last interior steps are slow, while active-set steps are not.
        is_slow = (
            state.residual / _SLOW_DECREASE < reached.residual <= STALL_TOLERANCE and self._tries_active_set
        )
        if is_slow or CONVERGED_ERROR < reached.residual <= self._tolerance:
            self._tries_active_set = False
            if model := self._method.on_active_set(there.model, _ACTIVE_SET_STEPS):
                return self._state(there, model)
        return reached

    def unknowns(self, state: InteriorState) -> Array:
        """The point in the layout of `KktSystem`, with a multiplier for each bound, for Newton's method."""
        return kkt_unknowns(
            self._pool.traced, *self._conditions.split(state.point), state.iterate.model.values
        )

    def _state(self, iterate: Iterate, exact: LinearModel | None = None) -> InteriorState:
        """The state at `iterate`, or at `exact`, the result of active-set steps from it."""
        conditions, self._iterate = self._conditions, iterate
        lower, upper = conditions.lower, conditions.upper
        point = exact.point.clip(lower, upper) if exact else self._method.solution(iterate)
        profile, own, prices = conditions.split(point)
        return InteriorState(
            profile=profile,
            prices=prices,
            multipliers=own,
            residual=(exact or iterate.model).error(conditions),
            measures={"barrier": self._method.barrier(iterate)},
            iterate=iterate,
            point=point,
            start=self._start,
        )
