"""The vertices of a best-response polytope, `{z >= 0: payoffs @ z <= 1}` for the rival's positive payoffs.

The polytope's edges are first walked in floating point, with a bound on the error at each vertex. If a tie
cannot be ruled out there, the lexicographic reverse search of Avis (2000) walks them in integers.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...model.arrays import Array
from ..tolerances import LAST_DIGITS

_VERTICES_PER_REPORT = 200
_BATCH = 4000
"""The most bases that are inverted at once."""
_MAX_FLOAT_VARIABLES = 62
"""In floating point a basis is a bit set, which has to fit a signed integer of 64 bits."""


class Vertex(NamedTuple):
    """Two bit sets: a mixed strategy's support, and the rival's best responses to it."""

    plays: int
    best: int


class Polytope:
    """The column player's polytope, given the row player's `payoffs` as fractions."""

    def __init__(self, payoffs: Any) -> None:
        self._replies, self._actions = replies, actions = payoffs.shape
        shifted = (payoffs - payoffs.min(axis=0)).tolist()
        common = math.lcm(*(value.denominator for row in shifted for value in row))
        self._integers = [[int(value * common) + 1 for value in row] for row in shifted]
        rows = [[*row, 1] for row in self._integers] + [[-1] * actions + [0]]
        self.origin = Dictionary(rows, list(range(actions, actions + replies)), list(range(actions)), 1)

    def vertices(self, on_progress: Callable[[float], bool]) -> tuple[set[Vertex], bool]:
        """The vertices but the origin, and whether all were found.

        `on_progress(fraction)` is called now and then, and returns False to stop.
        """
        return self._walk_in_floats(on_progress) or self._walk_in_integers(on_progress)

    def strategy(self, vertex: Vertex) -> Array:
        """The probabilities at a vertex, each computed exactly and then rounded."""
        here = self.origin
        for column in range(self._actions):
            if vertex.plays >> column & 1:
                tight = (row for row in range(self._replies) if vertex.best >> row & 1)
                row = next(
                    row for row in tight if here.basic[row] >= self._actions and here.rows[row][column]
                )
                here = here.pivot(row, column)
        return here.strategy()

    def _vertex(self, positive: int) -> Vertex:
        """The vertex whose positive variables are this bit set: the actions, and then the slacks."""
        return Vertex(
            positive & (1 << self._actions) - 1, ~positive >> self._actions & (1 << self._replies) - 1
        )

    def _walk_in_floats(self, on_progress: Callable[[float], bool]) -> tuple[set[Vertex], bool] | None:
        """Visit the neighbours of each basis. None unless every basis is provably a simple vertex.

        Two simple vertices whose bases differ in one variable are the ends of an edge. So the ratio tests
        need no error bound: once each edge has both ends, the walk has covered the connected graph of edges.
        """
        replies, count = self._replies, self._replies + self._actions
        if count > _MAX_FLOAT_VARIABLES:
            return None
        largest = max(map(max, self._integers))
        # Adding one to every payoff changes no best response, and keeps the vertices of one size.
        payoffs = np.array([[value / largest for value in row] for row in self._integers]) + 1.0
        columns, bits = np.vstack([payoffs.T, np.eye(replies)]), 1 << np.arange(count, dtype=np.int64)
        pending, visited = [origin := (1 << count) - (1 << self._actions)], []
        seen = {origin}
        while pending and on_progress(len(visited) / len(seen)):
            bases, pending = np.array(pending[:_BATCH], dtype=np.int64), pending[_BATCH:]
            order = np.argsort(bases[:, None] & bits == 0, axis=1, kind="stable")
            basic, nonbasic = order[:, :replies], order[:, replies:]
            if (inverses := _inverses_at_simple_vertices(columns[basic].transpose(0, 2, 1))) is None:
                return None
            rates = columns[nonbasic] @ (inverses / inverses.sum(axis=2, keepdims=True)).transpose(0, 2, 1)
            leaving = np.take_along_axis(basic, rates.argmax(axis=2), axis=1)
            new = set(np.unique(bases[:, None] ^ bits[leaving] ^ bits[nonbasic]).tolist()) - seen
            seen |= new
            pending += sorted(new)
            visited += bases.tolist()
        return {self._vertex(each) for each in visited[1:]}, not pending

    def _walk_in_integers(self, on_progress: Callable[[float], bool]) -> tuple[set[Vertex], bool]:
        found: set[Vertex] = set()
        # Each branch of the search tree stands for an equal share of its parent's work.
        pending = [(self.origin, *pivot, 1 / self._actions) for pivot in self.origin.children()]
        done, visited = 0.0, 0
        while pending:
            parent, row, column, share = pending.pop()
            here = parent.pivot(row, column)
            values = zip(here.basic, here.rows, strict=False)
            found.add(self._vertex(sum(1 << variable for variable, own in values if own[-1])))
            children = here.children()
            pending += [(here, *pivot, share / len(children)) for pivot in children]
            done, visited = done + (0.0 if children else share), visited + 1
            if visited % _VERTICES_PER_REPORT == 0 and not on_progress(done):
                return found, not pending
        return found, True


def _inverses_at_simple_vertices(bases: Array) -> Array | None:
    """The inverses of these nonnegative matrices, if each solution of `basis @ x == 1` is provably positive.

    The proof allows for the rounding of the matrices' own entries.
    """
    try:
        inverses = np.linalg.inv(bases).astype(float, copy=False)
    except np.linalg.LinAlgError:
        return None
    values, magnitudes = inverses.sum(axis=2, keepdims=True), np.abs(inverses)
    defect = np.abs(inverses @ bases - np.eye(bases.shape[1])) + LAST_DIGITS * magnitudes @ bases
    residual = np.abs(bases @ values - 1) + LAST_DIGITS * (bases @ np.abs(values) + 1)
    # With a defect of at most one half, the error is at most twice the correction by the computed inverse.
    errors = 2 * (magnitudes @ residual).max(axis=1, keepdims=True)
    return inverses if (defect.sum(axis=2) <= 0.5).all() and (values > errors).all() else None


class Dictionary(NamedTuple):
    """A basis of `{z >= 0: payoffs @ z + slacks == 1}`. Variables number the actions, and then the slacks.

    Row i says `determinant * basic[i] + row[:-1] @ nonbasic == row[-1]`. A last row does so for sum(z).
    """

    rows: list[list[int]]
    basic: list[int]
    nonbasic: list[int]
    determinant: int

    def pivot(self, row: int, column: int) -> "Dictionary":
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
        return Dictionary(rows, basic, nonbasic, new)

    def strategy(self) -> Array:
        """The vertex, which must not be the origin, scaled to probabilities."""
        weights = np.zeros(len(self.nonbasic))
        for variable, (*_, value) in zip(self.basic, self.rows, strict=False):
            if variable < len(weights):
                weights[variable] = value / self.rows[-1][-1]
        return weights

    def children(self) -> list[tuple[int, int]]:
        """The pivots that the simplex method would undo, as it minimizes sum(z) by the least-index rule."""
        objective, found = self.rows[-1], []
        for column, slope in enumerate(objective[:-1]):
            if slope < 0:
                row = self.leaving_row(column)
                lead, leaving = self.rows[row], self.basic[row]
                if not any(
                    variable < leaving and objective[other] * lead[column] > slope * lead[other]
                    for other, variable in enumerate(self.nonbasic)
                ):
                    found.append((row, column))
        return found

    def leaving_row(self, column: int) -> int:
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
