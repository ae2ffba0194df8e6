"""The actors of a leader-follower game, and how the followers solve their own game for the leaders' x."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...agents.behaviors.runner import NO_BEHAVIORS
from ...agents.leader.agent import LeaderAgent
from ...agents.leader.messages import LeaderMove, LeaderState, PredictResponse
from ...sim.model.arrays import Array
from ...sim.numerics.complementarity.solve import ACCEPTED_ERROR
from ...sim.numerics.tolerances import DISTINCT, ROUNDING
from ...sim.runtime.interface import ActorContext, Handler
from ...sim.tracing.leader_follower import TracedLeaderFollower
from ..common.player_pool import PlayerPool, Shard, player_agent
from ..nash.kkt import unknowns_at
from ..nash.newton import NewtonState, NonsmoothNewton
from ..options import Newton
from .response import FollowerConditions

_NEWTON_STEPS = 60
"""The most Newton steps in one solve of the followers' game."""
_ZERO_MARGIN = 2e-20
"""Twice the relative margin by which the followers' KKT system keeps a strategy inside a bound of zero."""


@dataclass(frozen=True)
class FollowerEquilibrium:
    """A profile whose response the followers computed themselves, with their shadow prices."""

    profile: Array
    prices: Array | None


class LeaderFollowerPool:
    """The leaders' and the followers' actors. `players` holds them all, and `leaders` is a view of it.

    x stands for the leaders' strategies, and a response for the followers' strategies, multipliers and
    slacks.
    """

    def __init__(
        self, traced: TracedLeaderFollower, actors: int | None, seed: int, context: ActorContext
    ) -> None:
        def agent(shard: Shard) -> Callable[[], Handler]:
            if shard.group >= len(traced.mpccs):
                return player_agent(traced.whole, replace(NO_BEHAVIORS, seed=seed), shard)
            members = traced.whole.tables[shard.group][shard.members]
            return partial(
                LeaderAgent, shard.template, members, traced.mpccs[shard.group], traced.reaction, seed
            )

        self.traced, self.players = traced, PlayerPool(context, traced.whole, agent, actors)
        self.leaders = self.players.part(traced.leaders, 0)
        self._followers = self.players.part(traced.followers, len(traced.mpccs))

    def followers(self, x: Array) -> PlayerPool:
        """The pool of the followers' Nash game, with the leaders' strategies fixed at x."""
        return self._followers.with_background(self.leaders.signals_at(x))

    def ask_a_leader(self, request: Any) -> Any:
        """Send the first leader a request about the followers' KKT system, which every leader holds."""
        return self.leaders.ask_shards([(self.leaders.shards[0], request)])[0]

    def ask_leader(
        self, leader: int, x: Array, signals: Array, response: Array, request: Callable[[LeaderState], Any]
    ) -> Any:
        """Send one leader `request(state)`, with its state at this profile. `signals` are those of x."""
        return self.leaders.ask_player(
            leader, lambda shard, member: request(LeaderState(member, shard.of(x)[member], signals, response))
        )

    def ask_in_turn(
        self, x: Array, copy: Callable[[int], Array], request: Callable[[LeaderState], Any]
    ) -> Iterator[LeaderMove]:
        """One Gauss-Seidel sweep from x: yield each leader's move, made in view of the moves before it.

        `copy(leader)` gives the leader's copy of the response, and `request(state)` the message to send it.
        """
        signals = self.leaders.signals_at(x)
        values = signals.values.copy()
        for shard in self.leaders.shards:
            for member, own in enumerate(shard.of(x)):
                state = LeaderState(member, own, values.copy(), copy(shard.first_player + member))
                (move,) = self.leaders.ask_shards([(shard, request(state))])
                old_terms = signals.terms[shard.group][shard.members.start + member]
                values[shard.template.writes] += move.terms - old_terms
                yield move

    def disagreement(self, copies: list[Array]) -> float:
        """How far the leaders' copies of the followers' strategies are apart, relative to their size."""
        strategies = np.array(copies)[:, : self.traced.reaction.strategies]
        return float((np.ptp(strategies, axis=0) / self.traced.followers.size(strategies[-1])).max())

    def solve_followers(self, profile: Array) -> FollowerEquilibrium | None:
        """The followers' equilibrium at the leaders' strategies in `profile`, or None if they find none.

        They start from the response in `profile`, which thus selects among several equilibria. If that fails,
        they start from the response that a leader predicts, and last they take an interior path.
        """
        x, response = self.traced.split(profile)
        players, reaction = self.followers(x), self.traced.reaction
        with np.errstate(all="ignore"):
            found = self._solve(players, response)
            if found is None:
                predicted = self.ask_a_leader(
                    PredictResponse(players.background.values, response[: reaction.strategies])
                )
                found = None if predicted is None else self._solve(players, predicted)
            found = found or self._solve_by_interior_path(players, response)
        if found is None:
            return None
        unknowns = found.point.unknowns
        response = reaction.complete(
            np.append(unknowns, response[len(unknowns) :]), players.background.values
        )
        # The leaders' KKT system keeps a strategy just inside a bound of zero. Put it back on the bound.
        own = response[: reaction.strategies]
        own[:] = np.where(np.abs(own) <= _ZERO_MARGIN * players.traced.unit, 0.0, own)
        return FollowerEquilibrium(np.append(x, response), found.prices)

    def _solve(self, players: PlayerPool, response: Array) -> NewtonState | None:
        """Newton's method on the followers' KKT conditions. Returns its state, or None if it fails.

        Among many equal answers its system is singular, and its steps may drift from one to another. So a
        start that is an answer already is kept, unless the steps stay near it.
        """
        reaction, newton = self.traced.reaction, NonsmoothNewton(players, Newton(tolerance=ROUNDING))
        unknowns = response[: reaction.strategies + reaction.multipliers].copy()
        strategies = unknowns[: reaction.strategies]
        strategies[:] = strategies.clip(players.traced.lower, players.traced.upper)
        state = first = newton.begin(unknowns)
        for _ in range(_NEWTON_STEPS):
            if state.residual <= ROUNDING or state.termination or not np.isfinite(state.residual):
                break
            before, state = state, newton.step(state)
            if before.residual <= min(ACCEPTED_ERROR, 2 * state.residual):
                state = before
                break
        is_solved = state.residual <= ACCEPTED_ERROR
        if first.residual <= ACCEPTED_ERROR:
            return (
                state
                if is_solved and players.traced.distance(strategies, state.profile) <= DISTINCT
                else first
            )
        return state if is_solved else None

    def _solve_by_interior_path(self, players: PlayerPool, response: Array) -> NewtonState | None:
        """As `_solve`, from the end of an interior path, which a singular system does not stop."""
        conditions = FollowerConditions(players)
        prices = self.traced.prices(np.append(self.traced.leaders.start, response))
        if (model := conditions.solve(np.append(response[: conditions.first_price], prices), True)) is None:
            return None
        return self._solve(players, unknowns_at(players, *conditions.split(model.point)))

    def with_multipliers(self, profile: Array) -> Array:
        """The profile with the followers' KKT point next to its strategies, if one is found."""
        x, response = self.traced.split(profile)
        request = PredictResponse(
            self.leaders.signals_at(x).values, response[: self.traced.reaction.strategies]
        )
        return profile if (found := self.ask_a_leader(request)) is None else np.append(x, found)
