"""The coordinator of iterative methods: run one, check its answer, then restart it or try the next."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import RunError
from ...sim.model.result import Certificate, Concept, Deviation, Equilibrium, Result, Strategies, Table
from ...sim.numerics.tolerances import DISTINCT, LAST_DIGITS
from ...sim.record.events import PlayerState
from ...sim.runtime.interface import ActorContext, Interrupted
from ...sim.tracing.template import TracedGame
from ..common.certificate import Check, unchecked
from ..common.coordinator import Coordinator, RunRequest
from ..common.start_table import START_TABLE
from ..common.warm_start import WarmStart
from ..options import Auto, SearchMethod
from .attempt import Attempt, MethodPlan
from .loop import Progress, Termination
from .summary import summarize

CHECKPOINT_TAGS: dict[str, type] = {
    "Attempt": Attempt,
    "Check": Check,
    "Certificate": Certificate,
    "Deviation": Deviation,
    "Ending": Termination,
}
"""The classes in a search's checkpoints, by the tag that they are stored under. Tags must not change."""
_TIGHTENING = 100
"""A restart that barely moves the profile divides the method's tolerance by this."""
_INFEASIBLE = unchecked("There is no feasible profile to check.")


class SearchCoordinator(Coordinator):
    """Base class of the coordinators that iterate from a start. A subclass knows one kind of game.

    A profile is an array that begins with the players' strategies, and may go on with multipliers.
    """

    kind: str
    checkpoint_tags = CHECKPOINT_TAGS
    """The classes that occur in its checkpoints."""

    def __init__(
        self, context: ActorContext, request: RunRequest, plan: MethodPlan, traced: TracedGame, start: Array
    ) -> None:
        assert isinstance(request.method, SearchMethod)
        self._requested, self._plan, self.start = request.method, plan, start
        self.has_behaviors, self._random = request.has_behaviors, np.random.default_rng(request.seed)
        self.progress = Progress(context, start, self.sample_players, traced.lifted_sums)
        self._method, self._warm = plan.steps[0][0], request.start
        self._attempts: list[Attempt] = []
        self._restarts: list[tuple[SearchMethod, Array, Attempt]] = []
        """Each restart so far: its method, the deviation that it began at, and how it ended."""
        self._concept: Concept | None = None
        self._choices: list[str] = []
        """Sentences for the result's message on which methods were tried."""
        self._remarks: list[str] = []

    @abstractmethod
    def attempt(self, method: SearchMethod, start: Array, label: str, restarted: bool) -> Attempt:
        """Run a method, and check its answer unless `method.certify` is false.

        `label` names the phase in the live view, and `restarted` says that `start` is a deviation.
        """

    @abstractmethod
    def warm_attempt(self, method: SearchMethod, start: WarmStart, label: str) -> Attempt:
        """As `attempt`, from the user's start. It takes no step if that meets the method's tolerance."""

    @abstractmethod
    def random_start(self, random: np.random.Generator) -> Array:
        """A random profile to start a method from."""

    @abstractmethod
    def distance(self, profile: Array, other: Array) -> float:
        """The largest difference in a decision, relative to that decision's size."""

    @abstractmethod
    def strategies(self, profile: Array) -> Strategies:
        """The decisions in a profile, by player and variable."""

    @abstractmethod
    def sample_players(self, profile: Array) -> tuple[PlayerState, ...]:
        """The first few players' strategies and payoffs, for the live view."""

    @abstractmethod
    def describe(self, attempt: Attempt) -> tuple[Equilibrium, dict[str, Table]]:
        """An attempt's equilibrium and tables. This asks no actor, so it works after a failure too."""

    @abstractmethod
    def start_table(self, attempt: Attempt) -> Table | None:
        """What a warm start needs of a successful attempt besides its strategies. This asks no actor."""

    @abstractmethod
    def interpret(self, attempt: Attempt) -> tuple[Concept | None, list[str]]:
        """The solution concept that an attempt meets, if any, and remarks on it for the user."""

    def diagnose(self, profile: Array, random: np.random.Generator) -> Termination | None:
        """Explain why no feasible profile was found. The status is `infeasible` only with a proof."""
        return None

    def run(self) -> None:
        self.progress.journal.open(self.checkpoint_tags)
        if isinstance(self._requested, Auto):
            self._choices.append(f"auto chose {self._method.name}, because {self._plan.reason}.")
            self.progress.note(self._choices[-1])
        first = self._follow_plan() if self._warm is None else self._warm_then_cold(self._warm)
        self._attempts = [first] if first.termination.status == "infeasible" else self._multistart(first)
        self._concept, self._remarks = self.interpret(self._attempts[0])

    def result(self) -> Result:
        first, described = self._attempts[0], [self.describe(attempt) for attempt in self._attempts]
        found = [equilibrium for equilibrium, _ in described]
        stored = self.start_table(first) if first.succeeded else None
        return Result(
            kind=self.kind,
            method=first.method.name,
            status=first.termination.status,
            message=summarize(
                self._attempts, self._requested, self._choices, self._remarks, self.has_behaviors
            ),
            iterations=self.progress.iterations,
            seconds=0.0,
            concept=self._concept,
            cycle=[self.strategies(profile) for profile in first.termination.cycle] or None,
            equilibria=found if first.succeeded and self._requested.starts > 1 else None,
            tables=described[0][1] | ({START_TABLE: stored} if stored and len(stored["value"]) else {}),
            **vars(found[0]),
        )

    def result_after(self, stop: Interrupted | RunError) -> Result:
        self.progress.journal.checkpoint()
        end = Termination("failed", str(stop)) if isinstance(stop, RunError) else Termination("interrupted")
        check = unchecked("The run ended before the check.")
        self._attempts = [Attempt(self._method, self.progress.latest, None, end, check)]
        return self.result()

    def _multistart(self, first: Attempt) -> list[Attempt]:
        """The distinct equilibria from all the starts asked for, or `first` if there is none."""
        found, starts = [first] if first.succeeded else [], self._requested.starts
        method = first.method if first.succeeded else self._plan.steps[0][0]
        for number in range(2, starts + 1):
            label = f"{method.name}, start {number} of {starts}"
            attempt = self._with_restarts(method, self.random_start(self._random), label)
            distances = (self.distance(attempt.profile, known.profile) for known in found)
            if attempt.succeeded and all(distance > DISTINCT for distance in distances):
                found.append(attempt)
        return found or [first]

    def _warm_then_cold(self, start: WarmStart) -> Attempt:
        """Try the plan's first method from the user's start. If that fails, go on as if there were none."""
        method = self._plan.steps[0][0]
        warm = self._with_restarts(method, start, f"{method.name}, warm")
        if warm.succeeded:
            is_unmoved = not self.progress.iterations
            self._choices.append("The start was a solution already." if is_unmoved else "It started warm.")
            return warm
        self._choices.append(f"It gave up the warm start ({warm.termination.reason}), and started cold.")
        self.progress.note(self._choices[-1])
        cold = self._follow_plan()
        is_nearer = warm.termination.status == "not-converged" and warm.check.gap < cold.check.gap
        return warm if cold.termination.status == "not-converged" and is_nearer else cold

    def _follow_plan(self) -> Attempt:
        """Try the plan's methods in turn. Return the first success, or else the most informative failure."""
        failures: list[Attempt] = []
        for method, is_random in self._plan.steps:
            start = self.random_start(self._random) if is_random else self.start
            name = f"{method.name} from another start" if is_random else method.name
            if failures and name == failures[-1].method.name:
                name = f"{name} with other settings"
            if failures:
                last, check = failures[-1], failures[-1].check
                if not is_random and last.stationary and check.deviated is not None and not check.unbounded:
                    start = check.deviated
                self.progress.note(f"{last.method.name} gave up: {last.termination.reason}. Trying {name}.")
            attempt = self._with_restarts(method, start, method.name)
            if attempt.succeeded:
                if failures:
                    self._choices.append(f"That failed, and it fell back on {name}.")
                return attempt
            is_unchecked = attempt.check.certificate.level == "unchecked"
            if not failures and is_unchecked and attempt.termination.status != "infeasible":
                diagnosis = self.diagnose(attempt.profile, self._random)
                attempt = replace(attempt, termination=diagnosis or attempt.termination)
            if attempt.termination.status == "infeasible":
                return replace(attempt, check=_INFEASIBLE)
            failures.append(attempt)
        if len(failures) > 1:
            self._choices.append(
                f"It tried {', '.join(dict.fromkeys(each.method.name for each in failures))}."
            )
        return _most_informative(failures)

    def _with_restarts(self, method: SearchMethod, start: Array | WarmStart, label: str) -> Attempt:
        """Run one method, and restart it from each deviation that refutes its answer."""
        self._method = method
        # Players with behaviours do not play their deviations, so they would only come back.
        restarts, journal = 0 if self.has_behaviors else method.restarts, self.progress.journal
        if isinstance(start, WarmStart):
            attempt = journal.attempt(method, partial(self.warm_attempt, method, start, label))
        else:
            attempt = journal.attempt(method, partial(self.attempt, method, start, label, False))
        while attempt.termination.status == "converged" and not attempt.succeeded:
            check = attempt.check
            if check.deviated is None or check.unbounded or not restarts:
                reason = "the point that it reached does not pass the check"
                return replace(attempt, termination=Termination("not-converged", reason), stationary=True)
            if self.distance(attempt.profile, check.deviated) < DISTINCT:
                tighter = max(method.tolerance / _TIGHTENING, LAST_DIGITS)
                method = method.model_copy(update={"tolerance": tighter})
            attempt, restarts = (
                self._restart(method, check.deviated, check.certificate.message, label),
                restarts - 1,
            )
        return attempt

    def _restart(self, method: SearchMethod, deviated: Array, why: str, label: str) -> Attempt:
        """Run a method from a deviation. If it has run from there before, take the attempt that it made then.

        The journal gets that attempt again, so that a checkpoint has one for each restart.
        """
        journal = self.progress.journal
        for used, begun, earlier in self._restarts:
            if used == method and self.distance(deviated, begun) < DISTINCT:
                return journal.attempt(method, lambda attempt=earlier: attempt)
        self.progress.note(f"{why} Restarting from that deviation.")
        attempt = journal.attempt(method, partial(self.attempt, method, deviated, label, True))
        self._restarts.append((method, deviated, attempt))
        return attempt


def _most_informative(failures: list[Attempt]) -> Attempt:
    """The feasible profile with the least gain, under the most specific diagnosis that any method gave."""
    nearest = min(failures, key=lambda attempt: attempt.check.gap)
    if nearest.check.unbounded and (deviation := nearest.check.certificate.deviation):
        reason = f"{deviation.player} can improve without limit"
        return replace(nearest, termination=Termination("unbounded", reason))
    cycles = (each.termination for each in failures if each.termination.status == "cycling")
    return replace(nearest, termination=next(cycles, nearest.termination))
