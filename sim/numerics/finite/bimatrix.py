"""All extreme equilibria of a two-player game, from the vertices of its best-response polytopes.

Pairs of supports are screened in floating point. Those that pass are solved in integers, so ties are exact.
"""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import combinations, islice, product
from typing import Any

import numpy as np

from ...model.arrays import Array
from .payoffs import Mixed, PayoffTensors

MAX_BASES = 3_000_000
"""The most pairs of supports that are enumerated for each player."""
_BATCH = 20_000
"""The number of linear systems that are solved in one NumPy call."""
_SCREENING_ERROR = 1e-13
"""Times the size of a system and of its inverse, the violation that rounding error could explain."""
Vertices = dict[tuple[Fraction, ...], tuple[int, int]]
"""Maps a mixed strategy to two bit sets: its support, and the rival's best responses to it."""


def fits(tables: PayoffTensors) -> bool:
    """Whether this method applies: two players, no ratios, and at most `MAX_BASES` pairs of supports."""
    shape = tables.shape
    return len(shape) == 2 and not tables.has_ratios and math.comb(sum(shape), shape[0]) <= MAX_BASES


def extreme_equilibria(
    tables: PayoffTensors, on_progress: Callable[[float], bool]
) -> tuple[list[Mixed], bool]:
    """Return the extreme equilibria, and whether the game is proven to have no other equilibrium.

    That is so if the enumeration ended and all of them are isolated. `on_progress(fraction)` is called after
    each batch, and returns False to stop.
    """
    first, second = (each.exact() for each in tables.players)
    rows, rows_done = _vertices(second.T, lambda share: on_progress(share / 2))
    columns, columns_done = _vertices(first, lambda share: on_progress((1 + share) / 2))
    pairs = [
        (x, y)
        for x, (x_plays, y_best) in rows.items()
        for y, (y_plays, x_best) in columns.items()
        if not x_plays & ~x_best and not y_plays & ~y_best
    ]
    # Two equilibria that share a strategy span a segment of them.
    are_isolated = all(len({pair[side] for pair in pairs}) == len(pairs) for side in (0, 1))
    equilibria = [[np.array(each, dtype=float) for each in pair] for pair in pairs]
    return equilibria, rows_done and columns_done and are_isolated


def _vertices(payoffs: Any, on_progress: Callable[[float], bool]) -> tuple[Vertices, bool]:
    """The column player's vertices, given the row player's exact `payoffs`, and whether all were found."""
    exact, found, done = _integers(payoffs), {}, 0
    net = (payoffs - payoffs.max(axis=0)).astype(float)
    net /= np.abs(net).max() or 1.0
    for replies, actions in _bases(*payoffs.shape):
        count, size = actions.shape
        systems = np.zeros((count, size + 1, size + 1))
        systems[:, :size, :size] = net[replies[:, :, None], actions[:, None]]
        systems[:, :size, size], systems[:, size, :size] = -1, 1
        is_singular = np.linalg.det(systems) == 0
        systems[is_singular] = np.eye(size + 1)
        inverses = np.linalg.inv(systems)
        weights, value = inverses[:, :size, size], inverses[:, size, size]
        gains = np.einsum("rkj,kj->kr", net[:, actions], weights) - value[:, None]
        error = _SCREENING_ERROR * size * np.abs(inverses).max(axis=(1, 2))
        error *= np.abs(weights).max(axis=1).clip(min=1)
        violation = np.maximum(gains.max(axis=1), -weights.min(axis=1))
        for row in np.flatnonzero(is_singular | ~(violation > error)):
            found |= _vertex(exact, replies[row].tolist(), actions[row].tolist())
        done += count
        if not on_progress(done / math.comb(sum(payoffs.shape), len(payoffs))):
            return found, False
    return found, True


def _bases(rows: int, columns: int) -> Iterator[Array]:
    """Yield batches of all pairs of equally many rows and columns, with shape (2, pairs, size)."""
    for size in range(1, min(rows, columns) + 1):
        pairs = product(combinations(range(rows), size), combinations(range(columns), size))
        while batch := list(islice(pairs, _BATCH)):
            yield np.array(batch).transpose(1, 0, 2)


def _vertex(payoffs: list[list[int]], replies: list[int], actions: list[int]) -> Vertices:
    """The strategy on `actions` that leaves `replies` tied for the best, if there is just one."""
    first = payoffs[replies[0]]
    system = [[1] * (len(actions) + 1)]
    system += [[payoffs[row][a] - first[a] for a in actions] + [0] for row in replies[1:]]
    previous = 1
    for column in range(len(actions)):  # Bareiss's elimination, in which every division is exact
        pivot = next((row for row in range(column, len(system)) if system[row][column]), None)
        if pivot is None:
            return {}
        system[column], system[pivot] = system[pivot], system[column]
        lead = system[column]
        system = [
            row
            if row is lead
            else [(lead[column] * a - row[column] * b) // previous for a, b in zip(row, lead, strict=True)]
            for row in system
        ]
        previous = lead[column]
    sign = 1 if previous > 0 else -1
    weights = {action: row[-1] * sign for action, row in zip(actions, system, strict=True)}
    values = [sum(row[action] * weight for action, weight in weights.items()) for row in payoffs]
    if min(weights.values()) < 0 or values[replies[0]] < max(values):
        return {}
    strategy = tuple(Fraction(weights.get(action, 0), abs(previous)) for action in range(len(first)))
    plays = sum(1 << action for action, weight in weights.items() if weight)
    best = sum(1 << row for row, value in enumerate(values) if value == values[replies[0]])
    return {strategy: (plays, best)}


def _integers(payoffs: Any) -> list[list[int]]:
    """The numerators of these fractions over a common denominator."""
    rows = payoffs.tolist()
    common = math.lcm(*(value.denominator for row in rows for value in row))
    return [[int(value * common) for value in row] for row in rows]
