"""Solve a game, or check a profile that was computed elsewhere."""

from .api import certify, solve
from .options import (
    Auto,
    CoordinatorRegularization,
    GaussSeidel,
    GaussSeidelPenalty,
    Jacobi,
    Newton,
    PartialRegularization,
    PriceCoordination,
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
    "certify",
    "solve",
]
