"""What a global search has found and proven of a program's minimum."""

import math
from dataclasses import dataclass

from ...model.arrays import Array
from .recession import Ray


@dataclass(frozen=True)
class GlobalMinimum:
    """The best `minimizers` found, one in each row, their `value`, and a bound `lower` on the whole set.

    Without a feasible point the value is +inf, and so is the bound if the set is proven to be empty.
    """

    minimizers: Array
    value: float = math.inf
    lower: float = -math.inf
    allowed: float = 0.0
    """The tolerated gap between the value and the bound."""
    is_closed: bool = False
    """Whether the gap is within that, or the minimum's side of a given threshold is known."""
    has_all: bool = False
    """Whether bounds rule out any further minimizer."""
    flat_order: int | None = None
    """The order of the last relaxation, if that was flat."""
    obstacle: str = ""
    """What kept the gap open, as a clause of a message."""
    ray: Ray | None = None
    """The proof that the objective has no lower bound, if there is one."""
