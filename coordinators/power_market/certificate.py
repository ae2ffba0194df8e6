"""Check a power market's auctions for profitable deviations, by searching each firm's grid of bids.

An auction is a game by itself: a firm changes its bid in it, and its profit in it is what counts.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ...agents.play.messages import Settlement
from ...agents.power.bids import BidLayout
from ...agents.power.search import Budget, Found, best_bid
from ...sim.model.arrays import Array
from ...sim.model.errors import listing
from ...sim.model.result import Certificate, Deviation
from ..common.certificate import Gaps
from .strategies import strategy_of
from .what_ifs import WhatIfPool

_PRICE_ROUNDING = 3e-6
"""The gain that is allowed for each MWh that a firm trades, since prices are rounded to six decimals."""


def best_bids(
    pool: WhatIfPool, public_state: Array, firms: Iterable[int], budget: Budget
) -> dict[int, Found]:
    """Search for these firms' best responses to the profile in `public_state`."""
    layout, market = pool.layout, pool.layout.market
    window, profile = layout.window(public_state), layout.profile(public_state)
    searches = {
        firm: best_bid(
            layout.space_in(firm, window),
            profile[layout.entries[firm]].copy(),
            budget,
            market.hourly_bids,
            not market.links_snapshots,
        )
        for firm in firms
    }
    return pool.run(public_state, searches)


def allowances(settled: Settlement, tolerance: float) -> Array:
    """Each firm's gain that counts as none: `tolerance` times its profit, plus the prices' rounding."""
    return tolerance * np.abs(settled.payoffs) + _PRICE_ROUNDING * settled.details["volumes"]


@dataclass
class Findings:
    """What the searches have found in the auctions checked so far. Firms are known by their index."""

    checked: int = 0
    last_round: int = 0
    gains: dict[int, tuple[float, float]] = field(default_factory=dict)
    """Each firm's largest gain in any one auction, and its allowance there."""
    deviation: tuple[float, int, int, Array] | None = None
    """The gain, the firm, the round and the bid of the best deviation that exceeds its allowance."""
    searched: set[int] = field(default_factory=set)
    """The firms for which some search was not exhaustive."""
    cut_short: set[int] = field(default_factory=set)

    def check(self, pool: WhatIfPool, settled: Settlement, tolerance: float, budget: Budget) -> None:
        """Search the auction of `settled` for every firm's best deviation."""
        allowed, number = allowances(settled, tolerance).tolist(), int(settled.public_state[0])
        for firm, found in best_bids(pool, settled.public_state, range(len(allowed)), budget).items():
            self.gains[firm] = max(self.gains.get(firm, (0.0, 0.0)), (found.gain, allowed[firm]))
            if found.gain > allowed[firm] and (not self.deviation or found.gain > self.deviation[0]):
                self.deviation = found.gain, firm, number, found.bid
            if not found.is_exhaustive:
                self.searched.add(firm)
            if found.is_cut_short:
                self.cut_short.add(firm)
        self.checked, self.last_round = self.checked + 1, number

    def certificate(self, layout: BidLayout, rounds: int, budget: Budget) -> Certificate:
        """The verdict on a run of `rounds` auctions, with a message that says which deviations it covers.

        It is `global` only if every allowed bid was tried on an exact clearing, and a bid can affect no other
        auction of the run.
        """
        if not layout.names:
            return Certificate("global", "There are no firms, so nobody can deviate.", 0.0)
        market, gaps = layout.market, Gaps(layout.names, *zip(*self.gains.values(), strict=True))
        has_range = any(space.ranges for space in layout.spaces)
        has_later_effects = market.links_snapshots and rounds > 1
        is_inexact = market.network.commitment is not None and market.mip_gap > 0
        sentences = self._bids_covered(layout, has_range, budget) + self._auctions_covered(rounds)
        if has_later_effects:
            sentences.append(
                "A gain is that in one auction, from the state in which it began: what a bid changes "
                "in later auctions is not counted."
            )
        if is_inexact:
            sentences.append(
                f"Commitment is solved to a gap of {market.mip_gap:g}, so a gain can come from, or be hidden "
                "by, a commitment that is not optimal."
            )
        coverage = " ".join(sentences)
        if self.deviation:
            gain, firm, number, bid = self.deviation
            strategy = strategy_of(layout, firm, bid, market.auction_in(number))
            move = f"deviating in round {number:,}" if rounds > 1 else "deviating"
            refuted = gaps.refuted_by(Deviation(layout.names[firm], strategy, gain), move=move)
            return replace(refuted, message=f"{refuted.message} {coverage}")
        # A case that is cleared row by row is certified for its last round, like any game in `play`.
        has_unchecked = market.horizon is not None and self.checked < min(rounds, len(market.auctions))
        is_proof = not (self.searched or has_range or has_later_effects or is_inexact or has_unchecked)
        return gaps.certificate("global" if is_proof else "local", f"No gain was found. {coverage}")

    def _bids_covered(self, layout: BidLayout, has_range: bool, budget: Budget) -> list[str]:
        withholds = any(layout.market.withholding)
        bids = "grid points" if has_range else "markups and withholding shares" if withholds else "markups"
        sentences = [f"Every combination of each firm's {bids} was tried."]
        if layout.rows > 1:
            sentences = [f"Every combination of each firm's {bids}, by unit and by hour, is covered."]
        if self.searched:
            firms = listing([layout.names[each] for each in sorted(self.searched)])
            step = "one unit or one snapshot" if layout.rows > 1 else "one unit"
            sentences = [f"The {bids} of {firms} were searched {step} at a time."]
        if self.cut_short:
            firms = listing([layout.names[each] for each in sorted(self.cut_short)])
            sentences.append(f"The search stopped at its budget of {budget.most:,.0f} clearings for {firms}.")
        if idle := [name for name, space in zip(layout.names, layout.spaces, strict=True) if not space.units]:
            sentences.append(f"Without `withholding`, the storage of {listing(idle)} has no other bid.")
        if layout.rows == 1 and any(each.count > 1 for each in layout.market.auctions):
            sentences.append(
                "A bid holds for a whole auction in this market; `hourly_bids: true` allows "
                "and checks bids by hour."
            )
        return sentences

    def _auctions_covered(self, rounds: int) -> list[str]:
        if rounds == 1:
            return []
        if self.checked == 1:
            return [f"Of the {rounds:,} auctions, only number {self.last_round:,} was checked."]
        which = "Each" if self.checked == rounds else f"Each of the first {self.checked:,}"
        return [f"{which} of the {rounds:,} auctions was checked by itself."]
