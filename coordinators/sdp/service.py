"""The actor that builds and solves a run's semidefinite programs.

It keeps the last one, and no other state.
"""

import pickle
from dataclasses import dataclass
from typing import Any

from ...sim.numerics.moments.bounds import MomentProgram
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.relaxation import Relaxation, SemialgebraicSet
from ...sim.numerics.moments.residual import ConvexGapModel, ResidualData, ResidualProgram
from ...sim.numerics.moments.saddle import relaxed_saddle


@dataclass(frozen=True)
class Minimize:
    """The reply is a `Bound` for each objective."""

    objectives: list[Polynomial]
    region: SemialgebraicSet
    order: int
    accuracy: float


@dataclass(frozen=True)
class FindSaddle:
    top: Polynomial
    bottom: Polynomial
    regions: list[SemialgebraicSet]
    order: int


@dataclass(frozen=True)
class BoundResidual:
    setting: ResidualData
    model: ConvexGapModel


@dataclass(frozen=True)
class SdpRequest:
    task: Minimize | FindSaddle | BoundResidual
    solver: str
    seconds: float


class SdpService:
    def __init__(self) -> None:
        self._kept: tuple[bytes, Any] = b"", None

    def handle(self, message: SdpRequest) -> Any:
        how = message.solver, message.seconds
        match message.task:
            case Minimize(objectives, region, order, accuracy):
                program = self._program((region, order), lambda: MomentProgram(Relaxation(region, order)))
                return [program.minimize(each, *how, accuracy) for each in objectives]
            case FindSaddle(top, bottom, regions, order):
                return relaxed_saddle(top, bottom, [Relaxation(each, order) for each in regions], *how)
            case BoundResidual(setting, model):
                return self._program(setting, lambda: ResidualProgram(setting)).solve(model, *how)

    def _program(self, content: Any, build: Any) -> Any:
        if (key := pickle.dumps(content)) != self._kept[0]:
            self._kept = key, build()
        return self._kept[1]
