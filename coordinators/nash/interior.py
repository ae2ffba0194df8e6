"""All players' KKT conditions as one complementarity problem, solved along an interior path."""

from dataclasses import dataclass, replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.complementarity.interior_point import InteriorPoint, Iterate
from ...sim.numerics.triplets import Triplets
from ...sim.tracing.start import complete, decisions_of
from ...sim.tracing.template import TracedGame
from ..floor import Floor
from ..loop import NEARLY, Ending, State
from .linearization import Linearization, assemble, equation_rows, row_counts

_MANY_DECISIONS, _MANY_PLAYERS = 20, 20
"""With more decisions for one player, or more linear players, Newton's method is slow to find the active set."""
_LARGE_GAME = 500
_LAST_DIGITS, _EXTRA_STEPS = 1e-13, 4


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

    def __init__(self, floor: Floor, common: bool) -> None:
        traced = floor.traced
        self._floor, self._common, own = floor, common, equation_rows(traced, common)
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
            Linearization(self._floor, *self.split(point)),
            len(point),
            self._floor.traced.signals,
        )
        appraisal, width = linear.appraisal, self.width
        excess, bend = (
            assemble([blocks], None, None, 0)
            for blocks in (appraisal.excess_by_signals, appraisal.signal_prices_by_signals)
        )
        priced, terms = np.unique(excess.columns), linear.terms_by_x
        first_cost, size = count + signals, count + signals + len(priced)
        blocks = [
            (0, 0, linear.diagonal("force_held")),
            (0, width, linear.diagonal("rows_by_x").transposed()),
            (0, count, linear.by_signals("force_by_signals")),
            (0, first_cost, terms.in_rows(priced).transposed()),
            (width, 0, -linear.diagonal("rows_held")),
            (width, count, -linear.by_signals("rows_by_signals")),
            (self.first_price, count, -excess),
            (count, 0, -terms),
            (first_cost, self.first_price, -excess.transposed().in_rows(priced)),
            (first_cost, count, -bend.in_rows(priced)),
            (count, count, Triplets.diagonal(np.ones(size - count))),
        ]
        values = np.concatenate([linear.vector("force"), -linear.vector("rows"), -appraisal.excess])
        return values, Triplets.placed((size, size), blocks)


@dataclass(frozen=True, kw_only=True)
class InteriorState(State):
    iterate: Iterate

    @property
    def merit(self) -> float:
        """Far from the end, the barrier falls while the largest violation hardly does."""
        return self.residual if self.residual <= NEARLY else self.residual + self.measures["barrier"] ** 0.1


class InteriorPath:
    patience = 30

    def __init__(self, floor: Floor, common: bool, tolerance: float) -> None:
        self._floor, self._conditions, self._tolerance = floor, GameConditions(floor, common), tolerance
        self._method = InteriorPoint(self._conditions)

    def begin(self, profile: Array) -> InteriorState:
        traced, width = self._floor.traced, self._conditions.width

        def consistent(point: Array) -> Array:
            completed = complete(traced, decisions_of(traced, point[:width]), self._floor.background.values)
            return np.append(completed, point[width:])

        start = np.pad(profile[:width], (0, len(self._conditions.lower) - width))
        return self._state(self._method.begin(start, consistent))

    def step(self, state: InteriorState) -> InteriorState:
        self._floor.heed_stop()
        if (there := self._method.step(state.iterate)) is None:
            return replace(state, ending=Ending("not-converged", "its interior path cannot go on"))
        state = self._state(there)
        # Near the end each step gains two digits, which the certificate's bounds can use.
        for _ in range(_EXTRA_STEPS):
            if (
                not _LAST_DIGITS < state.residual <= self._tolerance
                or (there := self._method.step(state.iterate)) is None
            ):
                break
            if not (better := self._state(there)).residual < state.residual:
                break
            state = better
        return state

    def unknowns(self, state: InteriorState) -> Array:
        """The state as Newton's method has it, with a multiplier for each bound."""
        profile, own, prices = self._conditions.split(self._method.solution(state.iterate))
        places, signs, edges, fixed = self._floor.traced.bounds
        pressure = -signs * state.iterate.values[places]
        on_bounds = np.where(fixed, pressure, np.where(profile[places] == edges, pressure.clip(min=0), 0.0))
        return np.concatenate([profile, own, on_bounds, [] if prices is None else prices])

    def _state(self, iterate: Iterate) -> InteriorState:
        profile, own, prices = self._conditions.split(self._method.solution(iterate))
        measures = {"barrier": self._method.barrier(iterate)}
        residual = self._method.error(iterate)
        return InteriorState(
            profile=profile,
            prices=prices,
            multipliers=own,
            residual=residual,
            measures=measures,
            iterate=iterate,
        )
