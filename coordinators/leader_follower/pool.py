"""The leaders' and the followers' actors, and the response that the followers compute among themselves."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...agents.behaviors.runner import NO_BEHAVIORS
from ...agents.leader.agent import LeaderAgent
from ...agents.leader.messages import LeaderMove, LeaderState, PredictResponse
from ...sim.model.arrays import Array
from ...sim.runtime.interface import ActorContext, Handler
from ...sim.tracing.leader_follower import TracedLeaderFollower
from ..common.player_pool import PlayerPool, Shard, player_agent
from ..nash.newton import NonsmoothNewton
from ..options import Newton

_SOLVED = 1e-8


@dataclass(frozen=True)
class FollowerEquilibrium:
    """A profile in which the response is the followers' own."""

    profile: Array
    prices: Array | None


class LeaderFollowerPool:
    def __init__(
        self, traced: TracedLeaderFollower, actors: int | None, seed: int, context: ActorContext
    ) -> None:
        def agent(shard: Shard) -> Callable[[], Handler]:
            if shard.group >= len(traced.forms):
                return player_agent(traced.whole, replace(NO_BEHAVIORS, seed=seed), shard)
            members = traced.whole.tables[shard.group][shard.members]
            return partial(
                LeaderAgent, shard.template, members, traced.forms[shard.group], traced.reaction, seed
            )

        self.traced, self.players = traced, PlayerPool(context, traced.whole, agent, actors)
        self.leaders = self.players.part(traced.leaders, 0)
        self._followers = self.players.part(traced.followers, len(traced.forms))

    def followers(self, x: Array) -> PlayerPool:
        """The followers' own game, once the leaders have played x."""
        return self._followers.given(self.leaders.publish(x))

    def ask_a_leader(self, request: Any) -> Any:
        return self.leaders.ask_shards([(self.leaders.shards[0], request)])[0]

    def in_turn(
        self, x: Array, copy: Callable[[int], Array], request: Callable[[LeaderState], Any]
    ) -> Iterator[LeaderMove]:
        """Ask each leader, who sees the moves of those before it. `copy` gives each its response."""
        signals = self.leaders.publish(x)
        values = signals.values.copy()
        for shard in self.leaders.shards:
            for member, own in enumerate(shard.of(x)):
                turn = LeaderState(member, own, values.copy(), copy(shard.first_player + member))
                (led,) = self.leaders.ask_shards([(shard, request(turn))])
                values[shard.template.writes] += (
                    led.terms - signals.terms[shard.group][shard.members.start + member]
                )
                yield led

    def disagreement(self, copies: list[Array]) -> float:
        """How far the leaders' copies of the followers' strategies are apart, relative to their size."""
        strategies = np.array(copies)[:, : self.traced.reaction.strategies]
        return float((np.ptp(strategies, axis=0) / self.traced.followers.size(strategies[-1])).max())

    def answer(self, profile: Array) -> FollowerEquilibrium | None:
        """Have the followers solve their game. The response in `profile` is their start, and settles ties."""
        x, response = self.traced.split(profile)
        players, reaction = self.followers(x), self.traced.reaction
        with np.errstate(all="ignore"):
            found = self._solve(players, response)
            if found is None:
                foreseen = self.ask_a_leader(
                    PredictResponse(players.background.values, response[: reaction.strategies])
                )
                found = None if foreseen is None else self._solve(players, foreseen)
        if found is None:
            return None
        unknowns = found.point.unknowns
        response = reaction.settled(np.append(unknowns, response[len(unknowns) :]), players.background.values)
        # The reaction keeps a strategy a hair inside a bound of zero, and the followers do not.
        own = response[: reaction.strategies]
        own[:] = np.where(np.abs(own) <= 2e-20 * players.traced.unit, 0.0, own)
        return FollowerEquilibrium(np.append(x, response), found.prices)

    def _solve(self, players: PlayerPool, response: Array) -> Any:
        reaction, newton = self.traced.reaction, NonsmoothNewton(players, Newton(tolerance=1e-12))
        unknowns = response[: reaction.strategies + reaction.multipliers].copy()
        unknowns[: reaction.strategies] = unknowns[: reaction.strategies].clip(
            players.traced.lower, players.traced.upper
        )
        state = newton.begin(unknowns)
        for _ in range(60):
            if state.residual <= 1e-12 or state.termination or not np.isfinite(state.residual):
                break
            before, state = state, newton.step(state)
            if before.residual <= min(_SOLVED, 2 * state.residual):
                return before
        return state if state.residual <= _SOLVED else None
