"""Solve a game, or check a profile that was computed elsewhere."""

from .api import certify, evaluate, solve
from .options import (
    Auto,
    CoordinatorRegularization,
    GaussSeidel,
    GaussSeidelPenalty,
    Jacobi,
    Newton,
    PartialRegularization,
    PriceCoordination,
    ProgressiveHedging,
)

__all__ = [
    "Auto",
    "CoordinatorRegularization",
    "GaussSeidel",
    "GaussSeidelPenalty",
    "Jacobi",
    "Newton",
    "PartialRegularization",
    "PriceCoordination",
    "ProgressiveHedging",
    "certify",
    "evaluate",
    "solve",
]
