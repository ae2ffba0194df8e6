"""Prove a lower bound on any set, bounded or not, by a sum-of-squares identity that holds exactly.

To show that at least one of the polynomials f_i is nonnegative at each point where all g_j >= 0 and all
h_k = 0, it is enough to have

    sum_i (m_i + s_i) f_i = s_0 + sum_j s_j g_j + sum_k p_k h_k,

with sums of squares s, polynomials p, and numbers m_i >= 0 that are not all zero. An SDP solver suggests the
Gram matrices of the s. They are rounded to fractions, corrected so that the identity is exact, and factored
exactly. A singular Gram matrix would not survive that, so its basis is first reduced to its range (facial
reduction). Nothing that the solver says is trusted.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ...model.arrays import Array
from .exact import (
    ONE,
    ExactPolynomial,
    Monomial,
    Row,
    echelon,
    into_null_space,
    is_semidefinite,
    simplest_near,
)
from .gram import triangle_places

GramSolver = Callable[[Any, list[int]], Array | None]
"""Takes the equations and the sides of `most_definite`, and returns its result."""

_MAX_ENTRIES, _MAX_EQUATIONS = 3000, 1400
"""The most unknowns and equations of an identity. Beyond them, exact elimination takes minutes."""
_ZERO_EIGENVALUES = (1e-9, 1e-7, 1e-5)
"""Eigenvalues below each of these in turn are taken for zero. The total trace is 1."""
_INFEASIBLE = -1e-7
"""A least eigenvalue below this is no error of the solver: there is no such identity."""
_RANGE_ERROR = 1e-4
"""The error of an eigenvector, which can be the square root of the solver's."""
_MAX_SOLVES = 8
"""The most semidefinite programs for one identity."""
_GRID = 2**48
"""The solver's numbers are rounded to multiples of 1 / `_GRID`."""


@dataclass(frozen=True)
class _Square:
    """The term `factor` * b' G b of the identity, with the polynomials b of `basis` and a Gram matrix G."""

    factor: ExactPolynomial
    basis: list[ExactPolynomial]
    is_weight: bool = False
    """Whether G is one of the numbers m_i."""


class Identity:
    """The linear equations by which `squares` and a combination of the `free` polynomials sum to zero."""

    def __init__(self, squares: list[_Square], free: list[ExactPolynomial]) -> None:
        self._squares, self._free = [each for each in squares if each.basis], free
        self._sides = [len(each.basis) for each in self._squares]
        self._places = triangle_places(self._sides)
        columns = [
            (each.factor * first * second).scaled(1 if row == column else 2)
            for each in self._squares
            for (row, first), (column, second) in combinations_with_replacement(enumerate(each.basis), 2)
        ] + free
        rows: dict[Monomial, Row] = defaultdict(dict)
        for column, polynomial in enumerate(columns):
            for monomial, coefficient in polynomial.terms.items():
                rows[monomial][column] = coefficient
        self._rows, self._width = list(rows.values()), len(columns)

    @classmethod
    def of(
        cls,
        targets: list[ExactPolynomial],
        inequalities: list[ExactPolynomial],
        equations: list[ExactPolynomial],
        variables: int,
        degree: int,
    ) -> "Identity | None":
        """The identity for these f, g and h whose terms have at most this degree. None if it is too large."""
        factors = [ONE, *inequalities, *(each.scaled(-1) for each in targets if each.degree + 2 <= degree)]
        factors = [each.normalized() for each in factors if each.terms and each.degree <= degree]
        halves = [(degree - each.degree) // 2 for each in factors]
        entries = sum(math.comb(math.comb(variables + half, half) + 1, 2) for half in halves)
        if entries > _MAX_ENTRIES or math.comb(variables + degree, degree) > _MAX_EQUATIONS:
            return None
        squares = [_Square(each.normalized().scaled(-1), [ONE], True) for each in targets]
        squares += [
            _Square(each, _monomials(variables, half)) for each, half in zip(factors, halves, strict=True)
        ]
        free = [
            own.normalized() * each
            for own in equations
            for each in _monomials(variables, degree - own.degree)
        ]
        return cls(squares, free)

    def is_proven(self, solve: GramSolver) -> bool:
        """Whether an exact solution was found. The search goes depth first over the facial reductions."""
        waiting: list[Iterator[Identity]] = [iter([self])]
        solves = 0
        while waiting and solves < _MAX_SOLVES:
            if (identity := next(waiting[-1], None)) is None:
                waiting.pop()
                continue
            identity = identity._without_forced_zeros()
            if not any(each.is_weight for each in identity._squares):
                continue
            solves += 1
            if (entries := solve(identity._matrix(), identity._sides)) is None:
                continue
            spectra = [np.linalg.eigh(entries[each]) for each in identity._places]
            least = min(values[0] for values, _ in spectra)
            if least > 0 and identity._holds_near(entries):
                return True
            if least > _INFEASIBLE:
                waiting.append(identity._faces(spectra))
        return False

    def _matrix(self) -> Any:
        """The equations in floating point, each scaled to a largest coefficient of 1."""
        matrix = np.zeros((len(self._rows) or 1, self._width))
        for at, row in enumerate(self._rows):
            largest = max(map(abs, row.values()))
            matrix[at, list(row)] = [float(each / largest) for each in row.values()]
        return sparse.csr_matrix(matrix)

    def _holds_near(self, entries: Array) -> bool:
        """Whether the solver's entries, rounded and corrected, are an exact proof. No other check counts."""
        rounded = [Fraction(round(each * _GRID), _GRID) for each in entries.tolist()]
        exact = into_null_space(echelon(sorted(self._rows, key=len)), rounded)
        grams = [[[exact[at] for at in row] for row in each.tolist()] for each in self._places]
        return (
            not any(sum(entry * exact[column] for column, entry in row.items()) for row in self._rows)
            and any(gram[0][0] > 0 for gram, each in zip(grams, self._squares, strict=True) if each.is_weight)
            and all(map(is_semidefinite, grams))
        )

    def _without_forced_zeros(self) -> "Identity":
        """Drop the basis polynomials whose diagonal entries, all of one sign, are alone in an equation."""
        diagonal = {int(at): each[row] for each in self._places for row, at in enumerate(each.diagonal())}
        zeros: set[int] = set()
        before = -1
        while before < len(zeros):
            before = len(zeros)
            for row in self._rows:
                left = row.keys() - zeros
                if left <= diagonal.keys() and len({row[at] > 0 for at in left}) == 1:
                    zeros.update(int(each) for at in left for each in diagonal[at])
        squares = [
            replace(own, basis=[each for row, each in enumerate(own.basis) if places[row, row] not in zeros])
            for own, places in zip(self._squares, self._places, strict=True)
        ]
        return Identity(squares, self._free) if zeros else self

    def _faces(self, spectra: list[Any]) -> Iterator["Identity"]:
        """Yield the identity on the ranges of the Gram matrices, for each reading of their ranks."""
        seen = [self._sides]
        for zero in _ZERO_EIGENVALUES:
            ranges = [vectors[:, values > zero] for values, vectors in spectra]
            if (ranks := [each.shape[1] for each in ranges]) not in seen:
                seen.append(ranks)
                yield Identity(list(map(_restricted, self._squares, ranges)), self._free)


def _restricted(square: _Square, span: Array) -> _Square:
    """The square on the combinations of its basis that the columns span, rounded to simple fractions."""
    if (rank := span.shape[1]) in (0, len(square.basis)):
        return replace(square, basis=square.basis[:rank])
    factors: Any = linalg.qr(span.T, mode="r", pivoting=True)
    basis = []
    for row in np.linalg.solve(span.T[:, factors[1][:rank]], span.T).tolist():
        parts = (
            each.scaled(simplest_near(at, _RANGE_ERROR)) for each, at in zip(square.basis, row, strict=True)
        )
        basis.append(sum(parts, ExactPolynomial({})))
    return replace(square, basis=basis)


def _monomials(variables: int, degree: int) -> list[ExactPolynomial]:
    picks = (
        each for count in range(degree + 1) for each in combinations_with_replacement(range(variables), count)
    )
    return [ExactPolynomial.of([(each, 1)]) for each in picks]
