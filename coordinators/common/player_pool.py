"""Partition the players of a traced game over actors, and scatter and gather their requests."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...agents.behaviors.runner import BehaviorAssignment
from ...agents.host import join_replies
from ...agents.leader.messages import SolveLeader, SolvePenalized
from ...agents.messages import (
    Act,
    ComputeSignalTerms,
    Differentiate,
    EvaluateShared,
    PlayerInputs,
    RespondToPrices,
    SharedConstraintState,
)
from ...agents.operator import MarketOperator
from ...agents.player.agent import PlayerAgent
from ...sim.model.arrays import Array
from ...sim.numerics.autodiff.kernel import SparseBatch
from ...sim.record.events import ActorsStarted
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.template import Template, TracedGame
from ..sdp.client import SdpClient
from .pool import ActorPool, AgentFactory, partition

_OPERATOR = "operator"
_TIMED_REQUESTS = (Act, RespondToPrices, Differentiate, SolveLeader, SolvePenalized)
"""The requests whose duration the live view shows as a player's solve time."""


@dataclass(frozen=True)
class Signals:
    """The signals at a profile: the sums over groups through which players read each other's strategies."""

    profile: Array
    values: Array
    spread: Array
    """The scale of each signal: how far it moves when all variables move by their own size."""
    terms: list[Array]
    """For each group, its members' terms in the sums, as (members, signals that the group writes)."""


@dataclass(frozen=True)
class Shard:
    """Consecutive members of one group, who share an agent."""

    number: int
    """The number of that agent in the pool."""
    host: str
    group: int
    template: Template
    members: slice
    """Their rows in the group's table."""
    first_player: int
    """The index of the first of them among all players."""
    entries: slice
    """Where their variables lie in a profile."""

    @property
    def count(self) -> int:
        return self.members.stop - self.members.start

    def of(self, profile: Array) -> Array:
        """A view of the members' entries of a profile, as (members, variables)."""
        return profile[self.entries].reshape(self.count, -1)

    def own(self, by_player: Mapping[int, Array]) -> dict[int, Array]:
        """The items of `by_player` that belong to this shard, keyed by the member's index in the shard."""
        first = self.first_player
        return {
            player - first: value for player, value in by_player.items() if 0 <= player - first < self.count
        }

    def inputs(self, signals: Signals) -> PlayerInputs:
        """The members' strategies, and the signals that they read."""
        reads = self.template.reads
        return PlayerInputs(self.of(signals.profile), signals.values[reads], signals.spread[reads])


class PlayerPool(ActorPool):
    """The actors of a traced game: its players in shards, the market operator and the SDP service."""

    def __init__(
        self,
        context: ActorContext,
        traced: TracedGame,
        agent: Callable[[Shard], AgentFactory],
        actors: int | None,
    ) -> None:
        """Start the actors. `agent(shard)` returns the factory that builds the shard's agent."""
        self.traced, self.sdp = traced, SdpClient(context)
        self.shards = _shards(traced, partition(context, traced.names, actors))
        self.solve_seconds = np.zeros(len(self.shards))
        """For each shard, the time that its last solve took for one member."""
        self.background = Signals(np.empty(0), *np.zeros((2, traced.signals)), terms=[])
        """What players outside this pool add to the signals."""
        self._operator: dict[str, AgentFactory] = {
            _OPERATOR: partial(MarketOperator, traced.templates, traced.tables, traced.shared)
        }
        agents = [(shard.host, agent(shard)) for shard in self.shards]
        super().__init__(context, agents, self._operator if len(traced.shared) else {})
        context.emit(ActorsStarted(len(traced.names), dict(self.places)))

    def part(self, traced: TracedGame, first_group: int) -> PlayerPool:
        """A view of this pool for the subgame `traced`, whose groups are those from `first_group` on."""
        pool, shift = copy.copy(self), int(self.traced.offsets[first_group])
        shards = [shard for shard in self.shards if 0 <= shard.group - first_group < len(traced.tables)]
        pool.traced = traced
        pool.shards = [
            replace(
                shard,
                group=shard.group - first_group,
                first_player=shard.first_player - shards[0].first_player,
                entries=slice(shard.entries.start - shift, shard.entries.stop - shift),
            )
            for shard in shards
        ]
        return pool

    def with_background(self, background: Signals) -> PlayerPool:
        """A view of this pool in which outsiders, such as leaders, add `background` to the signals."""
        pool = copy.copy(self)
        pool.background = background
        return pool

    def ask_players(self, request: Callable[[Shard], Any]) -> list[Any]:
        """Send `request(shard)` to every shard. Return a reply for each group, with its members' rows."""
        replies = self.ask_shards([(shard, request(shard)) for shard in self.shards])
        by_group: list[list[Any]] = [[] for _ in self.traced.templates]
        for shard, reply in zip(self.shards, replies, strict=True):
            by_group[shard.group].append(reply)
        return [join_replies(parts) for parts in by_group]

    def ask_shards(self, requests: list[tuple[Shard, Any]]) -> list[Any]:
        """Send these shards their requests all at once, and return the replies in the same order."""
        self.heed_stop()
        replies = self.ask_agents({shard.number: request for shard, request in requests})
        for shard, request in requests:
            if isinstance(request, _TIMED_REQUESTS):
                is_leader = isinstance(request, SolveLeader | SolvePenalized)
                count = 1 if is_leader or getattr(request, "member", None) is not None else shard.count
                self.solve_seconds[shard.number] = self.seconds[shard.number] / count
        return [replies[shard.number] for shard, _ in requests]

    def ask_player(self, player: int, request: Callable[[Shard, int], Any]) -> Any:
        """Send `request(shard, member)` to the shard of one player, whose index in it is `member`."""
        shard = next(each for each in self.shards if player < each.first_player + each.count)
        return self.ask_shards([(shard, request(shard, player - shard.first_player))])[0]

    def ask_operator(self, request: Any) -> Any:
        """Send a request to the market operator, and start its actor first if need be."""
        if _OPERATOR not in self.places:
            self.places |= self._context.spawn(dict(self._operator))
        self.heed_stop()
        return self._context.ask([(_OPERATOR, request)])[0]

    def evaluate_shared(
        self, signals: Array, prices: Array, steps: Array | None = None
    ) -> SharedConstraintState:
        """The operator's reply to `EvaluateShared`, or an empty one if there are no shared constraints."""
        if len(prices):
            return self.ask_operator(EvaluateShared(signals, prices, steps))
        none, count = np.empty(0, dtype=np.intp), len(signals)
        jacobians = (SparseBatch((height, count), none, none, np.empty((1, 0))) for height in (0, count))
        return SharedConstraintState(prices, prices, np.zeros(count), *jacobians)

    def signals_at(self, profile: Array, relaxed: bool = False) -> Signals:
        """Compute the signals from all members' terms. `relaxed` is as in `ComputeSignalTerms`."""
        replies = self.ask_players(lambda shard: ComputeSignalTerms(shard.of(profile), relaxed))
        terms = [reply.terms for reply in replies]
        spread = self.sum_terms([reply.spread for reply in replies]) + self.background.spread
        return Signals(profile, self.sum_terms(terms) + self.background.values, spread, terms)

    def sum_terms(self, terms: list[Array]) -> Array:
        """Sum the groups' terms into signals. The order is fixed, so the partition changes no digit."""
        values = np.zeros(self.traced.signals)
        for template, rows in zip(self.traced.templates, terms, strict=True):
            values[template.writes] = np.ascontiguousarray(rows.T).sum(axis=1)
        return values


def start_players(
    context: ActorContext, traced: TracedGame, assignment: BehaviorAssignment, actors: int | None
) -> PlayerPool:
    """Start a pool in which every player solves its own problem, or follows its behaviour."""
    return PlayerPool(context, traced, partial(player_agent, traced, assignment), actors)


def player_agent(traced: TracedGame, assignment: BehaviorAssignment, shard: Shard) -> AgentFactory:
    """The factory that builds the `PlayerAgent` of a shard on its actor."""
    player, members = traced.game.players[shard.group], traced.tables[shard.group][shard.members]
    shapes = {variable.name: variable.shape for variable in player.variables}
    return partial(
        PlayerAgent, shard.template, members, shapes, player.maximizes, assignment.only(*members.names)
    )


def _shards(traced: TracedGame, hosts: Mapping[str, range]) -> list[Shard]:
    """Cut each host's range of players where one group ends and the next begins."""
    shards: list[Shard] = []
    first = 0
    for group, (template, table) in enumerate(zip(traced.templates, traced.tables, strict=True)):
        for host, players in hosts.items():
            begin, end = max(players.start - first, 0), min(players.stop - first, len(table))
            if begin < end:
                entries = slice(*(int(traced.offsets[group]) + row * template.width for row in (begin, end)))
                members = slice(begin, end)
                shards.append(Shard(len(shards), host, group, template, members, first + begin, entries))
        first += len(table)
    return shards
