"""Trace a game: find its signals, and build the template and the table of each group."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ..model.arrays import Array, Mask
from ..model.errors import InputError
from ..model.formula import Constraint, Formula
from ..model.game import SHADOW_PRICES, FormulaGame, NashGame
from ..numerics.autodiff.expression import Expression
from ..numerics.autodiff.graph import Graph
from ..numerics.autodiff.symbolic import degrees, depends, gradient, occurs_in, substitute
from ..numerics.verification.graph_intervals import GraphRanges
from . import kinks, sums
from .reported import entry_names
from .size import check_memory
from .start import complete_profile, natural_units, starting_decisions
from .template import Members, SharedConstraints, Template, TracedGame
from .tracer import GroupSymbols, Tracer

MAX_COUPLINGS = 5_000_000
"""The limit on a group's members times the signals of one source, which is the size of a dense table."""
stack = Expression.stacked


OnProgress = Callable[[str], None]
"""A callback that is given a description of each step of a long preparation, before the step begins."""


def ignore_progress(_: str) -> None:
    """The `OnProgress` callback that does nothing."""
    pass


def trace(
    game: FormulaGame, on_progress: OnProgress = ignore_progress, lifts_sums: bool = True
) -> TracedGame:
    """Build a game's templates, tables and start. Each formula is traced once, however many members it has.

    Long sums get extra variables if `lifts_sums`.

    Raises `InputError` if the game is too large, or if no start is found at which its formulas are defined.
    """
    check_memory(game)
    return _Assembly(game, on_progress, lifts_sums).result()


class _Assembly:
    """The state of one call of `trace`. The constructor traces all formulas, and `result` builds on them."""

    def __init__(self, game: FormulaGame, on_progress: OnProgress, lifts_sums: bool) -> None:
        self._lifts_sums = lifts_sums
        self.game, self.tracer, self._on_progress = game, Tracer(game), on_progress
        self.costs, self.complements, self.private = {}, {}, {}
        for player in game.players:
            on_progress(f"tracing the formulas of {player.name}")
            objective = [] if player.objective is None else [player.objective]
            cost = self._trace_all(objective, player.name) if objective else Expression.of(0.0)
            self.costs[player.name] = -cost if player.maximizes else cost
        for player in game.players:
            self.complements[player.name] = self._trace_all(player.complements, player.name)
        for player in game.players:
            formulas = [each.excess for each in player.constraints]
            self.private[player.name] = self._trace_all(formulas, player.name)
        self.stated = self._trace_all((each.excess for each in game.shared.values()), None)
        self.own_formulas = stack([*self.costs.values(), *self.complements.values(), *self.private.values()])
        self._collect_signals()
        self.shared, self.shared_rows = self._smooth_shared()

    def result(self) -> TracedGame:
        groups = [self._template(group) for group in self.tracer.groups.values()]
        templates, tables = tuple(template for template, _ in groups), tuple(table for _, table in groups)
        traced = TracedGame(self.game, templates, tables, self.shared, self.signals.numel(), np.empty(0))
        self._on_progress("choosing a start")
        traced = replace(traced, tables=natural_units(traced))
        return replace(traced, start=complete_profile(traced, starting_decisions(traced)))

    def _trace_all(self, formulas: Iterable[Formula], reader: str | None) -> Expression:
        return stack([self.tracer.trace(each, reader) for each in formulas])

    def _collect_signals(self) -> None:
        """Keep the signals that some formula reads, and find their terms and writers.

        If the game has kinks, also bound each signal (`total_range`) and what is left of it without any one
        member (`rest_range`). Both have a row of lower and a row of upper bounds.
        """
        formulas, sources = stack([self.own_formulas, self.stated]), list(self.tracer.sources.values())
        ends = np.cumsum([source.signals.numel() for source in sources], dtype=int)
        is_read = np.split(occurs_in(stack([source.signals for source in sources]), formulas), ends)
        signals, writers, terms, priced = [], [], [], []
        sizes = {name: each.excess.size for name, each in self.game.shared.items()}
        first_entry = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        for source, read in zip(sources, is_read, strict=False):
            entries = np.flatnonzero(read)
            is_price = source.group == SHADOW_PRICES
            priced += list(first_entry[source.name] + entries) if is_price else []
            members = 1 if is_price else len(self.tracer.groups[source.group].player.members)
            if members * len(entries) > MAX_COUPLINGS:
                raise InputError(
                    f"the formulas read {len(entries):,} separate numbers from the {members:,} members of "
                    f"'{source.group}', which is too many. Couple a large group through sums over it, and "
                    "put a constraint that concerns one member under that player's own constraints."
                )
            signals.append(source.signals.take(entries))
            writers += [source.group] * len(entries)
            terms.append(self.tracer.terms(source, entries))
        self.signals, self.terms, self.writers = stack(signals), stack(terms), np.array(writers, dtype=str)
        self.price_entries = np.array(priced, dtype=np.intp)
        self.total_range, self.rest_range = np.zeros((2, 2, len(writers)))
        self.total_range[:, self.writers == SHADOW_PRICES] = [[-np.inf], [np.inf]]
        if kinks.has_kinks(stack([formulas, self.terms])):
            for name, group in self.tracer.groups.items():
                writes, (data, table) = np.flatnonzero(self.writers == name), group.table()
                box = (np.hstack([bound, table]) for bound in _bounds(group))
                low, high = GraphRanges(Graph.of([group.x, data], [self.terms[writes]]), *box).output
                self.total_range[:, writes] = low.sum(axis=1), high.sum(axis=1)
                self.rest_range[:, writes] = low.clip(max=0).sum(axis=1), high.clip(min=0).sum(axis=1)

    def _smooth_shared(self) -> tuple[SharedConstraints, Expression]:
        """The shared constraints with their kinks split into smooth pieces, and their rows' formulas."""
        equal, labels = _describe_rows(
            (f"shared constraint '{name}'", each) for name, each in self.game.shared.items()
        )
        box = self.total_range[:1], self.total_range[1:]
        rows, entry, is_smooth = kinks.smooth_pieces(self.stated, equal, self.signals, *box)
        shared = SharedConstraints(
            Graph.of([self.signals], [rows]),
            equal[entry],
            entry,
            {name: each.excess.shape for name, each in self.game.shared.items()},
            {name: each.excess.axes for name, each in self.game.shared.items()},
            tuple(labels[index] for index in entry),
            is_smooth,
            np.flatnonzero(self.writers == SHADOW_PRICES),
            self.price_entries,
        )
        return shared, rows

    def _template(self, group: GroupSymbols) -> tuple[Template, Members]:
        """A group's template, and its table with all units still at 1."""
        player, decisions = group.player, group.x
        self._on_progress(f"assembling the problem of {player.name}")
        is_written = self.writers == player.name
        writes = np.flatnonzero(is_written)
        moved = np.flatnonzero(depends(self.shared_rows, self.signals[writes]))
        private, complements = self.private[player.name], self.complements[player.name]
        stated = stack([self.costs[player.name], private, self.shared_rows[moved], complements])
        if player.complements and len(moved):
            raise InputError(
                f"'{player.name}' has complements, so it cannot answer a shadow price, and "
                f"{self.shared.labels[moved[0]]} holds its variables. Make the price a variable with a "
                "complement of its own.",
                ("shared",),
            )
        reads = np.flatnonzero(occurs_in(self.signals, stated))
        # Write each signal of the member's own group as its own term plus `rest`. A single player has no
        # rivals in its group, so it needs no `rest` for these.
        seen = reads[is_written[reads]]
        reads = reads[~is_written[reads]] if len(player.members) == 1 else reads
        with_own = self.terms[seen] + (0.0 if len(player.members) == 1 else self.signals[seen])
        (stated,) = substitute([stated], self.signals[seen], with_own)
        rest, terms, own = self.signals[reads], self.terms[writes], self.terms[reads] * is_written[reads]
        # These written signals occur in shared constraints only, so their terms may be relaxed.
        priced = np.flatnonzero(~occurs_in(self.signals[writes], self.own_formulas))

        # Lift the long sums. `given` holds lower and upper bounds on `rest` and `data`.
        (data, table), (lower, upper) = group.table(), _bounds(group)
        ranges = np.where(is_written, self.rest_range, self.total_range)[:, None, reads]
        given = [np.hstack([np.repeat(side, len(table), axis=0), table]) for side in ranges]
        rows_end = stated.numel() - complements.numel()
        priced_end = rows_end + len(priced)
        own_end = priced_end + own.numel()
        exact = stack([stated[:rows_end], terms[priced], own, stated[rows_end:]])
        exact = sums.merge_duplicates(exact, decisions, rest, data)
        if not self._lifts_sums:
            long = sums.nothing_lifted(exact, len(table))
        else:
            box = np.hstack([lower, given[0]]), np.hstack([upper, given[1]])
            long = sums.lift_sums(exact, decisions, rest, data, *box)
        x = stack([decisions, long.s])
        lower, upper = np.hstack([lower, long.low]), np.hstack([upper, long.high])

        # Lift the kinks, and find those whose epigraph form would change the problem.
        box = np.hstack([lower, given[0]]), np.hstack([upper, given[1]])
        lifted = kinks.lift(long.outputs[:priced_end], x, stack([rest, data]), *box)
        smooth, split = lifted.outputs[:rows_end], 1 + private.numel()
        equal, labels = _describe_rows(zip(player.labels, player.constraints, strict=True))
        exact_equal = np.append(equal, self.shared.equal[moved])
        hard = kinks.hard_kinks(lifted, smooth, np.append(False, exact_equal), stack([x, rest, data]), *box)

        # Collect the outputs, in the order of `TemplateFormulas`.
        x, places = stack([x, lifted.t]), np.arange(len(writes))
        places[priced] = len(writes) + np.arange(len(priced))
        rows = stack([smooth[1:split], long.rows, lifted.rows, smooth[split:]])
        relaxed = stack([terms, lifted.outputs[rows_end:]])[places]
        cost_gradient = gradient(smooth[:1], x)
        if player.complements:  # an extra variable's is zero, so its defining row gets a multiplier of zero
            cost_gradient = stack([long.outputs[own_end:], cost_gradient[decisions.numel() :]])
        extras = stack([long.exact, *substitute([lifted.exact], long.s, long.exact)])
        owns = exact[priced_end:own_end], long.outputs[priced_end:own_end]
        outputs = [smooth[:1], rows, *owns, terms, relaxed, extras]
        if player.complements:
            labels = [
                label
                for each in player.variables
                for label in entry_names(f"the complement of '{each.name}'", each.shape, each.axes)
            ]
        defining = np.repeat([True, False], [long.s.numel(), lifted.rows.numel()])
        condition_degrees = degrees(stack([cost_gradient, rows, relaxed, own]), stack([x, rest]))
        template = Template(
            player.name,
            Graph.of([x, rest, data], [*outputs, exact[:1], exact[1:rows_end], cost_gradient]),
            decisions=decisions.numel(),
            sums=long.s.numel(),
            private_rows=private.numel() + len(defining),
            equal=np.concatenate([equal, defining, self.shared.equal[moved]]),
            exact_equal=exact_equal,
            labels=(*labels, *(self.shared.labels[row] for row in moved)),
            hard=hard,
            reads=reads,
            writes=writes,
            shared_rows=moved,
            names_rivals=bool(depends(exact[1:split], rest).any()),
            optimizes=not player.complements,
            has_linear_costs=not depends(cost_gradient, x).any(),
            has_affine_conditions=bool((condition_degrees <= 1).all()),
            integers=np.flatnonzero(player.integers & isinstance(self.game, NashGame)),
        )
        lower = np.hstack([lower, lifted.lower])
        upper = np.hstack([upper, np.full_like(lifted.lower, np.inf)])
        return template, Members(player.members, table, lower, upper, np.ones_like(lower), player.weight)


def _bounds(group: GroupSymbols) -> tuple[Array, Array]:
    variables = group.player.variables
    return np.hstack([each.lower for each in variables]), np.hstack([each.upper for each in variables])


def _describe_rows(constraints: Iterable[tuple[str, Constraint]]) -> tuple[Mask, list[str]]:
    """For each entry of the named constraints, whether it is an equation, and its label."""
    equal: list[bool] = []
    labels: list[str] = []
    for name, constraint in constraints:
        excess = constraint.excess
        equal += [constraint.relation == "=="] * excess.size
        labels += entry_names(name, excess.shape, excess.axes)
    return np.array(equal, dtype=bool), labels
