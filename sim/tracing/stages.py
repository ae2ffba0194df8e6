"""A traced two-stage game: all players' KKT conditions in one scenario, as one complementarity system."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..model.arrays import Array, Indices, Mask
from ..model.errors import InputError
from ..model.formula import evaluate, variables_in
from ..model.game import NashGame, TwoStageGame
from ..model.nature import nature_of
from ..model.uncertainty import NATURE
from ..numerics.kernel import Kernel, Symbolic, casadi, pick, stack, symbols
from .assemble import trace
from .template import Parts, Template, TracedGame

MAX_UNKNOWNS = 2000
_MAX_SENSITIVITIES = 2e8


@dataclass(frozen=True)
class ScenarioSystem:
    """Conditions F(z) that are complementary to bounds on z: a profile, then a multiplier for each
    constraint.

    `function` maps z, a scenario's data and a factor on all costs to F and to each player's cost, weighted
    and smooth. A multiplier's entry of F is its constraint's slack.
    """

    function: Any
    lower: Array
    upper: Array
    unit: Array
    owner: Indices
    """Each entry's player, or the number of players for the price of a shared constraint."""
    first: Indices
    """The entries that must be the same in every scenario."""
    strategies: int
    labels: tuple[str, ...]
    """What to call each multiplier's constraint; empty for those of a kink."""


class Member(NamedTuple):
    group: int
    row: int
    form: Template
    entries: slice


@dataclass(frozen=True)
class TracedStages:
    """`whole` has the scenarios' columns as a first player, so that formulas read them as signals."""

    game: TwoStageGame
    whole: TracedGame

    @cached_property
    def players(self) -> TracedGame:
        return self.whole.part(slice(1, None))

    @cached_property
    def is_first_stage(self) -> Mask:
        """For each entry of a profile. A kink's variable is left to each scenario."""
        rows = []
        for player, form in zip(self.game.players, self.players.templates, strict=True):
            own = [not each.is_recourse for each in player.variables for _ in range(each.size)]
            rows.append(np.tile(own + [False] * len(form.hard), len(player.members)))
        return np.concatenate(rows).astype(bool)

    @cached_property
    def has_one_price(self) -> Mask:
        """For each shared row, whether it is settled in the first stage, before any scenario is known."""
        settled = {
            (player.name, each.name)
            for player in self.game.players
            for each in player.variables
            if not each.is_recourse
        }
        entries = [
            variables_in(each.excess) <= settled
            for each in self.game.shared.values()
            for _ in range(each.excess.size)
        ]
        return np.array(entries, dtype=bool)[self.whole.shared.entry]

    def members(self) -> Iterator[Member]:
        for group, (form, table) in enumerate(zip(self.players.templates, self.players.tables, strict=True)):
            for row in range(len(table)):
                first = int(self.players.offsets[group]) + row * form.width
                yield Member(group, row, form, slice(first, first + form.width))

    @cached_property
    def joint(self) -> ScenarioSystem:
        """The game itself. Its data are the scenario's columns."""
        shared, profile = self.players.shared, symbols("profile", len(self.players.start))
        data, prices = symbols("data", self.game.scenarios.values.shape[1]), symbols("price", len(shared))
        signals, anywhere = (
            self._signals(profile, data, "relaxed_terms"),
            symbols("signal", self.whole.signals),
        )
        signal_prices = casadi.substitute(
            casadi.gradient(casadi.dot(prices, shared.function(anywhere)), anywhere), anywhere, signals
        )
        rests = [self._rest(member, profile, signals) for member in self.members()]
        return self._system(profile, data, rests, (prices, signal_prices, shared.function(signals)))

    @cached_property
    def apart(self) -> ScenarioSystem:
        """Every player by itself, bound by the shared constraints as by its own. Its data are the `rests`."""
        rests = [symbols("rest", len(member.form.reads)) for member in self.members()]
        return self._system(symbols("profile", len(self.players.start)), stack(rests), rests, None)

    def rests(self, profiles: Array) -> Array:
        """What the players read of rivals and data, side by side, with a row for each scenario."""
        values = self.game.scenarios.values
        profile, data = symbols("profile", profiles.shape[1]), symbols("data", values.shape[1])
        signals = self._signals(profile, data, "terms")
        return Kernel(
            [profile, data], [stack([self._rest(member, profile, signals) for member in self.members()])]
        )(profiles, values)[0]

    def _parts(self, member: Member, profile: Symbolic, rest: Symbolic | None = None) -> Parts:
        rest = casadi.DM.zeros(len(member.form.reads)) if rest is None else rest
        inputs = [
            profile[member.entries, 0],
            rest,
            casadi.DM(self.players.tables[member.group].data[member.row]),
        ]
        return Parts(*inputs, *member.form.function.call(inputs))

    def _signals(self, profile: Symbolic, data: Symbolic, kind: str) -> Symbolic:
        signals, nature = casadi.SX.zeros(self.whole.signals), self.whole.templates[0]
        if len(nature.writes):
            parts = nature.parts()
            signals[nature.writes.tolist()] = casadi.substitute(parts.terms, parts.x[: data.numel(), 0], data)
        for member in self.members():
            if len(member.form.writes):
                signals[member.form.writes.tolist()] += getattr(self._parts(member, profile), kind)
        return signals

    def _rest(self, member: Member, profile: Symbolic, signals: Symbolic) -> Symbolic:
        return pick(signals, member.form.reads) - self._parts(member, profile).own

    def _system(
        self, profile: Symbolic, data: Symbolic, rests: list[Symbolic], shared: Any
    ) -> ScenarioSystem:
        players, factor = self.players, symbols("factor", 1)
        forces, costs, multipliers, rows, equal, owner, labels = [], [], [], [], [], [], []
        for number, (member, rest) in enumerate(zip(self.members(), rests, strict=True)):
            form, held = member.form, symbols("rest", rest.numel())
            parts, count = (
                self._parts(member, profile, held),
                form.private_rows if shared else len(form.equal),
            )
            own, cost = (
                symbols("multiplier", count),
                players.tables[member.group].weight[member.row] * factor * parts.cost,
            )
            lagrangian = cost + casadi.dot(own, parts.rows[:count, 0])
            force = casadi.gradient(lagrangian, parts.x)
            if shared:
                force += casadi.jtimes(parts.relaxed_terms, parts.x, pick(shared[1], form.writes), True)
            force, cost, own_rows = casadi.substitute([force, cost, parts.rows[:count, 0]], [held], [rest])
            for gathered, part in ((forces, force), (costs, cost), (multipliers, own), (rows, own_rows)):
                gathered.append(part)
            stated = form.private_rows - 2 * len(form.hard)
            labels += [*form.labels[:stated], *[""] * (2 * len(form.hard)), *form.labels[stated:]][:count]
            equal += form.equal[:count].tolist()
            owner += [number] * count
        first = np.append(self.is_first_stage, np.zeros(len(owner), dtype=bool))
        if shared:
            multipliers, rows, first = (
                [*multipliers, shared[0]],
                [*rows, shared[2]],
                np.append(first, self.has_one_price),
            )
            equal, labels = [*equal, *players.shared.equal], [*labels, *players.shared.labels]
            owner += [len(players.names)] * len(players.shared)
        outputs = [casadi.densify(stack([*forces, -stack(rows)])), casadi.densify(stack(costs))]
        return ScenarioSystem(
            casadi.Function("scenario", [stack([profile, *multipliers]), data, factor], outputs),
            np.append(np.where(players.is_decision, players.lower, -np.inf), np.where(equal, -np.inf, 0.0)),
            np.append(players.upper, np.full(len(owner), np.inf)),
            np.append(players.unit, np.ones(len(owner))),
            np.append(players.owner, owner).astype(np.intp),
            np.flatnonzero(first),
            profile.numel(),
            tuple(labels),
        )

    def evaluated(self, formula: Any, profiles: Array) -> Array:
        """A formula that belongs to no member, with a leading axis over the scenarios."""
        values = {(NATURE, name): column for name, column in self.game.scenarios.columns.items()}
        for group, player in enumerate(self.game.players):
            rows = profiles[:, self.players.offsets[group] : self.players.offsets[group + 1]]
            for name, value in player.unpack(rows.reshape(len(profiles) * len(player.members), -1)).items():
                values[player.name, name] = value
        return np.broadcast_to(evaluate(formula, values), (len(profiles), *formula.shape))


def trace_stages(game: TwoStageGame) -> TracedStages:
    nature = nature_of(game.scenarios)
    traced = TracedStages(game, trace(NashGame(game.name, (nature, *game.players), game.shared, {})))
    kinked = next((("players", form.name) for form in traced.players.templates if form.hard.any()), None)
    if kinked or not traced.whole.shared.is_smooth:
        raise InputError(
            "progressive hedging needs convex problems, and an abs, min or max here has no epigraph "
            "form: its "
            "kink bends the wrong way, or a factor's sign is not fixed by the bounds.",
            kinked or ("shared",),
        )
    groups = zip(traced.players.templates, traced.players.tables, strict=True)
    unknowns, first = (
        sum((form.width + len(form.equal)) * len(table) for form, table in groups),
        traced.is_first_stage.sum(),
    )
    if (
        unknowns > MAX_UNKNOWNS
        or len(game.scenarios) * first * (first + len(traced.players.names)) > _MAX_SENSITIVITIES
    ):
        raise InputError(
            f"{len(game.scenarios):,} scenarios of {unknowns:,} variables and constraints, {first:,} of "
            "them in the "
            f"first stage, are too many. A scenario may have {MAX_UNKNOWNS:,}, and the scenarios times "
            "the square "
            "of the first stage may come to about 100 million.",
            ("players",),
        )
    return traced
