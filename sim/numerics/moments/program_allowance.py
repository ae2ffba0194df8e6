"""The gap allowance (see `verification.allowance`) of a `RationalProgram`."""

from functools import cached_property

import numpy as np

from ...model.arrays import Array
from ..autodiff.graph import casadi
from ..autodiff.kernel import Kernel
from ..autodiff.symbolic import symbols
from ..verification.allowance import Allowance, resolution
from .rational_program import RationalProgram


class ProgramAllowance:
    """The tolerated gap, the rounding error and the resolution at single points of a program.

    The term that is largest at the point counts as part of the cost.
    """

    def __init__(self, program: RationalProgram, tolerance: float) -> None:
        self._program, self.tolerance = program, tolerance
        self._x, cost, terms, _ = program.parts()
        self._totals = casadi.vertsplit(cost + terms) if terms.numel() else [cost]
        self._rules: dict[int, Allowance] = {}
        self._roundings: dict[bytes, float] = {}

    def allowed(self, point: Array, share: float = 1.0) -> float:
        """The tolerated gain of any move from `point`: `share` of the tolerance, plus rounding error."""
        rule, at = self._rule(point)[0], (point[None], np.empty((1, 0)))
        own = rule.at(share * self.tolerance, *at) - rule.rounding(*at)
        return float(np.nan_to_num(own[0], posinf=0.0)) + self.rounding(point)

    def rounding(self, point: Array) -> float:
        """The rounding error of the value at `point`, including the effect of the active constraints."""
        if (key := point.tobytes()) not in self._roundings:
            (rule, gradient), program = self._rule(point), self._program
            size = program.size * ((point > program.lower) & (point < program.upper))
            error = rule.rounding(point[None], np.empty((1, 0)))[0]
            error += 2 * program.constraints.cost_of_rounding(point, gradient, size)
            self._roundings[key] = float(np.nan_to_num(error, posinf=0.0))
        return self._roundings[key]

    def resolution(self, point: Array) -> Array:
        """For each variable, the distance from `point` within which its values count as the same."""
        unit = np.minimum(1.0, np.minimum(self._program.size, self._program.unit))
        return resolution(self.tolerance, point, unit)

    def _rule(self, point: Array) -> tuple[Allowance, Array]:
        """The allowance and the gradient of the cost plus the term that is largest at `point`."""
        totals, jacobian = self._kernel(point[None])
        if (largest := int(np.nan_to_num(totals[0]).argmax())) not in self._rules:
            self._rules[largest] = Allowance(self._x, symbols("none", 0), self._totals[largest])
        return self._rules[largest], np.nan_to_num(jacobian.dense()[0, largest], posinf=0.0, neginf=0.0)

    @cached_property
    def _kernel(self) -> Kernel:
        totals = casadi.vertcat(*self._totals)
        return Kernel([self._x], [totals], [casadi.jacobian(totals, self._x)])
