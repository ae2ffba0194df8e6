"""A traced game: one template and one table for each group, and the shared constraints."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..model.arrays import Array, Indices, Mask
from ..model.formula import Shape, evaluate
from ..model.game import FormulaGame, NashGame
from ..model.result import Strategies
from ..numerics.autodiff.expression import Expression
from ..numerics.autodiff.graph import Graph
from ..numerics.autodiff.symbolic import Symbolic, suited_to, symbols


class TemplateFormulas(NamedTuple):
    """A template's formulas on fresh symbols. `rest` is each signal less the member's own term."""

    x: Symbolic
    rest: Symbolic
    data: Symbolic
    cost: Symbolic
    """To be minimized, and smooth in x."""
    rows: Symbolic
    """Private constraints, a row for each sum and two for each kink, then shared ones that x moves."""
    own: Symbolic
    """The member's exact term in each signal that it reads."""
    lifted_own: Symbolic
    """The same, with long sums replaced by their extra variables."""
    terms: Symbolic
    """Its exact term in each signal that it writes."""
    relaxed_terms: Symbolic
    """The same, with the kinks that only shared constraints see replaced by their extra variables."""
    extras: Symbolic
    """The exact value of each extra variable."""
    exact_cost: Symbolic
    exact_rows: Symbolic
    """The private and shared constraints as they were stated, kinks and all."""
    force: Symbolic
    """The gradient of `cost`, or the complements of a follower who has no cost."""


@dataclass(frozen=True)
class Template:
    """One member's problem. Its x holds the decisions, then an extra variable for each long sum and kink."""

    name: str
    function: Graph
    decisions: int
    sums: int
    private_rows: int
    """How many of the rows are private, those of the extra variables included."""
    equal: Mask
    exact_equal: Mask
    labels: tuple[str, ...]
    """How to name each exact row to the user."""
    hard: Mask
    """The kinks that have no epigraph form."""
    reads: Indices
    writes: Indices
    shared_rows: Indices
    """The rows of the shared constraints that x moves."""
    names_rivals: bool
    """Whether a private constraint depends on what rivals do."""
    optimizes: bool
    """False for a follower who obeys complementarity conditions."""
    has_linear_costs: bool
    """Whether the cost is linear in x."""
    has_affine_conditions: bool
    """Whether the first-order conditions and the terms are affine in x and in the signals."""

    @property
    def extras(self) -> int:
        return self.sums + len(self.hard)

    @property
    def width(self) -> int:
        return self.decisions + self.extras

    @cached_property
    def stated_rows(self) -> Indices:
        """The place among the rows of each constraint that the user stated."""
        stated = self.private_rows - self.sums - 2 * len(self.hard)
        return np.append(np.arange(stated), np.arange(self.private_rows, len(self.equal)))

    def row_labels(self, unstated: str) -> list[str]:
        """A label for every row, with this one for the rows of the extra variables."""
        stated = self.private_rows - self.sums - 2 * len(self.hard)
        return [*self.labels[:stated], *[unstated] * (self.private_rows - stated), *self.labels[stated:]]

    def parts(self, like: Symbolic = None) -> TemplateFormulas:
        """The formulas on symbols of the same sort as `like`; by default of the sort that suits them."""
        like = suited_to(self.function.work) if like is None else like
        inputs = [
            symbols(*each, like)
            for each in zip(TemplateFormulas._fields, self.function.input_sizes, strict=False)
        ]
        return TemplateFormulas(*inputs, *self.function.call(inputs))

    @cached_property
    def problem(self) -> Graph:
        """From x, `rest` and `data` to the cost and the rows."""
        parts = self.sparse_parts()
        return Graph.of(parts[:3], [parts.cost, parts.rows])

    def scalar_parts(self) -> TemplateFormulas:
        return self.parts(suited_to(0))

    def sparse_parts(self) -> TemplateFormulas:
        return self._sparse_parts

    @cached_property
    def _sparse_parts(self) -> TemplateFormulas:
        return self.parts(Expression.symbols(0))

    def __getstate__(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}


@dataclass(frozen=True)
class Members:
    """The table of a group, or a part of it: one row for each member."""

    names: tuple[str, ...]
    data: Array
    lower: Array
    upper: Array
    unit: Array
    """The size against which a variable is measured when it is near zero."""
    weight: Array

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, rows: slice) -> Members:
        return Members(*(getattr(self, entry.name)[rows] for entry in fields(self)))


@dataclass(frozen=True)
class SharedConstraints:
    """The shared constraints as a function of all signals. A kink may turn one entry into several rows."""

    function: Graph
    equal: Mask
    entry: Indices
    """For each row, its place among the entries of all shared constraints."""
    shapes: dict[str, Shape]
    labels: tuple[str, ...]
    is_smooth: bool

    def __len__(self) -> int:
        return len(self.equal)

    def excess(self, signals: Symbolic) -> Symbolic:
        return self.function.call([signals])[0]

    @cached_property
    def is_affine(self) -> bool:
        graph = self.function
        return bool((graph.output.largest(graph.degrees(np.ones(graph.inputs, dtype=bool))) <= 1).all())

    def prices_by_name(self, prices: Array) -> dict[str, Any]:
        sizes = [int(np.prod(shape)) for shape in self.shapes.values()]
        totals = np.split(np.bincount(self.entry, prices, sum(sizes)) + 0.0, np.cumsum(sizes))
        return {
            name: part.reshape(shape).tolist()
            for (name, shape), part in zip(self.shapes.items(), totals, strict=False)
        }


class BoundConstraints(NamedTuple):
    """The finite bounds as constraints `sign * (profile[place] - edge) <= 0`, or `== 0` where `equal`."""

    places: Indices
    signs: Array
    edges: Array
    equal: Mask


@dataclass(frozen=True)
class TracedGame:
    """A game ready for its actors. A profile is one flat vector: group by group, member by member."""

    game: FormulaGame
    templates: tuple[Template, ...]
    tables: tuple[Members, ...]
    shared: SharedConstraints
    signals: int
    start: Array

    @cached_property
    def offsets(self) -> Indices:
        return np.cumsum([0, *(table.lower.size for table in self.tables)])

    @cached_property
    def names(self) -> list[str]:
        return [name for table in self.tables for name in table.names]

    @cached_property
    def lower(self) -> Array:
        return self.join([table.lower for table in self.tables])

    @cached_property
    def upper(self) -> Array:
        return self.join([table.upper for table in self.tables])

    @cached_property
    def unit(self) -> Array:
        return self.join([table.unit for table in self.tables])

    @cached_property
    def owner(self) -> Indices:
        """For each entry of a profile, the position of its player in `names`."""
        widths = np.concatenate([np.full(len(table), table.lower.shape[1]) for table in self.tables])
        return np.repeat(np.arange(len(widths)), widths)

    @cached_property
    def is_decision(self) -> Mask:
        groups = zip(self.templates, self.tables, strict=True)
        return np.concatenate(
            [np.tile(np.arange(form.width) < form.decisions, len(table)) for form, table in groups]
        )

    @property
    def lifted_sums(self) -> int:
        return sum(form.sums for form in self.templates)

    @cached_property
    def has_affine_conditions(self) -> bool:
        return self.shared.is_affine and all(form.has_affine_conditions for form in self.templates)

    @cached_property
    def bounds(self) -> BoundConstraints:
        fixed = (self.lower == self.upper) & self.is_decision
        below = np.flatnonzero(np.isfinite(self.lower) & self.is_decision & ~fixed)
        above = np.flatnonzero(np.isfinite(self.upper) & self.is_decision)
        places, signs = np.append(below, above), np.append(-np.ones(len(below)), np.ones(len(above)))
        return BoundConstraints(places, signs, np.append(self.lower[below], self.upper[above]), fixed[places])

    def part(self, groups: slice) -> TracedGame:
        """Some consecutive groups as a game of their own. The signals keep their numbers."""
        first, last, _ = groups.indices(len(self.tables))
        game = NashGame(self.game.name, self.game.players[groups], self.game.shared, {})
        start = self.start[self.offsets[first] : self.offsets[last]]
        return TracedGame(game, self.templates[groups], self.tables[groups], self.shared, self.signals, start)

    def split(self, profile: Array) -> list[Array]:
        """Views of a profile, one matrix for each group."""
        ends = zip(self.offsets, self.offsets[1:], self.tables, strict=False)
        return [profile[first:last].reshape(len(table), -1) for first, last, table in ends]

    @staticmethod
    def join(groups: list[Array]) -> Array:
        return np.concatenate([group.ravel() for group in groups])

    def size(self, profile: Array) -> Array:
        return np.maximum(np.abs(profile), self.unit)

    def distance(self, profile: Array, other: Array) -> float:
        """The largest relative difference between two profiles' decisions. They may go on beyond those."""
        profile, other = profile[: len(self.start)], other[: len(self.start)]
        return float((np.abs(profile - other) / self.size(profile))[self.is_decision].max())

    def values(self, profile: Array) -> dict[tuple[str, str], Array]:
        """The decisions by player and variable, as formulas take them."""
        groups = zip(self.game.players, self.split(profile), strict=True)
        return {
            (player.name, name): value
            for player, rows in groups
            for name, value in player.unpack(rows).items()
        }

    def payoffs(self, profile: Array) -> dict[str, float]:
        """Each optimizing player's objective, in its own sense."""
        values, payoffs = self.values(profile), {}
        for player in self.game.players:
            if player.objective is not None:
                found = np.broadcast_to(evaluate(player.objective, values), len(player.members)) + 0.0
                payoffs.update(zip(player.members, found.tolist(), strict=True))
        return payoffs

    def strategies(self, profile: Array) -> Strategies:
        strategies: Strategies = {}
        for player, rows in zip(self.game.players, self.split(profile + 0.0), strict=True):
            columns = {name: value.tolist() for name, value in player.unpack(rows).items()}
            for row, member in enumerate(player.members):
                strategies[member] = {name: values[row] for name, values in columns.items()}
        return strategies
