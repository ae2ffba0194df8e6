"""Polynomials, their ratios and linear algebra in exact rational arithmetic.

On an unbounded set the least error in a coefficient can outweigh everything else far enough out. So proofs
for such sets are checked without rounding.
"""

from __future__ import annotations

import math
import operator
import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Any

from ..autodiff.tape import Tape
from ..written import as_written
from .polynomial import NotPolynomial
from .rational_program import RationalProgram

Monomial = tuple[int, ...]
"""The sorted indices of a monomial's variables, each as often as its power."""
Row = dict[int, Fraction]
"""The nonzero entries of a matrix's row, by column."""

_MAX_PRODUCTS = 200_000
"""A product of more pairs of terms takes seconds in fractions, and raises `NotPolynomial`."""
_TYPED_DIGITS = 14
"""A number of more digits, as a decimal and as a fraction, was probably computed, as 1.1 * 3 is."""
_COMPUTED_ERROR = Fraction(1, 10**12)
"""The relative error that is allowed for in a computed number, which a difference may have magnified."""


def perturbed(value: float, sign: int) -> Fraction:
    """`as_written`, but a computed number is moved by a pseudorandom error, whose direction `sign` reverses.

    A coefficient that would cancel but for such errors gets opposite signs from the two directions.
    """
    exact = as_written(value)
    is_short = abs(exact.numerator) * exact.denominator < 10**_TYPED_DIGITS
    if is_short or float(f"{value:.{_TYPED_DIGITS}g}") == value:
        return exact
    share = Fraction(random.Random(abs(value)).randint(-1000, 1000), 1000)
    return exact * (1 + sign * share * _COMPUTED_ERROR)


def simplest_near(value: float, error: float) -> Fraction:
    """A fraction with a small denominator that is within `error` of the value."""
    exact = Fraction(value)
    tried = (exact.limit_denominator(4**power) for power in range(30))
    return next((each for each in tried if abs(each - exact) <= error), exact)


@dataclass(frozen=True)
class ExactPolynomial:
    """A polynomial, as the nonzero coefficient of each monomial."""

    terms: dict[Monomial, Fraction]

    @classmethod
    def of(cls, terms: Iterable[tuple[Monomial, Fraction | int]]) -> ExactPolynomial:
        """Build a polynomial, collecting like terms."""
        sums: dict[Monomial, Fraction] = defaultdict(Fraction)
        for monomial, coefficient in terms:
            sums[monomial] += coefficient
        return cls({monomial: total for monomial, total in sums.items() if total})

    @classmethod
    def constant(cls, value: Fraction | int) -> ExactPolynomial:
        return cls.of([((), value)])

    @property
    def degree(self) -> int:
        return max(map(len, self.terms), default=0)

    def scaled(self, factor: Fraction | int) -> ExactPolynomial:
        return ExactPolynomial.of((monomial, factor * each) for monomial, each in self.terms.items())

    def normalized(self) -> ExactPolynomial:
        """The positive multiple whose largest coefficient has magnitude 1."""
        return self.scaled(1 / max(map(abs, self.terms.values()), default=Fraction(1)))

    def __add__(self, other: ExactPolynomial) -> ExactPolynomial:
        sums = self.terms | other.terms
        for monomial in self.terms.keys() & other.terms.keys():
            sums[monomial] += self.terms[monomial]
            if not sums[monomial]:
                del sums[monomial]
        return ExactPolynomial(sums)

    def __mul__(self, other: ExactPolynomial) -> ExactPolynomial:
        if len(self.terms) * len(other.terms) > _MAX_PRODUCTS:
            raise NotPolynomial("it has too many terms to expand exactly")
        ours, theirs = self.terms.items(), other.terms.items()
        return ExactPolynomial.of((tuple(sorted(a + b)), p * q) for a, p in ours for b, q in theirs)


ONE = ExactPolynomial.constant(1)


@dataclass(frozen=True)
class ExactRatio:
    """A ratio of polynomials. Its denominator is positive wherever all divisors of its formula are."""

    numerator: ExactPolynomial
    denominator: ExactPolynomial = ONE

    @classmethod
    def constant(cls, value: Fraction) -> ExactRatio:
        return cls(ExactPolynomial.constant(value))

    def __add__(self, other: ExactRatio) -> ExactRatio:
        if self.denominator == other.denominator:
            return ExactRatio(self.numerator + other.numerator, self.denominator)
        numerator = self.numerator * other.denominator + other.numerator * self.denominator
        return ExactRatio(numerator, self.denominator * other.denominator)

    def __neg__(self) -> ExactRatio:
        return ExactRatio(self.numerator.scaled(-1), self.denominator)

    def __sub__(self, other: ExactRatio) -> ExactRatio:
        return self + -other

    def __mul__(self, other: ExactRatio) -> ExactRatio:
        return ExactRatio(self.numerator * other.numerator, self.denominator * other.denominator)

    def __truediv__(self, other: ExactRatio) -> ExactRatio:
        if not other.numerator.terms:
            raise NotPolynomial("it divides by zero")
        if not other.numerator.degree:
            return self * ExactRatio(other.denominator.scaled(1 / other.numerator.terms[()]))
        return self * ExactRatio(other.denominator, other.numerator)


def replay(tape: Tape, inputs: Sequence[Any], number: Callable[[float], Any]) -> list[Any]:
    """The value of each step of a rational tape, on any `inputs` that have arithmetic operators.

    `number` converts a constant to their type.
    """
    values, one = [], number(1.0)
    operations: dict[str, Callable[..., Any]] = {
        "add": operator.add,
        "sub": operator.sub,
        "mul": operator.mul,
        "div": operator.truediv,
        "neg": operator.neg,
        "twice": lambda a: a + a,
        "sq": lambda a: a * a,
        "inv": lambda a: one / a,
    }
    for step in tape.steps:
        if step.op in ("input", "const"):
            values.append(inputs[step.value] if step.op == "input" else number(float(step.value)))
        elif step.op in operations:
            values.append(operations[step.op](*(values[arg] for arg in step.args)))
        elif step.op == "pow" and (last := tape.steps[step.args[1]]).op == "const" and last.value % 1 == 0:
            power = reduce(operator.mul, [values[step.args[0]]] * int(abs(last.value)), one)
            values.append(power if last.value >= 0 else one / power)
        else:
            raise NotPolynomial("it is not a ratio of polynomials")
    return values


@dataclass(frozen=True)
class ExactProgram:
    """Minimize the largest of `totals`, where all `inequalities` are nonnegative and all `equations` zero."""

    totals: list[ExactRatio]
    inequalities: list[ExactRatio]
    equations: list[ExactRatio]

    @classmethod
    def of(
        cls,
        program: RationalProgram,
        inputs: Sequence[ExactPolynomial],
        read: Callable[[float], Fraction] = as_written,
    ) -> ExactProgram:
        """The program with `inputs` in place of its variables. Its bounds become inequalities."""

        def number(value: float) -> ExactRatio:
            if not math.isfinite(value):
                raise NotPolynomial("its coefficients overflow")
            return ExactRatio.constant(read(value))

        variables = [ExactRatio(each) for each in inputs]
        values = replay(program.tape, variables, number)
        outputs = [values[each] for each in program.tape.outputs]
        first = len(outputs) - len(program.equal)
        cost, *terms = outputs[:first]
        rows = list(zip(outputs[first:], program.equal.tolist(), strict=True))
        inequalities = [-each for each, equal in rows if not equal]
        for x, lower, upper in zip(variables, program.lower.tolist(), program.upper.tolist(), strict=True):
            inequalities += [x - number(lower)] if math.isfinite(lower) else []
            inequalities += [number(upper) - x] if math.isfinite(upper) else []
        equations = [each for each, equal in rows if equal]
        return cls([cost + each for each in terms] or [cost], inequalities, equations)


def echelon(rows: Iterable[Row]) -> dict[int, Row]:
    """Gaussian elimination: independent rows with the same span, by the column of their pivot, which is 1.

    A row has no entry in the pivot column of an earlier one. Each pivot was the largest entry of its row.
    """
    found: dict[int, Row] = {}
    for row in map(dict, rows):
        for pivot, earlier in found.items():
            if factor := row.get(pivot):
                for column, entry in earlier.items():
                    row[column] = row.get(column, 0) - factor * entry
        if row := {column: entry for column, entry in row.items() if entry}:
            pivot = max(row, key=lambda column: abs(row[column]))
            found[pivot] = {column: entry / row[pivot] for column, entry in row.items()}
    return found


def into_null_space(rows: dict[int, Row], vector: Sequence[Fraction]) -> list[Fraction]:
    """Change a vector in the pivot columns of an `echelon` form, so that it is orthogonal to all rows."""
    moved = list(vector)
    for pivot, row in reversed(rows.items()):
        moved[pivot] -= sum(entry * moved[column] for column, entry in row.items())
    return moved


def is_semidefinite(matrix: Sequence[Sequence[Fraction]]) -> bool:
    """Whether a symmetric matrix is positive semidefinite, by its LDL factorization."""
    rest = [list(row) for row in matrix]
    while rest:
        (pivot, *first), *rest = rest
        if pivot < 0 or (pivot == 0 and any(first)):
            return False
        factors = [row[0] / (pivot or 1) for row in rest]
        rest = [
            [entry - factor * above for entry, above in zip(row[1:], first, strict=True)]
            for row, factor in zip(rest, factors, strict=True)
        ]
    return True
