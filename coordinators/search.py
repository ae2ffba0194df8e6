"""The coordinator of a Nash game: it runs methods, has their answers checked, and restarts or falls back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..agents.behaviors.base import Behavior
from ..agents.messages import FindConflict
from ..sim.model.arrays import Array
from ..sim.model.errors import RunError
from ..sim.model.result import Certificate, Result
from ..sim.runtime.interface import Stage
from ..sim.tracing.start import scattered_start
from ..sim.tracing.template import TracedGame
from .best_response import BestResponseDynamics
from .certificate import Check, check
from .floor import Floor, Interrupted
from .loop import Algorithm, Ending, Progress, iterate
from .newton import NonsmoothNewton
from .options import Auto, GaussSeidel, Jacobi, Method, Newton, PriceCoordination
from .plan import Plan
from .price_coordination import PriceCoordinator
from .regularization import Regularization
from .summary import Attempt, summarize

_DISTINCT = 1e-4


@dataclass(frozen=True)
class NashJob:
    """All that a coordinator needs, in a form that can be sent to its actor."""

    traced: TracedGame
    method: Method
    plan: Plan
    behaviors: Mapping[str, Behavior]
    actors: int | None
    seed: int

    def __call__(self, stage: Stage) -> Result:
        floor = Floor(stage, self.traced, self.behaviors, self.actors, self.seed)
        progress = Progress(stage, floor)
        search = _Search(self, floor, progress)
        try:
            attempts = search.run()
        except (Interrupted, RunError) as stop:
            ending = Ending("failed", str(stop)) if isinstance(stop, RunError) else Ending("interrupted")
            unchecked = Check(Certificate("unchecked", "The run ended before the check."))
            attempts = [Attempt(search.method, progress.latest, None, "generalized", ending, unchecked)]
        return summarize(self.traced, attempts, self.method, search.story, progress.iterations)


class _Search:
    def __init__(self, job: NashJob, floor: Floor, progress: Progress) -> None:
        self._job, self._traced, self._floor, self._progress = job, job.traced, floor, progress
        self._random = np.random.default_rng(job.seed)
        self.method: Method = job.plan.steps[0][0]
        self.story: list[str] = []

    def run(self) -> list[Attempt]:
        """The distinct equilibria found, or else the one attempt that came nearest."""
        job = self._job
        if isinstance(job.method, Auto):
            self._tell(f"auto chose {self.method.name}, because {job.plan.reason}.")
        first = self._follow_plan()
        if first.ending.status == "infeasible":
            return [first]
        found = [first] if first.succeeded else []
        method = first.method if first.succeeded else job.plan.steps[0][0]
        for start in range(2, job.method.starts + 1):
            label = f"{method.name}, start {start} of {job.method.starts}"
            attempt = self._pursue(method, scattered_start(self._traced, self._random), label)
            if attempt.succeeded and all(
                self._traced.distance(attempt.profile, known.profile) > _DISTINCT for known in found
            ):
                found.append(attempt)
        return found or [first]

    def _follow_plan(self) -> Attempt:
        failures: list[Attempt] = []
        for method, scatter in self._job.plan.steps:
            start = scattered_start(self._traced, self._random) if scatter else self._traced.start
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
                    f"{last.method.name} gave up: {last.ending.reason}. "
                    f"Trying {method.name}{' from another start' * scatter}."
                )
            attempt = self._pursue(method, start, method.name)
            if attempt.succeeded:
                if failures:
                    self.story.append(
                        f"That failed, and it fell back on {method.name}{' from another start' * scatter}."
                    )
                return attempt
            if (
                not failures
                and attempt.check.certificate.level == "unchecked"
                and (ending := self._diagnose(attempt.profile))
            ):
                return replace(
                    attempt,
                    ending=ending,
                    check=Check(Certificate("unchecked", "There is no feasible profile to check.")),
                )
            failures.append(attempt)
        if len(failures) > 1:
            self.story.append(f"It tried {', '.join(dict.fromkeys(each.method.name for each in failures))}.")
        return _most_telling(failures)

    def _pursue(self, method: Method, start: Array, label: str) -> Attempt:
        """Run one method, and restart it from each deviation that refutes its answer."""
        self.method = method
        restarts = 0 if self._job.behaviors else method.restarts
        while True:
            algorithm = self._algorithm(method)
            state = iterate(algorithm, start, method, self._progress, label)
            assert state.ending is not None
            verdict = self._check(state.profile, method)
            attempt = Attempt(method, state.profile, state.prices, algorithm.concept, state.ending, verdict)
            if state.ending.status != "converged" or attempt.succeeded:
                return attempt
            if verdict.escape is None or verdict.unbounded or not restarts:
                reason = "the point that it reached does not pass the check"
                return replace(attempt, ending=Ending("not-converged", reason), stationary=True)
            self._progress.note(f"{verdict.certificate.message} Restarting from that deviation.")
            if self._traced.distance(state.profile, verdict.escape) < _DISTINCT:
                method = method.model_copy(update={"tolerance": max(method.tolerance / 100, 1e-14)})
            start, restarts = verdict.escape, restarts - 1

    def _check(self, profile: Array, method: Method) -> Check:
        if not method.certify:
            return Check(Certificate("unchecked", "The check was switched off."))
        self._progress.phase("certificate")
        return check(self._floor, profile, method.gap_tolerance)

    def _diagnose(self, profile: Array) -> Ending | None:
        self._progress.phase("feasibility")
        starts = [
            self._traced.start,
            profile,
            *(scattered_start(self._traced, self._random) for _ in range(8)),
        ]
        conflict = self._floor.ask_operator(FindConflict(starts))
        if conflict is None:
            return None
        named = ", ".join(conflict.labels[:5]) + (
            f" and {len(conflict.labels) - 5:,} more" if len(conflict.labels) > 5 else ""
        )
        finding = (
            "No profile meets"
            if conflict.proven
            else f"A search from {len(starts)} starts found no profile that meets"
        )
        return Ending("infeasible", f"{finding} {named} within the bounds")

    def _algorithm(self, method: Method) -> Algorithm[Any]:
        match method:
            case Newton():
                return NonsmoothNewton(self._floor, method)
            case GaussSeidel() | Jacobi():
                return BestResponseDynamics(self._floor, self._progress, method)
            case PriceCoordination():
                return PriceCoordinator(self._floor, method)
            case Auto():
                raise AssertionError("a plan holds concrete methods only")
            case _:
                return Regularization(self._floor, method)

    def _tell(self, text: str) -> None:
        self.story.append(text)
        self._progress.note(text)


def _most_telling(failures: list[Attempt]) -> Attempt:
    """The feasible profile with the least gain, under the most specific diagnosis that any method gave."""
    nearest = min(failures, key=lambda attempt: attempt.check.gap)
    if nearest.check.unbounded and (deviation := nearest.check.certificate.deviation):
        return replace(nearest, ending=Ending("unbounded", f"{deviation.player} can improve without limit"))
    cycle = next((attempt.ending for attempt in failures if attempt.ending.status == "cycling"), None)
    return replace(nearest, ending=cycle or nearest.ending)
