"""The loop that runs an iterative method: stopping rules, progress events and checkpoints."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from ...agents.messages import Move, SolveStatus
from ...sim.model.arrays import Array
from ...sim.model.result import Status
from ...sim.numerics.nlp.program import DIVERGENCE
from ...sim.record.events import Iterated, Noted, PhaseStarted, PlayerState, Printed
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.template import TracedGame
from ..options import SearchMethod
from .journal import Journal

SAMPLED_PLAYERS, SAMPLED_DECISIONS = 40, 8
"""The live view is sent at most this many players, and this many decisions of each."""
_SAMPLE_SECONDS = 0.2
"""The least time between two samples of the players for the live view."""
_PROGRESS = 0.9
"""An iteration makes progress if its merit is below this share of that of the last one that did."""
_USUAL_ITERATIONS = 2000
"""A `max_iterations` above this raises an algorithm's patience in proportion."""
STALL_TOLERANCE = 1e-6
"""A stall below this residual is put down to rounding error, and the certificate judges the point."""


@dataclass(frozen=True)
class Termination:
    """Why a method stopped."""

    status: Status
    reason: str = ""
    """A clause for the result's message, such as "the strategies grow without bound"."""
    cycle: tuple[Array, ...] = ()
    """The profiles that repeat, if the status is `cycling`."""


@dataclass(frozen=True, kw_only=True)
class AlgorithmState:
    """An iterate of a method. Methods add their own fields in a subclass."""

    profile: Array
    prices: Array | None = None
    """The common multipliers of the shared constraints, if the method has them."""
    multipliers: Array | None = None
    """The multipliers of the players' own constraints, if the method has them."""
    residual: float = math.inf
    """The relative error in the equilibrium conditions, which is compared with the method's `tolerance`."""
    measures: dict[str, float] = field(default_factory=dict)
    """Further numbers for the live view and the log, by name."""
    termination: Termination | None = None
    """Set by a method that cannot go on."""

    @property
    def merit(self) -> float:
        """The measure of progress. The method has stalled when this stops falling."""
        return self.residual

    @property
    def restart(self) -> Array:
        """The point to store in a checkpoint, from which `begin` continues."""
        return self.profile


S = TypeVar("S", bound=AlgorithmState)


class Algorithm(Protocol[S]):
    """An iterative method, as `iterate` runs it."""

    patience: int
    """How many iterations without progress count as a stall."""

    def begin(self, profile: Array) -> S:
        """The first state, from a starting profile or from a state's `restart`."""
        ...

    def step(self, state: S) -> S:
        """The state after one more iteration."""
        ...


@runtime_checkable
class HasMemory(Protocol):
    """An algorithm whose path depends on more than its last point.

    A checkpoint stores what `memory` returns. On resuming, that is passed to `recall` before `begin`.
    """

    def memory(self) -> Any: ...

    def recall(self, memory: Any) -> None: ...


class Progress:
    """Counts the iterations of a whole run, and emits its progress events.

    `sample(profile)` gives the players' states for the live view. `latest` is the last profile reported,
    which becomes the result if the run is interrupted or fails.
    """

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
        """Emit a remark for the user."""
        self._context.emit(Noted(text))

    def printed(self, lines: Iterable[Printed]) -> None:
        """Emit what behaviours have printed."""
        for line in lines if not self.journal.is_catching_up else ():
            self._context.emit(line)

    def phase(self, name: str, tolerance: float | None = None, max_iterations: int | None = None) -> None:
        """Announce a new phase of the run, with its stopping rule if it has one."""
        self._phase = name
        self._context.emit(PhaseStarted(name, tolerance, max_iterations))

    def iterated(self, state: AlgorithmState, last: bool) -> None:
        """Report an iteration. The players are sampled from time to time, and always if it is the `last`."""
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
    algorithm: Algorithm[S],
    start: Array,
    options: SearchMethod,
    progress: Progress,
    label: str,
    is_warm: bool = False,
) -> tuple[S, Termination]:
    """Run an algorithm from `start` until it converges, stalls, diverges or reaches `max_iterations`.

    Returns the last state and why it stopped, or the state of least residual if the last is not finite.
    A run that fails after coming within `STALL_TOLERANCE` counts as converged at its best state, provided
    that the result will be certified. `label` names the phase in the live view.

    If `is_warm`, a start that meets the tolerance is the answer, and no iteration is counted. A method that
    learns its residual only from the players' responses asks for them once.
    """
    progress.phase(label, options.tolerance, options.max_iterations)
    runaway = DIVERGENCE * max(1.0, np.abs(start).max())
    with np.errstate(all="ignore"):
        done, start, memory = progress.journal.begin_loop() or (0, start, None)
        if memory is not None and isinstance(algorithm, HasMemory):
            algorithm.recall(memory)
        state = best = algorithm.begin(start)
        is_warm = is_warm and not done
        if is_warm and state.residual <= options.tolerance:
            return state, Termination("converged")
        is_measuring = is_warm and state.residual == math.inf
        record, waited, remembers = math.inf, 0, algorithm if isinstance(algorithm, HasMemory) else None
        patience_factor = max(1, options.max_iterations / _USUAL_ITERATIONS)
        for iteration in range(done + 1, options.max_iterations + 1):
            if state.termination:
                break
            state = algorithm.step(state)
            if is_measuring and iteration == 1 and state.residual <= options.tolerance:
                return state, Termination("converged")
            best = state if state.residual < best.residual else best
            record, waited = (state.merit, 0) if state.merit < _PROGRESS * record else (record, waited + 1)
            termination = state.termination
            if not np.abs(state.profile).max() < runaway:
                termination = Termination("not-converged", "the strategies grow without bound")
            elif state.residual <= options.tolerance:
                termination = Termination("converged")
            elif not termination and waited >= algorithm.patience * patience_factor:
                termination = Termination("not-converged", f"it stalled at a residual of {best.residual:.1e}")
            elif not termination and iteration == options.max_iterations:
                reason = f"the residual is still {state.residual:.1e} after {iteration} iterations"
                state = replace(state, termination=Termination("not-converged", reason))
            if termination:
                if (
                    termination.status == "not-converged"
                    and best.residual <= STALL_TOLERANCE
                    and options.certify
                ):
                    state, termination = best, Termination("converged")
                state = replace(state, termination=termination)
            progress.iterated(state, last=state.termination is not None)
            if state.termination is None:
                memory = remembers and remembers.memory()
                progress.journal.record_state(lambda kept=(iteration, state.restart, memory): kept)
    assert state.termination is not None
    return state if np.isfinite(state.profile).all() else best, state.termination


def termination_for(
    traced: TracedGame, moves: list[Move], tolerated: tuple[SolveStatus, ...] = ()
) -> Termination | None:
    """The termination that the worst status among the players' solves calls for, or None to go on.

    A status in `tolerated` does not end the run, except that an unbounded problem always does.
    """
    outcomes = np.concatenate([move.outcome for move in moves])
    player, worst = traced.names[int(outcomes.argmax())], SolveStatus(outcomes.max())
    if worst is SolveStatus.UNBOUNDED:
        return Termination("unbounded", f"{player} can improve without limit")
    if worst is SolveStatus.OPTIMAL or worst in tolerated:
        return None
    problem = "has no feasible response" if worst is SolveStatus.INFEASIBLE else "could not solve its problem"
    return Termination("not-converged", f"{player} {problem}")
