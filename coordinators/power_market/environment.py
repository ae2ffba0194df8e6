"""A power market, set up for the method `play`, with its tables of prices, dispatch and flows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...agents.play.messages import Settlement
from ...agents.play.participant import PayoffOracle
from ...agents.play.power import PowerOperator, PowerOracle
from ...sim.model.arrays import Array, Indices
from ...sim.model.power import PowerMarket
from ...sim.model.result import Certificate, Result, Strategies, Table
from ...sim.runtime.interface import Handler
from ..common.coordinator import RunRequest
from ..play.environment import Environment, consecutive_slices, long_table
from .certificate import certify_round

_MAX_SWEEPS = 30
"""The most Gauss-Seidel sweeps when seeking an equilibrium to compare with. Best responses may cycle."""


class PowerEnvironment(Environment):
    """A repeated auction in which each firm chooses a markup for each of its generators.

    A profile holds the markups, firm by firm. A public state is the round's number followed by the profile.
    Values called truthful are those of the same round with every markup at 1.
    """

    def __init__(self, market: PowerMarket, request: RunRequest) -> None:
        super().__init__(market, request, market.rounds)
        self._market, self.phases = market, [list(market.firms)]
        self.entries = consecutive_slices({name: len(own) for name, own in market.firms.items()})
        self.columns = {name: [("markup", each) for each in own] for name, own in market.firms.items()}
        self.start, self.warnings = np.ones(sum(map(len, market.firms.values()))), tuple(market.warnings)
        if self.rounds < len(market.load):
            self.warnings += (f"The load has {len(market.load):,} rows, and `rounds` is {self.rounds:,}.",)

    def operator(self) -> Callable[[], Handler]:
        return partial(PowerOperator, self._market)

    def oracles(self, operator: Handler) -> dict[str, PayoffOracle]:
        return {
            name: PowerOracle(self._market, firm, operator) for firm, name in enumerate(self._market.firms)
        }

    def strategies(self, profile: Array) -> Strategies:
        return {name: {"markup": profile[own].tolist()} for name, own in self.entries.items()}

    def check(self, operator: Handler, last: Settlement, tolerance: float) -> Certificate:
        return certify_round(self._market, self.entries, operator, last, tolerance)

    def equilibria(self, operator: Handler, last: Settlement, number: int, solve: object) -> list[Strategies]:
        """Iterate Gauss-Seidel best responses from the last round. Return their fixed point, or []."""
        public_state, oracles = last.public_state.copy(), self.oracles(operator)
        for _ in range(_MAX_SWEEPS):
            before = public_state.copy()
            for name, own in self.entries.items():
                public_state[1:][own] = oracles[name].best_response(
                    public_state, public_state[1:][own].copy()
                )
            if (public_state == before).all():
                return [self.strategies(public_state[1:])]
        return []

    def tables(self, numbers: Array, details: dict[str, Array]) -> dict[str, Table]:
        network = self._market.network
        owners = {generator: name for name, own in self._market.firms.items() for generator in own}
        generators, (starts, ends) = network.generators.tolist(), network.buses[network.ends].tolist()
        keys = {
            "prices": {"bus": network.buses.tolist()},
            "dispatch": {"generator": generators, "firm": [owners.get(each, "") for each in generators]},
            "flows": {"branch": network.branches.tolist(), "from": starts, "to": ends},
        }
        rounded = {name: values.round(6) + 0.0 for name, values in details.items()}  # adding 0.0 removes -0.0
        return {
            name: long_table(numbers, own, value=rounded[name], truthful=rounded[f"truthful {name}"])
            for name, own in keys.items()
        }

    def complete_result(self, result: Result, last: Settlement, means: dict[str, Array]) -> Result:
        """Fill `Result.market` with the last round's figures and their means, as played and if truthful."""
        network = self._market.network
        names = [name for name in last.figures if not name.startswith("truthful")]

        def by_number(numbers: Indices, key: str) -> dict[str, float]:
            return dict(zip(map(str, numbers.tolist()), (last.details[key] + 0.0).tolist(), strict=True))

        market = {name: last.figures[name] for name in names}
        market |= {
            "prices": by_number(network.buses, "prices"),
            "dispatch": by_number(network.generators, "dispatch"),
            "flows": by_number(network.branches, "flows"),
        }
        market["mean"] = {name: float(means[name]) for name in names}
        market["truthful"] = {name: float(means[f"truthful {name}"]) for name in names}
        market["truthful_objectives"] = dict(
            zip(self.entries, means["truthful payoffs"].tolist(), strict=True)
        )
        return replace(result, market=market)
