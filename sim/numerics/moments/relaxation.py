"""Lasserre's relaxation of a set: semidefinite conditions on the moments of any distribution on it.

A sparse relaxation states them for each clique of variables (Waki, Kim, Kojima and Muramatsu, 2006).
"""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from ...model.arrays import Array, Indices
from .cliques import Clique, Cover, contents
from .polynomial import Polynomial, monomials, variable_keys

_MAX_PAIRED = 40
"""Up to this many affine constraints in a clique, their pairwise products are added at orders 1 and 2."""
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
    cover: Cover | None = None
    """If given, relaxations are sparse. Each term of an objective or a constraint must lie in a clique."""

    @property
    def cliques(self) -> tuple[Clique, ...]:
        """The groups of variables that have a moment matrix of full order."""
        return self.cover.cliques if self.cover else (tuple(range(self.variables)),)

    def least_order(self, *others: Polynomial) -> int:
        """The lowest relaxation order that covers the degrees of the constraints and of `others`."""
        return max([1, *(half_degree(each) for each in (*self.inequalities, *self.equations, *others))])

    def parts(self) -> list["SemialgebraicSet"]:
        """For each clique, the set in its variables that the constraints within it describe."""
        return [
            SemialgebraicSet(
                len(clique),
                tuple(each.restricted(clique) for each in inequalities),
                tuple(each.restricted(clique) for each in equations),
                self.is_boxed,
            )
            for clique, inequalities, equations in zip(self.cliques, *self._by_clique(), strict=True)
        ]

    def _by_clique(self) -> list[list[list[Polynomial]]]:
        """The inequalities that lie in each clique, and the equations that do."""
        return [
            [[some[at] for at in own] for own in contents(self.cliques, [each.support for each in some])]
            for some in (self.inequalities, self.equations)
        ]

    def size(self, order: int) -> "RelaxationSize":
        """Estimate the size of the relaxation of this order, without building it."""
        moments, blocks, entries, groups, seen = 1, [], 0, [], set[int]()
        for clique, inequalities, equations in zip(self.cliques, *self._by_clique(), strict=True):
            groups.append(_count(len(clique), 2 * order))
            moments += groups[-1] - _count(len(seen.intersection(clique)), 2 * order)
            seen.update(clique)
            sides = [_count(len(clique), order - lost) for lost in (0, *map(half_degree, inequalities))]
            terms = [1, *(len(each.powers) for each in inequalities)]
            entries += sum(count * side**2 for count, side in zip(terms, sides, strict=True))
            entries += sum(len(each.powers) for each in equations) * groups[-1] // 2
            blocks += sides
        if self.cover:
            # Cliques that are not chordal may share no moment, though earlier ones have all their variables.
            moments = sum(groups) if self.cover.first_order else moments
            for clique in self.cover.first_order:
                groups.append(_count(len(clique), 2))
                blocks.append(len(clique) + 1)
                moments, entries = moments + len(clique), entries + blocks[-1] ** 2
        return RelaxationSize(moments, blocks, entries, tuple(groups) if self.cover else ())


@dataclass(frozen=True)
class RelaxationSize:
    """The number of moments, the side of each semidefinite block, and about how many nonzeros there are."""

    moments: int
    blocks: list[int]
    entries: int
    by_clique: tuple[int, ...] = ()
    """In a sparse relaxation, the number of moments of each clique."""

    def __add__(self, other: "RelaxationSize") -> "RelaxationSize":
        blocks = self.blocks + other.blocks
        return RelaxationSize(self.moments + other.moments, blocks, self.entries + other.entries)


def half_degree(polynomial: Polynomial) -> int:
    """Half the degree, rounded up."""
    return (polynomial.degree + 1) // 2


def _count(variables: int, degree: int) -> int:
    """The number of monomials of at most this degree."""
    return math.comb(variables + degree, degree) if degree >= 0 else 0


class _Terms(NamedTuple):
    """A polynomial by the keys of its monomials, whose length does not grow with the number of variables."""

    keys: Any
    coefficients: Array
    degree: int

    @classmethod
    def of(cls, polynomial: Polynomial) -> "_Terms":
        """The multiple of `polynomial` whose largest coefficient has magnitude 1."""
        coefficients = polynomial.coefficients
        return cls(polynomial.keys, coefficients * (1 / np.abs(coefficients).max()), polynomial.degree)

    def times(self, other: "_Terms") -> "_Terms":
        products = np.outer(self.coefficients, other.coefficients).ravel()
        return _Terms((self.keys[:, None] + other.keys).ravel(), products, self.degree + other.degree)


_ONE = _Terms(np.zeros(1, dtype=np.uint64), np.ones(1), 0)


class CliqueBasis:
    """The monomials of one clique up to degree 2 * `order`, as `keys`, with lower degrees first.

    `block` is the index of its moment matrix among the relaxation's blocks, or None if that has one entry.
    """

    def __init__(self, variables: Clique, order: int, axes: Any, equations: list[_Terms]) -> None:
        self.variables, self.order, self._equations = variables, order, equations
        self.powers = monomials(len(variables), 2 * order)
        self.keys = self.powers.astype(np.uint64) @ axes[list(variables)]
        self.block: int | None = None
        self.reduced = [self._quotient_basis(degree) for degree in range(order + 1)]
        """For each degree, the places in `keys` of a monomial basis modulo the clique's equations."""

    def up_to(self, degree: int) -> Any:
        """The keys of the monomials of at most this degree."""
        return self.keys[: _count(len(self.variables), degree)]

    def ideal(self, degree: int) -> Array:
        """The coefficients of all products of an equation and a monomial, up to this total degree."""
        own = self.up_to(degree)
        rows, order = [np.zeros((0, len(own)))], np.argsort(own)
        for each in (each for each in self._equations if each.degree <= degree):
            shifts = self.up_to(degree - each.degree)
            columns = order[np.searchsorted(own, shifts[:, None] + each.keys, sorter=order)]
            rows.append(np.zeros((len(shifts), len(own))))
            np.put_along_axis(rows[-1], columns, each.coefficients[None], axis=1)
        return np.vstack(rows)

    def _quotient_basis(self, degree: int) -> Indices:
        """Choose the basis by pivoted QR.

        On the full basis the equations would make the blocks singular, and leave the SDP no interior point.
        """
        if not len(ideal := self.ideal(degree)):
            return np.arange(ideal.shape[1])
        # Weighted so that the pivots fall on high degrees.
        weights = 10.0 ** (self.powers[: ideal.shape[1]].sum(axis=1) / degree if degree else 0)
        factors: Any = linalg.qr(ideal * weights, mode="r", pivoting=True)
        triangle, pivots = factors
        rank = int((np.abs(triangle.diagonal()) > _RANK_CUTOFF * abs(triangle[0, 0])).sum())
        return np.sort(pivots[rank:])


class Relaxation:
    """The constraints on the moments y up to degree 2 * `order`, as sparse matrices.

    They are `equations @ y == 0` and `scalars @ y >= 0`, and for each of `blocks`, that `block @ y` is
    positive semidefinite when reshaped to a square. The blocks are the moment matrices and the localizing
    matrices. `keys` gives the monomial of each moment, and `is_even` whether it is a square. Constraints of
    too high a degree are left out, and one that lies in no clique only has to hold in expectation.

    `cliques` are the bases of full order, and `bases` has those of order 1 too.
    """

    def __init__(self, region: SemialgebraicSet, order: int) -> None:
        self.region, self.order, self._axes = region, order, variable_keys(region.variables)
        first_order = region.cover.first_order if region.cover else []
        cliques, orders = (
            [*region.cliques, *first_order],
            [order] * len(region.cliques) + [1] * len(first_order),
        )
        (equations, own_equations), (inequalities, own_inequalities) = (
            _by_clique(some, cliques, orders) for some in (region.equations, region.inequalities)
        )
        self.bases = [
            CliqueBasis(clique, own_order, self._axes, [equations[at] for at in own])
            for clique, own_order, own in zip(cliques, orders, own_equations, strict=True)
        ]
        self.cliques = self.bases[: len(region.cliques)]
        every = np.concatenate([each.keys for each in self.bases])
        first = np.sort(np.unique(every, return_index=True)[1])
        self.keys = every[first]
        self.is_even = np.concatenate([(each.powers % 2 == 0).all(axis=1) for each in self.bases])[first]
        self._sorted = np.argsort(self.keys)
        self.equations = self._multiples(equations, own_equations)
        self.blocks: list[Any] = []
        scalars = self._localize(inequalities, own_inequalities)
        scalars += self._products(inequalities, own_inequalities) if order <= 2 else []
        self.scalars = self._rows([(each, _ONE.keys) for each in scalars])

    def index_of(self, wanted: Any) -> Indices:
        """The indices, among the moments, of the monomials with these keys. Raises `KeyError` for others."""
        found = self._sorted[np.searchsorted(self.keys, wanted, sorter=self._sorted) % len(self.keys)]
        if (self.keys[found] != wanted).any():
            raise KeyError("a monomial is in no clique of the relaxation, or above its order")
        return found

    def vector(self, polynomial: Polynomial) -> Array:
        """The coefficients c for which the polynomial's expectation is `c @ y`."""
        return np.bincount(self.index_of(polynomial.keys), polynomial.coefficients, len(self.keys)).astype(
            float
        )

    def matrix(self, moments: Array, basis: CliqueBasis, degree: int, times: int = 0) -> Array:
        """A clique's moment matrix up to `degree`, localized by its monomial with the index `times`."""
        own = basis.up_to(degree)
        return moments[self.index_of(own[:, None] + own + basis.keys[times])]

    def _multiples(self, equations: list[_Terms], owned: list[list[int]]) -> Any:
        """The coefficients of each equation times each monomial of the cliques that hold it."""
        shifts = [[_ONE.keys] for _ in equations]
        for basis, own in zip(self.bases, owned, strict=True):
            for at in own:
                shifts[at].append(basis.up_to(2 * basis.order - equations[at].degree))
        distinct = (
            np.array(list(dict.fromkeys(np.concatenate(each).tolist())), np.uint64) for each in shifts
        )
        return self._rows(list(zip(equations, distinct, strict=True)))

    def _localize(self, inequalities: list[_Terms], owned: list[list[int]]) -> list[_Terms]:
        """Add the moment and localizing matrices to `blocks`. Return the inequalities that got none."""
        left = dict(enumerate(inequalities))
        for basis, own in zip(self.bases, owned, strict=True):
            for at, each in [(-1, _ONE), *((at, inequalities[at]) for at in own)]:
                side = basis.keys[basis.reduced[basis.order - (each.degree + 1) // 2]]
                if len(side) > 1 and (each is _ONE or basis.order == self.order):
                    basis.block = len(self.blocks) if each is _ONE else basis.block
                    self.blocks.append(self._rows([(each, (side[:, None] + side).ravel())]))
                    left.pop(at, None)
        return list(left.values())

    def _products(self, inequalities: list[_Terms], owned: list[list[int]]) -> list[_Terms]:
        """Products of affine constraints are implied only at higher orders, and tighten low ones a lot."""
        sides = [np.array([0, axis], dtype=np.uint64) for axis in self._axes] if self.region.is_boxed else []
        factors = inequalities + [
            _Terms(each, np.array([1.0, sign]), 1) for each in sides for sign in (1, -1)
        ]
        pairs: dict[tuple[int, int], None] = {}
        for basis, own in zip(self.cliques, owned, strict=False):
            affine = [at for at in own if inequalities[at].degree == 1]
            affine += [len(inequalities) + 2 * at + end for at in basis.variables if sides for end in (0, 1)]
            pairs |= dict.fromkeys(combinations(affine if len(affine) <= _MAX_PAIRED else [], 2))
        return [factors[a].times(factors[b]) for a, b in pairs]

    def _rows(self, parts: list[tuple[_Terms, Any]]) -> Any:
        """A sparse matrix with the coefficients of each polynomial times each monomial that it comes with."""
        if not parts:
            return sparse.csr_matrix((0, len(self.keys)))
        columns = self.index_of(np.concatenate([(by[:, None] + each.keys).ravel() for each, by in parts]))
        values = np.concatenate([np.tile(each.coefficients, len(by)) for each, by in parts])
        lengths = np.repeat([len(each.keys) for each, _ in parts], [len(by) for _, by in parts])
        matrix = sparse.csr_matrix(
            (values, columns, np.append(0, np.cumsum(lengths))), shape=(len(lengths), len(self.keys))
        )
        matrix.sum_duplicates()
        return matrix


def _by_clique(
    constraints: tuple[Polynomial, ...], cliques: list[Clique], orders: list[int]
) -> tuple[list[_Terms], list[list[int]]]:
    """The constraints within the highest order, and for each clique the indices of those it can take."""
    kept = [each for each in constraints if len(each.powers) and half_degree(each) <= orders[0]]
    inside = zip(contents(cliques, [each.support for each in kept]), orders, strict=True)
    return list(map(_Terms.of, kept)), [
        [at for at in own if half_degree(kept[at]) <= most] for own, most in inside
    ]
