"""Find the correlative sparsity of a problem, and list its sparse relaxations by cost."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .cliques import Clique, Cover, chordal_cliques, maximal
from .conic import factorization_work
from .polynomial import Polynomial
from .relaxation import SemialgebraicSet

_FEW_MOMENTS = 130
"""A dense relaxation up to this size is so cheap that sparsity is not worth its weaker bound."""
_WIDE = 6
"""A constraint in more variables than this, such as a budget, need not tie them into one clique."""
_SAVING = 4.0
"""A weaker relaxation is used only if it takes this many times less work than a stronger one."""
_PARTIAL_ORDERS = 2
"""The number of orders that are tried on a cover that leaves links out. No order makes up for those."""
_LITTLE_WORK = 2e7
"""Up to this many operations for a factorization, building a relaxation costs as much as solving it."""


@dataclass(frozen=True)
class Level:
    """One sparse relaxation of a problem."""

    order: int
    is_filled: bool = True
    """Whether the chordal cliques have the full order. If not, only the terms' own variables do."""
    joins_wide: bool = False
    """Whether wide constraints lie in cliques too. If not, they only hold in expectation."""

    def apply(self, region: SemialgebraicSet, objectives: Sequence[Polynomial]) -> SemialgebraicSet:
        """The region with the cover of this level, for these objectives."""
        groups = [(variable,) for variable in range(region.variables)]
        groups += [group for each in objectives for group in _term_supports(each)]
        for each in (*region.inequalities, *region.equations):
            groups += [each.support] if self.joins_wide or not is_wide(each) else _term_supports(each)
        chordal = chordal_cliques(own := maximal(groups))
        return replace(region, cover=Cover(chordal if self.is_filled else own, chordal))


def is_wide(constraint: Polynomial) -> bool:
    """Whether a constraint has so many variables that sparse relaxations first take only its expectation."""
    return len(constraint.support) > _WIDE


def sparse_levels(
    region: SemialgebraicSet, objectives: Sequence[Polynomial], orders: range
) -> list[tuple[Level, float]]:
    """The sparse relaxations of these orders with their work, by order and then cheapest first.

    The list is empty if the dense relaxation of the first order is small, or costs little more.
    """
    if not orders or (dense := replace(region, cover=None).size(orders[0])).moments <= _FEW_MOMENTS:
        return []
    found: list[tuple[Level, float]] = []
    strongest_first = Level(0, joins_wide=True), Level(0), Level(0, is_filled=False)
    covered = [each.apply(region, objectives) for each in strongest_first]
    for order in orders:
        stronger = np.inf
        for level, each in zip(strongest_first, covered, strict=True):
            if each is not covered[0] and order >= orders[0] + _PARTIAL_ORDERS:
                break
            work = factorization_work(each.size(order))
            if _SAVING * work <= stronger and stronger > _LITTLE_WORK:
                found.append((replace(level, order=order), stronger := work))
    found.sort(key=lambda each: (each[0].order, each[1]))
    return (
        found
        if _SAVING * min(factorization_work(covered[1].size(orders[0])), found[0][1])
        <= factorization_work(dense)
        else []
    )


def with_cover(region: SemialgebraicSet, objectives: Sequence[Polynomial], order: int) -> SemialgebraicSet:
    """The region with the cheapest cover for these objectives, or as it is if no cover is worth having."""
    levels = sparse_levels(region, objectives, range(order, order + 1))
    return levels[0][0].apply(region, objectives) if levels else region


def _term_supports(polynomial: Polynomial) -> list[Clique]:
    """The variables of each term."""
    terms, variables = np.nonzero(polynomial.powers)
    return [tuple(each.tolist()) for each in np.split(variables, np.flatnonzero(np.diff(terms)) + 1)]
