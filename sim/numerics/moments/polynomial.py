"""Sparse polynomials in several variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ...model.arrays import Array, Indices
from ..tolerances import UNIT_ROUNDOFF

MAX_DEGREE, _MAX_PRODUCTS = 40, 2_000_000
"""A product of a higher degree, or of more pairs of terms, raises `NotPolynomial`."""
_MANY_VARIABLES = 100
"""Beyond this many variables, fewer pairs are allowed, since each term stores a power of every variable."""
_TINY = 1e-300
"""Keeps the normalization of the zero polynomial from dividing by zero."""


class NotPolynomial(Exception):
    """A formula is not a ratio of polynomials, or is too large to expand. The message says why."""


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A sum of distinct monomials with nonzero coefficients. `powers` has shape (terms, variables).

    Polynomials compare and hash by identity. Calling one evaluates it at points of shape (points, variables).
    """

    powers: Indices
    coefficients: Array

    __array_ufunc__ = None  # makes NumPy's scalars defer to the reflected operators

    @classmethod
    def of(cls, powers: Indices, coefficients: Array) -> Polynomial:
        """Build a polynomial, collecting like terms. Terms that cancel to rounding error are dropped."""
        _, first, term = np.unique(keys(powers), return_index=True, return_inverse=True)
        sums, sizes = (np.bincount(term, each, len(first)) for each in (coefficients, np.abs(coefficients)))
        kept = ~(np.abs(sums) <= 4 * UNIT_ROUNDOFF * sizes)
        return cls(powers[first[kept]], sums[kept].astype(float))

    @classmethod
    def constant(cls, value: float, variables: int) -> Polynomial:
        return cls.of(np.zeros((1, variables), dtype=np.intp), np.array([value], dtype=float))

    @classmethod
    def total(cls, parts: Sequence[Polynomial]) -> Polynomial:
        """The sum of one or more polynomials, with like terms collected only once."""
        powers = np.vstack([each.powers for each in parts])
        return cls.of(powers, np.concatenate([each.coefficients for each in parts]))

    @classmethod
    def coordinates(cls, variables: int) -> list[Polynomial]:
        """The polynomials x_1, ..., x_n."""
        return [cls(row[None], np.ones(1)) for row in np.eye(variables, dtype=np.intp)]

    @property
    def variables(self) -> int:
        return self.powers.shape[1]

    @cached_property
    def degree(self) -> int:
        return int(self.powers.sum(axis=1).max(initial=0))

    @cached_property
    def support(self) -> tuple[int, ...]:
        """The indices of the variables that occur."""
        return tuple(np.flatnonzero(self.powers.any(axis=0)).tolist())

    @property
    def keys(self) -> Any:
        """The key of each term's monomial."""
        return keys(self.powers)

    @property
    def offset(self) -> float:
        """The constant term."""
        return float(self.coefficients[~self.powers.any(axis=1)].sum())

    @property
    def variation(self) -> float:
        """An upper bound on its distance from the constant term, on the unit box [-1, 1]^n."""
        return float(np.abs(self.coefficients[self.powers.any(axis=1)]).sum())

    @property
    def lower_bound(self) -> float:
        """A lower bound on the unit box, term by term."""
        is_square = (self.powers % 2 == 0).all(axis=1) & (self.coefficients > 0)
        return self.offset - float(np.abs(self.coefficients[self.powers.any(axis=1) & ~is_square]).sum())

    def normalized(self) -> Polynomial:
        """The positive multiple whose largest coefficient has magnitude 1."""
        return self * (1 / np.abs(self.coefficients).max(initial=_TINY))

    def padded(self, before: int = 0, after: int = 1) -> Polynomial:
        """The same polynomial, with this many unused variables added before and after its own."""
        return Polynomial(np.pad(self.powers, ((0, 0), (before, after))), self.coefficients)

    def restricted(self, variables: Sequence[int]) -> Polynomial:
        """The same polynomial in only these variables, which must include its `support`."""
        return Polynomial(self.powers[:, list(variables)], self.coefficients)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the fields only, without the cached properties."""
        return Polynomial, (self.powers, self.coefficients)

    def derivative(self, axis: int) -> Polynomial:
        terms = self.powers[:, axis] > 0
        lowered = self.powers[terms] - (np.arange(self.variables) == axis)
        return Polynomial(lowered, self.coefficients[terms] * self.powers[terms, axis])

    def __call__(self, points: Array) -> Array:
        return monomial_values(self.powers, points) @ self.coefficients

    def __add__(self, other: Polynomial | float) -> Polynomial:
        other = other if isinstance(other, Polynomial) else Polynomial.constant(other, self.variables)
        return Polynomial.total([self, other])

    def __mul__(self, other: Polynomial | float) -> Polynomial:
        if not isinstance(other, Polynomial):
            return Polynomial.of(self.powers, self.coefficients * other)
        pairs = len(self.powers) * len(other.powers) * max(1.0, self.variables / _MANY_VARIABLES)
        if self.degree + other.degree > MAX_DEGREE or pairs > _MAX_PRODUCTS:
            raise NotPolynomial(f"its degree is above {MAX_DEGREE}, or it has too many terms to expand")
        products = np.outer(self.coefficients, other.coefficients).ravel()
        powers = (self.powers[:, None] + other.powers).reshape(len(products), self.variables)
        return Polynomial.of(powers, products)

    def __sub__(self, other: Polynomial | float) -> Polynomial:
        return self + other * -1.0

    def __rsub__(self, other: float) -> Polynomial:
        return self * -1.0 + other

    __radd__, __rmul__ = __add__, __mul__


def coefficient_matrix(polynomials: Sequence[Polynomial]) -> tuple[Indices, Array]:
    """The powers of all monomials that occur, and the coefficients with shape (polynomials, monomials)."""
    powers = np.vstack([each.powers for each in polynomials])
    _, first, term = np.unique(keys(powers), return_index=True, return_inverse=True)
    rows = np.zeros((len(polynomials), len(first)))
    owner = np.repeat(np.arange(len(polynomials)), [len(each.powers) for each in polynomials])
    rows[owner, term] = np.concatenate([each.coefficients for each in polynomials])
    return powers[first], rows


def monomial_values(powers: Indices, points: Array) -> Array:
    """Evaluate monomials at points. The result has shape (points, monomials)."""
    values = np.ones((len(points), len(powers)))
    for column, exponents in zip(points.T, powers.T, strict=True):
        values *= (column[:, None] ** np.arange(exponents.max(initial=0) + 1))[:, exponents]
    return values


def keys(powers: Indices) -> Any:
    """A 64-bit hash of each monomial, under which a product's key is the sum of its factors'."""
    return powers.astype(np.int64, copy=False).view(np.uint64) @ variable_keys(powers.shape[-1])


@cache
def variable_keys(variables: int) -> Any:
    """The keys of the monomials x_1, ..., x_n."""
    return np.random.default_rng(0).integers(2**64, size=variables, dtype=np.uint64)


def monomials(variables: int, degree: int) -> Indices:
    """The powers of all monomials of at most this degree, lower degrees first."""
    picks = np.array(list(combinations_with_replacement(range(variables + 1), degree)), dtype=np.intp)
    powers = np.zeros((len(picks), variables + 1), dtype=np.intp)
    for column in picks.T:
        powers[np.arange(len(picks)), column] += 1
    return powers[:, 1:]
