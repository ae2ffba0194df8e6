"""Solve a game, or check a profile that was computed elsewhere."""

from .api import certify, evaluate, solve
from .options import (
    Auto,
    CoordinatorRegularization,
    ExpectedValue,
    GaussSeidel,
    GaussSeidelPenalty,
    Jacobi,
    Moment,
    Newton,
    PartialRegularization,
    Play,
    PriceCoordination,
    ProgressiveHedging,
    RobustResidual,
    SampleResidual,
    SupportEnumeration,
)

__all__ = [
    "Auto",
    "CoordinatorRegularization",
    "ExpectedValue",
    "GaussSeidel",
    "GaussSeidelPenalty",
    "Jacobi",
    "Moment",
    "Newton",
    "PartialRegularization",
    "Play",
    "PriceCoordination",
    "ProgressiveHedging",
    "RobustResidual",
    "SampleResidual",
    "SupportEnumeration",
    "certify",
    "evaluate",
    "solve",
]
