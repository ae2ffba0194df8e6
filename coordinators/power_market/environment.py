"""The arena of a power market: its certificate, and what analysts read."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...agents.play.messages import Settlement
from ...agents.play.participant import PayoffOracle
from ...agents.play.power import EXHAUSTIVE, PowerOperator, PowerOracle
from ...sim.model.arrays import Array, Indices
from ...sim.model.power import PowerMarket
from ...sim.model.result import Certificate, Deviation, Result, Strategies, Table
from ...sim.runtime.interface import Handler
from ..common.certificate import Gaps
from ..common.coordinator import RunRequest
from ..play.environment import Environment, by_round, laid_end_to_end

_SWEEPS = 30


class PowerEnvironment(Environment):
    def __init__(self, market: PowerMarket, request: RunRequest) -> None:
        super().__init__(market, request, market.rounds)
        self._market, self.phases = market, [list(market.firms)]
        self.entries = laid_end_to_end({name: len(own) for name, own in market.firms.items()})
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
        found = {
            name: PowerOracle(self._market, firm, operator).search(
                last.public_state, last.profile[own], EXHAUSTIVE
            )
            for firm, (name, own) in enumerate(self.entries.items())
        }
        if not found:
            return Certificate("global", "There are no firms, so nobody can deviate.", 0.0)
        gaps, searched = (
            {name: gain for name, (_, gain, _) in found.items()},
            [name for name, each in found.items() if not each[2]],
        )
        # Prices are rounded to six decimals.
        sizes = [np.abs(last.details["dispatch"][self._market.generators_of(name)]).sum() for name in found]
        allowed = tolerance * np.abs(last.payoffs) + 3e-6 * np.array(sizes)
        how = (
            f"The markups of {', '.join(searched)} were searched one generator at a time."
            if searched
            else "Every combination of each firm's markups was tried."
        )
        how = (
            how.replace("markups", f"{len(self._market.markups)} grid points")
            if self._market.is_range
            else how
        )
        summary = Gaps(list(gaps), gaps.values())
        if gainers := [name for name, most in zip(gaps, allowed, strict=True) if gaps[name] > most]:
            name = max(gainers, key=gaps.__getitem__)
            refuted = summary.refuted_by(Deviation(name, {"markup": found[name][0].tolist()}, gaps[name]))
            return replace(refuted, message=f"{refuted.message} {how}")
        level = "local" if searched or self._market.is_range else "global"
        return summary.certificate(level, f"No gain was found. {how}")

    def equilibria(self, operator: Handler, last: Settlement, number: int, solve: object) -> list[Strategies]:
        """Where best responses in turn come to rest, from the last round."""
        public_state, oracles = last.public_state.copy(), self.oracles(operator)
        for _ in range(_SWEEPS):
            before = public_state.copy()
            for name, own in self.entries.items():
                public_state[1:][own] = oracles[name].best(public_state, public_state[1:][own].copy())
            if (public_state == before).all():
                return [self.strategies(public_state[1:])]
        return []

    def tables(self, numbers: Array, details: dict[str, Array]) -> dict[str, Table]:
        network, owners = (
            self._market.network,
            {number: name for name, own in self._market.firms.items() for number in own},
        )
        generators, (starts, ends) = network.generators.tolist(), network.buses[network.ends].tolist()
        keys = {
            "prices": {"bus": network.buses.tolist()},
            "dispatch": {"generator": generators, "firm": [owners.get(each, "") for each in generators]},
            "flows": {"branch": network.branches.tolist(), "from": starts, "to": ends},
        }
        return {
            name: by_round(
                numbers,
                own,
                value=details[name].round(6) + 0.0,
                truthful=details[f"truthful {name}"].round(6) + 0.0,
            )
            for name, own in keys.items()
        }

    def completed(self, result: Result, last: Settlement, means: dict[str, Array]) -> Result:
        network, names = (
            self._market.network,
            [name for name in last.figures if not name.startswith("truthful")],
        )

        def named(numbers: Indices, key: str) -> dict[str, float]:
            return dict(zip(map(str, numbers.tolist()), (last.details[key] + 0.0).tolist(), strict=True))

        market = {name: last.figures[name] for name in names}
        market |= {
            "prices": named(network.buses, "prices"),
            "dispatch": named(network.generators, "dispatch"),
            "flows": named(network.branches, "flows"),
        }
        market["mean"] = {name: float(means[name]) for name in names}
        market["truthful"] = {name: float(means[f"truthful {name}"]) for name in names}
        market["truthful_objectives"] = dict(
            zip(self.entries, means["truthful payoffs"].tolist(), strict=True)
        )
        return replace(result, market=market)
