"""Lasserre's relaxation of a set: semidefinite conditions on the moments of any distribution on it."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ...model.arrays import Array, Indices
from .polynomial import Polynomial, keys, monomials

_MAX_PAIRED = 40
"""Up to this many affine constraints, their pairwise products are added to relaxations of order 1 and 2."""
_RANK_CUTOFF = 1e-9
"""A pivot of the equations' QR factorization below this share of the first counts as zero."""


@dataclass(frozen=True)
class SemialgebraicSet:
    """The points at which all `inequalities` are nonnegative and all `equations` are zero."""

    variables: int
    inequalities: tuple[Polynomial, ...] = ()
    equations: tuple[Polynomial, ...] = ()
    is_boxed: bool = True
    """Whether the set lies in the unit box [-1, 1]^n. Only then can a bound be proven."""

    def least_order(self, *others: Polynomial) -> int:
        """The lowest relaxation order that covers the degrees of the constraints and of `others`."""
        return max([1, *(half_degree(each) for each in (*self.inequalities, *self.equations, *others))])

    def size(self, order: int) -> "RelaxationSize":
        """Estimate the size of the relaxation of this order, without building it."""
        sides = [order, *(order - half_degree(each) for each in self.inequalities)]
        moments = math.comb(self.variables + 2 * order, 2 * order)
        terms = [1, *(len(each.powers) for each in self.inequalities)]
        blocks = [math.comb(self.variables + side, side) if side >= 0 else 0 for side in sides]
        entries = sum(count * side**2 for count, side in zip(terms, blocks, strict=True))
        entries += sum(len(each.powers) for each in self.equations) * moments // 2
        return RelaxationSize(moments, blocks, entries)


@dataclass(frozen=True)
class RelaxationSize:
    """The number of moments, the side of each semidefinite block, and about how many nonzeros there are."""

    moments: int
    blocks: list[int]
    entries: int

    def __add__(self, other: "RelaxationSize") -> "RelaxationSize":
        blocks = self.blocks + other.blocks
        return RelaxationSize(self.moments + other.moments, blocks, self.entries + other.entries)


def half_degree(polynomial: Polynomial) -> int:
    """Half the degree, rounded up."""
    return (polynomial.degree + 1) // 2


class Relaxation:
    """The constraints on the moments y up to degree 2 * `order`, as sparse matrices.

    They are `equations @ y == 0` and `scalars @ y >= 0`, and for each of `blocks`, that `block @ y` is
    positive semidefinite when reshaped to a square. The blocks are the moment matrix and the localizing
    matrices. `powers` and `keys` give the monomial of each moment. Constraints of too high a degree are left
    out.
    """

    def __init__(self, region: SemialgebraicSet, order: int) -> None:
        self.region, self.order = region, order
        self.powers = monomials(region.variables, 2 * order)
        self.keys = keys(self.powers)
        self._sorted = np.argsort(self.keys)
        one = Polynomial.constant(1.0, region.variables)
        equations, inequalities = (
            [each.normalized() for each in some if len(each.powers) and half_degree(each) <= order]
            for some in (region.equations, region.inequalities)
        )
        self.equations = self._multiples(equations, 2 * order)
        bases = [self._quotient_basis(equations, degree) for degree in range(order + 1)]
        localizers = [(each, bases[order - half_degree(each)]) for each in (one, *inequalities)]
        matrices = [self._shifted(each, (basis[:, None] + basis).ravel()) for each, basis in localizers]
        affine = [each for each in inequalities if each.degree == 1]
        if region.is_boxed:
            axes = Polynomial.coordinates(region.variables)
            affine += [one + sign * each for each in axes for sign in (1, -1)]
        # Products of affine constraints are implied only at higher orders, and tighten the low ones a lot.
        pairs = combinations(affine if len(affine) <= _MAX_PAIRED and order <= 2 else [], 2)
        self.blocks = [each for each in matrices if each.shape[0] > 1]
        scalars = [each for each in matrices if each.shape[0] == 1]
        self.scalars = self._joined([*scalars, *(self._shifted(a * b, self.keys[:1]) for a, b in pairs)])

    def count(self, degree: int) -> int:
        """The number of monomials of at most this degree."""
        return math.comb(self.region.variables + degree, degree) if degree >= 0 else 0

    def index_of(self, wanted: Any) -> Indices:
        """The indices, among the moments, of the monomials with these keys."""
        return self._sorted[np.searchsorted(self.keys, wanted, sorter=self._sorted)]

    def vector(self, polynomial: Polynomial) -> Array:
        """The coefficients c for which the polynomial's expectation is `c @ y`."""
        return self._shifted(polynomial, self.keys[:1]).toarray()[0]

    def matrix(self, moments: Array, degree: int, times: int = 0) -> Array:
        """The moment matrix up to `degree`, localized by the monomial with the index `times`."""
        basis = self.keys[: self.count(degree)]
        return moments[self.index_of(basis[:, None] + basis + self.keys[times])]

    def _shifted(self, polynomial: Polynomial, shifts: Any) -> Any:
        """A sparse matrix with the coefficients of the polynomial times each monomial of `shifts`."""
        columns, terms = self.index_of(shifts[:, None] + keys(polynomial.powers)), len(polynomial.powers)
        values, starts = np.tile(polynomial.coefficients, len(shifts)), np.arange(len(shifts) + 1) * terms
        return sparse.csr_matrix((values, columns.ravel(), starts), shape=(len(shifts), len(self.keys)))

    def _multiples(self, equations: list[Polynomial], degree: int) -> Any:
        """The coefficients of all products of an equation and a monomial, up to this total degree."""
        parts = [self._shifted(each, self.keys[: self.count(degree - each.degree)]) for each in equations]
        return self._joined(parts)

    def _quotient_basis(self, equations: list[Polynomial], degree: int) -> Any:
        """The keys of a monomial basis modulo the equations, up to this degree, by pivoted QR.

        On the full basis the equations would make the blocks singular, and leave the SDP no interior point.
        """
        ideal = self._multiples(equations, degree)[:, : self.count(degree)].toarray()
        if not len(ideal):
            return self.keys[: self.count(degree)]
        # Weighted so that the pivots fall on high degrees.
        weights = 10.0 ** (self.powers[: ideal.shape[1]].sum(axis=1) / degree if degree else 0)
        factors: Any = linalg.qr(ideal * weights, mode="r", pivoting=True)
        triangle, pivots = factors
        rank = int((np.abs(triangle.diagonal()) > _RANK_CUTOFF * abs(triangle[0, 0])).sum())
        return self.keys[np.sort(pivots[rank:])]

    def _joined(self, parts: list[Any]) -> Any:
        return sparse.vstack([sparse.csr_matrix((0, len(self.keys))), *parts], format="csr")
