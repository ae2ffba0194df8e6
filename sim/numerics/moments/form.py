"""A problem of global minimization: a formula plus the largest of some others, over a set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...model.arrays import Array, Mask, magnitude
from ..active_set import Limits
from ..autodiff.graph import casadi
from ..autodiff.symbolic import Symbolic, stack, symbols
from ..kernel import Kernel
from ..program import Program
from ..sampling import scatter
from ..tape import Tape

_FEASIBLE = 1e-9
_COMPILED = ("tape", "_kernel", "_program")


@dataclass(frozen=True)
class Form:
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
    ) -> Form:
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

    def minimizing(self, x: Symbolic, cost: Symbolic) -> Form:
        """Another cost over the same set."""
        return Form.of(x, cost, [], self.function.call([x])[2], self.equal, self.lower, self.upper, self.unit)

    def within(self, lower: Array, upper: Array) -> Form:
        part = replace(self, lower=np.maximum(lower, self.lower), upper=np.minimum(upper, self.upper))
        vars(part).update({name: vars(self)[name] for name in _COMPILED if name in vars(self)})
        return part

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in self.__dataclass_fields__}

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.upper - self.lower).all())

    @property
    def size(self) -> Array:
        width = self.upper - self.lower
        return np.where(np.isfinite(width) & (width > 0), width / 2, self.unit)

    def moves_around(self, point: Array) -> Array:
        """Feasible or not, points that differ from this one by about its own size."""
        usual = np.clip(self.unit, 1e-6 * self.size, self.size)
        size = np.minimum(self.size, np.where(np.abs(point) > 1e-6 * usual, np.abs(point), usual))
        steps = np.random.default_rng(0).uniform(-1, 1, (16, len(point)))
        return np.clip(point + size * steps, self.lower, self.upper)

    @cached_property
    def tape(self) -> Tape:
        x, *outputs = self.parts()
        return Tape([x], stack(outputs))

    def values(self, points: Array) -> Array:
        """Infinite where a formula has no value."""
        cost, terms = self._kernel(points)[:2]
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(
                cost[:, 0] + (terms.max(axis=1) if terms.size else 0.0), nan=np.inf, posinf=np.inf
            )

    def violations(self, points: Array) -> Array:
        _, _, rows, slopes = self._kernel(points)
        size = slopes.magnitudes().times(np.maximum(np.abs(points), np.minimum(self.size, self.unit)))
        with np.errstate(all="ignore"):
            excess = np.where(self.equal, np.abs(rows), rows)
            return np.nan_to_num(np.where(excess <= 0, 0.0, excess / size), nan=np.inf).max(
                axis=1, initial=0.0
            )

    def feasible(self, points: Array) -> Array:
        return points[(self.violations(points) <= _FEASIBLE) & np.isfinite(self.values(points))]

    def starts(self, count: int, around: Array | None = None) -> Array:
        """The best of every few random points."""
        centre = np.clip(0.0, self.lower, self.upper) if around is None else around
        points = scatter(np.random.default_rng(0), centre, self.lower, self.upper, self.unit, 16 * count)
        order = np.lexsort((self.values(points), self.violations(points), np.arange(len(points)) // 16))
        return points[order[::16]]

    def descend(self, starts: Array) -> Array:
        """The feasible local minima that these starts lead to."""
        terms, found = self.function.numel_out(1), []
        extra = np.full(min(terms, 1), np.inf)
        limits = Limits(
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
            pair = self.feasible(np.array([answer.x[: len(start)], start]))
            found += (
                [pair[np.argmin(self.values(pair) - [1e-12 * abs(self.values(pair)[0]), 0][: len(pair)])]]
                if len(pair)
                else []
            )
        return np.reshape(found, (-1, len(self.lower)))

    @cached_property
    def _kernel(self) -> Kernel:
        x, cost, terms, rows = self.parts()
        return Kernel([x], [cost, terms, rows], [casadi.jacobian(rows, x)])

    @cached_property
    def _program(self) -> Program:
        x, cost, terms, rows = self.parts()
        if terms.numel():
            top = symbols("top", 1)
            x, cost, rows = stack([x, top]), cost + top, stack([rows, terms - top])
        return Program(x, symbols("none", 0), cost, rows)
