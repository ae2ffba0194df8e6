"""The feasible points that a global search has found, and the distinct minimizers among them."""

import math
from functools import cached_property

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.moments.program_allowance import ProgramAllowance
from ...sim.numerics.moments.rational_program import RationalProgram

_TIE_SHARE = 1e-2
"""A point ties with the best if its value is within this share of the tolerance."""
_BASIN_WIDTH = 0.03
"""Points of a continuum that are this share of the box apart are listed separately."""
_SEGMENT_POINTS = np.array([0.146, 0.382, 0.5, 0.618, 0.854])
"""Fractions of a segment, uneven so that evenly spaced minimizers do not hide the ridges between them."""
_BEND = 0.05
"""A segment follows a curved boundary if it is within this share of its length from the set."""
_DERIVED = ("value", "best", "allowed", "minimizers")
"""The cached properties that `add` invalidates."""


class Incumbents:
    """A growing set of feasible `points`, shape (points, variables), which starts as `known`."""

    def __init__(self, program: RationalProgram, tolerance: float, known: Array | None) -> None:
        self._program, self.allowance = program, ProgramAllowance(program, tolerance)
        self.points = np.empty((0, len(program.lower))) if known is None else known

    def add(self, points: Array) -> None:
        """Append feasible points, without exact duplicates."""
        joined = np.vstack([self.points, points])
        self.points = joined[np.sort(np.unique(joined, axis=0, return_index=True)[1])]
        for name in _DERIVED:
            vars(self).pop(name, None)

    @cached_property
    def value(self) -> float:
        """The least value found, or +inf without points."""
        return float(self._program.values(self.points).min(initial=math.inf))

    @cached_property
    def best(self) -> Array | None:
        return self.points[np.argmin(self._program.values(self.points))] if len(self.points) else None

    @cached_property
    def allowed(self) -> float:
        """The tolerated gap: the allowance at the best point, plus the rounding error at the minimizers."""
        if self.best is None:
            return 0.0
        return self.allowance.allowed(self.best) + max(map(self.allowance.rounding, self.minimizers))

    @cached_property
    def minimizers(self) -> Array:
        """The best point of each basin that ties with the minimum, in lexicographic order."""
        if self.best is None:
            return self.points
        values, found = self._program.values(self.points), [self.best]
        level = self.value + self.allowance.allowed(self.best, _TIE_SHARE)
        for at in np.argsort(values, kind="stable"):
            point = self.points[at]
            if any((np.abs(each - point) <= self.allowance.resolution(point)).all() for each in found):
                continue
            is_tie = values[at] <= level or values[at] <= level + self.allowance.rounding(point)
            if is_tie and not any(self._share_a_basin(point, better) for better in found):
                found.append(point)
        return np.array(sorted(found, key=lambda point: point.round(6).tolist()))

    def _share_a_basin(self, point: Array, better: Array) -> bool:
        """Whether two points are near on the scale of the box, with no ridge or hole between them."""
        program, apart = self._program, np.abs(better - point) / self._program.size
        if (apart >= _BASIN_WIDTH).any():
            return False
        straight = point + _SEGMENT_POINTS[:, None] * (better - point)
        between = program.restore(straight)
        if len(between) < len(straight):
            return False
        margin = _BEND * apart.max() * program.size + self.allowance.resolution(point)
        is_followed = np.abs(between - straight) <= margin
        ridge = program.values(between).max() - program.values(point[None])[0]
        return bool(is_followed.all() and ridge <= self.allowance.rounding(point))
