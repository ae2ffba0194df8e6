"""The coordinator's side of the conversation: who sits where, and one message to all of them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ...agents.behaviors.runner import Cast
from ...agents.host import Host
from ...agents.leader.messages import Lead, Penalize
from ...agents.messages import Act, Appraisal, Appraise, Contribute, Differentiate, RespondToPrices, Situation
from ...agents.operator import MarketOperator
from ...agents.player.agent import PlayerAgent
from ...sim.model.arrays import Array
from ...sim.numerics.autodiff.kernel import Blocks
from ...sim.record.events import ActorsStarted
from ...sim.runtime.interface import Handler, Interrupted, Stage
from ...sim.tracing.template import Template, TracedGame
from ..sdp.client import Sdp

_OPERATOR = "operator"
_WORK = (Act, RespondToPrices, Differentiate, Lead, Penalize)


@dataclass(frozen=True)
class Signals:
    """What the players can read of a profile, and the size of each such number."""

    profile: Array
    values: Array
    spread: Array
    terms: list[Array]


@dataclass(frozen=True)
class Seat:
    """Consecutive members of one group, who share an agent."""

    number: int
    host: str
    group: int
    template: Template
    members: slice
    first_player: int
    entries: slice
    """Where their variables lie in a profile."""

    @property
    def count(self) -> int:
        return self.members.stop - self.members.start

    def of(self, profile: Array) -> Array:
        return profile[self.entries].reshape(self.count, -1)

    def own(self, by_player: Mapping[int, Array]) -> dict[int, Array]:
        """The entries of its members, by their place among them."""
        first = self.first_player
        return {
            player - first: value for player, value in by_player.items() if 0 <= player - first < self.count
        }

    def situation(self, signals: Signals) -> Situation:
        reads = self.template.reads
        return Situation(self.of(signals.profile), signals.values[reads], signals.spread[reads])


class Floor:
    """Starts the players' and the operator's actors, and gathers their replies group by group."""

    def __init__(
        self,
        stage: Stage,
        traced: TracedGame,
        agent: Callable[[Seat], Callable[[], Handler]],
        actors: int | None,
    ) -> None:
        self._stage, self.traced, self.sdp = stage, traced, Sdp(stage)
        players = len(traced.names)
        self.seats = seating(traced, min(players, actors or stage.hosts_for(players)))
        self.solve_seconds = np.zeros(len(self.seats))
        """For each seat, the time that its last request took for each member."""
        self.background = Signals(np.empty(0), *np.zeros((2, traced.signals)), terms=[])
        """What players who are not on this floor add to the signals."""
        hosts: dict[str, dict[int, Any]] = {}
        for seat in self.seats:
            hosts.setdefault(seat.host, {})[seat.number] = agent(seat)
        self._operator: dict[str, Any] = {
            _OPERATOR: partial(MarketOperator, traced.templates, traced.tables, traced.shared)
        }
        factories: dict[str, Any] = {name: partial(Host, agents) for name, agents in hosts.items()}
        self.places = stage.spawn(factories | (self._operator if len(traced.shared) else {}))
        stage.emit(ActorsStarted(players, dict(self.places)))

    def part(self, traced: TracedGame, first_group: int) -> Floor:
        """The same actors, for the consecutive groups that make up `traced`."""
        floor, shift = copy.copy(self), int(self.traced.offsets[first_group])
        seats = [seat for seat in self.seats if 0 <= seat.group - first_group < len(traced.tables)]
        floor.traced, floor.seats = (
            traced,
            [
                replace(
                    seat,
                    group=seat.group - first_group,
                    first_player=seat.first_player - seats[0].first_player,
                    entries=slice(seat.entries.start - shift, seat.entries.stop - shift),
                )
                for seat in seats
            ],
        )
        return floor

    def given(self, background: Signals) -> Floor:
        floor = copy.copy(self)
        floor.background = background
        return floor

    def ask_players(self, request: Callable[[Seat], Any]) -> list[Any]:
        """One reply for each group, with its members' rows in order, however they are seated."""
        replies = self.ask_seats([(seat, request(seat)) for seat in self.seats])
        by_group: list[list[Any]] = [[] for _ in self.traced.templates]
        for seat, reply in zip(self.seats, replies, strict=True):
            by_group[seat.group].append(reply)
        return [_joined(parts) for parts in by_group]

    def ask_seats(self, requests: list[tuple[Seat, Any]]) -> list[Any]:
        parcels: dict[str, dict[int, Any]] = {}
        for seat, request in requests:
            parcels.setdefault(seat.host, {})[seat.number] = request
        replies = {
            number: timed for parcel in self._ask(list(parcels.items())) for number, timed in parcel.items()
        }
        for seat, request in requests:
            if isinstance(request, _WORK):
                alone = isinstance(request, Lead | Penalize) or getattr(request, "member", None) is not None
                count = 1 if alone else seat.count
                self.solve_seconds[seat.number] = replies[seat.number].seconds / count
        return [replies[seat.number].reply for seat, _ in requests]

    def ask_player(self, player: int, request: Callable[[Seat, int], Any]) -> Any:
        """`request` gets the player's seat, and its place among that seat's members."""
        seat = next(each for each in self.seats if player < each.first_player + each.count)
        return self.ask_seats([(seat, request(seat, player - seat.first_player))])[0]

    def ask_operator(self, request: Any) -> Any:
        if _OPERATOR not in self.places:
            self.places |= self._stage.spawn(dict(self._operator))
        return self._ask([(_OPERATOR, request)])[0]

    def appraise(self, signals: Array, prices: Array, steps: Array | None = None) -> Appraisal:
        if len(prices):
            return self.ask_operator(Appraise(signals, prices, steps))
        none, count = np.empty(0, dtype=np.intp), len(signals)
        slopes = (Blocks((height, count), none, none, np.empty((1, 0))) for height in (0, count))
        return Appraisal(prices, prices, np.zeros(count), *slopes)

    def publish(self, profile: Array, relaxed: bool = False) -> Signals:
        """Collect every member's terms and add them up."""
        replies = self.ask_players(lambda seat: Contribute(seat.of(profile), relaxed))
        terms = [reply.terms for reply in replies]
        spread = self.total([reply.spread for reply in replies]) + self.background.spread
        return Signals(profile, self.total(terms) + self.background.values, spread, terms)

    def total(self, terms: list[Array]) -> Array:
        """The signals' values. Members are added in a fixed order, so that seating changes no digit."""
        values = np.zeros(self.traced.signals)
        for template, rows in zip(self.traced.templates, terms, strict=True):
            values[template.writes] = np.ascontiguousarray(rows.T).sum(axis=1)
        return values

    def heed_stop(self) -> None:
        """Raise `Interrupted` if the user has asked the run to stop."""
        if self._stage.should_stop():
            raise Interrupted

    def _ask(self, requests: list[tuple[str, Any]]) -> list[Any]:
        self.heed_stop()
        return self._stage.ask(requests)


def player_agent(traced: TracedGame, cast: Cast, seat: Seat) -> Callable[[], Handler]:
    """What builds the agent of a seat, wherever that is to run."""
    player, members = traced.game.players[seat.group], traced.tables[seat.group][seat.members]
    shapes = {variable.name: variable.shape for variable in player.variables}
    return partial(PlayerAgent, seat.template, members, shapes, player.maximizes, cast.only(*members.names))


def seating(traced: TracedGame, hosts: int) -> list[Seat]:
    """Deal the players out to hosts in runs of nearly equal length."""
    seats: list[Seat] = []
    players, first = len(traced.names), 0
    for group, (template, table) in enumerate(zip(traced.templates, traced.tables, strict=True)):
        host_of = np.arange(first, first + len(table)) * hosts // players
        cuts = [0, *(np.flatnonzero(np.diff(host_of)) + 1).tolist(), len(table)]
        for begin, end in pairwise(cuts):
            host = f"player {table.names[begin]}" if hosts == players else f"host {host_of[begin] + 1}"
            entries = slice(*(int(traced.offsets[group]) + row * template.width for row in (begin, end)))
            seats.append(Seat(len(seats), host, group, template, slice(begin, end), first + begin, entries))
        first += len(table)
    return seats


def _joined(parts: list[Any]) -> Any:
    first = parts[0]
    if len(parts) == 1:
        return first
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)
    if isinstance(first, dict):
        return {key: value for part in parts for key, value in part.items()}
    if isinstance(first, Blocks):
        return replace(first, values=np.concatenate([part.values for part in parts]))
    return type(first)(*(_joined([getattr(part, entry.name) for part in parts]) for entry in fields(first)))
