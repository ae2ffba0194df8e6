"""The coordinator's search: it runs methods, has their answers checked, and restarts or falls back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...agents.scenario_copies import ScenarioScales
from ...sim.model.arrays import Array
from ...sim.model.errors import RunError
from ...sim.model.result import Certificate, Deviation, Result
from ...sim.runtime.interface import ActorContext, Interrupted
from ..options import Auto, SearchMethod
from ..two_stage.hedging import HedgingParameters
from .attempt import Attempt, Check, MethodPlan, SearchCoordinator, unchecked
from .loop import Termination
from .summary import summarize

_DISTINCT = 1e-4
CHECKPOINT_TAGS: dict[str, type] = {
    "Attempt": Attempt,
    "Check": Check,
    "Certificate": Certificate,
    "Deviation": Deviation,
    "Ending": Termination,
    "Anchors": HedgingParameters,
    "Scales": ScenarioScales,
}


@dataclass(frozen=True)
class SearchJob:
    """All that a coordinator needs, in a form that can be sent to its actor."""

    kind: str
    start_coordinator: Callable[[ActorContext], SearchCoordinator]
    method: SearchMethod
    plan: MethodPlan
    seed: int
    may_restart: bool = True

    def __call__(self, context: ActorContext) -> Result:
        coordinator = self.start_coordinator(context)
        search, progress = _Search(self, coordinator), coordinator.progress
        progress.journal.open(CHECKPOINT_TAGS)
        try:
            attempts = search.run()
            concept, remarks = coordinator.interpret(attempts[0])
        except (Interrupted, RunError) as stop:
            progress.journal.checkpoint()
            termination = (
                Termination("failed", str(stop)) if isinstance(stop, RunError) else Termination("interrupted")
            )
            check, concept, remarks = unchecked("The run ended before the check."), None, []
            attempts = [Attempt(search.method, progress.latest, None, termination, check)]
        result = summarize(self.kind, coordinator, attempts, self.method, search.story, remarks)
        return replace(result, concept=concept, iterations=progress.iterations)


class _Search:
    def __init__(self, job: SearchJob, coordinator: SearchCoordinator) -> None:
        self._job, self._coordinator, self._progress = job, coordinator, coordinator.progress
        self._random = np.random.default_rng(job.seed)
        self.method: SearchMethod = job.plan.steps[0][0]
        self.story: list[str] = []

    def run(self) -> list[Attempt]:
        """The distinct equilibria found, or else the one attempt that came nearest."""
        job = self._job
        if isinstance(job.method, Auto):
            self._tell(f"auto chose {self.method.name}, because {job.plan.reason}.")
        first = self._follow_plan()
        if first.termination.status == "infeasible":
            return [first]
        found = [first] if first.succeeded else []
        method = first.method if first.succeeded else job.plan.steps[0][0]
        for start in range(2, job.method.starts + 1):
            label = f"{method.name}, start {start} of {job.method.starts}"
            attempt = self._pursue(method, self._coordinator.scattered(self._random), label)
            if attempt.succeeded and all(
                self._coordinator.distance(attempt.profile, known.profile) > _DISTINCT for known in found
            ):
                found.append(attempt)
        return found or [first]

    def _follow_plan(self) -> Attempt:
        failures: list[Attempt] = []
        for method, scatter in self._job.plan.steps:
            start = self._coordinator.scattered(self._random) if scatter else self._coordinator.start
            if failures:
                last = failures[-1]
                if (
                    not scatter
                    and last.stationary
                    and last.check.escape is not None
                    and not last.check.unbounded
                ):
                    start = last.check.escape
                self._progress.note(
                    f"{last.method.name} gave up: {last.termination.reason}. "
                    f"Trying {method.name}{' from another start' * scatter}."
                )
            attempt = self._pursue(method, start, method.name)
            if attempt.succeeded:
                if failures:
                    self.story.append(
                        f"That failed, and it fell back on {method.name}{' from another start' * scatter}."
                    )
                return attempt
            if attempt.termination.status == "infeasible":
                return replace(attempt, check=unchecked("There is no feasible profile to check."))
            if (
                not failures
                and attempt.check.certificate.level == "unchecked"
                and (termination := self._coordinator.diagnose(attempt.profile, self._random))
            ):
                if termination.status == "infeasible":
                    return replace(
                        attempt,
                        termination=termination,
                        check=unchecked("There is no feasible profile to check."),
                    )
                attempt = replace(attempt, termination=termination)
            failures.append(attempt)
        if len(failures) > 1:
            self.story.append(f"It tried {', '.join(dict.fromkeys(each.method.name for each in failures))}.")
        return _most_telling(failures)

    def _pursue(self, method: SearchMethod, start: Array, label: str) -> Attempt:
        """Run one method, and restart it from each deviation that refutes its answer."""
        self.method = method
        restarts, restarted = method.restarts * self._job.may_restart, False
        while True:
            attempt = self._progress.journal.attempt(
                method, partial(self._coordinator.attempt, method, start, label, restarted)
            )
            verdict = attempt.check
            if attempt.termination.status != "converged" or attempt.succeeded:
                return attempt
            if verdict.escape is None or verdict.unbounded or not restarts:
                reason = "the point that it reached does not pass the check"
                return replace(attempt, termination=Termination("not-converged", reason), stationary=True)
            self._progress.note(f"{verdict.certificate.message} Restarting from that deviation.")
            if self._coordinator.distance(attempt.profile, verdict.escape) < _DISTINCT:
                method = method.model_copy(update={"tolerance": max(method.tolerance / 100, 1e-14)})
            start, restarts, restarted = verdict.escape, restarts - 1, True

    def _tell(self, text: str) -> None:
        self.story.append(text)
        self._progress.note(text)


def _most_telling(failures: list[Attempt]) -> Attempt:
    """The feasible profile with the least gain, under the most specific diagnosis that any method gave."""
    nearest = min(failures, key=lambda attempt: attempt.check.gap)
    if nearest.check.unbounded and (deviation := nearest.check.certificate.deviation):
        return replace(
            nearest, termination=Termination("unbounded", f"{deviation.player} can improve without limit")
        )
    cycle = next(
        (attempt.termination for attempt in failures if attempt.termination.status == "cycling"), None
    )
    return replace(nearest, termination=cycle or nearest.termination)
