"""The leaders' and the followers' actors, and the response that the followers compute among themselves."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...agents.behaviors.runner import NOBODY
from ...agents.leader.agent import LeaderAgent
from ...agents.leader.messages import Foresee, Led, Turn
from ...sim.model.arrays import Array
from ...sim.runtime.interface import Handler, Stage
from ...sim.tracing.leader_follower import TracedHierarchy
from ..common.player_pool import Floor, Seat, player_agent
from ..nash.newton import NonsmoothNewton
from ..options import Newton

_SOLVED = 1e-8


@dataclass(frozen=True)
class Answered:
    """A profile in which the response is the followers' own."""

    profile: Array
    prices: Array | None


class Hall:
    def __init__(self, traced: TracedHierarchy, actors: int | None, seed: int, stage: Stage) -> None:
        def agent(seat: Seat) -> Callable[[], Handler]:
            if seat.group >= len(traced.forms):
                return player_agent(traced.whole, replace(NOBODY, seed=seed), seat)
            members = traced.whole.tables[seat.group][seat.members]
            return partial(
                LeaderAgent, seat.template, members, traced.forms[seat.group], traced.reaction, seed
            )

        self.traced, self.floor = traced, Floor(stage, traced.whole, agent, actors)
        self.leaders = self.floor.part(traced.leaders, 0)
        self._followers = self.floor.part(traced.followers, len(traced.forms))

    def followers(self, x: Array) -> Floor:
        """The followers' own game, once the leaders have played x."""
        return self._followers.given(self.leaders.publish(x))

    def ask_a_leader(self, request: Any) -> Any:
        return self.leaders.ask_seats([(self.leaders.seats[0], request)])[0]

    def in_turn(
        self, x: Array, copy: Callable[[int], Array], request: Callable[[Turn], Any]
    ) -> Iterator[Led]:
        """Ask each leader, who sees the moves of those before it. `copy` gives each its response."""
        signals = self.leaders.publish(x)
        values = signals.values.copy()
        for seat in self.leaders.seats:
            for member, own in enumerate(seat.of(x)):
                turn = Turn(member, own, values.copy(), copy(seat.first_player + member))
                (led,) = self.leaders.ask_seats([(seat, request(turn))])
                values[seat.template.writes] += (
                    led.terms - signals.terms[seat.group][seat.members.start + member]
                )
                yield led

    def disagreement(self, copies: list[Array]) -> float:
        """How far the leaders' copies of the followers' strategies are apart, relative to their size."""
        strategies = np.array(copies)[:, : self.traced.reaction.strategies]
        return float((np.ptp(strategies, axis=0) / self.traced.followers.size(strategies[-1])).max())

    def answer(self, profile: Array) -> Answered | None:
        """Have the followers solve their game. The response in `profile` is their start, and settles ties."""
        x, response = self.traced.split(profile)
        floor, reaction = self.followers(x), self.traced.reaction
        with np.errstate(all="ignore"):
            found = self._solve(floor, response)
            if found is None:
                foreseen = self.ask_a_leader(
                    Foresee(floor.background.values, response[: reaction.strategies])
                )
                found = None if foreseen is None else self._solve(floor, foreseen)
        if found is None:
            return None
        unknowns = found.point.unknowns
        response = reaction.settled(np.append(unknowns, response[len(unknowns) :]), floor.background.values)
        # The reaction keeps a strategy a hair inside a bound of zero, and the followers do not.
        own = response[: reaction.strategies]
        own[:] = np.where(np.abs(own) <= 2e-20 * floor.traced.unit, 0.0, own)
        return Answered(np.append(x, response), found.prices)

    def _solve(self, floor: Floor, response: Array) -> Any:
        reaction, newton = self.traced.reaction, NonsmoothNewton(floor, Newton(tolerance=1e-12))
        unknowns = response[: reaction.strategies + reaction.multipliers].copy()
        unknowns[: reaction.strategies] = unknowns[: reaction.strategies].clip(
            floor.traced.lower, floor.traced.upper
        )
        state = newton.begin(unknowns)
        for _ in range(60):
            if state.residual <= 1e-12 or state.ending or not np.isfinite(state.residual):
                break
            before, state = state, newton.step(state)
            if before.residual <= min(_SOLVED, 2 * state.residual):
                return before
        return state if state.residual <= _SOLVED else None
