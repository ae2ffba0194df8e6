"""What the search for an equilibrium needs from each kind of game."""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.result import Certificate, Concept, Equilibrium, Strategies, Table
from ...sim.record.serialization import STORED_AS
from ..options import SearchMethod
from .loop import Progress, Termination


@dataclass(frozen=True)
class MethodPlan:
    """Methods to try until one succeeds, each from the given start or from a random one."""

    steps: list[tuple[SearchMethod, bool]]
    reason: str = ""


@dataclass(frozen=True)
class Check:
    certificate: Certificate
    escape: Array | None = None
    """The profile after the best deviation, if that refutes it."""
    unbounded: bool = False

    @property
    def passed(self) -> bool:
        return self.certificate.level in ("global", "local")

    @property
    def gap(self) -> float:
        return math.inf if self.certificate.gap is None else self.certificate.gap


def unchecked(message: str) -> Check:
    return Check(Certificate("unchecked", message))


@dataclass(frozen=True)
class Attempt:
    """Where one method ended, and what the check made of it."""

    method: SearchMethod
    profile: Array
    prices: Array | None
    termination: Termination = field(metadata={STORED_AS: "ending"})
    check: Check = field(default_factory=lambda: unchecked("The check was switched off."))
    stationary: bool = False
    """The method converged, but to a point that failed the check."""

    @property
    def succeeded(self) -> bool:
        return self.termination.status == "converged" and (self.check.passed or not self.method.certify)


class SearchCoordinator(Protocol):
    """A game with its actors started. A profile may go on beyond the players' strategies."""

    progress: Progress
    start: Array

    def scattered(self, random: np.random.Generator) -> Array: ...

    def attempt(self, method: SearchMethod, start: Array, label: str, restarted: bool) -> Attempt:
        """Run a method, and check its answer unless that is switched off."""
        ...

    def distance(self, profile: Array, other: Array) -> float: ...

    def diagnose(self, profile: Array, random: np.random.Generator) -> Termination | None:
        """Why no feasible profile was found. The status is `infeasible` only with a proof."""
        ...

    def strategies(self, profile: Array) -> Strategies: ...

    def describe(self, attempt: Attempt) -> tuple[Equilibrium, dict[str, Table]]:
        """An attempt's numbers and long tables. No actor is asked, so this works after a failure too."""
        ...

    def interpret(self, attempt: Attempt) -> tuple[Concept | None, list[str]]:
        """What kind of equilibrium was found, if any, and what the user should know about it."""
        ...
