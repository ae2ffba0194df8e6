"""A power market's operator, and its firms' view of it. A sight is the round and every generator's markup."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from ...sim.model.arrays import Array, Indices
from ...sim.model.power import PowerMarket
from ...sim.numerics.power.clearing import Clearing, ClearingResult
from ...sim.runtime.interface import Handler
from ..behaviors.space import ActionSpace, outside
from .messages import GetPublicState, Settle, Settlement

EXHAUSTIVE = 4096
"""The most combinations of markups that a certificate tries one by one. A best response tries a sixteenth."""
_REMEMBERED = 512


@dataclass(frozen=True)
class WhatIf:
    """The reply is a firm's profit for each row of its markups."""

    public_state: Array
    firm: int
    markups: Array


class PowerOperator:
    """A profile has the markups of the firms' generators, firm by firm."""

    def __init__(self, market: PowerMarket) -> None:
        self._market, self._network = market, market.network
        self._clearing = Clearing(market.network, market.price_cap, market.price_floor)
        self._own = [market.generators_of(name) for name in market.firms]
        self._owned, self._count = (
            np.concatenate([np.empty(0, dtype=np.intp), *self._own]),
            len(market.network.generator_bus),
        )
        self._holdings = np.zeros((len(self._own), self._count))
        for firm, own in enumerate(self._own):
            self._holdings[firm, own] = 1.0
        self._is_unowned = 1 - self._holdings.sum(axis=0)
        self._outcome = lru_cache(_REMEMBERED)(self._clear)
        self._truthful = np.ones(len(self._owned)).tobytes()
        self._figures = lru_cache(4)(self._measure)

    def handle(self, message: GetPublicState | Settle | WhatIf) -> Any:
        if isinstance(message, WhatIf):
            first, profile, profits = (
                sum(map(len, self._own[: message.firm])),
                message.public_state[1:].copy(),
                [],
            )
            for row in message.markups:
                profile[first : first + len(row)] = row
                profits.append(
                    self._outcome(self._hour(message.public_state[0]), profile.tobytes())[2][message.firm]
                )
            return np.array(profits)
        public_state = np.concatenate([[message.round], message.profile])
        if isinstance(message, GetPublicState):
            return public_state
        hour, key = self._hour(message.round), message.profile.tobytes()
        (cleared, _, profits), (base, _, base_profits) = (
            self._outcome(hour, key),
            self._outcome(hour, self._truthful),
        )
        truthful = self._figures(hour, self._truthful)
        figures = self._figures(hour, key) | {f"truthful {name}": value for name, value in truthful.items()}
        public = {"price": figures["price"], "load": figures["load"], "prices": cleared.prices}
        details = {
            "prices": cleared.prices,
            "dispatch": cleared.output,
            "flows": cleared.flows,
            "truthful profits": base_profits,
        }
        details |= {
            "truthful prices": base.prices,
            "truthful dispatch": base.output,
            "truthful flows": base.flows,
        }
        return Settlement(
            message.profile,
            profits,
            public,
            public_state,
            np.concatenate([[message.round + 1], message.profile]),
            figures,
            details,
        )

    def _hour(self, number: float) -> int:
        return max(0, int(number) - 1) % len(self._market.load)

    def _clear(self, hour: int, profile: bytes) -> tuple[ClearingResult, Array, Array]:
        """Also each generator's revenue, and each firm's profit."""
        markups = np.ones(self._count)
        markups[self._owned] = np.frombuffer(profile)
        cleared = self._clearing.clear(markups, self._market.demand(hour))
        if self._market.pay_as_bid:
            revenue = markups * (cleared.costs - self._clearing.idle_costs)
        else:
            revenue = cleared.prices[self._network.generator_bus] * cleared.output
        return cleared, revenue, self._holdings @ (revenue - cleared.costs)

    def _measure(self, hour: int, profile: bytes) -> dict[str, float]:
        cleared, revenue, profits = self._outcome(hour, profile)
        demand, prices, made = self._market.demand(hour), cleared.prices, cleared.output.clip(min=0)
        taken, nodal, as_bid = (
            made - cleared.output,
            prices[self._network.generator_bus],
            self._market.pay_as_bid,
        )
        wanted, total, paid = demand.clip(min=0), made.sum() or 1.0, float(revenue @ (made > 0))
        rent = float(
            prices[self._network.ends[1]] @ cleared.flows - prices[self._network.ends[0]] @ cleared.flows
        )
        return {
            "cost": float(cleared.costs.sum()),
            "load": float(demand.sum() + taken.sum()),
            "price": float(
                paid / total
                if as_bid
                else (prices @ wanted + nodal @ taken) / (wanted.sum() + taken.sum() or 1.0)
            ),
            "consumer_payments": paid if as_bid else float(prices @ (demand - cleared.shed) + nodal @ taken),
            "congestion_rent": 0.0 if as_bid else rent,
            "profits": float(profits.sum()),
            "shed": float(cleared.shed.sum()),
            "spilled": cleared.spilled,
            "hhi": float(
                1e4 * (((self._holdings @ made) ** 2).sum() + self._is_unowned @ made**2) / total**2
            ),
            "lerner": float(1 - cleared.marginal_costs @ made / paid) if paid > 0 else 0.0,
            "markup": float(1 + (np.frombuffer(profile) - 1) @ made[self._owned] / total),
        }


class PowerOracle:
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

    def best(self, public_state: Array, own: Array) -> Array:
        return self.search(public_state, own, EXHAUSTIVE // 16)[0]

    def objection(self, public_state: Array, own: Array, action: Array) -> str | None:
        """Offering at cost is always allowed."""
        if self._allowed.issuperset(action.tolist()):
            return None
        return (
            f"is not among the markups {self._grid.tolist()!r:.80}"
            if self.space.levels
            else outside(self.space, np.where(action == 1, self._grid[0], action))
        )

    def search(self, public_state: Array, own: Array, most: int) -> tuple[Array, float, bool]:
        """The best markups on the grid, their gain, and whether every combination was tried."""
        is_exhaustive, grid = len(self._searched) ** len(own) <= most, self._searched
        best, (present,) = own, self.payoffs(public_state, own, own[None])
        profit = present

        def improves(rows: Any) -> bool:
            nonlocal best, profit
            profits = self.payoffs(public_state, own, rows)
            if is_better := profits.max() > profit + 1e-9 * max(1.0, abs(profit)):
                best, profit = rows[profits.argmax()], profits.max()
            return bool(is_better)

        improves(
            np.array(list(product(grid, repeat=len(own))))
            if is_exhaustive
            else np.outer(grid, np.ones(len(own)))
        )
        places: Indices = np.arange(len(own))
        for _ in range(0 if is_exhaustive else 5):
            if not sum(improves(np.where(places == place, grid[:, None], best)) for place in places):
                break
        return best, float(profit - present), is_exhaustive
