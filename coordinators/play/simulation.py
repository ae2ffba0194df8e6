"""The coordinator of a simulation: players act, the operator settles, and the round is recorded."""

import time
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ...agents.behaviors.runner import Cast
from ...agents.play.messages import Look, Moved, Save, Settle, Settled, Turn
from ...agents.play.participant import Participant
from ...sim.model.arrays import Array
from ...sim.model.errors import InputError
from ...sim.model.result import Certificate, Result, Strategies
from ...sim.record.events import (
    ActorsStarted,
    Advanced,
    Checkpointed,
    Noted,
    PhaseStarted,
    PlayerState,
    Recorded,
)
from ...sim.record.serialization import decode, encode
from ...sim.runtime.interface import Interrupted, Stage
from ..common.coordinator import Task
from ..common.pool import Crew
from ..options import Play
from ..search.loop import SAMPLED_PLAYERS
from .environment import Arena
from .history import History

_OPERATOR, _SHOWN_SECONDS, _FAULTS_TOLD = "operator", 0.2, 5


@dataclass
class Standing:
    """All that the next round depends on. The behaviours have not yet learnt from `last`."""

    round: int
    last: Settled
    totals: dict[str, Any] = field(default_factory=dict)
    states: dict[int, Any] = field(default_factory=dict)
    faults: int = 0


CHECKPOINT_TAGS: dict[str, type] = {"Standing": Standing, "Settled": Settled}


class Simulation(Task):
    def __init__(self, arena: Arena, method: Play, cast: Cast, actors: int | None, stage: Stage) -> None:
        self._arena, self._method, self._stage, self._seed = arena, method, stage, cast.seed
        self._rounds, self._names = (
            method.rounds or arena.rounds,
            [name for phase in arena.phases for name in phase],
        )
        places = stage.spawn({_OPERATOR: arena.operator()})
        self._operator = stage.link(_OPERATOR)
        lenses = arena.lenses(self._operator)
        self._crew = Crew(
            stage,
            {name: partial(Participant, cast.only(name), name, lenses[name]) for name in self._names},
            actors,
        )
        stage.emit(ActorsStarted(len(arena.entries), self._crew.places | places))
        self._own, self._history = [arena.entries[name] for name in self._names], History(arena)
        ends = np.cumsum([len(each) for each in arena.phases]).tolist()
        self._phases = [range(end - len(each), end) for each, end in zip(arena.phases, ends, strict=True)]
        self._standing: Standing | None = None
        self._certificate = Certificate(
            "unchecked",
            "The run ended before the check." if method.certify else "The check was switched off.",
        )
        self._distance, self._remarks = None, list(arena.warnings)

    def run(self) -> None:
        stage, method, keeper = self._stage, self._method, self._stage.keeper
        for warning in self._arena.warnings:
            stage.emit(Noted(warning))
        self._standing = standing = (
            decode(keeper.saved, CHECKPOINT_TAGS)
            if keeper.saved
            else Standing(0, self._operator.handle(Settle(0, self._arena.start)))
        )
        if keeper.saved:
            standing.last = self._arena.restored(self._operator, standing.last, standing.round)
        if standing.round > self._rounds:
            raise InputError(f"the run has played {standing.round:,} rounds already.", source="--rounds")
        stage.emit(PhaseStarted("play"))
        shown = 0.0
        try:
            while standing.round < self._rounds:
                if stage.should_stop():
                    self._checkpoint(standing)
                    raise Interrupted
                self._play(standing)
                if keeper.is_due():
                    self._checkpoint(standing)
                if time.monotonic() > shown + _SHOWN_SECONDS or standing.round == self._rounds:
                    shown = time.monotonic()
                    self._show(standing)
        finally:
            self._flush()
        self._checkpoint(standing)
        self._ask({seat: self._turn(standing, seat, None) for seat in range(len(self._names))}, standing)
        if method.certify:
            stage.emit(PhaseStarted("certificate"))
            self._certificate = self._arena.check(
                stage, self._operator, standing.last, standing.round, method, self._seed
            )
        if method.compare:
            stage.emit(PhaseStarted("equilibrium"))
            played, found = (
                self._arena.strategies(standing.last.profile),
                self._arena.equilibria(self._operator, standing.last, standing.round, self._seed),
            )
            self._distance = min((_distance(played, each) for each in found), default=None)
            self._remarks += ["No equilibrium was found to compare with."] * (not found)

    def _play(self, standing: Standing) -> None:
        number, order, profile = standing.round + 1, self._method.order, standing.last.profile.copy()
        sight: Any = standing.last.next_sight
        for phase in self._phases:
            seats = (
                np.random.default_rng([self._seed, number, phase.start]).permutation(phase).tolist()
                if order == "random"
                else phase
            )
            for movers in [seats] if order == "simultaneous" else ([seat] for seat in seats):
                sight = self._operator.handle(Look(number, profile)) if sight is None else sight
                for seat, moved in self._ask(
                    {seat: self._turn(standing, seat, sight) for seat in movers}, standing
                ).items():
                    profile[self._own[seat]] = moved.action
                sight = None
        settled: Settled = self._operator.handle(Settle(number, profile))
        standing.round, standing.last, totals = number, settled, standing.totals
        for name, value in (
            *settled.figures.items(),
            ("payoffs", settled.payoffs),
            ("truthful payoffs", settled.details.get("truthful profits", 0.0)),
        ):
            totals[name] = totals.get(name, 0.0) + value
        if (
            self._stage.keeper.is_recorded
            and number % self._method.record_every == 0
            and self._history.add(number, settled)
        ):
            self._flush()

    def _turn(self, standing: Standing, seat: int, sight: Array | None) -> Turn:
        last = standing.last
        return Turn(
            standing.round + 1,
            last.profile[self._own[seat]],
            float(last.payoffs[seat]),
            last.public,
            last.sight,
            sight,
            self._stage.loses_actors,
        )

    def _ask(self, turns: dict[int, Turn], standing: Standing) -> dict[int, Moved]:
        """A player whose actor is new gets its turn again, with its state."""
        replies = self._crew.ask(turns)
        if lost := {
            seat: replace(turns[seat], state=standing.states[seat])
            for seat, reply in replies.items()
            if reply is None
        }:
            replies |= self._crew.ask(lost)
        for seat, moved in replies.items():
            standing.states[seat] = moved.state
            if moved.fault:
                standing.faults += 1
                if standing.faults <= _FAULTS_TOLD:
                    self._stage.emit(Noted(f"Going on, though {moved.fault}."))
        return replies

    def _checkpoint(self, standing: Standing) -> None:
        if not self._stage.keeper.is_on:
            return
        self._flush()
        standing.states |= self._crew.ask(
            {seat: Save() for seat, state in standing.states.items() if state is None}
        )
        if problem := next((state for state in standing.states.values() if isinstance(state, str)), None):
            if (remark := f"There is no checkpoint to resume from: {problem}.") not in self._remarks:
                self._remarks.append(remark)
                self._stage.emit(Noted(remark))
        else:
            self._stage.emit(Checkpointed(encode(standing, CHECKPOINT_TAGS)))
        self._stage.keeper.taken()

    def _flush(self) -> None:
        if tables := self._history.take():
            self._stage.emit(Recorded(tables))

    def _show(self, standing: Standing) -> None:
        last, crew = standing.last, self._crew
        players = tuple(
            PlayerState(
                name,
                tuple(last.profile[own][:8].tolist()),
                float(last.payoffs[seat]),
                crew.seconds[seat],
                crew.places[crew.hosts[seat]],
            )
            for seat, (name, own) in enumerate(zip(self._names[:SAMPLED_PLAYERS], self._own, strict=False))
        )
        figures = {name: value for name, value in last.public.items() if isinstance(value, float)}
        self._stage.emit(
            Advanced(
                standing.round / self._rounds,
                f"round {standing.round:,} of {self._rounds:,}",
                dict(list(figures.items())[:3]),
                players,
            )
        )

    def result(self) -> Result:
        standing, arena = self._standing, self._arena
        played = standing.round if standing else 0
        result = Result(
            arena.kind, "play", "completed", "", played, 0.0, self._certificate, distance=self._distance
        )
        if not standing or not played:
            return result
        means = {name: total / played for name, total in standing.totals.items()}
        sentences = [
            f"{played:,} round{'s were' if played > 1 else ' was'} played. Payoffs are means, and the "
            "certificate is for the last round."
        ]
        sentences += [f"Behaviours failed {standing.faults:,} times, and kept their last action."] * bool(
            standing.faults
        )
        sentences += [
            f"The shared constraints were exceeded by {means.get('shared excess', 0):.3g} on average."
        ] * (means.get("shared excess", 0) > 1e-7)
        sentences += [f"Load was shed: {means.get('shed', 0):.4g} MW on average."] * (
            means.get("shed", 0) > 1e-6
        )
        sentences += [f"Output was spilled: {means.get('spilled', 0):.4g} MW on average."] * (
            means.get("spilled", 0) > 1e-6
        )
        objectives = dict(zip(arena.entries, (means["payoffs"] + 0.0).tolist(), strict=True))
        result = replace(
            result,
            message=" ".join(sentences + self._remarks),
            strategies=arena.strategies(standing.last.profile),
            objectives=objectives,
        )
        return arena.completed(result, standing.last, means)


def _distance(played: Strategies, other: Strategies) -> float:
    gaps = (
        np.abs(np.subtract(value, other[name][key])).max()
        for name, own in played.items()
        for key, value in own.items()
    )
    return float(max(gaps, default=0.0))
