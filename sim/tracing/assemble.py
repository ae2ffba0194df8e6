"""Build the templates of a game."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..model.arrays import Array, Mask
from ..model.errors import InputError
from ..model.formula import Constraint
from ..model.game import FormulaGame
from ..numerics.intervals import enclose
from ..numerics.kernel import Symbolic, casadi, depends, pick, stack
from ..numerics.tape import Tape
from . import kinks
from .start import complete, natural_units, starting_decisions
from .template import Members, SharedRows, Template, TracedGame
from .tracer import GroupSymbols, Tracer

MAX_COUPLINGS = 5_000_000


def trace(game: FormulaGame) -> TracedGame:
    """Trace every formula once, whatever the number of members."""
    return _Assembly(game).result()


class _Assembly:
    def __init__(self, game: FormulaGame) -> None:
        self.game, self.tracer = game, Tracer(game)
        tracer = self.tracer
        self.costs = {
            player.name: casadi.SX(0)
            if player.objective is None
            else (-1 if player.maximizes else 1) * tracer.trace(player.objective, player.name)
            for player in game.players
        }
        self.complements = {
            player.name: stack([tracer.trace(each, player.name) for each in player.complements])
            for player in game.players
        }
        self.private = {
            player.name: stack([tracer.trace(each.excess, player.name) for each in player.constraints])
            for player in game.players
        }
        self.stated = stack([tracer.trace(each.excess, None) for each in game.shared.values()])
        self.own_formulas = stack([*self.costs.values(), *self.complements.values(), *self.private.values()])
        self._collect_signals()
        self.stated_equal, self.stated_labels = _describe_rows(
            (f"shared constraint '{name}'", each) for name, each in game.shared.items()
        )
        self.shared, self.shared_rows = self._smooth_shared()

    def result(self) -> TracedGame:
        groups = [self._template(group) for group in self.tracer.groups.values()]
        templates, tables = tuple(form for form, _ in groups), tuple(table for _, table in groups)
        traced = TracedGame(self.game, templates, tables, self.shared, self.signals.numel(), np.empty(0))
        traced = replace(traced, tables=natural_units(traced))
        return replace(traced, start=complete(traced, starting_decisions(traced)))

    def _collect_signals(self) -> None:
        """Keep the signals that some formula reads, and find their terms and their ranges."""
        formulas = stack([self.own_formulas, self.stated])
        signals, writers, self.terms = [], [], []
        for source in self.tracer.sources.values():
            entries = np.flatnonzero(_used(source.signals, formulas))
            members = len(self.tracer.groups[source.group].player.members)
            if members * len(entries) > MAX_COUPLINGS:
                raise InputError(
                    f"the formulas read {len(entries):,} separate numbers from the {members:,} members of "
                    f"'{source.group}', which is too many. Couple a large group through sums over it, and "
                    "put a constraint that concerns one member under that player's own constraints."
                )
            signals.append(pick(source.signals, entries))
            writers += [source.group] * len(entries)
            self.terms += [self.tracer.term(source, int(entry)) for entry in entries]
        self.signals, self.writers = stack(signals), np.array(writers, dtype=str)
        self.total_range, self.rest_range = np.zeros((2, 2, len(writers)))
        if kinks.has_kinks(stack([formulas, *self.terms])):
            for name, group in self.tracer.groups.items():
                writes, (data, table) = np.flatnonzero(self.writers == name), group.table()
                lower, upper = _bounds(group)
                tape = Tape([group.x, data], stack([self.terms[index] for index in writes]))
                terms = enclose(tape, np.hstack([lower, table]), np.hstack([upper, table]))
                self.total_range[:, writes] = terms.low.sum(axis=0), terms.high.sum(axis=0)
                self.rest_range[:, writes] = (
                    terms.low.clip(max=0).sum(axis=0),
                    terms.high.clip(min=0).sum(axis=0),
                )

    def _smooth_shared(self) -> tuple[SharedRows, Symbolic]:
        rows: list[Symbolic] = []
        entry: list[int] = []
        kinked, is_smooth = kinks.has_kinks(self.stated), True
        for index in range(self.stated.numel()):
            row = self.stated[index]
            pieces = [row]
            if kinked and kinks.has_kinks(row):
                box = self.total_range[:1], self.total_range[1:]
                smooth = None if self.stated_equal[index] else kinks.smooth_pieces(row, self.signals, *box)
                pieces, is_smooth = smooth or pieces, is_smooth and smooth is not None
            rows += pieces
            entry += [index] * len(pieces)
        shared = SharedRows(
            casadi.Function("shared", [self.signals], [casadi.densify(stack(rows))]),
            self.stated_equal[entry],
            np.array(entry, dtype=np.intp),
            {name: each.excess.shape for name, each in self.game.shared.items()},
            tuple(self.stated_labels[index] for index in entry),
            is_smooth,
        )
        return shared, stack(rows)

    def _template(self, group: GroupSymbols) -> tuple[Template, Members]:
        player, x = group.player, group.x
        is_written = self.writers == player.name
        writes = np.flatnonzero(is_written)
        moved = np.flatnonzero(depends(self.shared_rows, pick(self.signals, writes)))
        cost, private = self.costs[player.name], self.private[player.name]
        stated = stack([cost, private, pick(self.shared_rows, moved)])
        complements = self.complements[player.name]
        reads = np.flatnonzero(_used(self.signals, stack([stated, complements])))
        # A single player's own variables are all of the signal, so nothing is left of it for rivals.
        alone = is_written[reads] & (len(player.members) == 1)
        rest, terms = pick(self.signals, reads[~alone]), stack([self.terms[index] for index in writes])
        views = [
            self.terms[index] if sole else self.signals[index] + self.terms[index]
            for index, sole in zip(reads[is_written[reads]], alone[is_written[reads]], strict=True)
        ]
        stated, complements = casadi.substitute(
            [stated, complements], [pick(self.signals, reads[is_written[reads]])], [stack(views)]
        )
        reads = reads[~alone]
        own = stack([self.terms[index] if is_written[index] else casadi.SX(0) for index in reads])

        (data, table), (lower, upper) = group.table(), _bounds(group)
        ranges = np.where(is_written, self.rest_range, self.total_range)[:, None, reads]
        low, high = (
            np.hstack([bound, np.repeat(side, len(table), axis=0), table])
            for bound, side in zip((lower, upper), ranges, strict=True)
        )
        only_shared = ~_used(pick(self.signals, writes), self.own_formulas)
        priced = np.flatnonzero(only_shared)
        lifted = kinks.lift(stack([stated, pick(terms, priced)]), x, stack([rest, data]), low, high)
        smooth, relaxed = lifted.outputs[: stated.numel(), 0], casadi.SX(terms)
        if len(priced):
            relaxed[priced.tolist(), 0] = lifted.outputs[stated.numel() :, 0]
        equal, labels = _describe_rows(zip(player.labels, player.constraints, strict=True))
        exact_equal = np.append(equal, self.shared.equal[moved])
        hard = kinks.hard_kinks(
            lifted, smooth, np.append(False, exact_equal), stack([x, rest, data]), low, high
        )

        split = 1 + private.numel()
        rows = stack([smooth[1:split, 0], lifted.rows, smooth[split:, 0]])
        force = complements if player.complements else casadi.gradient(smooth[0], stack([x, lifted.t]))
        outputs = [smooth[0], rows, own, terms, relaxed, lifted.exact, stated[0], stated[1:, 0], force]
        if player.complements:
            labels = [
                f"the complement of '{each.name}'" for each in player.variables for _ in range(each.size)
            ]
        template = Template(
            player.name,
            casadi.Function("template", [stack([x, lifted.t]), rest, data], [*map(casadi.densify, outputs)]),
            decisions=x.numel(),
            private_rows=private.numel() + lifted.rows.numel(),
            equal=np.concatenate(
                [equal, np.zeros(lifted.rows.numel(), dtype=bool), self.shared.equal[moved]]
            ),
            exact_equal=exact_equal,
            labels=(*labels, *(self.shared.labels[row] for row in moved)),
            hard=hard,
            reads=reads,
            writes=writes,
            names_rivals=bool(depends(stated[1:split, 0], rest).any()),
            optimizes=not player.complements,
        )
        lower, upper = (
            np.hstack([lower, lifted.floor]),
            np.hstack([upper, np.full_like(lifted.floor, np.inf)]),
        )
        return template, Members(player.members, table, lower, upper, np.ones_like(lower), player.weight)


def _bounds(group: GroupSymbols) -> tuple[Array, Array]:
    variables = group.player.variables
    return np.hstack([each.lower for each in variables]), np.hstack([each.upper for each in variables])


def _used(signals: Symbolic, formulas: Symbolic) -> Mask:
    if not signals.numel():
        return np.zeros(0, dtype=bool)
    return np.array(casadi.which_depends(formulas, signals, 1, False), dtype=bool)


def _describe_rows(constraints: Iterable[tuple[str, Constraint]]) -> tuple[Mask, list[str]]:
    """For each entry of the constraints, whether it is an equation, and what to call it."""
    equal: list[bool] = []
    labels: list[str] = []
    for name, constraint in constraints:
        size = constraint.excess.size
        equal += [constraint.relation == "=="] * size
        labels += [name if size == 1 else f"entry {index} of {name}" for index in range(size)]
    return np.array(equal, dtype=bool), labels
