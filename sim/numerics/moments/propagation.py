"""Interval constraint propagation: the ranges that the constraints imply for each step of their formulas."""

import math

import numpy as np

from ...model.arrays import Array
from ..autodiff.tape import Step
from ..verification.intervals import Interval, interval_of
from .rational_program import RationalProgram

_DATA_ERROR = 1e-14
"""The relative error assumed of data, so that x = 0.1, y = 0.2 and x + y = 0.3 are consistent."""
_ROOT_ERROR = 1e-12
"""Covers the rounding of 1 / n in an nth root, for any float."""
_REAL_LINE = np.float64(-np.inf), np.float64(np.inf)


class EmptySet(Exception):
    """The set is proven to have no point."""


class Propagation:
    """Tighten a program's bounds by forward and backward interval passes over its tape.

    Passes repeat while they make more bounds finite. Afterwards `lower` and `upper` enclose the feasible set,
    and `ranges` encloses the value of each step on it. Raises `EmptySet` if a range becomes empty.
    """

    def __init__(self, program: RationalProgram) -> None:
        self.program, self._steps = program, program.tape.steps
        self.lower, self.upper = program.lower.astype(float), program.upper.astype(float)
        self.ranges: list[Interval] = [_REAL_LINE] * len(self._steps)
        self.variables: list[frozenset[int]] = []
        """The variables on which each step depends."""
        for step in self._steps:
            own = frozenset([step.value] if step.op == "input" else [])
            self.variables.append(own.union(*(self.variables[arg] for arg in step.args)))
        outputs = program.tape.outputs[len(program.tape.outputs) - len(program.equal) :]
        pairs = zip(outputs, program.equal.tolist(), strict=True)
        self.constraints = [(output, equal) for output, equal in pairs if self.variables[output]]
        """The step of each constraint that depends on a variable, and whether it is an equation."""
        before = -1
        with np.errstate(all="ignore"):
            while before < (count := int(np.isfinite([self.lower, self.upper]).sum())):
                before = count
                self._forward()
                self._backward()

    def terms(self, output: int) -> dict[int, float]:
        """Expand a step into a weighted sum of steps that are not linear operations: {step: weight}."""
        weights, found = {output: 1.0}, {}
        for place in range(output, -1, -1):
            if weight := weights.get(place):
                parts = self._linear_parts(self._steps[place])
                found |= {} if parts else {place: weight}
                for arg, factor in parts:
                    weights[arg] = weights.get(arg, 0.0) + weight * factor
        return found

    def _linear_parts(self, step: Step) -> list[tuple[int, float]]:
        """The pairs (argument, factor) of a linear operation, and an empty list for any other."""
        factors = {"add": (1.0, 1.0), "sub": (1.0, -1.0), "neg": (-1.0,), "twice": (2.0,)}.get(step.op)
        if factors:
            return list(zip(step.args, factors, strict=True))
        for arg, other in {"mul": [step.args, step.args[::-1]], "div": [step.args]}.get(step.op, []):
            if (number := self._steps[other]).op == "const" and number.value:
                return [(arg, float(number.value if step.op == "mul" else 1 / number.value))]
        return []

    def _forward(self) -> None:
        for place, step in enumerate(self._steps):
            if step.op == "input":
                found = _widen((self.lower[step.value], self.upper[step.value]))
            elif step.op == "const":
                found = _widen((step.value, step.value))
            else:
                exponent = self._exponent(step)
                last = (exponent, exponent) if exponent else self.ranges[step.args[-1]]
                found = interval_of(step.op, self.ranges[step.args[0]], last)
            self._intersect(place, found)

    def _backward(self) -> None:
        for output, equal in self.constraints:
            self._intersect(output, (0.0 if equal else -np.inf, 0.0))
        for place, step in reversed(list(enumerate(self._steps))):
            result = self.ranges[place]
            if step.op == "input":
                self.lower[step.value] = np.clip(result[0], self.lower[step.value], self.upper[step.value])
                self.upper[step.value] = np.clip(result[1], self.lower[step.value], self.upper[step.value])
            elif step.args and np.isfinite(result).any():
                for arg, found in zip(step.args, self._arguments(step, result), strict=False):
                    self._intersect(arg, found)

    def _arguments(self, step: Step, result: Interval) -> list[Interval]:
        """The ranges of the arguments that can give this result."""
        a, b = self.ranges[step.args[0]], self.ranges[step.args[-1]]
        match step.op:
            case "add":
                return [interval_of("sub", result, b), interval_of("sub", result, a)]
            case "sub":
                return [interval_of("add", result, b), interval_of("sub", a, result)]
            case "neg" | "inv":
                return [interval_of(step.op, result, result)]
            case "twice":
                return [_cofactor(result, (np.float64(2), np.float64(2)))]
            case "mul":
                return [_cofactor(result, b), _cofactor(result, a)]
            case "div":
                return [interval_of("mul", result, b), _cofactor(a, result)]
            case _:
                return [_roots(result, exponent, a)] if (exponent := self._exponent(step)) > 0 else []

    def _exponent(self, step: Step) -> np.float64:
        """The exponent of an integer power, and zero for any other step."""
        last = self._steps[step.args[-1]]
        is_whole = step.op == "pow" and last.op == "const" and last.value % 1 == 0
        return np.float64(2 if step.op == "sq" else last.value if is_whole else 0)

    def _intersect(self, place: int, found: Interval) -> None:
        """Intersect the range of a step with `found`."""
        low, high = np.fmax(self.ranges[place][0], found[0]), np.fmin(self.ranges[place][1], found[1])
        if low == math.inf or high == -math.inf:  # an overflow proves nothing
            return
        if low > high:
            raise EmptySet
        self.ranges[place] = low, high


def _widen(ends: Interval, share: float = _DATA_ERROR) -> Interval:
    return ends[0] - share * abs(ends[0]), ends[1] + share * abs(ends[1])


def _cofactor(product: Interval, factor: Interval) -> Interval:
    """The range of x, given those of `factor` and of `product` = x * `factor`."""
    if product[0] <= 0 <= product[1] and factor[0] <= 0 <= factor[1]:
        return _REAL_LINE
    return interval_of("div", product, factor)


def _roots(power: Interval, exponent: np.float64, base: Interval) -> Interval:
    """The range of x, given that of `power` = x^`exponent`. Its known range `base` may decide its sign."""
    ends: Array = np.sign(power) * np.abs(power) ** (1 / exponent)
    low, high = _widen((ends[0], ends[1]), _ROOT_ERROR)
    if exponent % 2:
        return low, high
    low = max(low, np.float64(0))
    return low if base[0] > -low else -high, -low if base[1] < low else high
