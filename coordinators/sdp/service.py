"""The actor that builds and solves a run's semidefinite programs, and its messages."""

import pickle
import time
from dataclasses import dataclass
from typing import Any

from ...sim.numerics.moments.bounds import MomentProgram
from ...sim.numerics.moments.gram import most_definite
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.relaxation import Relaxation, SemialgebraicSet
from ...sim.numerics.moments.residual import ConvexGapModel, ResidualData, ResidualProgram
from ...sim.numerics.moments.saddle import relaxed_saddle

_LEAST_SECONDS = 1e-3
"""The time limit of a solve that starts late. To SCS, zero means no limit."""


@dataclass(frozen=True)
class Minimize:
    """Bound each objective from below on `region`. The reply is a `MomentBound` for each."""

    objectives: list[Polynomial]
    region: SemialgebraicSet
    order: int
    accuracy: float


@dataclass(frozen=True)
class FindGram:
    """Suggest Gram matrices with `most_definite`. The reply is an array or None."""

    equations: Any
    sides: list[int]


@dataclass(frozen=True)
class FindSaddle:
    """Solve a relaxed zero-sum game with `relaxed_saddle`. The reply is a `SaddleSolution` or None."""

    numerator: Polynomial
    denominator: Polynomial
    regions: list[SemialgebraicSet]
    order: int


@dataclass(frozen=True)
class BoundResidual:
    """Minimize a worst-case expected residual. The reply is a `ResidualSolution` or the solver's status."""

    data: ResidualData
    model: ConvexGapModel


@dataclass(frozen=True)
class SdpRequest:
    """A task, with the CVXPY solver to use and the time limit of all its solves together."""

    task: Minimize | FindGram | FindSaddle | BoundResidual
    solver: str
    seconds: float


class SdpService:
    """Solve `SdpRequest`s. Its only state is a cache of the last compiled program, so it can be restarted."""

    def __init__(self) -> None:
        self._cache: tuple[bytes, Any] = b"", None

    def handle(self, message: SdpRequest) -> Any:
        how, deadline = (message.solver, message.seconds), time.monotonic() + message.seconds
        match message.task:
            case Minimize(objectives, region, order, accuracy):
                program = self._program((region, order), lambda: MomentProgram(Relaxation(region, order)))
                return [
                    program.minimize(
                        each, message.solver, max(deadline - time.monotonic(), _LEAST_SECONDS), accuracy
                    )
                    for each in objectives
                ]
            case FindGram(equations, sides):
                return most_definite(equations, sides, *how)
            case FindSaddle(numerator, denominator, regions, order):
                relaxations = [Relaxation(each, order) for each in regions]
                return relaxed_saddle(numerator, denominator, relaxations, *how)
            case BoundResidual(data, model):
                return self._program(data, lambda: ResidualProgram(data)).solve(model, *how)

    def _program(self, content: Any, build: Any) -> Any:
        """The cached program if it was built from the same `content`, or else the result of `build()`."""
        if (key := pickle.dumps(content)) != self._cache[0]:
            self._cache = key, build()
        return self._cache[1]
