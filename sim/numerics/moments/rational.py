"""Convert a traced formula to a ratio of polynomials."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add, mul

import numpy as np

from ..autodiff.tape import Tape
from .polynomial import MAX_DEGREE, NotPolynomial, Polynomial

_WORDS = {"fabs": "abs", "fmin": "min", "fmax": "max"}
"""The user's names for the tape's operations, where they differ."""
_SUMS = ("add", "sub")


@dataclass(frozen=True)
class Rational:
    """A ratio of polynomials. `factors` holds the denominator's factors with their multiplicities.

    They stay apart so that sums can share them, and so that the sign of each can be proven by itself.
    """

    numerator: Polynomial
    factors: Counter[Polynomial] = field(default_factory=Counter)

    @property
    def denominator(self) -> Polynomial:
        return _product(self.factors, Polynomial.constant(1.0, self.numerator.variables))

    def __add__(self, other: Rational) -> Rational:
        common = self.factors | other.factors
        left, right = (_product(common - each.factors, each.numerator) for each in (self, other))
        return Rational(left + right, common)

    def __mul__(self, other: Rational) -> Rational:
        return Rational(self.numerator * other.numerator, self.factors + other.factors)

    def __neg__(self) -> Rational:
        return Rational(self.numerator * -1.0, self.factors)


def rationals(tape: Tape, inputs: Sequence[Polynomial]) -> tuple[list[Rational], list[Polynomial]]:
    """Evaluate a tape on polynomial inputs. Return its outputs, and the distinct polynomials it divides by.

    Raises `NotPolynomial` if an operation is not rational, or if the result is too large.
    """
    values: dict[int, Rational] = {}
    divisors: dict[bytes, Polynomial] = {}

    def number(value: float) -> Rational:
        return Rational(Polynomial.constant(value, inputs[0].variables))

    def inverse(value: Rational) -> Rational:
        top = value.numerator
        if not top.degree and not top.offset:
            raise NotPolynomial("it divides by zero")
        if not top.degree:
            return Rational(value.denominator * (1 / top.offset))
        divisor = divisors.setdefault(top.powers.tobytes() + top.coefficients.tobytes(), top)
        return Rational(value.denominator, Counter([divisor]))

    def power(base: Rational, exponent: Rational) -> Rational:
        count = exponent.numerator.offset
        if exponent.numerator.degree or exponent.factors or count % 1 or abs(count) > MAX_DEGREE:
            raise NotPolynomial(f"a power is not a whole number of at most {MAX_DEGREE}")
        return reduce(mul, [base if count > 0 else inverse(base)] * int(abs(count)), number(1.0))

    operations: dict[str, Callable[..., Rational]] = {
        "mul": mul,
        "div": lambda a, b: a * inverse(b),
        "neg": lambda a: -a,
        "twice": lambda a: a + a,
        "sq": lambda a: a * a,
        "inv": inverse,
        "pow": power,
    }
    uses = Counter([*tape.outputs, *(arg for step in tape.steps for arg in step.args)])
    summed = {arg for step in tape.steps if step.op in _SUMS for arg in step.args if uses[arg] == 1}
    # Collecting like terms after each addition would make a long sum cost the square of its length.
    open_sums: dict[int, list[Rational]] = {}
    for place, step in enumerate(tape.steps):
        if step.op in ("input", "const"):
            values[place] = Rational(inputs[step.value]) if step.op == "input" else number(step.value)
        elif step.op in _SUMS:
            parts, others = (open_sums.pop(arg, None) or [values[arg]] for arg in step.args)
            parts += others if step.op == "add" else [-each for each in others]
            if place in summed:
                open_sums[place] = parts
            else:
                values[place] = _total(parts)
        elif step.op in operations:
            values[place] = operations[step.op](*(values[arg] for arg in step.args))
        else:
            raise NotPolynomial(f"it takes the {_WORDS.get(step.op, step.op)} of a variable")
        uses.subtract(step.args)
        for arg in (arg for arg in step.args if not uses[arg]):
            values.pop(arg, None)
    outputs = [values[output] for output in tape.outputs]
    if not all(np.isfinite(each.numerator.coefficients).all() for each in outputs):
        raise NotPolynomial("its coefficients overflow")
    return outputs, list(divisors.values())


def _total(parts: list[Rational]) -> Rational:
    polynomials = [each.numerator for each in parts if not each.factors]
    whole = [Rational(Polynomial.total(polynomials))] if polynomials else []
    return reduce(add, [*whole, *(each for each in parts if each.factors)])


def _product(factors: Counter[Polynomial], first: Polynomial) -> Polynomial:
    return reduce(mul, factors.elements(), first)
