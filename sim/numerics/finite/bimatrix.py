"""All extreme equilibria of a two-player game, from the vertices of its best-response polytopes."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence

from .payoffs import Mixed, PayoffTensors
from .vertices import Polytope, Vertex

MAX_BASES = math.comb(40, 20)
"""The walk is used up to this many pairs of supports. A random game of that size takes some minutes."""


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
    first, second = Polytope(tables.players[1].exact().T), Polytope(tables.players[0].exact())
    rows, rows_done = first.vertices(lambda share: on_progress(share / 2))
    columns, columns_done = second.vertices(lambda share: on_progress((1 + share) / 2))
    pairs = sorted(_best_response_pairs(rows, columns))
    # Two equilibria that share a strategy span a segment of them.
    are_isolated = all(len({pair[side] for pair in pairs}) == len(pairs) for side in (0, 1))
    equilibria = [[first.strategy(x), second.strategy(y)] for x, y in pairs]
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


def _best_response_pairs(rows: set[Vertex], columns: set[Vertex]) -> Iterator[tuple[Vertex, Vertex]]:
    """The pairs of vertices at which each player plays only best responses.

    A vertex is degenerate if it has more best responses than actions. Other pairs mirror each other.
    """
    degenerate = [y for y in columns if y.plays.bit_count() < y.best.bit_count()]
    for x in rows:
        is_degenerate = x.plays.bit_count() < x.best.bit_count()
        if not is_degenerate and (mirrored := Vertex(x.best, x.plays)) in columns:
            yield x, mirrored
        others = columns if is_degenerate else degenerate
        yield from ((x, y) for y in others if not x.plays & ~y.best and not y.plays & ~x.best)
