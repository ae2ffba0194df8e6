"""All extreme equilibria of a two-player game, from the vertices of its best-response polytopes.

The vertices are walked by the lexicographic reverse search of Avis (2000). Pivots are in integers, so ties
are exact.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .payoffs import Mixed, PayoffTensors

MAX_BASES = math.comb(40, 20)
"""The walk is used up to this many pairs of supports. A random game of that size takes about a minute."""
_VERTICES_PER_REPORT = 200
Vertices = dict[tuple[int, int], list[float]]
"""Maps two bit sets, a mixed strategy's support and the rival's best responses to it, to that strategy."""


class _Dictionary(NamedTuple):
    """A basis of `{z >= 0: payoffs @ z + slacks == 1}`. Variables number the actions, and then the slacks.

    Row i says `determinant * basic[i] + row[:-1] @ nonbasic == row[-1]`. A last row does so for sum(z).
    """

    rows: list[list[int]]
    basic: list[int]
    nonbasic: list[int]
    determinant: int

    def pivot(self, row: int, column: int) -> "_Dictionary":
        """Exchange two variables. Every division is exact, as in Bareiss's elimination."""
        lead, old, rows = self.rows[row], self.determinant, []
        new = lead[column]
        for each in self.rows:
            factor = each[column]
            if each is lead:
                rows.append(lead.copy())
            else:
                rows.append([(new * a - factor * b) // old for a, b in zip(each, lead, strict=True)])
            rows[-1][column] = old if each is lead else -factor
        basic, nonbasic = self.basic.copy(), self.nonbasic.copy()
        basic[row], nonbasic[column] = nonbasic[column], basic[row]
        return _Dictionary(rows, basic, nonbasic, new)

    def children(self) -> list[tuple[int, int]]:
        """The pivots that the simplex method would undo, as it minimizes sum(z) by the least-index rule."""
        objective, found = self.rows[-1], []
        for column, slope in enumerate(objective[:-1]):
            if slope < 0:
                row = self._leaving_row(column)
                lead, leaving = self.rows[row], self.basic[row]
                if not any(
                    variable < leaving and objective[other] * lead[column] > slope * lead[other]
                    for other, variable in enumerate(self.nonbasic)
                ):
                    found.append((row, column))
        return found

    def _leaving_row(self, column: int) -> int:
        """The ratio test. Ties are broken as if powers of a tiny number raised the right-hand sides."""
        tied = self._least([row for row in range(len(self.basic)) if self.rows[row][column] > 0], -1, column)
        slack = len(self.nonbasic)
        while len(tied) > 1:
            if slack in self.nonbasic:
                tied = self._least(tied, self.nonbasic.index(slack), column)
            else:
                tied = [row for row in tied if self.basic[row] != slack]
            slack += 1
        return tied[0]

    def _least(self, rows: list[int], above: int, below: int) -> list[int]:
        """Those of the `rows` with the least ratio between two columns."""
        best, least = [], self.rows[rows[0]]
        for row in rows:
            own = self.rows[row]
            if (excess := own[above] * least[below] - least[above] * own[below]) < 0:
                best, least = [], own
            if excess <= 0:
                best.append(row)
        return best


def fits(tables: PayoffTensors) -> bool:
    """Whether this method applies: two players, no ratios, and at most `MAX_BASES` pairs of supports."""
    shape = tables.shape
    return len(shape) == 2 and not tables.has_ratios and math.comb(sum(shape), shape[0]) <= MAX_BASES


def extreme_equilibria(
    tables: PayoffTensors, on_progress: Callable[[float], bool]
) -> tuple[list[Mixed], bool]:
    """Return the extreme equilibria, and whether the game is proven to have no other equilibrium.

    That is so if the enumeration ended and all of them are isolated. `on_progress(fraction)` is called now
    and then, and returns False to stop.
    """
    first, second = (each.exact() for each in tables.players)
    rows, rows_done = _vertices(second.T, lambda share: on_progress(share / 2))
    columns, columns_done = _vertices(first, lambda share: on_progress((1 + share) / 2))
    pairs = list(_best_response_pairs(rows, columns))
    # Two equilibria that share a strategy span a segment of them.
    are_isolated = all(len({pair[side] for pair in pairs}) == len(pairs) for side in (0, 1))
    equilibria = [[np.array(rows[x]), np.array(columns[y])] for x, y in pairs]
    return equilibria, rows_done and columns_done and are_isolated


def convex_sets(corners: Sequence[tuple[Hashable, Hashable]]) -> list[list[int]]:
    """Group all extreme equilibria, as pairs of strategies, into the maximal convex sets that they span.

    In such a set, each of one player's strategies is in equilibrium with each of the other's. Sets may
    overlap. Each is returned as indices into `corners`.
    """
    partners: dict[Hashable, frozenset[Hashable]] = {}
    for x, y in corners:
        partners[x] = partners.get(x, frozenset()) | {y}
    shared: set[frozenset[Hashable]] = set()
    for own in partners.values():
        shared |= {own, *(own & other for other in shared)}
    return sorted(
        [number for number, (x, y) in enumerate(corners) if y in columns and columns <= partners[x]]
        for columns in shared
        if columns
    )


def _best_response_pairs(
    rows: Vertices, columns: Vertices
) -> Iterator[tuple[tuple[int, int], tuple[int, int]]]:
    """The pairs of vertices at which each player plays only best responses.

    A vertex is degenerate if it has more best responses than actions. Other pairs mirror each other.
    """
    degenerate = [y for y in columns if y[0].bit_count() < y[1].bit_count()]
    for plays, best in rows:
        is_degenerate = plays.bit_count() < best.bit_count()
        if not is_degenerate and (best, plays) in columns:
            yield (plays, best), (best, plays)
        others = columns if is_degenerate else degenerate
        yield from (((plays, best), y) for y in others if not plays & ~y[1] and not y[0] & ~best)


def _vertices(payoffs: Any, on_progress: Callable[[float], bool]) -> tuple[Vertices, bool]:
    """The column player's vertices, given the row player's exact `payoffs`, and whether all were found."""
    replies, actions = payoffs.shape
    rows = [[*row, 1] for row in _positive_integers(payoffs)] + [[-1] * actions + [0]]
    origin = _Dictionary(rows, list(range(actions, actions + replies)), list(range(actions)), 1)
    found: Vertices = {}
    # Each branch of the search tree stands for an equal share of its parent's work.
    pending, done, visited = [(origin, *pivot, 1 / actions) for pivot in origin.children()], 0.0, 0
    while pending:
        parent, row, column, share = pending.pop()
        here = parent.pivot(row, column)
        weights, plays, best = [0.0] * actions, 0, (1 << replies) - 1
        for variable, (*_, value) in zip(here.basic, here.rows, strict=False):
            if value and variable < actions:
                weights[variable], plays = value / here.rows[-1][-1], plays | 1 << variable
            elif value:
                best &= ~(1 << variable - actions)
        found[plays, best] = weights
        children = here.children()
        pending += [(here, *pivot, share / len(children)) for pivot in children]
        done, visited = done + (0.0 if children else share), visited + 1
        if visited % _VERTICES_PER_REPORT == 0 and not on_progress(done):
            return found, not pending
    return found, True


def _positive_integers(payoffs: Any) -> list[list[int]]:
    """These fractions over a common denominator, with each column shifted to a least entry of 1."""
    rows = (payoffs - payoffs.min(axis=0)).tolist()
    common = math.lcm(*(value.denominator for row in rows for value in row))
    return [[int(value * common) + 1 for value in row] for row in rows]
