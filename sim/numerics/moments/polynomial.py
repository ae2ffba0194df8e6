"""Sparse polynomials in several variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ...model.arrays import Array, Indices

MAX_DEGREE = 40
_MAX_PRODUCTS = 2_000_000


class NotPolynomial(Exception):
    """A formula is no ratio of polynomials, or too large a one. The text says why."""


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A row of `powers` for each term. No two rows are alike, and no coefficient is zero."""

    powers: Indices
    coefficients: Array

    __array_ufunc__ = None

    @classmethod
    def of(cls, powers: Indices, coefficients: Array) -> Polynomial:
        """Collect like terms. What cancels to rounding error is dropped, so that degrees are true."""
        _, first, term = np.unique(keys(powers), return_index=True, return_inverse=True)
        sums, sizes = (np.bincount(term, each, len(first)) for each in (coefficients, np.abs(coefficients)))
        kept = ~(np.abs(sums) <= 4e-16 * sizes)
        return cls(powers[first[kept]], sums[kept].astype(float))

    @classmethod
    def constant(cls, value: float, variables: int) -> Polynomial:
        return cls.of(np.zeros((1, variables), dtype=np.intp), np.array([value], dtype=float))

    @classmethod
    def coordinates(cls, variables: int) -> list[Polynomial]:
        return [cls(row[None], np.ones(1)) for row in np.eye(variables, dtype=np.intp)]

    @property
    def variables(self) -> int:
        return self.powers.shape[1]

    @property
    def degree(self) -> int:
        return int(self.powers.sum(axis=1).max(initial=0))

    @property
    def offset(self) -> float:
        return float(self.coefficients[~self.powers.any(axis=1)].sum())

    @property
    def reach(self) -> float:
        """How far it can stray from its offset on the unit box."""
        return float(np.abs(self.coefficients[self.powers.any(axis=1)]).sum())

    @property
    def least(self) -> float:
        """A lower bound on the unit box, term by term."""
        is_square = (self.powers % 2 == 0).all(axis=1) & (self.coefficients > 0)
        return self.offset - float(np.abs(self.coefficients[self.powers.any(axis=1) & ~is_square]).sum())

    def normalized(self) -> Polynomial:
        return self * (1 / np.abs(self.coefficients).max(initial=1e-300))

    def padded(self, before: int = 0, after: int = 1) -> Polynomial:
        """The same, among more variables."""
        return Polynomial(np.pad(self.powers, ((0, 0), (before, after))), self.coefficients)

    def derivative(self, axis: int) -> Polynomial:
        terms = self.powers[:, axis] > 0
        lowered = self.powers[terms] - (np.arange(self.variables) == axis)
        return Polynomial(lowered, self.coefficients[terms] * self.powers[terms, axis])

    def __call__(self, points: Array) -> Array:
        return values_of(self.powers, points) @ self.coefficients

    def __add__(self, other: Polynomial | float) -> Polynomial:
        other = other if isinstance(other, Polynomial) else Polynomial.constant(other, self.variables)
        return Polynomial.of(
            np.vstack([self.powers, other.powers]), np.append(self.coefficients, other.coefficients)
        )

    def __mul__(self, other: Polynomial | float) -> Polynomial:
        if not isinstance(other, Polynomial):
            return Polynomial.of(self.powers, self.coefficients * other)
        if self.degree + other.degree > MAX_DEGREE or len(self.powers) * len(other.powers) > _MAX_PRODUCTS:
            raise NotPolynomial(f"its degree is above {MAX_DEGREE}, or it has millions of terms")
        products = np.outer(self.coefficients, other.coefficients).ravel()
        return Polynomial.of(
            (self.powers[:, None] + other.powers).reshape(len(products), self.variables), products
        )

    def __sub__(self, other: Polynomial | float) -> Polynomial:
        return self + other * -1.0

    def __rsub__(self, other: float) -> Polynomial:
        return self * -1.0 + other

    __radd__, __rmul__ = __add__, __mul__


def stacked(polynomials: Sequence[Polynomial]) -> tuple[Indices, Array]:
    """The monomials that occur, and a row of coefficients for each polynomial."""
    powers = np.vstack([each.powers for each in polynomials])
    _, first, term = np.unique(keys(powers), return_index=True, return_inverse=True)
    rows = np.zeros((len(polynomials), len(first)))
    owner = np.repeat(np.arange(len(polynomials)), [len(each.powers) for each in polynomials])
    rows[owner, term] = np.concatenate([each.coefficients for each in polynomials])
    return powers[first], rows


def values_of(powers: Indices, points: Array) -> Array:
    """Each monomial at each point, with a row for each point."""
    values = np.ones((len(points), len(powers)))
    for column, exponents in zip(points.T, powers.T, strict=True):
        values *= (column[:, None] ** np.arange(exponents.max(initial=0) + 1))[:, exponents]
    return values


def keys(powers: Indices) -> Any:
    """A 64-bit hash of each monomial, under which a product's key is the sum of its factors'."""
    return powers.astype(np.uint64) @ _weights(powers.shape[-1])


@cache
def _weights(variables: int) -> Any:
    return np.random.default_rng(0).integers(2**64, size=variables, dtype=np.uint64)


def monomials(variables: int, degree: int) -> Indices:
    """All of at most this degree, lower degrees first."""
    picks = np.array(list(combinations_with_replacement(range(variables + 1), degree)), dtype=np.intp)
    powers = np.zeros((len(picks), variables + 1), dtype=np.intp)
    for column in picks.T:
        powers[np.arange(len(picks)), column] += 1
    return powers[:, 1:]
