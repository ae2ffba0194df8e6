"""Trace formulas into sparse expressions. Whatever one player reads of the others becomes a signal.

A signal is the sum, over one group's members, of a term in the member's own variables. A single
rival's variable is the special case in which one member's term is not zero.
"""

import copy
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np

from ..model.arrays import Array, Indices
from ..model.formula import Formula, Shape, fold
from ..model.game import SHADOW_PRICES, FormulaGame, Player
from ..model.operations import ELEMENTWISE, REDUCTIONS
from ..numerics.autodiff.affine import Affine, gather, row_starts
from ..numerics.autodiff.expression import Expression, apply
from .aggregates import Term, lift_aggregates
from .sums import as_nodes

_KINKS = {"abs": "fabs", "min": "fmin", "max": "fmax", "least": "fmin", "greatest": "fmax"}
"""The name of each nonsmooth operation of a formula in an `Expression`."""


@dataclass
class GroupSymbols:
    """The symbols of a group's template: one member's variables, and the numbers that differ by member."""

    player: Player
    x: Expression
    variables: dict[str, Expression]
    columns: dict[bytes, tuple[Expression, Array]] = field(default_factory=dict)
    """The symbols that `column` has made, each with its values by member, keyed by content."""

    def column(self, values: Array) -> Expression:
        """An expression for `values`, which have a row a member. Entries common to all are constants."""
        values = values.reshape(len(values), -1)
        differs = (values != values[0]).any(axis=0)
        if not differs.any():
            return Expression.of(values[0])
        if (key := values.tobytes()) not in self.columns:
            self.columns[key] = Expression.symbols(int(differs.sum())), values[:, differs]
        symbols = self.columns[key][0].summed(np.flatnonzero(differs), len(differs))
        return symbols + np.where(differs, 0.0, values[0])

    def table(self) -> tuple[Expression, Array]:
        """All data symbols made so far, and their values with a row for each member."""
        empty, columns = np.empty((len(self.player.members), 0)), self.columns.values()
        table = np.hstack([empty, *(values for _, values in columns)])
        return Expression.stacked([symbol for symbol, _ in columns]), table


@dataclass(frozen=True)
class SignalSource:
    """Signals that one group writes: totals of `terms`, or else the variable `name` of each member.

    If `group` is `SHADOW_PRICES`, they are the prices of the shared constraint `name`, which nobody writes.
    """

    group: str
    signals: Expression
    terms: Expression | None = None
    name: str = ""


class Tracer:
    """Translates one game's formulas into sparse expressions, and collects the signals in `sources`."""

    def __init__(self, game: FormulaGame) -> None:
        self.groups: dict[str, GroupSymbols] = {}
        for player in game.players:
            variables = {each.name: Expression.symbols(each.size) for each in player.variables}
            x = Expression.stacked([*variables.values()])
            self.groups[player.name] = GroupSymbols(player, x, variables)
        self.sources: dict[Any, SignalSource] = {}
        self._sizes = {player.name: len(player.members) for player in game.players if player.is_group}
        self._lifted: dict[bytes, Formula] = {}
        self._unlabelled: dict[bytes, Formula] = {}
        self._traced: dict[str | None, dict[bytes, Expression]] = {}

    def trace(self, formula: Formula, reader: str | None) -> Expression:
        """The entries of `formula` in row-major order, in the variables of `reader` and in signals.

        `reader` is a group's name, or None for a shared constraint, which depends on signals alone.
        """

        def visit(part: Formula, args: list[Expression]) -> Expression:
            is_shared_kink = reader is None and part.op in _KINKS
            if is_shared_kink and len(part.owners) == 1 and part.owners <= self.groups.keys():
                # A kink in one player's variables becomes a signal, so that the player's template lifts it.
                return self._total(Term(next(iter(part.owners)), part), reader)
            return operate(part, args) if part.args else self._leaf(part, reader)

        lifted = lift_aggregates(fold(formula, _without_labels, self._unlabelled), self._sizes, self._lifted)
        return fold(lifted, visit, self._traced.setdefault(reader, {}))

    def terms(self, source: SignalSource, entries: Indices) -> Expression:
        """A member's term in each of the source's signals whose index is in `entries`."""
        if source.terms is not None:
            return source.terms.take(entries)
        if source.group == SHADOW_PRICES:
            return Expression.of(np.zeros(len(entries)))
        group = self.groups[source.group]
        variable, count = group.variables[source.name], len(group.player.members)
        members, places = np.divmod(entries, variable.numel())
        named, member_of = np.unique(members, return_inverse=True)
        is_named = apply("eq", group.column(np.arange(count, dtype=float)), named)
        return variable.take(places) * is_named.take(member_of)

    def _leaf(self, part: Formula, reader: str | None) -> Expression:
        if part.op == "constant":
            return Expression.of(part.data)
        if part.op == "total":
            return self._total(part.data, reader)
        if part.op == "column":
            return self.groups[str(reader)].column(part.data)
        owner, name = part.data
        if part.op == "variable" and owner != SHADOW_PRICES and (owner == reader or owner not in self.groups):
            return self.groups[str(reader)].variables[name]
        if part.data not in self.sources:
            self.sources[part.data] = SignalSource(owner, Expression.symbols(part.size), name=name)
        return self.sources[part.data].signals

    def _total(self, term: Term, reader: str | None) -> Expression:
        """The signals that stand for the sum of `term` over its group."""
        # Shared constraints get their own copy of a total with a kink: its terms may be relaxed later.
        kinked = fold(term.formula, lambda part, args: any(args) or part.op in _KINKS, {})
        key = term.group, term.formula.key, kinked and reader is None
        if key not in self.sources:
            terms = self.trace(term.formula, term.group)
            self.sources[key] = SignalSource(term.group, Expression.symbols(terms.numel()), terms)
        return self.sources[key].signals


def _without_labels(part: Formula, args: list[Formula]) -> Formula:
    """A node with no labels in or below it. Tracing takes equal formulas for one, whatever their labels."""
    bare = copy.copy(part)
    bare.args, bare.axes = tuple(args), (None,) * len(part.shape)
    return bare


def operate(part: Formula, args: list[Expression]) -> Expression:
    """One operation of a formula, on the entries of its arguments in row-major order."""
    shapes = [arg.shape for arg in part.args]
    if part.op in ELEMENTWISE:
        spread = [_broadcast(arg, shape, part.shape) for arg, shape in zip(args, shapes, strict=True)]
        if part.op in ("add", "neg"):
            return Expression.total(spread) if part.op == "add" else -spread[0]
        op = _KINKS.get(part.op, part.op)
        return reduce(partial(apply, op), spread) if part.op in ("min", "max") else apply(op, *spread)
    if part.op in REDUCTIONS:
        positions = np.arange(part.args[0].size).reshape(shapes[0])
        positions = positions if part.data is None else np.moveaxis(positions, part.data, 0)
        lines = positions.reshape(-1, part.size)
        value, count = args[0].take(lines.ravel()), len(lines)
        if part.op == "sum":
            return as_nodes(value.summed(np.tile(np.arange(part.size), count), part.size))
        while count > 1:  # by halves, so that the graph stays shallow
            half = count // 2 * part.size
            pairs = apply(_KINKS[part.op], value[:half], value[half : 2 * half])
            value = Expression.stacked([pairs, value[2 * half :]])
            count -= count // 2
        return value
    if part.op == "scatter":
        return as_nodes(args[0].summed(part.data.positions.ravel(), part.size))
    if part.op == "matmul":
        return as_nodes(_matrix_product(*args, inner=shapes[1][0]))
    return args[0].take(part.data.positions.ravel()) if part.op == "take" else Expression.stacked(args)


def _matrix_product(left: Expression, right: Expression, inner: int) -> Expression:
    """The product of two row-major matrices. Entries that are structurally zero are skipped."""
    height, width = left.numel() // inner, right.numel() // inner
    on_left, on_right = (_not_zero(each.form) for each in (left, right))
    starts, partners = gather(row_starts(on_right // width, inner), on_left % inner)
    on_left, on_right = on_left.repeat(np.diff(starts)), on_right[partners]
    products = left.take(on_left) * right.take(on_right)
    return products.summed(on_left // inner * width + on_right % width, height * width)


def _not_zero(form: Affine) -> Indices:
    return np.flatnonzero((form.lengths > 0) | (form.constant != 0))


def _broadcast(value: Expression, shape: Shape, wanted: Shape) -> Expression:
    if shape == wanted:
        return value
    return value.take(np.broadcast_to(np.arange(value.numel()).reshape(shape), wanted).ravel())
