"""The result of tracing: a template and a table for each group, and the shared constraints.

The package's docstring defines the terms. A *row* is one scalar constraint, `value <= 0` or `value == 0`. An
*exact* formula is as the user stated it, without extra variables.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..model.arrays import Array, Indices, Mask
from ..model.axes import Axes, with_labels
from ..model.formula import Shape, evaluate
from ..model.game import SHADOW_PRICES, FormulaGame, NashGame
from ..model.result import Strategies, Value
from ..numerics.autodiff.expression import Expression
from ..numerics.autodiff.graph import Graph
from ..numerics.autodiff.symbolic import Symbolic, prototype_for, substitute, symbols

_INTEGER_ERROR = 1e-6
"""An integer is exact. This share of it, times a feasibility tolerance, covers the rounding of its terms."""


class TemplateFormulas(NamedTuple):
    """A template's three symbolic inputs, then the formulas in them. Each is a column vector."""

    x: Symbolic
    """The member's decisions, then its extra variables."""
    rest: Symbolic
    """The rivals' part of each signal that the member reads: the signal less the member's own term."""
    data: Symbolic
    """The numbers that differ between members: a row of `Members.data`."""
    cost: Symbolic
    """To be minimized, and smooth in x."""
    constraints: Symbolic
    """The private constraints, a row for each sum, two for each kink, then the shared rows that x affects."""
    own: Symbolic
    """The member's exact term in each signal that it reads."""
    lifted_own: Symbolic
    """The same, with long sums replaced by their extra variables."""
    terms: Symbolic
    """Its exact term in each signal that it writes."""
    relaxed_terms: Symbolic
    """The same, with kinks and long sums lifted in the signals that only shared constraints read."""
    extras: Symbolic
    """The exact value of each extra variable, as a function of the decisions."""
    exact_cost: Symbolic
    exact_constraints: Symbolic
    """The private constraints without extra variables, then the shared rows that x affects."""
    cost_gradient: Symbolic
    """The gradient of `cost`, or the complements of a player who has no cost."""


@dataclass(frozen=True)
class Template:
    """The optimization problem of one member of a group, with the rivals' signals as parameters.

    Its x holds the decisions, then an extra variable for each long sum, then one for each kink.
    """

    name: str
    function: Graph
    """Maps the three inputs of `TemplateFormulas` to its other fields."""
    decisions: int
    """The number of variables that the user declared."""
    sums: int
    """The number of lifted sums."""
    private_rows: int
    """How many of the rows are private, those of the extra variables included."""
    equal: Mask
    """Which rows of `constraints` are equations."""
    exact_equal: Mask
    """Which rows of `exact_constraints` are equations."""
    labels: tuple[str, ...]
    """What messages call each row of `exact_constraints`, or each complement of a player with no cost."""
    hard: Mask
    """For each lifted kink, whether its epigraph form would change the problem (see kinks.py)."""
    reads: Indices
    """The indices of the signals that the problem depends on, in the order of `rest`."""
    writes: Indices
    """The indices of the signals that the members have terms in, in the order of `terms`."""
    shared_rows: Indices
    """The indices of the shared constraints' rows that x affects."""
    names_rivals: bool
    """Whether a private constraint depends on what rivals do."""
    optimizes: bool
    """False for a player who obeys complementarity conditions."""
    has_linear_costs: bool
    """Whether the cost is linear in x."""
    has_affine_conditions: bool
    """Whether the first-order conditions and the terms are affine in x and in the signals."""
    integers: Indices
    """The decisions of a Nash player that must be whole numbers."""

    @cached_property
    def is_integer(self) -> Mask:
        """For each entry of x, whether it is among `integers`."""
        return np.isin(np.arange(self.width), self.integers)

    def error_scale(self, x: Array, unit: Array) -> Array:
        """What each variable's error is relative to: its magnitude, or its unit if that is larger.

        An integer has next to none, so a large coefficient of it excuses no violation of a constraint.
        """
        return np.where(self.is_integer, _INTEGER_ERROR * np.abs(x), np.maximum(np.abs(x), unit))

    @property
    def extras(self) -> int:
        """The number of extra variables."""
        return self.sums + len(self.hard)

    @property
    def width(self) -> int:
        """The length of x."""
        return self.decisions + self.extras

    @property
    def involves_shared(self) -> Mask:
        """For each constraint row that `labels` names, whether it belongs to a shared constraint."""
        return np.arange(len(self.labels)) >= len(self.labels) - len(self.shared_rows)

    @cached_property
    def stated_rows(self) -> Indices:
        """For each row of `exact_constraints`, its index in `constraints`."""
        stated = self.private_rows - self.sums - 2 * len(self.hard)
        return np.append(np.arange(stated), np.arange(self.private_rows, len(self.equal)))

    def row_labels(self, unstated: str) -> list[str]:
        """A label for each row of `constraints`. The rows that define extra variables get `unstated`."""
        stated = self.private_rows - self.sums - 2 * len(self.hard)
        return [*self.labels[:stated], *[unstated] * (self.private_rows - stated), *self.labels[stated:]]

    def parts(self, like: Symbolic = None) -> TemplateFormulas:
        """The formulas on new symbols, which are CasADi's or sparse expressions as `like` is.

        By default a small template gets CasADi's symbols, and a large one sparse expressions.
        """
        like = prototype_for(self.function.work) if like is None else like
        sizes = zip(TemplateFormulas._fields, self.function.input_sizes, strict=False)
        inputs = [symbols(name, size, like) for name, size in sizes]
        return TemplateFormulas(*inputs, *self.function.call(inputs))

    @cached_property
    def problem(self) -> Graph:
        """The function from x, `rest` and `data` to the cost and the constraints."""
        parts = self.sparse_parts()
        return Graph.of(parts[:3], [parts.cost, parts.constraints])

    def exact_complements(self, parts: TemplateFormulas) -> Symbolic:
        """The complements of a player who has no cost, without extra variables."""
        lifted = parts.cost_gradient[: self.decisions, 0]
        return substitute([lifted], parts.x[self.decisions :, 0], parts.extras)[0] if self.extras else lifted

    def scalar_parts(self) -> TemplateFormulas:
        """The formulas on new CasADi symbols."""
        return self.parts(prototype_for(0))

    def sparse_parts(self) -> TemplateFormulas:
        """The formulas as sparse expressions. Every call gives the same symbols."""
        return self._sparse_parts

    @cached_property
    def _sparse_parts(self) -> TemplateFormulas:
        return self.parts(Expression.symbols(0))

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields without the cached properties."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}


@dataclass(frozen=True)
class Members:
    """The table of a group, or a slice of it. Each array has a row for each member."""

    names: tuple[str, ...]
    data: Array
    """The numbers that differ between members, which are the template's input `data`."""
    lower: Array
    upper: Array
    unit: Array
    """The size against which a variable is measured when it is near zero. It is at most 1."""
    weight: Array
    """Rosen's weight of each member, which multiplies its cost against the shared constraints' prices."""

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, rows: slice) -> Members:
        return Members(*(getattr(self, entry.name)[rows] for entry in fields(self)))


@dataclass(frozen=True)
class SharedConstraints:
    """The shared constraints as a function of all signals.

    An entry of a stated constraint is one row, or one for each smooth piece if it has a kink.
    """

    function: Graph
    equal: Mask
    entry: Indices
    """For each row, its place among the entries of all shared constraints."""
    shapes: dict[str, Shape]
    """The shape of each stated constraint, by name."""
    axes: dict[str, Axes]
    labels: tuple[str, ...]
    is_smooth: bool
    """False if a row keeps a kink that could not be split into smooth pieces."""
    price_signals: Indices
    """The signals that stand for the shadow prices which leaders read. No player writes them."""
    price_entries: Indices
    """For each of those signals, its place among the entries of all shared constraints."""

    def __len__(self) -> int:
        return len(self.equal)

    def values(self, signals: Symbolic) -> Symbolic:
        """The formula of each row, in terms of the given signals."""
        return self.function.call([signals])[0]

    @cached_property
    def is_affine(self) -> bool:
        graph = self.function
        return bool((graph.output.row_max(graph.degrees(np.ones(graph.inputs, dtype=bool))) <= 1).all())

    @cached_property
    def price_map(self) -> sparse.csc_matrix:
        """The matrix that takes the rows' multipliers to the values of `price_signals`."""
        rows = np.arange(len(self))
        by_entry = sparse.csr_matrix((np.ones(len(rows)), (self.entry, rows)), (len(rows), len(rows)))
        return sparse.csc_matrix(by_entry[self.price_entries])

    def price_values(self, prices: Array) -> dict[tuple[str, str], Array]:
        """Each stated constraint's shadow prices in its shape, keyed as `evaluate` takes them.

        The last axis of `prices` has the multipliers of the rows. A leading axis is kept.
        """
        sizes, leading = [int(np.prod(shape)) for shape in self.shapes.values()], prices.shape[:-1]
        totals = np.zeros((*leading, sum(sizes)))
        np.add.at(totals.T, self.entry, prices.T)
        parts = zip(self.shapes.items(), np.split(totals, np.cumsum(sizes), axis=-1), strict=False)
        return {(SHADOW_PRICES, name): part.reshape((*leading, *shape)) for (name, shape), part in parts}

    def prices_by_name(self, prices: Array) -> dict[str, Value]:
        """The shadow prices as a result holds them, from the multipliers of the rows."""
        values = self.price_values(prices)
        return {name: with_labels(part, self.axes[name]) for (_, name), part in values.items()}


class BoundConstraints(NamedTuple):
    """The finite bounds as constraints `sign * (profile[place] - edge) <= 0`, or `== 0` where `equal`."""

    places: Indices
    signs: Array
    edges: Array
    equal: Mask


@dataclass(frozen=True)
class TracedGame:
    """A game as templates and tables. A profile is one flat vector: group by group, member by member."""

    game: FormulaGame
    templates: tuple[Template, ...]
    tables: tuple[Members, ...]
    shared: SharedConstraints
    signals: int
    """The number of signals."""
    start: Array
    """The profile at which a run starts."""

    @cached_property
    def offsets(self) -> Indices:
        """Where each group begins in a profile, then the profile's length."""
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
        """For each entry of a profile, whether it is a decision and not an extra variable."""
        groups = zip(self.templates, self.tables, strict=True)
        masks = [
            np.tile(np.arange(template.width) < template.decisions, len(table)) for template, table in groups
        ]
        return np.concatenate(masks)

    @cached_property
    def is_integer(self) -> Mask:
        """For each entry of a profile, whether it is a Nash player's integer decision."""
        groups = zip(self.templates, self.tables, strict=True)
        return np.concatenate([np.tile(template.is_integer, len(table)) for template, table in groups])

    @property
    def lifted_sums(self) -> int:
        return sum(template.sums for template in self.templates)

    @cached_property
    def has_affine_conditions(self) -> bool:
        return self.shared.is_affine and all(each.has_affine_conditions for each in self.templates)

    @cached_property
    def bounds(self) -> BoundConstraints:
        """The decisions' finite bounds, the lower ones first. A fixed variable gives one equation."""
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
        """Views of a profile: for each group, a matrix with a row for each member."""
        ends = zip(self.offsets, self.offsets[1:], self.tables, strict=False)
        return [profile[first:last].reshape(len(table), -1) for first, last, table in ends]

    @staticmethod
    def join(groups: list[Array]) -> Array:
        """The inverse of `split`."""
        return np.concatenate([group.ravel() for group in groups])

    def size(self, profile: Array) -> Array:
        """The scale of each variable: its magnitude, or its unit if that is larger."""
        return np.maximum(np.abs(profile), self.unit)

    def distance(self, profile: Array, other: Array) -> float:
        """The largest relative difference between two profiles' decisions. Trailing entries are ignored."""
        profile, other = profile[: len(self.start)], other[: len(self.start)]
        return float((np.abs(profile - other) / self.size(profile))[self.is_decision].max())

    def values(self, profile: Array, prices: Array | None = None) -> dict[tuple[str, str], Array]:
        """The decisions by group and variable name, and any shadow prices, as `evaluate` takes them."""
        groups = zip(self.game.players, self.split(profile), strict=True)
        return ({} if prices is None else self.shared.price_values(prices)) | {
            (player.name, name): value
            for player, rows in groups
            for name, value in player.unpack(rows).items()
        }

    def payoffs(self, profile: Array, prices: Array | None = None) -> dict[str, float]:
        """Each optimizing player's objective, with the user's sign. Leaders may need `prices`."""
        values, payoffs = self.values(profile, prices), {}
        for player in self.game.players:
            if player.objective is not None:
                found = np.broadcast_to(evaluate(player.objective, values), len(player.members)) + 0.0
                payoffs.update(zip(player.members, found.tolist(), strict=True))
        return payoffs

    def strategies(self, profile: Array) -> Strategies:
        """The decisions by player and variable name, as plain numbers and lists."""
        groups = zip(self.game.players, self.split(profile + 0.0), strict=True)
        return {member: own for player, rows in groups for member, own in player.strategies(rows).items()}
