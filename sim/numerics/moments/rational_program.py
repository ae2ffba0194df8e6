"""A problem of global minimization: a formula plus the largest of some others, over a set."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...model.arrays import Array, Mask, magnitude
from ..autodiff.graph import casadi
from ..autodiff.kernel import Kernel
from ..autodiff.symbolic import Symbolic, stack, symbols
from ..autodiff.tape import Tape
from ..nlp.active_set import NlpBounds
from ..nlp.program import Program
from ..nlp.sampling import scatter
from ..verification.intervals import enclose
from .feasibility import ConstraintFunctions

_COMPILED = ("tape", "rows", "_kernel", "_program")
_LAST_DIGITS = 1e-15
_NEARLY_ZERO = 1e-8
"""Within this share of its size, a variable is tried at exactly zero, which iterations only approach."""


@dataclass(frozen=True)
class RationalProgram:
    """`function` gives the cost, the terms, and rows that are at most zero, or zero where `equal`."""

    function: Any
    equal: Mask
    lower: Array
    upper: Array
    unit: Array
    """The size of a variable that has no bounds."""

    @classmethod
    def of(
        cls,
        x: Symbolic,
        cost: Symbolic,
        terms: Sequence[Symbolic],
        rows: Symbolic,
        equal: Mask,
        lower: Array,
        upper: Array,
        unit: Array | None = None,
    ) -> RationalProgram:
        outputs = [casadi.densify(casadi.SX(each)) for each in (cost, stack(terms), rows)]
        return cls(
            casadi.Function("form", [x], outputs),
            equal,
            lower,
            upper,
            np.ones(len(lower)) if unit is None else unit,
        )

    def parts(self) -> tuple[Symbolic, Symbolic, Symbolic, Symbolic]:
        x = symbols("x", len(self.lower))
        cost, terms, rows = self.function.call([x])
        return x, cost, terms, rows

    def minimizing(self, x: Symbolic, cost: Symbolic) -> RationalProgram:
        """Another cost over the same set."""
        return RationalProgram.of(
            x, cost, [], self.function.call([x])[2], self.equal, self.lower, self.upper, self.unit
        )

    def at_most(self, ceiling: float) -> RationalProgram:
        """The set of the feasible points whose value is at most `ceiling`, without a cost."""
        x, cost, terms, rows = self.parts()
        cuts = [(cost + terms if terms.numel() else cost) - ceiling] if math.isfinite(ceiling) else []
        rows = stack([rows, *cuts])
        equal = np.pad(self.equal, (0, rows.numel() - len(self.equal)))
        return RationalProgram.of(x, 0, [], rows, equal, self.lower, self.upper, self.unit)

    def within(self, lower: Array, upper: Array) -> RationalProgram:
        part = replace(self, lower=np.maximum(lower, self.lower), upper=np.minimum(upper, self.upper))
        vars(part).update({name: vars(self)[name] for name in _COMPILED if name in vars(self)})
        return part

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in self.__dataclass_fields__}

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.upper - self.lower).all())

    @property
    def is_void(self) -> bool:
        return bool((self.lower > self.upper).any())

    @property
    def size(self) -> Array:
        width = self.upper - self.lower
        return np.where(np.isfinite(width) & (width > 0), width / 2, self.unit)

    @cached_property
    def floor(self) -> float:
        """A lower bound on the box by interval arithmetic. It is exact for a sum of squares that vanishes."""
        cost, *terms = enclose(self.tape, self.lower[None], self.upper[None]).low[
            0, : 1 + self.function.numel_out(1)
        ]
        return float(
            np.nan_to_num(cost + max(terms, default=0.0), nan=-np.inf, neginf=-np.inf, posinf=-np.inf)
        )

    @cached_property
    def rows(self) -> ConstraintFunctions:
        x, _, _, rows = self.parts()
        return ConstraintFunctions(x, rows, self.equal)

    @cached_property
    def tape(self) -> Tape:
        x, *outputs = self.parts()
        return Tape([x], stack(outputs))

    def values(self, points: Array) -> Array:
        """Infinite where a formula has no value."""
        cost, terms = self._kernel(points)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(
                cost[:, 0] + (terms.max(axis=1) if terms.size else 0.0), nan=np.inf, posinf=np.inf
            )

    def feasible(self, points: Array) -> Array:
        """Those that meet the rows to rounding error, and have a value."""
        return points[self.rows.hold(points) & np.isfinite(self.values(points))]

    def restored(self, points: Array) -> Array:
        """The feasible points that short steps reach from these."""
        moved = [self.rows.restored(each, self.lower, self.upper, self.size) for each in points]
        moved = np.reshape(moved, points.shape)
        is_kept = self.rows.hold(moved)[:, None]
        return self.feasible(np.where(is_kept, moved, self.snapped(moved)))

    def snapped(self, points: Array) -> Array:
        """With zero for each entry that is nearly so."""
        is_tiny = np.abs(points) <= _NEARLY_ZERO * np.minimum(self.size, self.unit)
        return np.clip(np.where(is_tiny, 0.0, points), self.lower, self.upper)

    def starts(self, count: int, around: Array | None = None) -> Array:
        """The best of every few random points."""
        centre = np.clip(0.0, self.lower, self.upper) if around is None else around
        points = scatter(np.random.default_rng(0), centre, self.lower, self.upper, self.unit, 16 * count)
        violations = self.rows.violations(
            points, np.maximum(np.abs(points), np.minimum(self.size, self.unit))
        )
        order = np.lexsort((self.values(points), violations, np.arange(len(points)) // 16))
        return points[order[::16]]

    def descend(self, starts: Array) -> Array:
        """The feasible local minima that these starts lead to."""
        terms, found = self.function.numel_out(1), []
        extra = np.full(min(terms, 1), np.inf)
        limits = NlpBounds(
            np.append(self.lower, -extra),
            np.append(self.upper, extra),
            np.append(np.where(self.equal, 0.0, -np.inf), np.full(terms, -np.inf)),
            np.zeros(len(self.equal) + terms),
        )
        starts = np.clip(starts, self.lower, self.upper)
        for start, own in zip(starts, self._kernel(starts)[1], strict=True):
            top = np.nan_to_num(np.sort(own)[-1:])
            unit = np.append(
                np.minimum(self.size, np.maximum(self.unit, np.abs(start))),
                np.full(len(top), magnitude(own).max(initial=0) or 1.0),
            )
            answer = self._program.solve(np.append(start, top), np.empty(0), limits, unit)
            reached = self.restored(answer.x[None, : len(start)])
            # Near a minimum, values differ by rounding alone, and the solver's point is the sharper.
            tried = self.feasible(np.vstack([self.snapped(reached), reached, start]))
            values = self.values(tried)
            values += _LAST_DIGITS * np.abs(values) * (tried == start).all(axis=1)
            found += [tried[np.argmin(values)]] if len(tried) else []
        return np.reshape(found, (-1, len(self.lower)))

    @cached_property
    def _kernel(self) -> Kernel:
        x, cost, terms, _ = self.parts()
        return Kernel([x], [cost, terms])

    @cached_property
    def _program(self) -> Program:
        x, cost, terms, rows = self.parts()
        if terms.numel():
            top = symbols("top", 1)
            x, cost, rows = stack([x, top]), cost + top, stack([rows, terms - top])
        return Program(x, symbols("none", 0), cost, rows)
