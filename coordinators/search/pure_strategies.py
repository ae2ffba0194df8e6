"""What the coordinators of Nash games and of leader-follower games share."""

import math
from abc import abstractmethod
from dataclasses import replace

import numpy as np

from ...agents.messages import FindConflict
from ...sim.model.arrays import Array
from ...sim.model.result import Equilibrium, Strategies, Table
from ...sim.model.result_axes import decision_names, decisions
from ...sim.record.events import PlayerState
from ...sim.tracing.reported import Multipliers, reported_expressions
from ..common.player_pool import PlayerPool
from .attempt import Attempt
from .coordinator import SearchCoordinator
from .loop import SAMPLED_DECISIONS, SAMPLED_PLAYERS, Termination

_FEASIBILITY_STARTS = 8
"""The number of random starts in the search for a feasible profile."""


class PureStrategyCoordinator(SearchCoordinator):
    """Base class for Nash and leader-follower games, in which a profile is one vector of pure strategies."""

    pool: PlayerPool

    @abstractmethod
    def multipliers(self, attempt: Attempt) -> Multipliers:
        """The multipliers of the named constraints at an attempt's equilibrium."""

    def run(self) -> None:
        super().run()
        if any(any(player.constraint_names) for player in self.pool.traced.game.players):
            self.progress.phase("multipliers")
            self._attempts = [
                replace(each, named_multipliers=self.multipliers(each)) if each.succeeded else each
                for each in self._attempts
            ]

    def distance(self, profile: Array, other: Array) -> float:
        return self.pool.traced.distance(profile, other)

    def strategies(self, profile: Array) -> Strategies:
        return self.pool.traced.strategies(profile)

    def payoffs(self, profile: Array) -> dict[str, float]:
        """Each optimizing player's objective."""
        return self.pool.traced.payoffs(profile)

    def describe(self, attempt: Attempt) -> tuple[Equilibrium, dict[str, Table]]:
        traced, prices = self.pool.traced, attempt.prices if attempt.succeeded else None
        strategies, payoffs = traced.strategies(attempt.profile), self.payoffs(attempt.profile)
        expressions = reported_expressions(traced.game.expressions, traced.values(attempt.profile, prices))
        shadow_prices = {} if prices is None else traced.shared.prices_by_name(prices)
        certificate, multipliers = attempt.check.certificate, attempt.named_multipliers or None
        return Equilibrium(strategies, payoffs, expressions, shadow_prices, certificate, multipliers), {}

    def diagnose(self, profile: Array, random: np.random.Generator) -> Termination | None:
        self.progress.phase("feasibility")
        starts = [self.start, profile, *(self.random_start(random) for _ in range(_FEASIBILITY_STARTS))]
        width = len(self.pool.traced.start)
        if (conflict := self.pool.ask_operator(FindConflict([start[:width] for start in starts]))) is None:
            return None
        named, more = ", ".join(conflict.labels[:5]), len(conflict.labels) - 5
        where = f"{named} and {more:,} more within the bounds" if more > 0 else f"{named} within the bounds"
        if conflict.proven:
            return Termination("infeasible", f"No profile meets {where}")
        reason = f"a search from {len(starts)} starts found no profile that meets {where}"
        return Termination("not-converged", reason)

    def sample_players(self, profile: Array) -> tuple[PlayerState, ...]:
        pool, players = self.pool, []
        payoffs = self.payoffs(profile)
        for shard in pool.shards:
            seconds, place = float(pool.solve_seconds[shard.number]), pool.places[shard.host]
            for row in range(min(shard.count, SAMPLED_PLAYERS - shard.first_player)):
                name = pool.traced.names[shard.first_player + row]
                strategy = tuple(
                    shard.of(profile)[row, : shard.template.decisions][:SAMPLED_DECISIONS].tolist()
                )
                names = decision_names(
                    decisions(pool.traced.game.players[shard.group], name), SAMPLED_DECISIONS
                )
                payoff = payoffs.get(name, math.nan)
                players.append(PlayerState(name, strategy, payoff, seconds, place, decisions=names))
        return tuple(players)
