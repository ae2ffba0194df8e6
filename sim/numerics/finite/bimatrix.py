"""All extreme equilibria of a two-player game, from the vertices of its best-response polytopes.

Floating point sifts the pairs of supports. Those that remain are solved in integers, so ties are exact.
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
_BATCH = 20_000
Vertices = dict[tuple[Fraction, ...], tuple[int, int]]
"""By its probabilities: the actions that a strategy plays, and the rival's best responses, as bits."""


def fits(tables: PayoffTensors) -> bool:
    return (
        len(tables.shape) == 2
        and not tables.has_ratios
        and math.comb(sum(tables.shape), tables.shape[0]) <= MAX_BASES
    )


def extreme_equilibria(tables: PayoffTensors, tick: Callable[[float], bool]) -> tuple[list[Mixed], bool]:
    """Also whether they are all equilibria. `tick` hears of the share done, and says whether to go on."""
    first, second = (each.exact() for each in tables.players)
    rows, rows_done = _vertices(second.T, lambda share: tick(share / 2))
    columns, columns_done = _vertices(first, lambda share: tick((1 + share) / 2))
    pairs = [
        (x, y)
        for x, (x_plays, y_best) in rows.items()
        for y, (y_plays, x_best) in columns.items()
        if not x_plays & ~x_best and not y_plays & ~y_best
    ]
    # Two equilibria that share a strategy span a segment of them.
    are_isolated = all(len({pair[side] for pair in pairs}) == len(pairs) for side in (0, 1))
    return [
        [np.array(each, dtype=float) for each in pair] for pair in pairs
    ], rows_done and columns_done and are_isolated


def _vertices(payoffs: Any, tick: Callable[[float], bool]) -> tuple[Vertices, bool]:
    """Of the strategies over the columns, against which the rival has these exact `payoffs`."""
    exact, found, done = _integers(payoffs), {}, 0
    net = (payoffs - payoffs.max(axis=0)).astype(float)
    net /= np.abs(net).max() or 1.0
    for replies, actions in _bases(*payoffs.shape):
        count, size = actions.shape
        systems = np.zeros((count, size + 1, size + 1))
        systems[:, :size, :size], systems[:, :size, size], systems[:, size, :size] = (
            net[replies[:, :, None], actions[:, None]],
            -1,
            1,
        )
        is_unclear = np.linalg.det(systems) == 0
        systems[is_unclear] = np.eye(size + 1)
        inverses = np.linalg.inv(systems)
        weights, value = inverses[:, :size, size], inverses[:, size, size]
        excess = np.einsum("rkj,kj->kr", net[:, actions], weights) - value[:, None]
        blur = 1e-13 * size * np.abs(inverses).max(axis=(1, 2)) * np.abs(weights).max(axis=1).clip(min=1)
        for row in np.flatnonzero(
            is_unclear | ~(np.maximum(excess.max(axis=1), -weights.min(axis=1)) > blur)
        ):
            found |= _vertex(exact, replies[row].tolist(), actions[row].tolist())
        done += count
        if not tick(done / math.comb(sum(payoffs.shape), len(payoffs))):
            return found, False
    return found, True


def _bases(rows: int, columns: int) -> Iterator[Array]:
    for size in range(1, min(rows, columns) + 1):
        pairs = product(combinations(range(rows), size), combinations(range(columns), size))
        while batch := list(islice(pairs, _BATCH)):
            yield np.array(batch).transpose(1, 0, 2)


def _vertex(payoffs: list[list[int]], replies: list[int], actions: list[int]) -> Vertices:
    """The strategy on `actions` that leaves `replies` tied for the best, if there is just one."""
    first = payoffs[replies[0]]
    system = [
        [1] * (len(actions) + 1),
        *([payoffs[row][a] - first[a] for a in actions] + [0] for row in replies[1:]),
    ]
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
    weights = {
        action: row[-1] * (1 if previous > 0 else -1) for action, row in zip(actions, system, strict=True)
    }
    values = [sum(row[action] * weight for action, weight in weights.items()) for row in payoffs]
    if min(weights.values()) < 0 or values[replies[0]] < max(values):
        return {}
    strategy = tuple(Fraction(weights.get(action, 0), abs(previous)) for action in range(len(first)))
    plays = sum(1 << action for action, weight in weights.items() if weight)
    return {
        strategy: (plays, sum(1 << row for row, value in enumerate(values) if value == values[replies[0]]))
    }


def _integers(payoffs: Any) -> list[list[int]]:
    """The numerators of these fractions over a common denominator."""
    rows = payoffs.tolist()
    common = math.lcm(*(value.denominator for row in rows for value in row))
    return [[int(value * common) for value in row] for row in rows]
