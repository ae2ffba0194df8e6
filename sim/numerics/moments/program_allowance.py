"""The rule of `allowance` for a form: what is forgiven at a point, and which points are the same."""

from functools import cached_property

import numpy as np

from ...model.arrays import Array
from ..autodiff.graph import casadi
from ..autodiff.kernel import Kernel
from ..autodiff.symbolic import symbols
from ..verification.allowance import Allowance, resolution
from .rational_program import RationalProgram


class ProgramAllowance:
    """Where the form has a largest term, that one counts as part of the cost."""

    def __init__(self, form: RationalProgram, tolerance: float) -> None:
        self._form, self.tolerance = form, tolerance
        self._x, cost, terms, _ = form.parts()
        self._totals = casadi.vertsplit(cost + terms) if terms.numel() else [cost]
        self._rules: dict[int, Allowance] = {}
        self._roundings: dict[bytes, float] = {}

    def allowed(self, point: Array, share: float = 1.0) -> float:
        """What a move from this point may gain, under this share of the tolerance."""
        rule = self._rule(point)[0]
        own = rule.at(share * self.tolerance, point[None], np.empty((1, 0))) - rule.rounding(
            point[None], np.empty((1, 0))
        )
        return float(np.nan_to_num(own[0], posinf=0.0)) + self.rounding(point)

    def rounding(self, point: Array) -> float:
        """The error of the value, including what that of the active rows is worth."""
        if (key := point.tobytes()) not in self._roundings:
            (rule, marginal), form = self._rule(point), self._form
            size = form.size * ((point > form.lower) & (point < form.upper))
            error = rule.rounding(point[None], np.empty((1, 0)))[0]
            error += 2 * form.rows.priced_rounding(point, marginal, size)
            self._roundings[key] = float(np.nan_to_num(error, posinf=0.0))
        return self._roundings[key]

    def resolution(self, point: Array) -> Array:
        return resolution(
            self.tolerance, point, np.minimum(1.0, np.minimum(self._form.size, self._form.unit))
        )

    def _rule(self, point: Array) -> tuple[Allowance, Array]:
        """That of the largest total, and its gradient."""
        totals, slopes = self._kernel(point[None])
        if (largest := int(np.nan_to_num(totals[0]).argmax())) not in self._rules:
            self._rules[largest] = Allowance(self._x, symbols("none", 0), self._totals[largest])
        return self._rules[largest], np.nan_to_num(slopes.dense()[0, largest], posinf=0.0, neginf=0.0)

    @cached_property
    def _kernel(self) -> Kernel:
        totals = casadi.vertcat(*self._totals)
        return Kernel([self._x], [totals], [casadi.jacobian(totals, self._x)])
