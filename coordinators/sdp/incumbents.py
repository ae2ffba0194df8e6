"""The points that a global search has found, and which of them are distinct minimizers."""

import math
from functools import cached_property

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.moments.program_allowance import ProgramAllowance
from ...sim.numerics.moments.rational_program import RationalProgram

_TIE = 1e-2
"""A point is listed as a minimizer if this share of the tolerance forgives its excess."""
_NEAR = 0.03
"""Points of a continuum that are this share of the box apart are listed separately."""
_SHARES = np.array([0.146, 0.382, 0.5, 0.618, 0.854])
"""Places along a segment, uneven so that evenly spaced minimizers do not hide the ridges between them."""
_BEND = 0.05
"""A segment follows a curved boundary if it is within this share of its length from the set."""
_DERIVED = ("value", "best", "allowed", "minimizers")


class Incumbents:
    def __init__(self, form: RationalProgram, tolerance: float, known: Array | None) -> None:
        self._form, self.precision = form, ProgramAllowance(form, tolerance)
        self.points = np.empty((0, len(form.lower))) if known is None else known

    def add(self, points: Array) -> None:
        joined = np.vstack([self.points, points])
        self.points = joined[np.sort(np.unique(joined, axis=0, return_index=True)[1])]
        for name in _DERIVED:
            vars(self).pop(name, None)

    @cached_property
    def value(self) -> float:
        return float(self._form.values(self.points).min(initial=math.inf))

    @cached_property
    def best(self) -> Array | None:
        return self.points[np.argmin(self._form.values(self.points))] if len(self.points) else None

    @cached_property
    def allowed(self) -> float:
        """What the rule forgives a move from the best point to any minimizer."""
        if self.best is None:
            return 0.0
        return self.precision.allowed(self.best) + max(map(self.precision.rounding, self.minimizers))

    @cached_property
    def minimizers(self) -> Array:
        """The best point of each basin that ties with the minimum."""
        if self.best is None:
            return self.points
        values, found = self._form.values(self.points), [self.best]
        level = self.value + self.precision.allowed(self.best, _TIE)
        for at in np.argsort(values, kind="stable"):
            point = self.points[at]
            if any((np.abs(each - point) <= self.precision.resolution(point)).all() for each in found):
                continue
            is_tie = values[at] <= level or values[at] <= level + self.precision.rounding(point)
            if is_tie and not any(self._share_a_basin(point, better) for better in found):
                found.append(point)
        return np.array(sorted(found, key=lambda point: point.round(6).tolist()))

    def _share_a_basin(self, point: Array, better: Array) -> bool:
        """Whether they are near on the scale of the box, with no ridge or hole between them."""
        form, apart = self._form, np.abs(better - point) / self._form.size
        if (apart >= _NEAR).any():
            return False
        straight = point + _SHARES[:, None] * (better - point)
        between = form.restored(straight)
        if len(between) < len(straight):
            return False
        is_followed = np.abs(
            between - straight
        ) <= _BEND * apart.max() * form.size + self.precision.resolution(point)
        ridge = form.values(between).max() - form.values(point[None])[0]
        return bool(is_followed.all() and ridge <= self.precision.rounding(point))
