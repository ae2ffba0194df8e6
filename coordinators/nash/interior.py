"""All players' KKT conditions as one complementarity problem, solved along an interior path."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.complementarity.interior_point import ACCURATE, InteriorPoint, Iterate
from ...sim.numerics.complementarity.problem import LinearModel
from ...sim.numerics.linalg.triplets import Triplets
from ...sim.tracing.start import complete, decisions_of
from ...sim.tracing.template import TracedGame
from ..common.player_pool import PlayerPool
from ..search.loop import NEARLY, AlgorithmState, Termination
from .linearization import Linearization, assemble, equation_rows, row_counts

_MANY_DECISIONS, _MANY_PLAYERS = 20, 20
"""With more decisions for one player, or more linear players, Newton's method often stalls."""
_LARGE_GAME = 500
_CRAWL, _ACTIVE_SET_STEPS = 10.0, 2
"""Once a late step gains less than this factor, so many active-set steps are tried."""


def is_large(traced: TracedGame) -> bool:
    """Whether ties are the rule, so that Newton's steps on an active set cost more than they gain."""
    return suits_interior_path(traced) and len(traced.start) > _LARGE_GAME


def suits_interior_path(traced: TracedGame) -> bool:
    """Whether the game is large or linear."""
    groups = list(zip(traced.templates, traced.tables, strict=True))
    linear_players = sum(len(table) for form, table in groups if form.has_linear_costs)
    return linear_players > _MANY_PLAYERS or any(form.decisions > _MANY_DECISIONS for form, _ in groups)


class GameConditions:
    """The unknowns are the profile, the players' own multipliers, and the shadow prices if they are common.

    The Jacobian's border holds the signals, and what one more unit of each costs at the shadow prices.
    """

    signs = None

    def __init__(self, pool: PlayerPool, common: bool) -> None:
        traced = pool.traced
        self._pool, self._common, own = pool, common, equation_rows(traced, common)
        equal = np.append(own, traced.shared.equal[: None if common else 0])
        self.width, self.first_price = len(traced.start), len(traced.start) + len(own)
        self.lower = np.append(
            np.where(traced.is_decision, traced.lower, -np.inf), np.where(equal, -np.inf, 0.0)
        )
        self.upper = np.append(
            np.where(traced.is_decision, traced.upper, np.inf), np.full(len(equal), np.inf)
        )
        rows = np.repeat(row_counts(traced, common), [len(table) for table in traced.tables])
        players = np.arange(len(rows) + 1)
        self.owners = np.append(traced.owner, players.repeat(np.append(rows, len(equal) - len(own))))
        self.is_affine, self.is_curved = traced.has_affine_conditions, not traced.has_affine_conditions

    def split(self, point: Array) -> tuple[Array, Array, Array | None]:
        profile, own, prices = np.split(point, [self.width, self.first_price])
        return profile, own, prices if self._common else None

    def linearize(self, point: Array) -> tuple[Array, Triplets]:
        linear, count, signals = (
            Linearization(self._pool, *self.split(point)),
            len(point),
            self._pool.traced.signals,
        )
        shared_state, width = linear.shared_state, self.width
        excess, bend = (
            assemble([blocks], None, None, 0)
            for blocks in (shared_state.excess_by_signals, shared_state.signal_prices_by_signals)
        )
        priced, terms = np.unique(excess.columns), linear.terms_by_x
        first_cost, size = count + signals, count + signals + len(priced)
        blocks = [
            (0, 0, linear.diagonal("gradient_held")),
            (0, width, linear.diagonal("rows_by_x").transposed()),
            (0, count, linear.by_signals("gradient_by_signals")),
            (0, first_cost, terms.in_rows(priced).transposed()),
            (width, 0, -linear.diagonal("rows_held")),
            (width, count, -linear.by_signals("rows_by_signals")),
            (self.first_price, count, -excess),
            (count, 0, -terms),
            (first_cost, self.first_price, -excess.transposed().in_rows(priced)),
            (first_cost, count, -bend.in_rows(priced)),
            (count, count, Triplets.diagonal(np.ones(size - count))),
        ]
        values = np.concatenate([linear.vector("force"), -linear.vector("rows"), -shared_state.excess])
        return values, Triplets.placed((size, size), blocks)


@dataclass(frozen=True, kw_only=True)
class InteriorState(AlgorithmState):
    iterate: Iterate
    point: Array
    """All unknowns, on the bounds that hold them."""

    start: Array

    @property
    def restart(self) -> Array:
        return self.start

    @property
    def merit(self) -> float:
        """Far from the end, the barrier falls while the largest violation hardly does."""
        return self.residual if self.residual <= NEARLY else self.residual + self.measures["barrier"] ** 0.1


class InteriorPath:
    patience = 30

    def __init__(self, pool: PlayerPool, common: bool, tolerance: float) -> None:
        self._pool, self._conditions, self._tolerance = pool, GameConditions(pool, common), tolerance
        self._method, self._tries_active_set = InteriorPoint(self._conditions), True
        self._start, self._recalled = pool.traced.start, tuple[Any, ...]()
        self._iterate: Iterate | None = None

    def memory(self) -> tuple[Any, ...]:
        assert self._iterate is not None
        here = self._iterate
        return here.model.point, here.model.values, here.slacks, here.duals, self._tries_active_set

    def recall(self, memory: tuple[Any, ...]) -> None:
        self._recalled = memory

    def begin(self, profile: Array) -> InteriorState:
        traced, width = self._pool.traced, self._conditions.width

        def consistent(point: Array) -> Array:
            completed = complete(traced, decisions_of(traced, point[:width]), self._pool.background.values)
            return np.append(completed, point[width:])

        start = np.pad(profile[:width], (0, len(self._conditions.lower) - width))
        self._start, first = profile[:width], self._method.begin(start, consistent)
        if self._recalled:
            point, values, slacks, duals, self._tries_active_set = self._recalled
            first = Iterate(
                replace(first.model.moved_to(point, self._conditions), values=values), slacks, duals
            )
        return self._state(first)

    def step(self, state: InteriorState) -> InteriorState:
        self._pool.heed_stop()
        if (there := self._method.step(state.iterate)) is None:
            return replace(state, termination=Termination("not-converged", "its interior path cannot go on"))
        reached = self._state(there)
        # A constraint that binds with a multiplier of zero slows the path's last steps, and not this one.
        crawls = state.residual / _CRAWL < reached.residual <= NEARLY and self._tries_active_set
        if crawls or ACCURATE < reached.residual <= self._tolerance:
            self._tries_active_set = False
            if model := self._method.on_active_set(there.model, _ACTIVE_SET_STEPS):
                return self._state(there, model)
        return reached

    def unknowns(self, state: InteriorState) -> Array:
        """The state as Newton's method has it, with a multiplier for each bound."""
        profile, own, prices = self._conditions.split(state.point)
        places, signs, edges, fixed = self._pool.traced.bounds
        scaled_multiplier = -signs * state.iterate.model.values[places]
        on_bounds = np.where(
            fixed, scaled_multiplier, np.where(profile[places] == edges, scaled_multiplier.clip(min=0), 0.0)
        )
        return np.concatenate([profile, own, on_bounds, [] if prices is None else prices])

    def _state(self, iterate: Iterate, exact: LinearModel | None = None) -> InteriorState:
        conditions, self._iterate = self._conditions, iterate
        point = (
            exact.point.clip(conditions.lower, conditions.upper) if exact else self._method.solution(iterate)
        )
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
