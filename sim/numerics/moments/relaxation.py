"""Lasserre's relaxation of a set: the conditions that the moments of any distribution on it meet."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ...model.arrays import Array, Indices
from .polynomial import Polynomial, keys, monomials

_MAX_PAIRED = 40


@dataclass(frozen=True)
class SemialgebraicSet:
    """Where the inequalities are at least zero and the equations zero."""

    variables: int
    inequalities: tuple[Polynomial, ...] = ()
    equations: tuple[Polynomial, ...] = ()
    is_boxed: bool = True
    """Whether it lies in the unit box. Only then can a bound be proven."""

    def least_order(self, *others: Polynomial) -> int:
        return max([1, *(half(each) for each in (*self.inequalities, *self.equations, *others))])

    def size(self, order: int) -> "RelaxationSize":
        sides = [order, *(order - half(each) for each in self.inequalities)]
        moments = math.comb(self.variables + 2 * order, 2 * order)
        terms = [1, *(len(each.powers) for each in self.inequalities)]
        blocks = [math.comb(self.variables + side, side) if side >= 0 else 0 for side in sides]
        entries = sum(count * side**2 for count, side in zip(terms, blocks, strict=True))
        return RelaxationSize(
            moments, blocks, entries + sum(len(each.powers) for each in self.equations) * moments // 2
        )


@dataclass(frozen=True)
class RelaxationSize:
    """A relaxation's moments, the sides of its matrices, and about how many coefficients it has."""

    moments: int
    blocks: list[int]
    entries: int

    def __add__(self, other: "RelaxationSize") -> "RelaxationSize":
        return RelaxationSize(
            self.moments + other.moments, self.blocks + other.blocks, self.entries + other.entries
        )


def half(polynomial: Polynomial) -> int:
    return (polynomial.degree + 1) // 2


class Relaxation:
    """Moments y meet `equations @ y == 0` and `rows @ y >= 0`, and each of `blocks @ y` is semidefinite."""

    def __init__(self, region: SemialgebraicSet, order: int) -> None:
        self.region, self.order = region, order
        self.powers = monomials(region.variables, 2 * order)
        self.keys = keys(self.powers)
        self._sorted = np.argsort(self.keys)
        one = Polynomial.constant(1.0, region.variables)
        equations, inequalities = (
            [each.normalized() for each in some if len(each.powers) and half(each) <= order]
            for some in (region.equations, region.inequalities)
        )
        self.equations = self._multiples(equations, 2 * order)
        bases = [self._standard(equations, degree) for degree in range(order + 1)]
        matrices = [
            self._shifted(each, (bases[order - half(each)][:, None] + bases[order - half(each)]).ravel())
            for each in (one, *inequalities)
        ]
        affine = [each for each in inequalities if each.degree == 1]
        if region.is_boxed:
            affine += [
                one + way * each for each in Polynomial.coordinates(region.variables) for way in (1, -1)
            ]
        # Products of affine constraints are implied only at higher orders, and make the first ones far
        # tighter.
        pairs = combinations(affine if len(affine) <= _MAX_PAIRED and order <= 2 else [], 2)
        self.blocks = [each for each in matrices if each.shape[0] > 1]
        scalars = [each for each in matrices if each.shape[0] == 1]
        self.rows = self._joined([*scalars, *(self._shifted(a * b, self.keys[:1]) for a, b in pairs)])

    def count(self, degree: int) -> int:
        """How many monomials have at most this degree."""
        return math.comb(self.region.variables + degree, degree) if degree >= 0 else 0

    def place(self, wanted: Any) -> Indices:
        """Where the monomials with these keys stand among the moments."""
        return self._sorted[np.searchsorted(self.keys, wanted, sorter=self._sorted)]

    def vector(self, polynomial: Polynomial) -> Array:
        """Its mean is this times the moments."""
        return self._shifted(polynomial, self.keys[:1]).toarray()[0]

    def matrix(self, moments: Array, degree: int, times: int = 0) -> Array:
        """The moment matrix up to `degree`, localized by the monomial at the place `times`."""
        basis = self.keys[: self.count(degree)]
        return moments[self.place(basis[:, None] + basis + self.keys[times])]

    def _shifted(self, polynomial: Polynomial, shifts: Any) -> Any:
        """A row for the polynomial times each monomial."""
        columns, terms = self.place(shifts[:, None] + keys(polynomial.powers)), len(polynomial.powers)
        parts = (
            np.tile(polynomial.coefficients, len(shifts)),
            columns.ravel(),
            np.arange(len(shifts) + 1) * terms,
        )
        return sparse.csr_matrix(parts, shape=(len(shifts), len(self.keys)))

    def _multiples(self, equations: list[Polynomial], degree: int) -> Any:
        return self._joined(
            [self._shifted(each, self.keys[: self.count(degree - each.degree)]) for each in equations]
        )

    def _standard(self, equations: list[Polynomial], degree: int) -> Any:
        """A basis without the null space that the equations imply, which would leave no interior point."""
        ideal = self._multiples(equations, degree)[:, : self.count(degree)].toarray()
        if not len(ideal):
            return self.keys[: self.count(degree)]
        # Weighted so that the pivots fall on high degrees.
        weights = 10.0 ** (self.powers[: ideal.shape[1]].sum(axis=1) / degree if degree else 0)
        factors: Any = linalg.qr(ideal * weights, mode="r", pivoting=True)
        triangle, pivots = factors
        rank = int((np.abs(triangle.diagonal()) > 1e-9 * abs(triangle[0, 0])).sum())
        return self.keys[np.sort(pivots[rank:])]

    def _joined(self, parts: list[Any]) -> Any:
        return sparse.vstack([sparse.csr_matrix((0, len(self.keys))), *parts], format="csr")
