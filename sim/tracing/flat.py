"""Trace a small problem with all players' variables in one vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..model.arrays import Array, Mask
from ..model.formula import Constraint, Formula, fold
from ..model.game import Player
from ..model.result import Strategies
from ..numerics.autodiff.expression import Expression
from ..numerics.autodiff.graph import Graph
from ..numerics.autodiff.symbolic import Symbolic, stack, symbols
from ..numerics.moments.rational_program import RationalProgram
from .tracer import operate


class FlatProblem:
    """Translates formulas into CasADi expressions of `x`, all players' variables, without signals.

    `others` maps further leaves, such as random vectors, from (owner, name) to their symbols. `own` has each
    member's part of `x`. `lower`, `upper` and `start` run over `x`, with NaN where no start is given.
    """

    def __init__(
        self, players: Sequence[Player], others: Mapping[tuple[str, str], Symbolic] | None = None
    ) -> None:
        self.players, self._leaves = players, {key: [value] for key, value in (others or {}).items()}
        self.own: dict[str, Symbolic] = {}
        for player in players:
            for each in player.variables:
                self._leaves[player.name, each.name] = [symbols(each.name, each.size) for _ in player.members]
            for row, member in enumerate(player.members):
                leaves = [self._leaves[player.name, each.name][row] for each in player.variables]
                self.own[member] = stack(leaves)
        self.x = stack(list(self.own.values()))
        self.lower, self.upper, self.start = (
            np.concatenate(
                [np.hstack([getattr(each, key) for each in player.variables]).ravel() for player in players]
            )
            for key in ("lower", "upper", "start")
        )

    def trace(self, formula: Formula, row: int = 0) -> Symbolic:
        """The entries of `formula` in row-major order, for the member with index `row` in its group."""

        def visit(part: Formula, args: list[Expression]) -> Expression:
            if part.args:
                return operate(part, args)
            if part.op in ("constant", "column"):
                return Expression.of(part.data[row] if part.op == "column" else part.data)
            leaves = self._leaves[part.data]
            scalars.append(stack(leaves) if part.op == "members" else leaves[row if len(leaves) > 1 else 0])
            inputs.append(Expression.symbols(part.size))
            return inputs[-1]

        inputs, scalars = [Expression.symbols(0)], [stack([])]
        traced = fold(formula, visit, {})
        return Graph.of(inputs, [traced]).call(scalars)[0]

    def constraints(self, constraints: Sequence[Constraint], row: int = 0) -> tuple[Symbolic, Mask]:
        """The constraints' values for the member with index `row`, and which of them are equations."""
        equal = [each.relation == "==" for each in constraints for _ in range(each.excess.size)]
        return stack([self.trace(each.excess, row) for each in constraints]), np.array(equal, dtype=bool)

    def rational_program(self, cost: Symbolic, terms: Sequence[Symbolic] = ()) -> RationalProgram:
        """The program that minimizes `cost` over the feasible set of a problem with a single player.

        `terms` are further formulas for the program to carry.
        """
        unit = np.where(np.nan_to_num(self.start) == 0, 1.0, np.abs(self.start))
        rows, equal = self.constraints(self.players[0].constraints)
        return RationalProgram.of(self.x, cost, terms, rows, equal, self.lower, self.upper, unit)

    def strategies(self, point: Array) -> Strategies:
        """A value of `x` by player and variable name, as plain numbers and lists."""
        strategies: dict[str, Any] = {}
        for player in self.players:
            width = sum(each.size for each in player.variables)
            rows, point = np.split(point + 0.0, [width * len(player.members)])
            strategies |= player.strategies(rows.reshape(-1, width))
        return strategies

    def name_of(self, place: int) -> str:
        """The name of the variable at index `place` of `x`, in a problem with a single player."""
        return [each.name for each in self.players[0].variables for _ in range(each.size)][place]
