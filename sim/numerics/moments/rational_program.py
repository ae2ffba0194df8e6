"""The global minimization problem that the moment hierarchy solves, with a local search for it."""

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
from ..nlp.sampling import sample_points
from ..verification.intervals import enclose
from .feasibility import ConstraintFunctions

_COMPILED = ("tape", "constraints", "_kernel", "_nlp")
"""The cached properties that do not depend on the bounds."""
_START_PENALTY = 1e-15
"""The relative amount added to the value of a start, so that the solver's point wins a tie by rounding."""
_NEARLY_ZERO = 1e-8
"""Within this share of its size, a variable is tried at exactly zero, which iterations only approach."""


@dataclass(frozen=True)
class RationalProgram:
    """Minimize cost(x) + max(terms(x)) subject to constraints and bounds. Without terms the maximum is 0.

    The formulas need to be rational only once a relaxation is built. Arrays of points have shape (points,
    variables).
    """

    function: Any
    """A CasADi function from x to the cost, the terms and the constraints g(x)."""
    equal: Mask
    """For each constraint, whether it is g(x) = 0 and not g(x) <= 0."""
    lower: Array
    upper: Array
    unit: Array
    """The typical size of each variable, which stands in for the width of its box if that is infinite."""

    @classmethod
    def of(
        cls,
        x: Symbolic,
        cost: Symbolic,
        terms: Sequence[Symbolic],
        constraints: Symbolic,
        equal: Mask,
        lower: Array,
        upper: Array,
        unit: Array | None = None,
    ) -> RationalProgram:
        """Build a program from formulas in the symbols `x`. The default `unit` is 1."""
        outputs = [casadi.densify(casadi.SX(each)) for each in (cost, stack(terms), constraints)]
        unit = np.ones(len(lower)) if unit is None else unit
        return cls(casadi.Function("program", [x], outputs), equal, lower, upper, unit)

    def parts(self) -> tuple[Symbolic, Symbolic, Symbolic, Symbolic]:
        """New symbols x, and the cost, the terms and the constraints as formulas in them."""
        x = symbols("x", len(self.lower))
        cost, terms, constraints = self.function.call([x])
        return x, cost, terms, constraints

    def with_cost(self, x: Symbolic, cost: Symbolic) -> RationalProgram:
        """The program with the same feasible set, this cost in the symbols `x`, and no terms."""
        constraints = self.function.call([x])[2]
        return RationalProgram.of(x, cost, [], constraints, self.equal, self.lower, self.upper, self.unit)

    def sublevel_set(self, cutoff: float) -> RationalProgram:
        """The program with zero cost whose feasible points are those with a value of at most `cutoff`."""
        x, cost, terms, constraints = self.parts()
        cuts = [(cost + terms if terms.numel() else cost) - cutoff] if math.isfinite(cutoff) else []
        constraints = stack([constraints, *cuts])
        equal = np.pad(self.equal, (0, constraints.numel() - len(self.equal)))
        return RationalProgram.of(x, 0, [], constraints, equal, self.lower, self.upper, self.unit)

    def within(self, lower: Array, upper: Array) -> RationalProgram:
        """The program with its bounds intersected with these. It shares what is already compiled."""
        part = replace(self, lower=np.maximum(lower, self.lower), upper=np.minimum(upper, self.upper))
        vars(part).update({name: vars(self)[name] for name in _COMPILED if name in vars(self)})
        return part

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields only, without the cached properties."""
        return {name: value for name, value in vars(self).items() if name in self.__dataclass_fields__}

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.upper - self.lower).all())

    @property
    def has_empty_box(self) -> bool:
        return bool((self.lower > self.upper).any())

    @property
    def size(self) -> Array:
        """Half the width of each variable's bounds, or its `unit` if that width is infinite or zero."""
        width = self.upper - self.lower
        return np.where(np.isfinite(width) & (width > 0), width / 2, self.unit)

    @cached_property
    def interval_bound(self) -> float:
        """A lower bound on the box by interval arithmetic, exact for a sum of squares that vanishes."""
        lows = enclose(self.tape, self.lower[None], self.upper[None]).low[0]
        bound = lows[0] + max(lows[1 : 1 + self.function.numel_out(1)], default=0.0)
        return float(np.nan_to_num(bound, nan=-np.inf, neginf=-np.inf, posinf=-np.inf))

    @cached_property
    def constraints(self) -> ConstraintFunctions:
        x, _, _, constraints = self.parts()
        return ConstraintFunctions(x, constraints, self.equal)

    @cached_property
    def tape(self) -> Tape:
        x, *outputs = self.parts()
        return Tape([x], stack(outputs))

    def values(self, points: Array) -> Array:
        """The objective at each point, or +inf where it is undefined."""
        cost, terms = self._kernel(points)
        with np.errstate(invalid="ignore"):
            total = cost[:, 0] + (terms.max(axis=1) if terms.size else 0.0)
        return np.nan_to_num(total, nan=np.inf, posinf=np.inf)

    def feasible(self, points: Array) -> Array:
        """The points that meet the constraints to rounding error and have a value. Bounds are not checked."""
        return points[self.constraints.hold(points) & np.isfinite(self.values(points))]

    def restore(self, points: Array) -> Array:
        """Move points onto the feasible set by Gauss-Newton steps, and drop those that do not reach it."""
        moved = [self.constraints.restore(each, self.lower, self.upper, self.size) for each in points]
        moved = np.reshape(moved, points.shape)
        is_kept = self.constraints.hold(moved)[:, None]
        return self.feasible(np.where(is_kept, moved, self.snap_to_zero(moved)))

    def snap_to_zero(self, points: Array) -> Array:
        """The points with their nearly zero entries set to zero, clipped to the bounds."""
        is_tiny = np.abs(points) <= _NEARLY_ZERO * np.minimum(self.size, self.unit)
        return np.clip(np.where(is_tiny, 0.0, points), self.lower, self.upper)

    def starts(self, count: int, around: Array | None = None) -> Array:
        """Starts for a local search, each the best of 16 random points by violation, then value."""
        centre = np.clip(0.0, self.lower, self.upper) if around is None else around
        points = sample_points(
            np.random.default_rng(0), centre, self.lower, self.upper, self.unit, 16 * count
        )
        size = np.maximum(np.abs(points), np.minimum(self.size, self.unit))
        violations = self.constraints.violations(points, size)
        order = np.lexsort((self.values(points), violations, np.arange(len(points)) // 16))
        return points[order[::16]]

    def descend(self, starts: Array) -> Array:
        """Run a local NLP solve from each start, and return the better feasible one of its end and its start.

        A start for which neither is feasible gives no point.
        """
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
            epigraph = np.nan_to_num(np.sort(own)[-1:])
            unit = np.minimum(self.size, np.maximum(self.unit, np.abs(start)))
            unit = np.append(unit, np.full(len(epigraph), magnitude(own).max(initial=0) or 1.0))
            answer = self._nlp.solve(np.append(start, epigraph), np.empty(0), limits, unit)
            reached = self.restore(answer.x[None, : len(start)])
            # Near a minimum, values differ by rounding alone, and the solver's point is the more accurate.
            tried = self.feasible(np.vstack([self.snap_to_zero(reached), reached, start]))
            values = self.values(tried)
            values += _START_PENALTY * np.abs(values) * (tried == start).all(axis=1)
            found += [tried[np.argmin(values)]] if len(tried) else []
        return np.reshape(found, (-1, len(self.lower)))

    @cached_property
    def _kernel(self) -> Kernel:
        x, cost, terms, _ = self.parts()
        return Kernel([x], [cost, terms])

    @cached_property
    def _nlp(self) -> Program:
        """The smooth program, in which an epigraph variable stands for the largest term."""
        x, cost, terms, constraints = self.parts()
        if terms.numel():
            epigraph = symbols("top", 1)
            x, cost = stack([x, epigraph]), cost + epigraph
            constraints = stack([constraints, terms - epigraph])
        return Program(x, symbols("none", 0), cost, constraints)
