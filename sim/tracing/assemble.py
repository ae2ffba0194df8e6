"""Build the templates of a game."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ..model.arrays import Array, Mask
from ..model.errors import InputError
from ..model.formula import Constraint, Formula
from ..model.game import FormulaGame, LeaderFollowerGame
from ..numerics.autodiff.expression import Expression
from ..numerics.autodiff.graph import Graph
from ..numerics.autodiff.symbolic import degrees, depends, gradient, occur, substitute
from ..numerics.verification.graph_intervals import GraphRanges
from . import kinks, sums
from .size import expect_room
from .start import complete, natural_units, starting_decisions
from .template import Members, SharedConstraints, Template, TracedGame
from .tracer import GroupSymbols, Tracer

MAX_COUPLINGS = 5_000_000
stack = Expression.stacked


OnProgress = Callable[[str], None]
"""Hears which step of a long preparation comes next."""


def unheard(_: str) -> None:
    pass


def trace(game: FormulaGame, on_progress: OnProgress = unheard) -> TracedGame:
    """Trace every formula once, whatever the number of members."""
    expect_room(game)
    return _Assembly(game, on_progress).result()


class _Assembly:
    def __init__(self, game: FormulaGame, on_progress: OnProgress) -> None:
        self.game, self.tracer, self._on_progress = game, Tracer(game), on_progress
        self.costs, self.complements, self.private = {}, {}, {}
        for player in game.players:
            on_progress(f"tracing the formulas of {player.name}")
            objective = [] if player.objective is None else [player.objective]
            cost = self._traced(objective, player.name) if objective else Expression.of(0.0)
            self.costs[player.name] = -cost if player.maximizes else cost
        for player in game.players:
            self.complements[player.name] = self._traced(player.complements, player.name)
        for player in game.players:
            self.private[player.name] = self._traced(
                (each.excess for each in player.constraints), player.name
            )
        self.stated = self._traced((each.excess for each in game.shared.values()), None)
        self.own_formulas = stack([*self.costs.values(), *self.complements.values(), *self.private.values()])
        self._collect_signals()
        self.shared, self.shared_rows = self._smooth_shared()

    def result(self) -> TracedGame:
        groups = [self._template(group) for group in self.tracer.groups.values()]
        templates, tables = tuple(form for form, _ in groups), tuple(table for _, table in groups)
        traced = TracedGame(self.game, templates, tables, self.shared, self.signals.numel(), np.empty(0))
        self._on_progress("choosing a start")
        traced = replace(traced, tables=natural_units(traced))
        return replace(traced, start=complete(traced, starting_decisions(traced)))

    def _traced(self, formulas: Iterable[Formula], reader: str | None) -> Expression:
        return stack([self.tracer.trace(each, reader) for each in formulas])

    def _collect_signals(self) -> None:
        """Keep the signals that some formula reads, and find their terms and their ranges."""
        formulas, sources = stack([self.own_formulas, self.stated]), list(self.tracer.sources.values())
        ends = np.cumsum([source.signals.numel() for source in sources], dtype=int)
        is_read = np.split(occur(stack([source.signals for source in sources]), formulas), ends)
        signals, writers, terms = [], [], []
        for source, read in zip(sources, is_read, strict=False):
            entries = np.flatnonzero(read)
            members = len(self.tracer.groups[source.group].player.members)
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
        self.total_range, self.rest_range = np.zeros((2, 2, len(writers)))
        if kinks.has_kinks(stack([formulas, self.terms])):
            for name, group in self.tracer.groups.items():
                writes, (data, table) = np.flatnonzero(self.writers == name), group.table()
                box = (np.hstack([bound, table]) for bound in _bounds(group))
                low, high = GraphRanges(Graph.of([group.x, data], [self.terms[writes]]), *box).output
                self.total_range[:, writes] = low.sum(axis=1), high.sum(axis=1)
                self.rest_range[:, writes] = low.clip(max=0).sum(axis=1), high.clip(min=0).sum(axis=1)

    def _smooth_shared(self) -> tuple[SharedConstraints, Expression]:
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
            tuple(labels[index] for index in entry),
            is_smooth,
        )
        return shared, rows

    def _template(self, group: GroupSymbols) -> tuple[Template, Members]:
        player, decisions = group.player, group.x
        self._on_progress(f"assembling the problem of {player.name}")
        is_written = self.writers == player.name
        writes = np.flatnonzero(is_written)
        moved = np.flatnonzero(depends(self.shared_rows, self.signals[writes]))
        private, complements = self.private[player.name], self.complements[player.name]
        stated = stack([self.costs[player.name], private, self.shared_rows[moved], complements])
        reads = np.flatnonzero(occur(self.signals, stated))
        # A single player's own variables are all of the signal, so nothing is left of it for rivals.
        seen = reads[is_written[reads]]
        reads = reads[~is_written[reads]] if len(player.members) == 1 else reads
        view = self.terms[seen] + (0.0 if len(player.members) == 1 else self.signals[seen])
        (stated,) = substitute([stated], self.signals[seen], view)
        rest, terms, own = self.signals[reads], self.terms[writes], self.terms[reads] * is_written[reads]
        priced = np.flatnonzero(~occur(self.signals[writes], self.own_formulas))

        (data, table), (lower, upper) = group.table(), _bounds(group)
        ranges = np.where(is_written, self.rest_range, self.total_range)[:, None, reads]
        given = [np.hstack([np.repeat(side, len(table), axis=0), table]) for side in ranges]
        rows_end = stated.numel() - complements.numel()
        exact = sums.merged(stack([stated[:rows_end], terms[priced], own]), decisions, rest, data)
        # Leaders hold their followers' conditions written out, and lift sums there.
        if isinstance(self.game, LeaderFollowerGame):
            long = sums.nothing_lifted(exact, len(table))
        else:
            box = np.hstack([lower, given[0]]), np.hstack([upper, given[1]])
            long = sums.lift_sums(exact, decisions, rest, data, *box)
        x, lower, upper = (
            stack([decisions, long.s]),
            np.hstack([lower, long.low]),
            np.hstack([upper, long.high]),
        )
        box, priced_end = (np.hstack([lower, given[0]]), np.hstack([upper, given[1]])), rows_end + len(priced)
        lifted = kinks.lift(long.outputs[:priced_end], x, stack([rest, data]), *box)
        smooth, split = lifted.outputs[:rows_end], 1 + private.numel()
        equal, labels = _describe_rows(zip(player.labels, player.constraints, strict=True))
        exact_equal = np.append(equal, self.shared.equal[moved])
        hard = kinks.hard_kinks(lifted, smooth, np.append(False, exact_equal), stack([x, rest, data]), *box)

        x, places = stack([x, lifted.t]), np.arange(len(writes))
        places[priced] = len(writes) + np.arange(len(priced))
        rows = stack([smooth[1:split], long.rows, lifted.rows, smooth[split:]])
        relaxed = stack([terms, lifted.outputs[rows_end:]])[places]
        force = stated[rows_end:] if player.complements else gradient(smooth[:1], x)
        extras = stack([long.exact, *substitute([lifted.exact], long.s, long.exact)])
        outputs = [smooth[:1], rows, exact[priced_end:], long.outputs[priced_end:], terms, relaxed, extras]
        if player.complements:
            labels = [
                f"the complement of '{each.name}'" for each in player.variables for _ in range(each.size)
            ]
        defining = np.repeat([True, False], [long.s.numel(), lifted.rows.numel()])
        template = Template(
            player.name,
            Graph.of([x, rest, data], [*outputs, exact[:1], exact[1:rows_end], force]),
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
            has_linear_costs=not depends(force, x).any(),
            has_affine_conditions=bool(
                (degrees(stack([force, rows, relaxed, own]), stack([x, rest])) <= 1).all()
            ),
        )
        lower, upper = (
            np.hstack([lower, lifted.floor]),
            np.hstack([upper, np.full_like(lifted.floor, np.inf)]),
        )
        return template, Members(player.members, table, lower, upper, np.ones_like(lower), player.weight)


def _bounds(group: GroupSymbols) -> tuple[Array, Array]:
    variables = group.player.variables
    return np.hstack([each.lower for each in variables]), np.hstack([each.upper for each in variables])


def _describe_rows(constraints: Iterable[tuple[str, Constraint]]) -> tuple[Mask, list[str]]:
    """For each entry of the constraints, whether it is an equation, and what to call it."""
    equal: list[bool] = []
    labels: list[str] = []
    for name, constraint in constraints:
        size = constraint.excess.size
        equal += [constraint.relation == "=="] * size
        labels += [name if size == 1 else f"entry {index} of {name}" for index in range(size)]
    return np.array(equal, dtype=bool), labels
