"""The coordinator of a simulation: players act, the operator settles, and the round is recorded."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ...agents.play.messages import GetPublicState, SaveBehavior, Settle, Settlement, TakeTurn, TurnResult
from ...agents.play.participant import Participant
from ...sim.model.arrays import Array
from ...sim.model.errors import InputError
from ...sim.model.game import Game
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
from ...sim.runtime.interface import ActorContext, Interrupted
from ..common.coordinator import Coordinator, RunRequest
from ..common.given_profile import CheckRequest
from ..common.pool import ActorPool
from ..options import Play
from ..search.loop import SAMPLED_PLAYERS
from .environment import Environment
from .history import History

_OPERATOR, _SHOWN_SECONDS, _FAULTS_TOLD = "operator", 0.2, 5


@dataclass
class SimulationState:
    """All that the next round depends on. The behaviours have not yet learnt from `last`."""

    round: int
    last: Settlement
    totals: dict[str, Any] = field(default_factory=dict)
    states: dict[int, Any] = field(default_factory=dict)
    faults: int = 0


CHECKPOINT_TAGS: dict[str, type] = {"Standing": SimulationState, "Settled": Settlement}


class Simulation(Coordinator):
    """Plays a game round by round. The `Environment` holds all that depends on the kind of game."""

    def __init__(
        self,
        environment: Environment,
        request: RunRequest,
        certify: Callable[[Game, CheckRequest], Certificate] | None,
        solve: Callable[..., Result],
        context: ActorContext,
    ) -> None:
        """`certify` and `solve` are for the game of the last round."""
        method = request.method
        assert isinstance(method, Play)
        self._environment, self._method, self._context, self._seed = (
            environment,
            method,
            context,
            request.seed,
        )
        self._certify, self._solve = certify, partial(solve, seed=request.seed)
        self._rounds, self._names = (
            environment.rounds,
            [name for phase in environment.phases for name in phase],
        )
        places = context.spawn({_OPERATOR: environment.operator()})
        self._operator = context.link(_OPERATOR)
        oracles = environment.oracles(self._operator)
        players = {
            name: partial(Participant, request.assignment.only(name), name, oracles[name])
            for name in self._names
        }
        self._pool = ActorPool.of_players(context, players, request.actors)
        context.emit(ActorsStarted(len(environment.entries), self._pool.places | places))
        self._own, self._history = [environment.entries[name] for name in self._names], History(environment)
        ends = np.cumsum([len(each) for each in environment.phases]).tolist()
        self._phases = [
            range(end - len(each), end) for each, end in zip(environment.phases, ends, strict=True)
        ]
        self._standing: SimulationState | None = None
        self._certificate = Certificate(
            "unchecked",
            "The run ended before the check." if method.certify else "The check was switched off.",
        )
        self._distance, self._remarks = None, list(environment.warnings)

    def run(self) -> None:
        context, method, schedule = self._context, self._method, self._context.schedule
        for warning in self._environment.warnings:
            context.emit(Noted(warning))
        self._standing = standing = (
            decode(schedule.saved, CHECKPOINT_TAGS)
            if schedule.saved
            else SimulationState(0, self._operator.handle(Settle(0, self._environment.start)))
        )
        if schedule.saved:
            standing.last = self._environment.restored(self._operator, standing.last, standing.round)
        if standing.round > self._rounds:
            raise InputError(f"the run has played {standing.round:,} rounds already.", source="--rounds")
        context.emit(PhaseStarted("play"))
        shown = 0.0
        try:
            while standing.round < self._rounds:
                if context.should_stop():
                    self._checkpoint(standing)
                    raise Interrupted
                self._play(standing)
                if schedule.is_due():
                    self._checkpoint(standing)
                if time.monotonic() > shown + _SHOWN_SECONDS or standing.round == self._rounds:
                    shown = time.monotonic()
                    self._show(standing)
        finally:
            self._flush()
        self._checkpoint(standing)
        self._ask({index: self._turn(standing, index, None) for index in range(len(self._names))}, standing)
        if method.certify:
            context.emit(PhaseStarted("certificate"))
            self._certificate = self._check(standing)
        if method.compare:
            context.emit(PhaseStarted("equilibrium"))
            played, found = (
                self._environment.strategies(standing.last.profile),
                self._environment.equilibria(self._operator, standing.last, standing.round, self._solve),
            )
            self._distance = min((_distance(played, each) for each in found), default=None)
            self._remarks += ["No equilibrium was found to compare with."] * (not found)

    def _check(self, standing: SimulationState) -> Certificate:
        environment, tolerance = self._environment, self._method.gap_tolerance
        if self._certify is None:
            return environment.check(self._operator, standing.last, tolerance)
        request = CheckRequest(
            self._context, environment.strategies(standing.last.profile), tolerance, self._seed
        )
        return self._certify(environment.game_in(standing.round), request)

    def _play(self, standing: SimulationState) -> None:
        number, order, profile = standing.round + 1, self._method.order, standing.last.profile.copy()
        public_state: Any = standing.last.next_public_state
        for phase in self._phases:
            indices = (
                np.random.default_rng([self._seed, number, phase.start]).permutation(phase).tolist()
                if order == "random"
                else phase
            )
            for movers in [indices] if order == "simultaneous" else ([index] for index in indices):
                public_state = (
                    self._operator.handle(GetPublicState(number, profile))
                    if public_state is None
                    else public_state
                )
                for index, moved in self._ask(
                    {index: self._turn(standing, index, public_state) for index in movers}, standing
                ).items():
                    profile[self._own[index]] = moved.action
                public_state = None
        settled: Settlement = self._operator.handle(Settle(number, profile))
        standing.round, standing.last, totals = number, settled, standing.totals
        for name, value in (
            *settled.figures.items(),
            ("payoffs", settled.payoffs),
            ("truthful payoffs", settled.details.get("truthful profits", 0.0)),
        ):
            totals[name] = totals.get(name, 0.0) + value
        if (
            self._context.schedule.is_recorded
            and number % self._method.record_every == 0
            and self._history.add(number, settled)
        ):
            self._flush()

    def _turn(self, standing: SimulationState, index: int, public_state: Array | None) -> TakeTurn:
        last = standing.last
        return TakeTurn(
            standing.round + 1,
            last.profile[self._own[index]],
            float(last.payoffs[index]),
            last.public,
            last.public_state,
            public_state,
            self._context.loses_actors,
        )

    def _ask(self, turns: dict[int, TakeTurn], standing: SimulationState) -> dict[int, TurnResult]:
        """A player whose actor is new gets its turn again, with its state."""
        replies = self._pool.ask_agents(turns)
        if lost := {
            index: replace(turns[index], state=standing.states[index])
            for index, reply in replies.items()
            if reply is None
        }:
            replies |= self._pool.ask_agents(lost)
        for index, moved in replies.items():
            standing.states[index] = moved.state
            if moved.fault:
                standing.faults += 1
                if standing.faults <= _FAULTS_TOLD:
                    self._context.emit(Noted(f"Going on, though {moved.fault}."))
        return replies

    def _checkpoint(self, standing: SimulationState) -> None:
        if not self._context.schedule.is_on:
            return
        self._flush()
        standing.states |= self._pool.ask_agents(
            {index: SaveBehavior() for index, state in standing.states.items() if state is None}
        )
        if problem := next((state for state in standing.states.values() if isinstance(state, str)), None):
            if (remark := f"There is no checkpoint to resume from: {problem}.") not in self._remarks:
                self._remarks.append(remark)
                self._context.emit(Noted(remark))
        else:
            self._context.emit(Checkpointed(encode(standing, CHECKPOINT_TAGS)))
        self._context.schedule.taken()

    def _flush(self) -> None:
        if tables := self._history.take():
            self._context.emit(Recorded(tables))

    def _show(self, standing: SimulationState) -> None:
        last, pool = standing.last, self._pool
        players = tuple(
            PlayerState(
                name,
                tuple(last.profile[own][:8].tolist()),
                float(last.payoffs[index]),
                pool.seconds[index],
                pool.places[pool.hosts[index]],
            )
            for index, (name, own) in enumerate(zip(self._names[:SAMPLED_PLAYERS], self._own, strict=False))
        )
        figures = {name: value for name, value in last.public.items() if isinstance(value, float)}
        self._context.emit(
            Advanced(
                standing.round / self._rounds,
                f"round {standing.round:,} of {self._rounds:,}",
                dict(list(figures.items())[:3]),
                players,
            )
        )

    def result(self) -> Result:
        standing, environment = self._standing, self._environment
        played = standing.round if standing else 0
        result = Result(
            environment.kind, "play", "completed", "", played, 0.0, self._certificate, distance=self._distance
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
        objectives = dict(zip(environment.entries, (means["payoffs"] + 0.0).tolist(), strict=True))
        result = replace(
            result,
            message=" ".join(sentences + self._remarks),
            strategies=environment.strategies(standing.last.profile),
            objectives=objectives,
        )
        return environment.completed(result, standing.last, means)


def _distance(played: Strategies, other: Strategies) -> float:
    gaps = (
        np.abs(np.subtract(value, other[name][key])).max()
        for name, own in played.items()
        for key, value in own.items()
    )
    return float(max(gaps, default=0.0))
