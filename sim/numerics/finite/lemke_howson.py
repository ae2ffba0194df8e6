"""One equilibrium of a two-player game, by the complementary pivoting of Lemke and Howson (1964).

Labels 0 to m - 1 are the row player's actions, and the rest are the column player's. With pivots in
floating point, the end of a path counts only if it passes a test of its regrets.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import count, islice

import numpy as np

from ...model.arrays import Array
from .payoffs import Mixed, PayoffTensors
from .polish import on_same_supports, round_to_equilibrium
from .vertices import Dictionary, Polytope

_SHORT_PATH = 12
"""The least limit on a path's pivots. In a large random game, a few labels have a path this short."""
_LEAST_PIVOT, _TIE = 1e-11, 1e-12
"""The smallest entry to pivot on, and the difference up to which two ratios are tied."""
_FAILED_PATHS = 20
"""The search gives up after this many paths that end at no equilibrium, which rounding error can cause."""


class _PathFailed(Exception):
    """Rounding error has left no entry to pivot on."""


class _Polytope:
    """A vertex of `{z >= 0: payoffs @ z + slacks == 1}`, for positive payoffs, starting from z = 0.

    The basis inverse is the identity, except in the columns of rows that were pivoted on. Only those are
    stored, so a pivot costs in proportion to the supports that the path has met.
    """

    def __init__(self, payoffs: Array, first_action: int, first_slack: int) -> None:
        self._payoffs, self._first_action, self._first_slack = payoffs, first_action, first_slack
        self._labels, self._values = np.arange(len(payoffs)) + first_slack, np.ones(len(payoffs))
        self._pivoted: list[int] = []
        self._inverse = np.empty((0, len(payoffs)))
        """The stored columns of the basis inverse, as rows."""

    def pivot(self, label: int) -> int:
        """Bring the variable with this label into the basis, and return the label of the one that leaves."""
        action = label - self._first_action
        is_action = 0 <= action < self._payoffs.shape[1]
        column = self._payoffs[:, action].copy() if is_action else self._unit(label - self._first_slack)
        weights, column[self._pivoted] = column[self._pivoted], 0.0
        column += weights @ self._inverse
        row = self._leaving_row(column)
        if row not in self._pivoted:
            self._pivoted.append(row)
            self._inverse = np.vstack([self._inverse, self._unit(row)])
        change = column / column[row]
        change[row] -= 1 / column[row]
        self._values -= self._values[row] * change
        self._inverse -= np.outer(self._inverse[:, row], change)
        left, self._labels[row] = int(self._labels[row]), label
        return left

    def strategy(self) -> Array:
        """The vertex, scaled to probabilities."""
        actions, size = self._labels - self._first_action, self._payoffs.shape[1]
        is_action = (actions >= 0) & (actions < size)
        weights = np.bincount(actions[is_action], self._values[is_action].clip(min=0), size)
        return weights / (weights.sum() or 1.0)

    def _unit(self, row: int) -> Array:
        return np.eye(1, len(self._values), row)[0]

    def _leaving_row(self, column: Array) -> int:
        """The lexicographic ratio test, which keeps a path from cycling in a degenerate game."""
        if not len(rows := np.flatnonzero(column > _LEAST_PIVOT)):
            raise _PathFailed
        ratios = self._values[rows] / column[rows]
        rows = rows[ratios <= ratios.min() + _TIE]
        for slack in sorted({*self._pivoted, *rows.tolist()}) if len(rows) > 1 else []:
            is_stored = slack in self._pivoted
            ratios = (
                self._inverse[self._pivoted.index(slack), rows] if is_stored else rows == slack
            ) / column[rows]
            if len(rows := rows[ratios <= ratios.min() + _TIE]) == 1:
                break
        return int(rows[0])


class _ExactPolytope:
    """A `_Polytope` in integers, which starts from the dictionary `origin`."""

    def __init__(self, origin: Dictionary, first_action: int) -> None:
        self._here, self._first_action = origin, first_action

    def pivot(self, label: int) -> int:
        here, labels = self._here, len(self._here.basic) + len(self._here.nonbasic)
        column = here.nonbasic.index((label - self._first_action) % labels)
        self._here = here.pivot(row := here.leaving_row(column), column)
        return (here.basic[row] + self._first_action) % labels

    def strategy(self) -> Array:
        return self._here.strategy()


def one_equilibrium(tables: PayoffTensors, keep_going: Callable[[], bool]) -> Mixed | None:
    """An equilibrium of a normalized game of two players without ratios.

    It is None if the search is stopped, or if rounding error spoils the paths.
    """
    (first, second), rows = (each.numerator + 2.0 for each in tables.players), tables.shape[0]
    ends = _ends(lambda: (_Polytope(second.T, 0, rows), _Polytope(first, rows, 0)), tables.shape, keep_going)
    for end in islice(ends, _FAILED_PATHS):
        if end and (found := round_to_equilibrium(tables, on_same_supports(first, second, end))):
            return found
    return None


def exact_equilibrium(tables: PayoffTensors, keep_going: Callable[[], bool]) -> Mixed | None:
    """An equilibrium of two players without ratios, by exact pivots. None only if the search is stopped."""
    first, second = Polytope(tables.players[0].exact()).origin, Polytope(tables.players[1].exact().T).origin
    rows = tables.shape[0]
    ends = _ends(lambda: (_ExactPolytope(second, 0), _ExactPolytope(first, rows)), tables.shape, keep_going)
    return next(ends, None)


def _ends(
    origins: Callable[[], Sequence[_Polytope | _ExactPolytope]],
    shape: Sequence[int],
    keep_going: Callable[[], bool],
) -> Iterator[Mixed | None]:
    """Yield the end of each path that has one, or None if it fails, until `keep_going()` is False.

    The lengths of paths differ widely between labels. So a path is cut short and another label is tried,
    with limits that follow the restart sequence of Luby, Sinclair and Zuckerman (1993).
    """
    for attempt in count():
        polytopes, label = origins(), (dropped := attempt % sum(shape))
        for step in range(_SHORT_PATH * _luby(attempt + 1)):
            if not keep_going():
                return
            try:
                label = polytopes[(step + (dropped >= shape[0])) % 2].pivot(label)
            except _PathFailed:
                yield None
                break
            if label == dropped:
                yield [each.strategy() for each in polytopes]
                break


def _luby(number: int) -> int:
    """This term, counted from 1, of the sequence 1, 1, 2, 1, 1, 2, 4, 1, ..."""
    while number & (number + 1):
        number -= (1 << (number.bit_length() - 1)) - 1
    return (number + 1) // 2
