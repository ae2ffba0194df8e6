"""A power market, set up for the method `play`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ...agents.play.messages import Settle, Settlement
from ...agents.play.participant import PayoffOracle
from ...agents.power.bids import BidLayout
from ...agents.power.operator import OperatorCopy, PowerOperator
from ...agents.power.oracle import BEST_RESPONSE_SHARE, PowerOracle
from ...agents.power.search import Budget
from ...agents.power.supply import Supply
from ...sim.model.arrays import Array
from ...sim.model.power import PowerMarket
from ...sim.model.result import Certificate, Result, Strategies, Table
from ...sim.numerics.power.auction import State
from ...sim.runtime.interface import ActorContext, Handler
from ..common.coordinator import RunRequest
from ..options import GAP_TOLERANCE
from ..play.environment import Environment
from .best_responses import respond_in_turn
from .certificate import Findings
from .reporting import MarketReport
from .strategies import strategies_of
from .what_ifs import WhatIfPool, cores

_MAX_SWEEPS = 30
"""The most Gauss-Seidel sweeps when seeking an equilibrium to compare with."""
_LEVEL_ROUNDING = 1e-6
"""The share by which a clearing's tolerances may leave a storage unit above its capacity."""


class PowerEnvironment(Environment):
    """A repeated auction in which each firm bids its units. `BidLayout` describes profiles and public states.

    Values called truthful are those of a second market beside it, in which every firm has offered all its
    capacity at cost from the first round on.
    """

    def __init__(self, market: PowerMarket, request: RunRequest) -> None:
        super().__init__(market, request, market.rounds)
        self._market, self._actors, self.phases = market, request.actors, [list(market.firms)]
        self.layout, self._supply = BidLayout(market), Supply(market)
        self._report = MarketReport(self.layout, self._supply)
        self._pool: WhatIfPool | None = None
        self.entries = dict(zip(market.firms, self.layout.entries, strict=True))
        self.columns = {
            name: [
                (variable, unit if market.network.names else int(unit))
                for variable, own in space.units.items()
                for unit in own
            ]
            * space.longest
            for name, space in zip(market.firms, self.layout.spaces, strict=True)
        }
        self.start, self.warnings = self.layout.truthful, tuple(market.warnings)
        count, has_series = len(market.auctions), market.network.snapshots is not None
        if self.rounds < count and not has_series and market.horizon is None:
            self.warnings += (f"The load has {count:,} rows, and `rounds` is {self.rounds:,}.",)
        elif self.rounds < count:
            self.warnings += (f"The snapshots make {count:,} auctions, and `rounds` is {self.rounds:,}.",)
        elif self.rounds > count and has_series:
            self.warnings += (f"After round {count:,} the snapshots start again.",)

    def operator(self) -> Callable[[], Handler]:
        return partial(PowerOperator, self._market)

    def what_if_handler(self, context: ActorContext, operator: Handler) -> Handler:
        return OperatorCopy(self._market) if cores(context) > 1 else operator

    def oracles(self, operator: Handler) -> dict[str, PayoffOracle]:
        return {
            name: PowerOracle(self.layout, self._supply, firm, operator)
            for firm, name in enumerate(self.layout.names)
        }

    def strategies(self, profile: Array, number: int) -> Strategies:
        return strategies_of(self.layout, profile, self._market.auction_in(number))

    def restore_settlement(self, operator: Handler, last: Settlement, number: int) -> Settlement:
        """Fill in the figures and arrays that earlier releases did not keep. Their markets had no state."""
        if "volumes" in last.details:
            return last
        settled: Settlement = operator.handle(Settle(number, last.profile))
        return replace(settled, payoffs=last.payoffs, public=last.public)

    def why_cannot_continue(self, last: Settlement) -> str | None:
        layout, network = self.layout, self._market.network
        if len(last.next_public_state) != len(layout.public_state(0, self.start, None)):
            return "what one auction hands to the next would change"
        for name, oracle in self.oracles(OperatorCopy(self._market)).items():
            assert isinstance(oracle, PowerOracle)
            own, space = last.profile[self.entries[name]], oracle.space_in(last.next_public_state)
            if problem := oracle.why_infeasible(last.next_public_state, own, space.vector(space.action(own))):
                return f"the last bid of {name} {problem}"
        for packed in layout.states(last.next_public_state) if network.storage else ():
            assert network.storage
            is_over = State.unpacked(network, packed).levels > network.storage.capacity * (
                1 + _LEVEL_ROUNDING
            )
            if is_over.any():
                return f"{network.storage.names[is_over.argmax()]} holds more energy than it then could"
        return None

    def check(self, context: ActorContext, last: Settlement, tolerance: float) -> Certificate:
        findings, budget = Findings(), Budget.of(self._market)
        findings.check(self._what_ifs(context), last, tolerance, budget)
        return findings.certificate(self.layout, self.rounds, budget)

    def equilibria(
        self, context: ActorContext, last: Settlement, number: int, solve: object
    ) -> list[Strategies]:
        """Iterate Gauss-Seidel best responses from the last round. Return their fixed point, or []."""
        firms, budget = range(len(self.entries)), Budget.of(self._market, share=BEST_RESPONSE_SHARE)
        ending = respond_in_turn(
            self._what_ifs(context), last.public_state, firms, budget, GAP_TOLERANCE, _MAX_SWEEPS
        )
        return [self.strategies(ending.profile, number)] if ending.status == "converged" else []

    def tables(self, numbers: Array, rounds: list[Settlement]) -> dict[str, Table]:
        return self._report.tables(numbers, rounds)

    def complete_result(self, result: Result, last: Settlement, totals: dict[str, Array]) -> Result:
        return replace(result, market=self._report.summary(last, totals))

    def _what_ifs(self, context: ActorContext) -> WhatIfPool:
        if self._pool is None or self._pool.context is not context:
            self._pool = WhatIfPool(context, self.layout, self._actors)
        return self._pool
