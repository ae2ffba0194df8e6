"""Trace formulas into CasADi symbols. Whatever one player reads of the others becomes a signal.

A signal is the sum, over one group's members, of a term in the member's own variables. A single
rival's variable is the special case in which one member's term is not zero.
"""

from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from ..model.arrays import Array
from ..model.formula import Formula, Shape, fold
from ..model.game import FormulaGame, Player
from ..model.operations import ELEMENTWISE, REDUCTIONS
from ..numerics.kernel import Symbolic, casadi, pick, stack, symbols
from .aggregates import Term, lift_sums

_KINKS = ("abs", "min", "max", "least", "greatest")
_SYMBOLIC: dict[str, Any] = {
    "add": lambda *terms: reduce(casadi.plus, terms),
    "mul": casadi.times,
    "div": casadi.rdivide,
    "pow": casadi.power,
    "neg": lambda value: -value,
    "exp": casadi.exp,
    "log": casadi.log,
    "sqrt": casadi.sqrt,
    "abs": casadi.fabs,
    "min": lambda *terms: reduce(casadi.fmin, terms),
    "max": lambda *terms: reduce(casadi.fmax, terms),
}


@dataclass
class GroupSymbols:
    """One member's variables, and a symbol for each number that differs between members."""

    player: Player
    x: Symbolic
    variables: dict[str, Symbolic]
    columns: dict[bytes, tuple[Symbolic, Array]] = field(default_factory=dict)

    def column(self, values: Array) -> Symbolic:
        values = values.reshape(len(values), -1)
        if (values == values[0]).all():
            return casadi.SX(casadi.DM(values[0]))
        return self.columns.setdefault(values.tobytes(), (symbols("column", values.shape[1]), values))[0]

    def table(self) -> tuple[Symbolic, Array]:
        empty = np.empty((len(self.player.members), 0))
        columns = self.columns.values()
        return stack([symbol for symbol, _ in columns]), np.hstack(
            [empty, *(values for _, values in columns)]
        )


@dataclass(frozen=True)
class Source:
    """Signals that one group writes: totals of `terms`, or else the variable `name` of each member."""

    group: str
    signals: Symbolic
    terms: Symbolic | None = None
    name: str = ""


class Tracer:
    def __init__(self, game: FormulaGame) -> None:
        self.groups: dict[str, GroupSymbols] = {}
        for player in game.players:
            variables = {each.name: symbols(each.name, each.size) for each in player.variables}
            self.groups[player.name] = GroupSymbols(player, stack(list(variables.values())), variables)
        self.sources: dict[Any, Source] = {}
        self._sizes = {player.name: len(player.members) for player in game.players if player.is_group}
        self._lifted: dict[bytes, Formula] = {}
        self._traced: dict[str | None, dict[bytes, Symbolic]] = {}

    def trace(self, formula: Formula, reader: str | None) -> Symbolic:
        """The entries of `formula` in row-major order, as `reader` sees them; None is the operator."""

        def visit(part: Formula, args: list[Symbolic]) -> Symbolic:
            if (
                reader is None
                and part.op in _KINKS
                and len(part.owners) == 1
                and part.owners <= self.groups.keys()
            ):
                # One player's kink in a shared constraint is that player's to bound.
                return self._total(Term(next(iter(part.owners)), part), reader)
            return operate(part, args) if part.args else self._leaf(part, reader)

        lifted = lift_sums(formula, self._sizes, self._lifted)
        return fold(lifted, visit, self._traced.setdefault(reader, {}))

    def term(self, source: Source, entry: int) -> Symbolic:
        """What a member adds to one of the source's signals."""
        if source.terms is not None:
            return source.terms[entry]
        group = self.groups[source.group]
        variable, count = group.variables[source.name], len(group.player.members)
        member, place = divmod(entry, variable.numel())
        return variable[place] * casadi.eq(group.column(np.arange(count, dtype=float)), member)

    def _leaf(self, part: Formula, reader: str | None) -> Symbolic:
        if part.op == "constant":
            return casadi.SX(casadi.DM(part.data.ravel()))
        if part.op == "total":
            return self._total(part.data, reader)
        if part.op == "column":
            return self.groups[str(reader)].column(part.data)
        owner, name = part.data
        if part.op == "variable" and (owner == reader or owner not in self.groups):
            return self.groups[str(reader)].variables[name]
        if part.data not in self.sources:
            self.sources[part.data] = Source(owner, symbols(name, part.size), name=name)
        return self.sources[part.data].signals

    def _total(self, term: Term, reader: str | None) -> Symbolic:
        # The operator's copy of a total with a kink is kept apart, since it may be replaced by a bound.
        kinked = fold(term.formula, lambda part, args: any(args) or part.op in _KINKS, {})
        key = term.group, term.formula.key, kinked and reader is None
        if key not in self.sources:
            terms = self.trace(term.formula, term.group)
            self.sources[key] = Source(term.group, symbols("total", terms.numel()), terms)
        return self.sources[key].signals


def operate(part: Formula, args: list[Symbolic]) -> Symbolic:
    shapes = [arg.shape for arg in part.args]
    if part.op in ELEMENTWISE:
        spread = (_broadcast(arg, shape, part.shape) for arg, shape in zip(args, shapes, strict=True))
        return _SYMBOLIC[part.op](*spread)
    if part.op in REDUCTIONS:
        positions = np.arange(part.args[0].size).reshape(shapes[0])
        lines = (positions if part.data is None else np.moveaxis(positions, part.data, 0)).reshape(
            -1, part.size
        )
        combine = {"sum": casadi.plus, "least": casadi.fmin, "greatest": casadi.fmax}[part.op]
        value, count = pick(args[0], lines), len(lines)
        while count > 1:  # by halves, so that the graph stays shallow
            half = count // 2 * part.size
            value = stack([combine(value[:half, 0], value[half : 2 * half, 0]), value[2 * half :, 0]])
            count -= count // 2
        return value
    if part.op == "matmul":
        inner = shapes[1][0]
        left, right = casadi.reshape(args[0], inner, -1), casadi.reshape(args[1], -1, inner)
        return casadi.densify(casadi.vec(casadi.mtimes(right, left)))
    return pick(args[0], part.data.positions) if part.op == "take" else stack(args)


def _broadcast(value: Symbolic, shape: Shape, wanted: Shape) -> Symbolic:
    if shape == wanted:
        return value
    return pick(value, np.broadcast_to(np.arange(value.numel()).reshape(shape), wanted))
