"""What the kinds of game have in common in which every player plays one strategy, known to the others."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ...agents.messages import FindConflict
from ...sim.model.arrays import Array
from ...sim.model.formula import evaluate
from ...sim.model.result import Equilibrium, Strategies, Table
from ...sim.record.events import PlayerState
from ...sim.runtime.interface import Stage
from ..common.player_pool import Floor
from .attempt import Attempt
from .loop import SAMPLED_PLAYERS, Ending, Progress


class OneProfileContest(ABC):
    def __init__(self, stage: Stage, floor: Floor, start: Array) -> None:
        self.floor, self.start = floor, start
        self.progress = Progress(stage, start, self._sample, floor.traced.lifted_sums)

    @abstractmethod
    def scattered(self, random: np.random.Generator) -> Array: ...

    def distance(self, profile: Array, other: Array) -> float:
        return self.floor.traced.distance(profile, other)

    def strategies(self, profile: Array) -> Strategies:
        return self.floor.traced.strategies(profile)

    def describe(self, attempt: Attempt) -> tuple[Equilibrium, dict[str, Table]]:
        traced, prices = self.floor.traced, attempt.prices if attempt.succeeded else None
        values = traced.values(attempt.profile)
        equilibrium = Equilibrium(
            traced.strategies(attempt.profile),
            traced.payoffs(attempt.profile),
            {
                name: evaluate(formula, values)[0].tolist()
                for name, formula in traced.game.expressions.items()
            },
            {} if prices is None else traced.shared.prices_by_name(prices),
            attempt.check.certificate,
        )
        return equilibrium, {}

    def diagnose(self, profile: Array, random: np.random.Generator) -> Ending | None:
        self.progress.phase("feasibility")
        starts = [self.start, profile, *(self.scattered(random) for _ in range(8))]
        width = len(self.floor.traced.start)
        if (conflict := self.floor.ask_operator(FindConflict([start[:width] for start in starts]))) is None:
            return None
        named, more = ", ".join(conflict.labels[:5]), len(conflict.labels) - 5
        where = f"{named}{f' and {more:,} more' * (more > 0)} within the bounds"
        if conflict.proven:
            return Ending("infeasible", f"No profile meets {where}")
        return Ending(
            "not-converged", f"a search from {len(starts)} starts found no profile that meets {where}"
        )

    def _sample(self, profile: Array) -> tuple[PlayerState, ...]:
        floor, players = self.floor, []
        payoffs = floor.traced.payoffs(profile)
        for seat in floor.seats:
            where = float(floor.solve_seconds[seat.number]), floor.places[seat.host]
            for row in range(min(seat.count, SAMPLED_PLAYERS - seat.first_player)):
                name = floor.traced.names[seat.first_player + row]
                strategy = tuple(seat.of(profile)[row, : seat.template.decisions][:8].tolist())
                players.append(PlayerState(name, strategy, payoffs.get(name, math.nan), *where))
        return tuple(players)
