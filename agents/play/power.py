"""The operator of a power market, and the payoff oracle of its firms.

A profile has the markups of the firms' generators, firm by firm. The public state is the round, then the
profile.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from ...sim.model.arrays import Array, Indices
from ...sim.model.power import PowerMarket
from ...sim.numerics.power.clearing import Clearing, ClearingResult
from ...sim.runtime.interface import Handler
from ..behaviors.space import ActionSpace, bound_violation
from .messages import GetPublicState, Settle, Settlement

MAX_COMBINATIONS = 4096
"""The most combinations of markups that a certificate enumerates. A best response enumerates a sixteenth."""
_CACHED_CLEARINGS = 512
_MIN_GAIN = 1e-9
"""The relative gain in profit above which a search takes other markups to be better."""
_COORDINATE_SWEEPS = 5
"""The most passes over a firm's generators in a coordinate search."""


@dataclass(frozen=True)
class WhatIf:
    """Ask the operator for a firm's profit at each row of `markups`, with its rivals' markups fixed."""

    public_state: Array
    firm: int
    markups: Array


class PowerOperator:
    """Clears the market in each round, as bid and at true costs, and answers the firms' `WhatIf` queries."""

    def __init__(self, market: PowerMarket) -> None:
        self._market, self._network = market, market.network
        self._clearing = Clearing(market.network, market.price_cap, market.price_floor)
        self._own = [market.generators_of(name) for name in market.firms]
        self._owned = np.concatenate([np.empty(0, dtype=np.intp), *self._own])
        self._count = len(market.network.generator_bus)
        self._holdings = np.zeros((len(self._own), self._count))
        for firm, own in enumerate(self._own):
            self._holdings[firm, own] = 1.0
        self._is_unowned = 1 - self._holdings.sum(axis=0)
        self._outcome = lru_cache(_CACHED_CLEARINGS)(self._clear)
        self._truthful = np.ones(len(self._owned)).tobytes()
        self._figures = lru_cache(4)(self._compute_figures)

    def handle(self, message: GetPublicState | Settle | WhatIf) -> Any:
        if isinstance(message, WhatIf):
            first = sum(map(len, self._own[: message.firm]))
            hour = self._load_row(message.public_state[0])
            profile, profits = message.public_state[1:].copy(), []
            for row in message.markups:
                profile[first : first + len(row)] = row
                profits.append(self._outcome(hour, profile.tobytes())[2][message.firm])
            return np.array(profits)
        public_state = np.concatenate([[message.round], message.profile])
        if isinstance(message, GetPublicState):
            return public_state
        hour, key = self._load_row(message.round), message.profile.tobytes()
        cleared, _, profits = self._outcome(hour, key)
        base, _, base_profits = self._outcome(hour, self._truthful)
        truthful = self._figures(hour, self._truthful)
        figures = self._figures(hour, key) | {f"truthful {name}": value for name, value in truthful.items()}
        public = {"price": figures["price"], "load": figures["load"], "prices": cleared.prices}
        details = {
            "prices": cleared.prices,
            "dispatch": cleared.output,
            "flows": cleared.flows,
            "truthful profits": base_profits,
            "truthful prices": base.prices,
            "truthful dispatch": base.output,
            "truthful flows": base.flows,
        }
        following = np.concatenate([[message.round + 1], message.profile])
        return Settlement(message.profile, profits, public, public_state, following, figures, details)

    def _load_row(self, number: float) -> int:
        """The row of the load table for the round `number`. The table repeats past its end."""
        return max(0, int(number) - 1) % len(self._market.load)

    def _clear(self, hour: int, profile: bytes) -> tuple[ClearingResult, Array, Array]:
        """Clear the market, and return the result, each generator's revenue and each firm's profit.

        The profile is passed as bytes so that it can be a key of the cache.
        """
        markups = np.ones(self._count)
        markups[self._owned] = np.frombuffer(profile)
        cleared = self._clearing.clear(markups, self._market.demand(hour))
        if self._market.pay_as_bid:
            revenue = markups * (cleared.costs - self._clearing.no_load_costs)
        else:
            revenue = cleared.prices[self._network.generator_bus] * cleared.output
        return cleared, revenue, self._holdings @ (revenue - cleared.costs)

    def _compute_figures(self, hour: int, profile: bytes) -> dict[str, float]:
        """The statistics of a clearing: costs, payments, the mean price and the indices of market power."""
        cleared, revenue, profits = self._outcome(hour, profile)
        demand, prices, made = self._market.demand(hour), cleared.prices, cleared.output.clip(min=0)
        taken = made - cleared.output  # by generators with negative output, which are dispatchable loads
        nodal, as_bid = prices[self._network.generator_bus], self._market.pay_as_bid
        wanted, total, paid = demand.clip(min=0), made.sum() or 1.0, float(revenue @ (made > 0))
        starts, ends = self._network.ends
        rent = float(prices[ends] @ cleared.flows - prices[starts] @ cleared.flows)
        mean_nodal_price = (prices @ wanted + nodal @ taken) / (wanted.sum() + taken.sum() or 1.0)
        squared_outputs = ((self._holdings @ made) ** 2).sum() + self._is_unowned @ made**2
        return {
            "cost": float(cleared.costs.sum()),
            "load": float(demand.sum() + taken.sum()),
            "price": float(paid / total if as_bid else mean_nodal_price),
            "consumer_payments": paid if as_bid else float(prices @ (demand - cleared.shed) + nodal @ taken),
            "congestion_rent": 0.0 if as_bid else rent,
            "profits": float(profits.sum()),
            "shed": float(cleared.shed.sum()),
            "spilled": cleared.spilled,
            "hhi": float(1e4 * squared_outputs / total**2),
            "lerner": float(1 - cleared.marginal_costs @ made / paid) if paid > 0 else 0.0,
            "markup": float(1 + (np.frombuffer(profile) - 1) @ made[self._owned] / total),
        }


class PowerOracle:
    """The `PayoffOracle` of one firm. It asks the operator to clear the market for each action."""

    sign = 1.0

    def __init__(self, market: PowerMarket, firm: int, operator: Handler) -> None:
        self._firm, self._operator, self._grid = firm, operator, np.array(market.markups)
        count, levels = len(list(market.firms.values())[firm]), () if market.is_range else market.markups
        self._allowed, self._searched = {1.0, *levels}, np.union1d(self._grid, [1.0])
        self.space = ActionSpace(
            {"markup": (count,)}, np.full(count, self._grid[0]), np.full(count, self._grid[-1]), levels
        )

    def payoffs(self, public_state: Array, own: Array, actions: Array) -> Array:
        return self._operator.handle(WhatIf(public_state, self._firm, actions))

    def best_response(self, public_state: Array, own: Array) -> Array:
        return self.search(public_state, own, MAX_COMBINATIONS // 16)[0]

    def why_infeasible(self, public_state: Array, own: Array, action: Array) -> str | None:
        """Why the markups are not allowed, or None. A markup of 1, the offer at cost, is always allowed."""
        if self._allowed.issuperset(action.tolist()):
            return None
        if self.space.levels:
            return f"is not among the markups {self._grid.tolist()!r:.80}"
        return bound_violation(self.space, np.where(action == 1, self._grid[0], action))

    def search(self, public_state: Array, own: Array, most: int) -> tuple[Array, float, bool]:
        """Search the grid of markups, and return the best, its gain over `own`, and whether all were tried.

        Up to `most` combinations are enumerated. With more, it tries equal markups on all generators, and
        then a coordinate search over one generator at a time.
        """
        is_exhaustive, grid = len(self._searched) ** len(own) <= most, self._searched
        best, (present,) = own, self.payoffs(public_state, own, own[None])
        profit = present

        def try_markups(rows: Any) -> bool:
            nonlocal best, profit
            profits = self.payoffs(public_state, own, rows)
            if is_better := profits.max() > profit + _MIN_GAIN * max(1.0, abs(profit)):
                best, profit = rows[profits.argmax()], profits.max()
            return bool(is_better)

        if is_exhaustive:
            try_markups(np.array(list(product(grid, repeat=len(own)))))
            return best, float(profit - present), True
        try_markups(np.outer(grid, np.ones(len(own))))
        places: Indices = np.arange(len(own))
        for _ in range(_COORDINATE_SWEEPS):
            if not sum(try_markups(np.where(places == place, grid[:, None], best)) for place in places):
                break
        return best, float(profit - present), False
