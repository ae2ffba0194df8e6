"""Write a `Tape` in SCIP's terms: linear and quadratic parts as such, and the rest as expression trees."""

import math
from collections import Counter
from typing import Any

import numpy as np

from ...model.arrays import Array
from ..autodiff.tape import POINTWISE, Tape
from ..tolerances import LAST_DIGITS

Form = dict[tuple[int, ...], float]
"""A polynomial of degree 2 at most: the coefficient of each sorted tuple of symbols."""

_LONG_PRODUCT = 100
"""A product of sums with more terms than this gets a variable for each sum, so that it stays sparse."""
_LARGEST_TREE = 100_000
"""SCIP's trees share no subexpressions, so they can grow exponentially. Larger ones are refused."""


class UnsupportedFormula(Exception):
    """SCIP has no expression for a formula."""


class ScipFormulas:
    """The formulas of one SCIP model, as forms in *symbols*: its variables, and nonlinear expressions.

    Expressions are scaled to a magnitude of about 1, and variables that stand for sums to `units`.

    Attributes
    ----------
    symbols
        SCIP's variable or expression for each symbol.
    ranges
        The bounds of each symbol that is a variable.
    nonlinear_steps
        The steps of the tape that became expressions, each with the `size` of its result and its arguments.
    """

    def __init__(self, model: Any, units: float) -> None:
        self._model, self._units = model, units
        self.symbols: list[Any] = []
        self.ranges: dict[int, tuple[float, float]] = {}
        self.nonlinear_steps: dict[int, list[float]] = {}
        self._magnitudes: list[float] = []
        self._tree_sizes: list[int] = []

    def variable(self, lower: float, upper: float, size: float, is_integer: bool = False) -> int:
        """Add a variable of the typical magnitude `size`, and return its symbol."""
        ends = (float(end) if np.isfinite(end) else None for end in (lower, upper))
        self.ranges[len(self.symbols)] = lower, upper
        return self._symbol(self._model.addVar("", "I" if is_integer else "C", *ends), size, 1)

    def size(self, form: Form) -> float:
        """The magnitude of the form's largest term, where each symbol has its typical magnitude."""
        sizes = (
            abs(value) * math.prod(self._magnitudes[each] for each in key) for key, value in form.items()
        )
        return max(sizes, default=0.0)

    def replay(self, tape: Tape, inputs: list[Form]) -> list[Form]:
        """The tape's outputs, given the form of each input."""
        uses = Counter([*tape.outputs, *(arg for step in tape.steps for arg in step.args)])
        forms: list[Form] = []
        for index, (op, args, value) in enumerate(tape.steps):
            if op in ("input", "const"):
                forms.append(dict(inputs[value]) if op == "input" else constant(value))
            elif op in ("add", "sub"):
                # A sum is built in the place of a part that nothing else reads, to take linear time.
                left, right = args
                if op == "add" and len(forms[right]) > len(forms[left]):
                    left, right = right, left
                total = forms[left] if uses[left] == 1 else dict(forms[left])
                forms.append(_add(total, forms[right], 1.0 if op == "add" else -1.0))
            else:
                count = len(self.symbols) - len(self.ranges)
                forms.append(self._apply(op, *(forms[arg] for arg in args)))
                if len(self.symbols) - len(self.ranges) > count:
                    self.nonlinear_steps[index] = [self.size(forms[step]) for step in (index, *args)]
        return [forms[output] for output in tape.outputs]

    def expression(self, form: Form, factor: float = 1.0) -> Any:
        """SCIP's expression for `factor` times the form."""
        from pyscipopt.scip import Expr, Term

        polynomial, rest = {}, []
        for key, coefficient in form.items():
            parts = [self.symbols[symbol] for symbol in key]
            if all(symbol in self.ranges for symbol in key):
                polynomial[Term(*parts)] = float(factor * coefficient)
            else:
                rest.append(
                    float(factor * coefficient) * (parts[0] if len(key) == 1 else parts[0] * parts[1])
                )
        return sum(rest, Expr(polynomial))

    def _apply(self, op: str, a: Form, b: Form | None = None) -> Form:
        import pyscipopt

        args = [a] if b is None else [a, b]
        if op in POINTWISE and all(degree(each) == 0 for each in args):
            return constant(POINTWISE[op](*(np.float64(each.get((), 0.0)) for each in args)))
        match op, b:
            case "neg" | "twice", None:
                return _times(a, -1.0 if op == "neg" else 2.0)
            case "sq" | "inv" | "sqrt", None:
                return self._power(a, {"sq": 2.0, "inv": -1.0, "sqrt": 0.5}[op])
            case "exp" | "sin" | "cos", None:
                return self._tree(getattr(pyscipopt, op)(self.expression(a)), a)
            case "log", None:
                tree = self._tree(pyscipopt.log(self.expression(a, 1 / self.size(a))), a)
                return _add(tree, constant(np.log(self.size(a))), 1.0)
            case "fabs", None:
                return _times(self._tree(abs(self.expression(a, 1 / self.size(a))), a), self.size(a))
            case "mul", dict():
                return self._product(a, b)
            case "div", dict():
                return self._product(a, self._power(b, -1.0))
            case "pow", dict() if degree(b) == 0:
                return self._power(a, b.get((), 0.0))
            case "pow", dict():
                return self._apply("exp", self._product(b, self._apply("log", a)))
            case "fmin" | "fmax", dict():
                distance = self._apply("fabs", _add(dict(a), b, -1.0))
                return _times(_add(_add(dict(a), b, 1.0), distance, 1.0 if op == "fmax" else -1.0), 0.5)
            case _:
                raise UnsupportedFormula(op)

    def _power(self, base: Form, exponent: float) -> Form:
        if degree(base) == 0 or exponent == 0:
            return constant(np.float64(base.get((), 0.0)) ** exponent)
        if exponent == 1:
            return dict(base)
        if exponent == 2 and degree(base) == 1:
            return self._product(base, base)
        from pyscipopt.scip import buildGenExprObj

        size = np.float64(self.size(base))
        tree = buildGenExprObj(self.expression(base, 1 / size)) ** float(exponent)
        return _times(self._tree(tree, base), size**exponent)

    def _product(self, a: Form, b: Form) -> Form:
        if degree(a) == 0 or degree(b) == 0:
            return _times(b, a.get((), 0.0)) if degree(a) == 0 else _times(a, b.get((), 0.0))
        if degree(a) + degree(b) > 2:
            from pyscipopt.scip import buildGenExprObj

            first, second = (buildGenExprObj(self.expression(each, 1 / self.size(each))) for each in (a, b))
            return _times(self._tree(first * second, a, b), self.size(a) * self.size(b))
        if len(a) * len(b) > max(_LONG_PRODUCT, 2 * (len(a) + len(b))):
            a, b = (self._named(a),) * 2 if a is b else (self._named(a), self._named(b))
        total: Form = {}
        for key, coefficient in a.items():
            _add(total, {tuple(sorted(key + other)): value for other, value in b.items()}, coefficient)
        return total

    def _named(self, form: Form) -> Form:
        """A new variable that equals an affine form. A form with expressions in it stays as it is."""
        if not all(key[0] in self.ranges for key in form if key):
            return form
        size, offset = self.size(form) / self._units, form.get((), 0.0)
        ends: Array = np.sort([np.multiply(self.ranges[key[0]], form[key]) for key in form if key], axis=1)
        lower, upper = (ends.sum(axis=0) + offset) / size
        symbol = self.variable(lower, upper, self._units)
        self._model.addCons(self.expression(form, 1 / size) == self.symbols[symbol])
        return {(symbol,): size}

    def _tree(self, expression: Any, *parts: Form) -> Form:
        size = 1 + sum(self._tree_sizes[symbol] for form in parts for key in form for symbol in key)
        if size > _LARGEST_TREE or not all(np.isfinite([*form.values()]).all() for form in parts):
            raise UnsupportedFormula("too large")
        return {(self._symbol(expression, 1.0, size),): 1.0}

    def _symbol(self, expression: Any, magnitude: float, tree_size: int) -> int:
        self._magnitudes.append(magnitude)
        self.symbols.append(expression)
        self._tree_sizes.append(tree_size)
        return len(self.symbols) - 1


def constant(value: float) -> Form:
    return {(): float(value)} if value else {}


def degree(form: Form) -> int:
    return max(map(len, form), default=0)


def _times(form: Form, factor: float) -> Form:
    return {key: factor * value for key, value in form.items()} if factor else {}


def _add(total: Form, other: Form, factor: float) -> Form:
    """Add `factor * other` to `total`, in place. Terms that cancel to rounding error are dropped."""
    for key, value in other.items():
        term = factor * value
        total[key] = total.get(key, 0.0) + term
        if abs(total[key]) <= LAST_DIGITS * abs(term) < np.inf:
            del total[key]
    return total
