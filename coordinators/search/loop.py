"""The loop around every method: stopping, stalling and progress events."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from ...agents.messages import Move, SolveStatus
from ...sim.model.arrays import Array
from ...sim.model.result import Status
from ...sim.numerics.nlp.program import RUNAWAY
from ...sim.record.events import Iterated, Noted, PhaseStarted, PlayerState
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.template import TracedGame
from ..options import SearchMethod
from .journal import Journal

SAMPLED_PLAYERS = 40
_SAMPLE_SECONDS = 0.2
NEARLY = 1e-6
"""A method that stalls below this residual has met rounding error, and the certificate decides."""


@dataclass(frozen=True)
class Termination:
    status: Status
    reason: str = ""
    cycle: tuple[Array, ...] = ()


@dataclass(frozen=True, kw_only=True)
class AlgorithmState:
    """Where a method stands. It sets `termination` when it cannot go on."""

    profile: Array
    prices: Array | None = None
    multipliers: Array | None = None
    """Those of the players' own constraints, if the method has them."""
    residual: float = math.inf
    measures: dict[str, float] = field(default_factory=dict)
    termination: Termination | None = None

    @property
    def merit(self) -> float:
        """What has to keep falling, or else the method has stalled."""
        return self.residual

    @property
    def restart(self) -> Array:
        """What `begin` needs to go on from here."""
        return self.profile


S = TypeVar("S", bound=AlgorithmState)


class Algorithm(Protocol[S]):
    patience: int
    """How many iterations without progress count as a stall."""

    def begin(self, profile: Array) -> S: ...

    def step(self, state: S) -> S: ...


@runtime_checkable
class HasMemory(Protocol):
    """An algorithm whose path depends on more than its last point."""

    def memory(self) -> Any: ...

    def recall(self, memory: Any) -> None: ...


class Progress:
    """Counts iterations over a whole run, and reports them."""

    def __init__(
        self,
        context: ActorContext,
        start: Array,
        sample: Callable[[Array], tuple[PlayerState, ...]],
        lifted_sums: int = 0,
    ) -> None:
        self._context, self._sample = context, sample
        self._started, self._sampled = time.perf_counter(), -math.inf
        self._phase = ""
        self.journal, self.latest = Journal(context, lifted_sums), start

    @property
    def iterations(self) -> int:
        return self.journal.iterations

    def note(self, text: str) -> None:
        self._context.emit(Noted(text))

    def phase(self, name: str, tolerance: float | None = None, max_iterations: int | None = None) -> None:
        self._phase = name
        self._context.emit(PhaseStarted(name, tolerance, max_iterations))

    def iterated(self, state: AlgorithmState, last: bool) -> None:
        if self.journal.is_catching_up:
            return
        self.journal.iterations += 1
        self.latest = state.profile
        due = last or time.perf_counter() > self._sampled + _SAMPLE_SECONDS
        players = self._sample(state.profile) if due else ()
        self._sampled = time.perf_counter() if due else self._sampled
        seconds = time.perf_counter() - self._started
        self._context.emit(
            Iterated(self.iterations, self._phase, seconds, state.residual, state.measures, players)
        )


def iterate(
    algorithm: Algorithm[S], start: Array, options: SearchMethod, progress: Progress, label: str
) -> tuple[S, Termination]:
    """Step until the residual is small or no longer falls."""
    progress.phase(label, options.tolerance, options.max_iterations)
    runaway = RUNAWAY * max(1.0, np.abs(start).max())
    with np.errstate(all="ignore"):
        done, start, memory = progress.journal.begin_loop() or (0, start, None)
        if memory is not None and isinstance(algorithm, HasMemory):
            algorithm.recall(memory)
        state = best = algorithm.begin(start)
        record, waited, remembers = math.inf, 0, algorithm if isinstance(algorithm, HasMemory) else None
        for iteration in range(done + 1, options.max_iterations + 1):
            if state.termination:
                break
            state = algorithm.step(state)
            best = state if state.residual < best.residual else best
            record, waited = (state.merit, 0) if state.merit < 0.9 * record else (record, waited + 1)
            termination = state.termination
            if not np.abs(state.profile).max() < runaway:
                termination = Termination("not-converged", "the strategies grow without bound")
            elif state.residual <= options.tolerance:
                termination = Termination("converged")
            elif not termination and waited >= algorithm.patience * max(1, options.max_iterations / 2000):
                termination = Termination("not-converged", f"it stalled at a residual of {best.residual:.1e}")
            elif not termination and iteration == options.max_iterations:
                reason = f"the residual is still {state.residual:.1e} after {iteration} iterations"
                state = replace(state, termination=Termination("not-converged", reason))
            if termination:
                nearly = termination.status == "not-converged" and best.residual <= NEARLY and options.certify
                state = (
                    replace(best, termination=Termination("converged"))
                    if nearly
                    else replace(state, termination=termination)
                )
            progress.iterated(state, last=state.termination is not None)
            if state.termination is None:
                memory = remembers and remembers.memory()
                progress.journal.stands_at(lambda kept=(iteration, state.restart, memory): kept)
    assert state.termination is not None
    return state if np.isfinite(state.profile).all() else best, state.termination


def trouble(
    traced: TracedGame, moves: list[Move], tolerated: tuple[SolveStatus, ...] = ()
) -> Termination | None:
    """The ending that the worst outcome of the players' solves calls for."""
    outcomes = np.concatenate([move.outcome for move in moves])
    player, worst = traced.names[int(outcomes.argmax())], SolveStatus(outcomes.max())
    if worst is SolveStatus.UNBOUNDED:
        return Termination("unbounded", f"{player} can improve without limit")
    if worst is SolveStatus.OPTIMAL or worst in tolerated:
        return None
    problem = "has no feasible response" if worst is SolveStatus.INFEASIBLE else "could not solve its problem"
    return Termination("not-converged", f"{player} {problem}")
