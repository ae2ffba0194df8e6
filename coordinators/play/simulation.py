"""The coordinator of a simulation: players act, the operator settles, and the round is recorded."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ...agents.play.messages import GetPublicState, Settle, Settlement, TakeTurn, TurnResult
from ...sim.model import text
from ...sim.model.arrays import Array
from ...sim.model.entries import entries
from ...sim.model.errors import InputError
from ...sim.model.game import Game
from ...sim.model.result import Certificate, Result, Strategies
from ...sim.model.result_axes import decision_names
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
from ..options import Play
from ..search.loop import SAMPLED_DECISIONS, SAMPLED_PLAYERS
from .environment import OPERATOR, Environment
from .history import History
from .players import Players

_PROGRESS_SECONDS = 0.2
"""The least time between two progress events."""
_MAX_FAULT_NOTES = 5
"""How many failures of behaviours are reported one by one. Later ones are only counted."""
_IMBALANCE_NOTES = (
    ("shared excess", 1e-7, "The shared constraints were exceeded by {} on average."),
    ("shed", 1e-6, "Load was shed: {} MWh a round."),
    ("spilled", 1e-6, "Output was spilled: {} MWh a round."),
)
"""A figure, the unscaled threshold above which the result's message reports its mean, and the sentence."""


@dataclass
class SimulationState:
    """All that the next round depends on, and so the content of a checkpoint."""

    round: int
    """The number of rounds played."""
    last: Settlement
    """The outcome of that round. The behaviours learn from it at the start of their next turn."""
    totals: dict[str, Any] = field(default_factory=dict)
    """The sums of the figures and of the payoffs over all rounds."""
    states: dict[int, Any] = field(default_factory=dict)
    """By player index: the behaviour as last saved, why it cannot be saved, or None if it starts anew."""
    faults: int = 0
    """How often a behaviour failed, so that its player kept the last action."""
    branches: list[int] = field(default_factory=list)
    """The rounds after which the scenario was changed. Behaviours learn from these before the change."""
    diverged: dict[str, int] = field(default_factory=dict)
    """By player, the first round in which its behaviour acted differently when it was replayed."""

    def turn(self, index: int, own: slice, public_state: Array | None) -> TakeTurn:
        """The next turn of the player `index`, whose decisions are `own` in a profile."""
        last = self.last
        payoff = float(last.payoffs[index])
        return TakeTurn(
            self.round + 1, last.profile[own], payoff, last.public, last.public_state, public_state
        )

    def add(self, settlement: Settlement) -> None:
        """Count one more round. A figure that an earlier release did not sum from round 1 gets no total."""
        self.round, self.last = self.round + 1, settlement
        truthful = settlement.details.get("truthful profits", 0.0)
        payoffs = {"payoffs": settlement.payoffs, "truthful payoffs": truthful}
        for name, value in (settlement.figures | settlement.summed | payoffs).items():
            if self.round == 1 or name in self.totals:
                self.totals[name] = self.totals.get(name, 0.0) + value

    def imbalances(self) -> list[str]:
        """Sentences on the constraints that were exceeded, the load that was shed, and spilled output."""
        return [
            sentence.format(text.number(mean, 4))
            for name, threshold, sentence in _IMBALANCE_NOTES
            if (mean := self.totals.get(name, 0) / self.round) > threshold
        ]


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
        """Start the operator and the players.

        `certify` and `solve` are applied to the game of the last round, for the options `certify` and
        `compare`, unless the environment does that itself.
        """
        method = request.method
        assert isinstance(method, Play)
        self._environment, self._method, self._context = environment, method, context
        self._seed, self._rounds = request.seed, environment.rounds
        self._certify, self._solve = certify, partial(solve, seed=request.seed)
        self._names = [name for phase in environment.phases for name in phase]
        places = context.spawn({OPERATOR: environment.operator()})
        self._operator = context.link(OPERATOR)
        oracles = environment.oracles(environment.what_if_handler(context, self._operator))
        ordered = {name: oracles[name] for name in self._names}
        self._players = Players(context, request.assignment, ordered, request.actors)
        context.emit(ActorsStarted(len(environment.entries), self._players.pool.places | places))
        self._entries = [environment.entries[name] for name in self._names]
        self._history = History(environment)
        ends = np.cumsum([len(each) for each in environment.phases]).tolist()
        self._phases = [
            range(end - len(each), end) for each, end in zip(environment.phases, ends, strict=True)
        ]
        self._state: SimulationState | None = None
        reason = "The run ended before the check." if method.certify else "The check was switched off."
        self._certificate = Certificate("unchecked", reason)
        self._distance, self._remarks = None, list(environment.warnings)

    def run(self) -> None:
        """Play the remaining rounds, then certify and compare the last one if the options ask for it."""
        context, method, schedule = self._context, self._method, self._context.schedule
        for warning in self._environment.warnings:
            context.emit(Noted(warning))
        if schedule.saved:
            self._state = state = decode(schedule.saved, CHECKPOINT_TAGS)
            state.last = self._environment.restore_settlement(self._operator, state.last, state.round)
        else:
            state = SimulationState(0, self._operator.handle(Settle(0, self._environment.start)))
            self._state = state
        if state.round > self._rounds:
            raise InputError(f"the run has played {state.round:,} rounds already.", source="--rounds")
        self._players.diverged = state.diverged
        self._players.begin(state.round, state.states, state.round in state.branches)
        context.emit(PhaseStarted("play"))
        shown = 0.0
        try:
            while state.round < self._rounds:
                if context.should_stop():
                    self._checkpoint(state)
                    raise Interrupted
                self._play_round(state)
                if schedule.is_due():
                    self._checkpoint(state)
                elif self._players.schedule.is_due():
                    self._players.save(state.round)
                if time.monotonic() > shown + _PROGRESS_SECONDS or state.round == self._rounds:
                    shown = time.monotonic()
                    self._emit_progress(state)
            self._checkpoint(state)
        finally:
            # The result is for this round. It follows the checkpoint, so a longer run drops it again.
            if schedule.is_recorded and state.round % method.record_every:
                self._history.add(state.round, state.last)
            self._flush_history()
        self._take_turns(state, range(len(self._names)), None)  # the behaviours learn from the last round
        if method.certify:
            context.emit(PhaseStarted("certificate"))
            self._certificate = self._check(state)
        if method.compare:
            context.emit(PhaseStarted("equilibrium"))
            played = self._environment.strategies(state.last.profile, state.round)
            found = self._environment.equilibria(context, state.last, state.round, self._solve)
            self._distance = min((_distance(played, each) for each in found), default=None)
            if not found:
                self._remarks.append("No equilibrium was found to compare with.")

    def _check(self, state: SimulationState) -> Certificate:
        environment, tolerance = self._environment, self._method.gap_tolerance
        if certificate := environment.check(self._context, state.last, tolerance):
            return certificate
        assert self._certify
        request = CheckRequest(
            self._context, environment.strategies(state.last.profile, state.round), tolerance, self._seed
        )
        return self._certify(environment.game_in(state.round), request)

    def _play_round(self, state: SimulationState) -> None:
        """Let the players act phase by phase, have the operator settle the round, and update `state`.

        A player observes every action that was taken before its turn, including those of this round.
        """
        number, order, profile = state.round + 1, self._method.order, state.last.profile.copy()
        carried = state.last.next_public_state
        public_state: Any = carried
        for phase in self._phases:
            indices = (
                np.random.default_rng([self._seed, number, phase.start]).permutation(phase).tolist()
                if order == "random"
                else phase
            )
            for movers in [indices] if order == "simultaneous" else ([index] for index in indices):
                if public_state is None:
                    public_state = self._operator.handle(GetPublicState(number, profile, carried))
                for index, reply in self._take_turns(state, movers, public_state).items():
                    profile[self._entries[index]] = reply.action
                public_state = None
        settlement: Settlement = self._operator.handle(Settle(number, profile, carried))
        state.add(settlement)
        if (
            self._context.schedule.is_recorded
            and number % self._method.record_every == 0
            and self._history.add(number, settlement)
        ):
            self._flush_history()

    def _take_turns(
        self, state: SimulationState, movers: Iterable[int], public_state: Array | None
    ) -> dict[int, TurnResult]:
        """Let `movers` learn from the last round and, unless `public_state` is None, act simultaneously."""
        turns = {index: state.turn(index, self._entries[index], public_state) for index in movers}
        replies = self._players.take_turns(turns)
        for reply in replies.values():
            if reply.fault:
                state.faults += 1
                if state.faults <= _MAX_FAULT_NOTES:
                    self._context.emit(Noted(f"Going on, though {reply.fault}."))
        return replies

    def _checkpoint(self, state: SimulationState) -> None:
        """Flush the history and emit a checkpoint, or a note if some behaviour cannot be saved."""
        if not self._context.schedule.is_on:
            return
        self._flush_history()
        state.states = self._players.save(state.round)
        if problem := next((saved for saved in state.states.values() if isinstance(saved, str)), None):
            if (remark := f"There is no checkpoint to resume from: {problem}.") not in self._remarks:
                self._remarks.append(remark)
                self._context.emit(Noted(remark))
        else:
            self._context.emit(Checkpointed(encode(state, CHECKPOINT_TAGS)))
        self._context.schedule.mark_taken()

    def _flush_history(self) -> None:
        if tables := self._history.flush():
            self._context.emit(Recorded(tables))

    def _emit_progress(self, state: SimulationState) -> None:
        last, pool = state.last, self._players.pool
        players = tuple(
            PlayerState(
                name,
                tuple(last.profile[own][:SAMPLED_DECISIONS].tolist()),
                float(last.payoffs[index]),
                pool.seconds[index],
                pool.places[pool.hosts[index]],
                decisions=decision_names(self._environment.decisions(name), SAMPLED_DECISIONS),
            )
            for index, (name, own) in enumerate(
                zip(self._names[:SAMPLED_PLAYERS], self._entries, strict=False)
            )
        )
        figures = {name: value for name, value in last.public.items() if isinstance(value, float)}
        caption = f"round {state.round:,} of {self._rounds:,}"
        first_figures = dict(list(figures.items())[:3])
        self._context.emit(Advanced(state.round / self._rounds, caption, first_figures, players))

    def result(self) -> Result:
        """Return the strategies of the last round played, with the mean payoffs over all rounds."""
        state, environment = self._state, self._environment
        played = state.round if state else 0
        result = Result(
            environment.kind, "play", "completed", "", played, 0.0, self._certificate, distance=self._distance
        )
        if not state or not played:
            return result
        sentences = [
            f"{played:,} round{'s were' if played > 1 else ' was'} played. Payoffs are means, and the "
            "certificate is for the last round."
        ]
        if state.faults:
            sentences.append(f"Behaviours failed {state.faults:,} times, and kept their last action.")
        if state.branches:
            rounds = " and ".join(f"{each:,}" for each in state.branches)
            sentences.append(f"The scenario was changed after round {rounds}; the means cover all rounds.")
        sentences += [
            f"After a lost actor, the behaviour of {name} did not repeat its action of round {number:,}, so "
            "the run may differ from an undisturbed one. Draw random numbers from observation.rng."
            for name, number in state.diverged.items()
        ]
        message = " ".join(sentences + state.imbalances() + self._remarks)
        strategies = environment.strategies(state.last.profile, state.round)
        means = state.totals["payoffs"] / played + 0.0
        objectives = dict(zip(environment.entries, means.tolist(), strict=True))
        result = replace(result, message=message, strategies=strategies, objectives=objectives)
        return environment.complete_result(result, state.last, state.totals)


@dataclass(frozen=True)
class SimulationJob:
    """The `Job` that builds a `Simulation`."""

    environment: Environment
    request: RunRequest
    certify: Callable[[Game, CheckRequest], Certificate] | None
    solve: Callable[..., Result]

    def __call__(self, context: ActorContext) -> Simulation:
        return Simulation(self.environment, self.request, self.certify, self.solve, context)


def _distance(played: Strategies, other: Strategies) -> float:
    """Return the distance between two profiles in the maximum norm."""

    def numbers(value: Any) -> list[float]:
        return [entry for _, entry in entries(value)]

    differences = (
        np.abs(np.subtract(numbers(value), numbers(other[name][key]))).max()
        for name, own in played.items()
        for key, value in own.items()
    )
    return float(max(differences, default=0.0))
