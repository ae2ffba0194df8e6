"""A traced two-stage game: all players' KKT conditions in one scenario, as one complementarity system."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..model.arrays import Array, Indices, Mask
from ..model.errors import InputError
from ..model.exogenous import nature_of
from ..model.formula import evaluate, variables_in
from ..model.game import NashGame, TwoStageGame
from ..model.uncertainty import NATURE
from ..numerics.autodiff.kernel import Kernel
from ..numerics.autodiff.symbolic import (
    Symbolic,
    constants,
    depends,
    function_of,
    gradient,
    pick,
    stack,
    substitute,
    suited_to,
    summed,
    symbols,
)
from .assemble import OnProgress, trace, unheard
from .size import expect_room_for_scenarios
from .sums import LONG_SUM
from .template import Template, TemplateFormulas, TracedGame

MAX_UNKNOWNS = 1_000_000
_MAX_SENSITIVITIES = 2e8
_WRITTEN_OUT = 2000
"""In a scenario with more unknowns than this, each aggregate over a large group is an unknown too."""


@dataclass(frozen=True)
class ScenarioSystem:
    """Conditions F(z) that are complementary to bounds on z: a profile, the players' multipliers, any
    aggregates, and the shadow prices.

    `function` maps z, a scenario's data and a factor on all costs to F, to each player's cost, weighted
    and smooth, and to the profile with exact extra variables.
    A multiplier's entry of F is its constraint's slack.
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
    """What to call each multiplier's constraint; empty for those of extra variables and for aggregates."""
    aggregates: slice
    """The entries whose condition is that they equal a sum over a group."""
    is_affine: bool


class _SharedUnknowns(NamedTuple):
    """The unknowns of a scenario that belong to no player, with their rows."""

    aggregates: Symbolic
    definitions: Symbolic
    prices: Symbolic
    excess: Symbolic
    signal_prices: Symbolic


class TwoStagePlayer(NamedTuple):
    group: int
    row: int
    form: Template
    entries: slice


@dataclass(frozen=True)
class TracedTwoStage:
    """`whole` has the scenarios' columns as a first player, so that formulas read them as signals."""

    game: TwoStageGame
    whole: TracedGame

    @cached_property
    def players(self) -> TracedGame:
        return self.whole.part(slice(1, None))

    @cached_property
    def is_first_stage(self) -> Mask:
        """For each entry of a profile. An extra variable is left to each scenario."""
        rows = []
        for player, form in zip(self.game.players, self.players.templates, strict=True):
            own = [not each.is_recourse for each in player.variables for _ in range(each.size)]
            rows.append(np.tile(own + [False] * form.extras, len(player.members)))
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

    def members(self) -> Iterator[TwoStagePlayer]:
        for group, (form, table) in enumerate(zip(self.players.templates, self.players.tables, strict=True)):
            for row in range(len(table)):
                first = int(self.players.offsets[group]) + row * form.width
                yield TwoStagePlayer(group, row, form, slice(first, first + form.width))

    @cached_property
    def unknowns(self) -> int:
        """The variables and constraints of one scenario."""
        groups = zip(self.players.templates, self.players.tables, strict=True)
        return sum((form.width + form.private_rows) * len(table) for form, table in groups) + len(
            self.players.shared
        )

    @cached_property
    def joint(self) -> ScenarioSystem:
        """The game itself. Its data are the scenario's columns."""
        shared, profile = self.players.shared, self._profile()
        data, prices = (
            symbols("data", self.game.scenarios.values.shape[1], profile),
            symbols("price", len(shared), profile),
        )
        totals, anywhere = (
            self._signals(profile, data, "relaxed_terms"),
            symbols("signal", self.whole.signals, profile),
        )
        groups = zip(self.players.templates, self.players.tables, strict=True)
        long = [
            form.writes for form, table in groups if len(table) > LONG_SUM and self.unknowns > _WRITTEN_OUT
        ]
        lifted, places = np.concatenate([np.arange(0), *long]), np.arange(self.whole.signals)
        places[lifted] = len(places) + np.arange(len(lifted))
        aggregates = symbols("aggregate", len(lifted), profile)
        signals = pick(stack([totals, aggregates]), places)
        (signal_prices,) = substitute(
            [gradient(shared.excess(anywhere), anywhere, prices)], anywhere, signals
        )
        rests = [
            pick(signals, each.form.reads) - self._parts(each, profile).lifted_own for each in self.members()
        ]
        common = _SharedUnknowns(
            aggregates, pick(totals, lifted) - aggregates, prices, shared.excess(signals), signal_prices
        )
        return self._system(profile, data, rests, common)

    @cached_property
    def apart(self) -> ScenarioSystem:
        """Every player by itself, bound by the shared constraints as by its own. Its data are the `rests`."""
        profile = self._profile()
        rests = [symbols("rest", len(member.form.reads), profile) for member in self.members()]
        return self._system(profile, stack(rests), rests, None)

    def rests(self, profiles: Array) -> Array:
        """What the players read of rivals and data, side by side, with a row for each scenario."""
        return self._rests(profiles, self.game.scenarios.values)[0]

    def multipliers(self, points: Array, is_joint: bool) -> list[Array]:
        """For each player, those of all its rows in each scenario, in the units of its objective."""
        found, first = [], len(self.players.start)
        prices = points[:, points.shape[1] - len(self.players.shared) :]
        for member in self.members():
            count = member.form.private_rows if is_joint else len(member.form.equal)
            own = np.hstack(
                [
                    points[:, first : first + count],
                    prices[:, member.form.shared_rows[: None if is_joint else 0]],
                ]
            )
            found.append(own / self.players.tables[member.group].weight[member.row])
            first += count
        return found

    @cached_property
    def _rests(self) -> Kernel:
        profile = self._profile()
        data = symbols("data", self.game.scenarios.values.shape[1], profile)
        signals = self._signals(profile, data, "terms")
        rests = [pick(signals, each.form.reads) - self._parts(each, profile).own for each in self.members()]
        return Kernel([profile, data], [stack(rests)])

    def _profile(self) -> Symbolic:
        groups = zip(self.players.templates, self.players.tables, strict=True)
        work = sum(form.function.work * len(table) for form, table in groups)
        return symbols("profile", len(self.players.start), suited_to(work))

    def _parts(
        self, member: TwoStagePlayer, profile: Symbolic, rest: Symbolic | None = None
    ) -> TemplateFormulas:
        rest = constants(np.zeros(len(member.form.reads)), profile) if rest is None else rest
        data = constants(self.players.tables[member.group].data[member.row], profile)
        inputs = [profile[member.entries, 0], rest, data]
        return TemplateFormulas(*inputs, *member.form.function.call(inputs))

    def _signals(self, profile: Symbolic, data: Symbolic, kind: str) -> Symbolic:
        nature = self.whole.templates[0]
        parts = nature.parts(profile)
        terms = substitute([parts.terms], parts.x[: data.numel(), 0], data)
        terms += [getattr(self._parts(member, profile), kind) for member in self.members()]
        writes = np.concatenate([nature.writes, *(member.form.writes for member in self.members())])
        return summed(stack(terms), writes, self.whole.signals)

    def _system(
        self, profile: Symbolic, data: Symbolic, rests: list[Symbolic], common: _SharedUnknowns | None
    ) -> ScenarioSystem:
        players, factor = self.players, symbols("factor", 1, profile)
        forces, costs, multipliers, rows, tight, equal, owner, labels = [], [], [], [], [], [], [], []
        for number, (member, rest) in enumerate(zip(self.members(), rests, strict=True)):
            form, held = member.form, symbols("rest", rest.numel(), profile)
            parts, count = (
                self._parts(member, profile, held),
                form.private_rows if common else len(form.equal),
            )
            own, weight = (
                symbols("multiplier", count, profile),
                float(players.tables[member.group].weight[member.row]),
            )
            cost, own_rows = weight * factor * parts.cost, parts.rows[:count, 0]
            force = weight * factor * parts.force + gradient(own_rows, parts.x, own)
            if common:
                force = force + gradient(
                    parts.relaxed_terms, parts.x, pick(common.signal_prices, form.writes)
                )
            force, cost, own_rows, extras = substitute([force, cost, own_rows, parts.extras], held, rest)
            tight += [parts.x[: form.decisions, 0], extras]
            for gathered, part in ((forces, force), (costs, cost), (multipliers, own), (rows, own_rows)):
                gathered.append(part)
            labels += form.row_labels("")[:count]
            equal += form.equal[:count].tolist()
            owner += [number] * count
        first = np.append(self.is_first_stage, np.zeros(len(owner), dtype=bool))
        aggregates = slice(len(first), len(first) + (common.aggregates.numel() if common else 0))
        if common:
            count = common.aggregates.numel()
            multipliers, rows = (
                [*multipliers, common.aggregates, common.prices],
                [*rows, common.definitions, common.excess],
            )
            first = np.concatenate([first, np.zeros(count, dtype=bool), self.has_one_price])
            equal, labels = (
                [*equal, *[True] * count, *players.shared.equal],
                [*labels, *[""] * count, *players.shared.labels],
            )
            owner += [len(players.names)] * (count + len(players.shared))
        point, conditions = stack([profile, *multipliers]), stack([*forces, -stack(rows)])
        return ScenarioSystem(
            function_of([point, data, factor], [conditions, stack(costs), stack(tight)]),
            np.append(np.where(players.is_decision, players.lower, -np.inf), np.where(equal, -np.inf, 0.0)),
            np.append(np.where(players.is_decision, players.upper, np.inf), np.full(len(owner), np.inf)),
            np.append(players.unit, np.ones(len(owner))),
            np.append(players.owner, owner).astype(np.intp),
            np.flatnonzero(first),
            profile.numel(),
            tuple(labels),
            aggregates,
            is_affine=not depends(conditions, point, order=2).any(),
        )

    def evaluated(self, formula: Any, profiles: Array) -> Array:
        """A formula that belongs to no member, with a leading axis over the scenarios."""
        values = {(NATURE, name): column for name, column in self.game.scenarios.columns.items()}
        for group, player in enumerate(self.game.players):
            rows = profiles[:, self.players.offsets[group] : self.players.offsets[group + 1]]
            for name, value in player.unpack(rows.reshape(len(profiles) * len(player.members), -1)).items():
                values[player.name, name] = value
        return np.broadcast_to(evaluate(formula, values), (len(profiles), *formula.shape))


def trace_two_stage(game: TwoStageGame, on_progress: OnProgress = unheard) -> TracedTwoStage:
    expect_room_for_scenarios(game)
    nature = nature_of(game.scenarios)
    traced = TracedTwoStage(
        game, trace(NashGame(game.name, (nature, *game.players), game.shared, {}), on_progress)
    )
    kinked = next((("players", form.name) for form in traced.players.templates if form.hard.any()), None)
    if kinked or not traced.whole.shared.is_smooth:
        raise InputError(
            "progressive hedging needs convex problems, and an abs, min or max here has no epigraph "
            "form: its "
            "kink bends the wrong way, or a factor's sign is not fixed by the bounds.",
            kinked or ("shared",),
        )
    unknowns, first = traced.unknowns, traced.is_first_stage.sum()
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
