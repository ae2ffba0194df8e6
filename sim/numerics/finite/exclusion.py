"""Rule out parts of a profile of supports, by a linear relaxation of the equilibrium conditions.

A *cell* is a product of simplices, one within each player's support. Payoffs are multilinear, so at a profile
of the cell they are the mean of those at its vertices, weighted by a product distribution. The relaxation
allows any distribution over the vertices, as a correlated equilibrium does. Each player's conditions must
hold given each of its own vertices. If no distribution meets them, the cell has no equilibrium.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...model.arrays import Array
from ..tolerances import ROUNDING
from .payoffs import PayoffTensors
from .supports import Supports

_SMALL_EDGE = 0.02
"""A cell with no longer edge than this is left to interval Newton steps, which converge faster."""
_CELLS_PER_DIMENSION = 40
"""Bisection ends if more cells than this are left for each free probability, as around a continuum."""


class _Cell(NamedTuple):
    vertices: tuple[Array, ...]
    """For each player, a row of probabilities for each vertex of its simplex."""
    values: Array
    """The conditions, and the magnitudes of their terms, with a further axis for each player's vertices."""

    def longest_edge(self) -> tuple[float, int, int, int]:
        """Its length, its player and its two vertices."""
        edges = []
        for player, own in enumerate(self.vertices):
            lengths = np.linalg.norm(own[:, None] - own, axis=2)
            edges.append((float(lengths.max()), player, *divmod(int(lengths.argmax()), len(own))))
        return max(edges)

    def half(self, player: int, kept: int, moved: int) -> "_Cell":
        """The cell in which one vertex of a player has moved halfway to another."""
        own, values = self.vertices[player].copy(), self.values.copy()
        for each in own, values.swapaxes(0, 2 + player):
            each[moved] = (each[kept] + each[moved]) / 2
        return _Cell((*self.vertices[:player], own, *self.vertices[player + 1 :]), values)


def remaining_boxes(
    tables: PayoffTensors, supports: Supports, go_on: Callable[[], bool]
) -> tuple[Array, Array]:
    """The lower and upper corners of boxes that hold every equilibrium on these supports.

    Their coordinates are the free probabilities of `symbolic_profile`. Ratios are not multilinear, so a game
    with them gets the unit box. Bisection stops when `go_on()` is False.
    """
    free = sum(map(len, supports)) - len(supports)
    if tables.has_ratios:
        return np.zeros((1, free)), np.ones((1, free))
    relaxation = _Relaxation(tables, supports)
    pending, small = deque([] if relaxation.rules_out(relaxation.whole) else [relaxation.whole]), []
    while pending and len(pending) + len(small) <= _CELLS_PER_DIMENSION * free and go_on():
        length, player, first, second = (cell := pending.popleft()).longest_edge()
        if length <= _SMALL_EDGE:
            small.append(cell)
        else:
            halves = cell.half(player, first, second), cell.half(player, second, first)
            pending += [each for each in halves if not relaxation.rules_out(each)]
    corners = [
        [np.concatenate([end(own[:, :-1], axis=0) for own in cell.vertices]) for cell in (*small, *pending)]
        for end in (np.min, np.max)
    ]
    return np.reshape(corners[0], (-1, free)), np.reshape(corners[1], (-1, free))


class _Relaxation:
    """The conditions of one profile of supports, with a row for each condition and vertex of its player.

    A condition is the payoff of the support's last action less that of another. It is zero if the other is
    played too, and otherwise nonnegative.
    """

    def __init__(self, tables: PayoffTensors, supports: Supports) -> None:
        sizes = tuple(map(len, supports))
        values, rows = np.empty((2, sum(tables.shape) - len(sizes), *sizes)), []
        first = 0
        for player, own in enumerate(supports):
            payoffs = tables.players[player].numerator
            for rival, actions in enumerate(supports):
                payoffs = payoffs if rival == player else payoffs.take(actions, axis=rival)
            others = [action for action in range(tables.shape[player]) if action != own[-1]]
            by_action = payoffs[None].swapaxes(0, 1 + player)
            last, rest = by_action[own[-1]], by_action[others]
            values[0, first : first + len(others)] = last - rest
            values[1, first : first + len(others)] = np.abs(last) + np.abs(rest)
            rows += [
                (condition, player, vertex, action not in own)
                for condition, action in enumerate(others, first)
                for vertex in range(len(own))
            ]
            first += len(others)
        self.whole = _Cell(tuple(np.eye(size) for size in sizes), values)
        self._conditions, players, vertices, is_inequality = np.array(rows).T
        self._is_given = np.indices(sizes).reshape(len(sizes), -1)[players] == vertices[:, None]
        self._slacks = np.flatnonzero(is_inequality)

    def rules_out(self, cell: _Cell) -> bool:
        """Whether a Farkas certificate shows, beyond rounding error, that the relaxation is infeasible.

        The certificate is the residual of a nonnegative least-squares problem.
        """
        from scipy.optimize import nnls

        count, vertices = self._is_given.shape
        rows, magnitudes = cell.values.reshape(2, -1, vertices)[:, self._conditions] * self._is_given
        row_sizes = np.abs(rows).max(axis=1)
        row_sizes[row_sizes == 0] = 1.0
        scaled = rows / row_sizes[:, None]
        if not (column_sizes := np.abs(scaled).max(axis=0)).all():
            return False
        system, target = np.zeros((count + 1, vertices + len(self._slacks))), np.zeros(count + 1)
        system[:-1, :vertices], system[-1, :vertices], target[-1] = scaled / column_sizes, 1.0, 1.0
        system[self._slacks, np.arange(vertices, system.shape[1])] = -1.0
        try:
            multipliers = system[:-1] @ nnls(system, target)[0] / row_sizes
        except RuntimeError:  # its iteration limit
            return False
        multipliers[self._slacks] = multipliers[self._slacks].clip(max=0)
        return bool((multipliers @ rows > ROUNDING * np.abs(multipliers) @ magnitudes).all())
