"""A traced two-stage game: all players' KKT conditions in one scenario, as one complementarity system."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..model.arrays import Array, Indices, Mask
from ..model.errors import InputError
from ..model.exogenous import nature_player
from ..model.formula import variables_in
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
    prototype_for,
    stack,
    substitute,
    summed,
    symbols,
)
from .assemble import OnProgress, ignore_progress, trace
from .size import check_memory_for_scenarios
from .sums import LONG_SUM
from .template import Template, TemplateFormulas, TracedGame

MAX_UNKNOWNS = 1_000_000
"""The most variables and constraints that one scenario may have."""
_MAX_SENSITIVITIES = 2e8
"""The limit on scenarios * n * (n + players), for n first-stage variables: the sensitivities to them."""
_LIFT_AGGREGATES_ABOVE = 2000
"""In a scenario with more unknowns than this, each aggregate over a large group is an unknown too."""


@dataclass(frozen=True)
class ScenarioSystem:
    """One scenario's KKT conditions as a mixed complementarity problem: F(z), with bounds on z.

    z holds a profile, the players' multipliers, any aggregates, and the shadow prices. A multiplier's entry
    of F is its constraint's slack.
    """

    function: Any
    """Maps z, the data and a factor on all costs to F, the weighted smooth costs, and the exact profile.

    The exact profile has every extra variable at its exact value.
    """
    lower: Array
    upper: Array
    unit: Array
    owner: Indices
    """Each entry's player, or the number of players for an aggregate or a shadow price."""
    first: Indices
    """The first-stage entries, which must be the same in every scenario."""
    strategies: int
    """The length of the profile with which z begins."""
    labels: tuple[str, ...]
    """For each entry after the profile, its constraint's label; empty for extra variables and aggregates."""
    involves_shared: Mask
    """For each entry after the profile, whether it is a multiplier of a shared constraint."""
    aggregates: slice
    """The entries whose condition is that they equal a sum over a group."""
    is_affine: bool


class _SharedUnknowns(NamedTuple):
    """The unknowns of a scenario that belong to no player, each followed by its constraints' formulas."""

    aggregates: Symbolic
    definitions: Symbolic
    prices: Symbolic
    constraints: Symbolic
    signal_prices: Symbolic
    """The gradient of `prices @ constraints` by the signals."""


class TwoStagePlayer(NamedTuple):
    """One player: its group's index, its row in that table, its template, and its part of a profile."""

    group: int
    row: int
    template: Template
    entries: slice


@dataclass(frozen=True)
class TracedTwoStage:
    """A traced two-stage game. `profiles` and `points` in its methods have a row for each scenario.

    In `whole`, the scenario's data are the variables of an added first player, nature, so that formulas read
    them as signals.
    """

    game: TwoStageGame
    whole: TracedGame

    @cached_property
    def players(self) -> TracedGame:
        """The game without nature."""
        return self.whole.part(slice(1, None))

    @cached_property
    def is_first_stage(self) -> Mask:
        """For each entry of a profile, whether it is a first-stage decision. Extra variables are not."""
        rows = []
        for player, template in zip(self.game.players, self.players.templates, strict=True):
            own = [not each.is_recourse for each in player.variables for _ in range(each.size)]
            rows.append(np.tile(own + [False] * template.extras, len(player.members)))
        return np.concatenate(rows).astype(bool)

    @cached_property
    def has_one_price(self) -> Mask:
        """For each shared row, whether it involves the first stage only, and so has one price throughout."""
        first_stage = {
            (player.name, each.name)
            for player in self.game.players
            for each in player.variables
            if not each.is_recourse
        }
        entries = [
            variables_in(each.excess) <= first_stage
            for each in self.game.shared.values()
            for _ in range(each.excess.size)
        ]
        return np.array(entries, dtype=bool)[self.whole.shared.entry]

    def members(self) -> Iterator[TwoStagePlayer]:
        for group, (template, table) in enumerate(
            zip(self.players.templates, self.players.tables, strict=True)
        ):
            for row in range(len(table)):
                first = int(self.players.offsets[group]) + row * template.width
                yield TwoStagePlayer(group, row, template, slice(first, first + template.width))

    @cached_property
    def unknowns(self) -> int:
        """The number of variables and constraints in one scenario."""
        groups = zip(self.players.templates, self.players.tables, strict=True)
        own = sum((template.width + template.private_rows) * len(table) for template, table in groups)
        return own + len(self.players.shared)

    @cached_property
    def joint(self) -> ScenarioSystem:
        """The game's KKT system, with common shadow prices. Its data are the scenario's columns."""
        shared, profile = self.players.shared, self._profile()
        data = symbols("data", self.game.scenarios.values.shape[1], profile)
        prices = symbols("price", len(shared), profile)
        totals = self._signals(profile, data, "relaxed_terms")
        free_signals = symbols("signal", self.whole.signals, profile)
        groups = zip(self.players.templates, self.players.tables, strict=True)
        is_large = self.unknowns > _LIFT_AGGREGATES_ABOVE
        long = [template.writes for template, table in groups if is_large and len(table) > LONG_SUM]
        lifted, places = np.concatenate([np.arange(0), *long]), np.arange(self.whole.signals)
        places[lifted] = len(places) + np.arange(len(lifted))
        aggregates = symbols("aggregate", len(lifted), profile)
        signals = pick(stack([totals, aggregates]), places)
        (signal_prices,) = substitute(
            [gradient(shared.values(free_signals), free_signals, prices)], free_signals, signals
        )
        rests = [
            pick(signals, each.template.reads) - self._parts(each, profile).lifted_own
            for each in self.members()
        ]
        common = _SharedUnknowns(
            aggregates, pick(totals, lifted) - aggregates, prices, shared.values(signals), signal_prices
        )
        return self._system(profile, data, rests, common)

    @cached_property
    def unilateral(self) -> ScenarioSystem:
        """The KKT systems of the players' best responses, side by side. The data are the `rests`.

        Rivals are fixed, and each player treats the shared constraints as private ones.
        """
        profile = self._profile()
        rests = [symbols("rest", len(member.template.reads), profile) for member in self.members()]
        return self._system(profile, stack(rests), rests, None)

    def rests(self, profiles: Array) -> Array:
        """The input `rest` of every player's template, side by side, with a row for each scenario."""
        return self._rests(profiles, self.game.scenarios.values)[0]

    def multipliers(self, points: Array, is_joint: bool) -> list[Array]:
        """For each player, the multipliers of its template's rows by scenario, in its objective's units.

        `points` are values of z in the `joint` system if `is_joint`, and otherwise in the `unilateral` one.
        """
        found, first = [], len(self.players.start)
        prices = points[:, points.shape[1] - len(self.players.shared) :]
        for member in self.members():
            count = member.template.private_rows if is_joint else len(member.template.equal)
            shared_rows = member.template.shared_rows if is_joint else []
            own = np.hstack([points[:, first : first + count], prices[:, shared_rows]])
            found.append(own / self.players.tables[member.group].weight[member.row])
            first += count
        return found

    @cached_property
    def _rests(self) -> Kernel:
        profile = self._profile()
        data = symbols("data", self.game.scenarios.values.shape[1], profile)
        signals = self._signals(profile, data, "terms")
        rests = [
            pick(signals, each.template.reads) - self._parts(each, profile).own for each in self.members()
        ]
        return Kernel([profile, data], [stack(rests)])

    def _profile(self) -> Symbolic:
        groups = zip(self.players.templates, self.players.tables, strict=True)
        work = sum(template.function.work * len(table) for template, table in groups)
        return symbols("profile", len(self.players.start), prototype_for(work))

    def _parts(
        self, member: TwoStagePlayer, profile: Symbolic, rest: Symbolic | None = None
    ) -> TemplateFormulas:
        """One player's formulas on its part of `profile`. `rest` is zero by default."""
        rest = constants(np.zeros(len(member.template.reads)), profile) if rest is None else rest
        data = constants(self.players.tables[member.group].data[member.row], profile)
        inputs = [profile[member.entries, 0], rest, data]
        return TemplateFormulas(*inputs, *member.template.function.call(inputs))

    def _signals(self, profile: Symbolic, data: Symbolic, kind: str) -> Symbolic:
        """All signals. `kind` names the field of `TemplateFormulas` that gives the players' terms."""
        nature = self.whole.templates[0]
        parts = nature.parts(profile)
        terms = substitute([parts.terms], parts.x[: data.numel(), 0], data)
        terms += [getattr(self._parts(member, profile), kind) for member in self.members()]
        writes = np.concatenate([nature.writes, *(member.template.writes for member in self.members())])
        return summed(stack(terms), writes, self.whole.signals)

    def _system(
        self, profile: Symbolic, data: Symbolic, rests: list[Symbolic], common: _SharedUnknowns | None
    ) -> ScenarioSystem:
        """Stack the players' KKT conditions. Without `common`, shared constraints count as private."""
        players, factor = self.players, symbols("factor", 1, profile)
        gradients, costs, multipliers, rows, tight, equal, owner, labels = [], [], [], [], [], [], [], []
        involves_shared: list[bool] = []
        for number, (member, rest) in enumerate(zip(self.members(), rests, strict=True)):
            template, held = member.template, symbols("rest", rest.numel(), profile)
            parts = self._parts(member, profile, held)
            count = template.private_rows if common else len(template.equal)
            own = symbols("multiplier", count, profile)
            weight = float(players.tables[member.group].weight[member.row])
            cost, own_rows = weight * factor * parts.cost, parts.constraints[:count, 0]
            stationarity = weight * factor * parts.cost_gradient + gradient(own_rows, parts.x, own)
            if common:
                prices = pick(common.signal_prices, template.writes)
                stationarity = stationarity + gradient(parts.relaxed_terms, parts.x, prices)
            stationarity, cost, own_rows, extras = substitute(
                [stationarity, cost, own_rows, parts.extras], held, rest
            )
            tight += [parts.x[: template.decisions, 0], extras]
            for gathered, part in (
                (gradients, stationarity),
                (costs, cost),
                (multipliers, own),
                (rows, own_rows),
            ):
                gathered.append(part)
            labels += template.row_labels("")[:count]
            involves_shared += [row >= template.private_rows for row in range(count)]
            equal += template.equal[:count].tolist()
            owner += [number] * count
        first = np.append(self.is_first_stage, np.zeros(len(owner), dtype=bool))
        aggregates = slice(len(first), len(first) + (common.aggregates.numel() if common else 0))
        if common:
            count = common.aggregates.numel()
            multipliers += [common.aggregates, common.prices]
            rows += [common.definitions, common.constraints]
            first = np.concatenate([first, np.zeros(count, dtype=bool), self.has_one_price])
            equal += [*[True] * count, *players.shared.equal]
            labels += [*[""] * count, *players.shared.labels]
            involves_shared += [False] * count + [True] * len(players.shared)
            owner += [len(players.names)] * (count + len(players.shared))
        point, conditions = stack([profile, *multipliers]), stack([*gradients, -stack(rows)])
        return ScenarioSystem(
            function_of([point, data, factor], [conditions, stack(costs), stack(tight)]),
            np.append(np.where(players.is_decision, players.lower, -np.inf), np.where(equal, -np.inf, 0.0)),
            np.append(np.where(players.is_decision, players.upper, np.inf), np.full(len(owner), np.inf)),
            np.append(players.unit, np.ones(len(owner))),
            np.append(players.owner, owner).astype(np.intp),
            np.flatnonzero(first),
            profile.numel(),
            tuple(labels),
            np.array(involves_shared, dtype=bool),
            aggregates,
            is_affine=not depends(conditions, point, order=2).any(),
        )

    def values(self, profiles: Array, prices: Array | None) -> dict[tuple[str, str], Array]:
        """The data, the decisions and any shadow prices of all scenarios, as `evaluate` takes them."""
        values = {(NATURE, name): column for name, column in self.game.scenarios.columns.items()}
        for group, player in enumerate(self.game.players):
            rows = profiles[:, self.players.offsets[group] : self.players.offsets[group + 1]]
            for name, value in player.unpack(rows.reshape(len(profiles) * len(player.members), -1)).items():
                values[player.name, name] = value
        return values if prices is None else values | self.players.shared.price_values(prices)


def trace_two_stage(game: TwoStageGame, on_progress: OnProgress = ignore_progress) -> TracedTwoStage:
    """Trace a two-stage game. Raises `InputError` if it is too large, or a kink has no epigraph form."""
    check_memory_for_scenarios(game)
    nature = nature_player(game.scenarios)
    whole = trace(NashGame(game.name, (nature, *game.players), game.shared, {}), on_progress)
    traced = TracedTwoStage(game, whole)
    kinked = next((("players", each.name) for each in traced.players.templates if each.hard.any()), None)
    if kinked or not traced.whole.shared.is_smooth:
        raise InputError(
            "progressive hedging needs convex problems, and an abs, min or max here has no epigraph "
            "form: its kink bends the wrong way, or a factor's sign is not fixed by the bounds.",
            kinked or ("shared",),
        )
    unknowns, first = traced.unknowns, traced.is_first_stage.sum()
    sensitivities = len(game.scenarios) * first * (first + len(traced.players.names))
    if unknowns > MAX_UNKNOWNS or sensitivities > _MAX_SENSITIVITIES:
        raise InputError(
            f"{len(game.scenarios):,} scenarios of {unknowns:,} variables and constraints, {first:,} of "
            f"them in the first stage, are too many. A scenario may have {MAX_UNKNOWNS:,}, and the scenarios "
            "times the square of the first stage may come to about 100 million.",
            ("players",),
        )
    return traced
