"""The arenas of finite games and of games that are stated in formulas."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import numpy as np

from ...agents.play.finite import FiniteOperator, FiniteOracle
from ...agents.play.formulas import FormulaOperator, FormulaOracle, GroupModel
from ...agents.play.messages import GetPublicState, Settlement
from ...agents.play.participant import PayoffOracle
from ...sim.model.arrays import Array
from ...sim.model.errors import InputError
from ...sim.model.exogenous import nature_of, with_values
from ...sim.model.finite import FiniteGame
from ...sim.model.game import LeaderFollowerGame, NashGame
from ...sim.model.result import Strategies
from ...sim.model.uncertainty import NATURE
from ...sim.runtime.interface import Handler
from ...sim.tracing.assemble import trace
from ...sim.tracing.leader_follower import trace_leader_follower
from .environment import Environment, laid_end_to_end


class FiniteEnvironment(Environment):
    def __init__(self, game: FiniteGame) -> None:
        self._game, self.kind, self.phases = game, game.kind, [list(game.actions)]
        self.start = np.concatenate([np.full(len(own), 1 / len(own)) for own in game.actions.values()])
        self.entries = laid_end_to_end({name: len(own) for name, own in game.actions.items()})
        self.columns = {name: [("probabilities", each) for each in own] for name, own in game.actions.items()}

    def operator(self) -> Callable[[], Handler]:
        return partial(FiniteOperator, self._game)

    def oracles(self, operator: Handler) -> dict[str, PayoffOracle]:
        return {name: FiniteOracle(self._game, player) for player, name in enumerate(self._game.actions)}

    def strategies(self, profile: Array) -> Strategies:
        return {name: {"probabilities": profile[own].tolist()} for name, own in self.entries.items()}

    def game_in(self, number: int) -> FiniteGame:
        game = self._game
        payoffs = tuple(each[(number - 1) % len(each)] for each in game.series) or game.payoffs
        return replace(game, payoffs=payoffs, series=(), behaviors={}, find="all")


class FormulaEnvironment(Environment):
    """Followers act by themselves if one of them has a behaviour, and otherwise answer in equilibrium."""

    def __init__(self, game: NashGame | LeaderFollowerGame, assignment: Collection[str], seed: int) -> None:
        self._game, self.kind, self._seed = game, game.kind, seed
        nature = (nature_of(game.series),) if game.series else ()
        if isinstance(game, NashGame):
            self._hierarchy, self._traced = None, trace(replace(game, players=nature + game.players))
            self.start, parts = self._traced.start, [game.players]
        else:
            self._hierarchy = trace_leader_follower(replace(game, leaders=nature + game.leaders))
            self._traced, self.warnings = self._hierarchy.whole, self._hierarchy.warnings
            follow = any(name in assignment for each in game.followers for name in each.members)
            if follow and any(each.complements for each in game.followers):
                raise InputError(
                    "followers with complements have no payoff, so no follower can take a behaviour.",
                    ("followers",),
                )
            self.start, parts = (
                self._hierarchy.extended(self._traced.start),
                [game.leaders, game.followers][: 1 + follow],
            )
        self.phases, self.entries, self.columns = (
            [[name for each in part for name in each.members] for part in parts],
            {},
            {},
        )
        for player, form, offset in list(
            zip(
                self._traced.game.players, self._traced.templates, self._traced.offsets.tolist(), strict=False
            )
        )[len(nature) :]:
            columns: list[tuple[str, int | str]] = [
                (each.name, index if each.shape else "")
                for each in player.variables
                for index in range(each.size)
            ]
            for row, name in enumerate(player.members):
                self.entries[name], self.columns[name] = (
                    slice(offset + row * form.width, offset + row * form.width + form.decisions),
                    columns,
                )

    def operator(self) -> Callable[[], Handler]:
        series = self._game.series.values if self._game.series else np.empty((0, 0))
        return partial(FormulaOperator, self._traced, self._hierarchy, series, len(self.phases) == 1)

    def oracles(self, operator: Handler) -> dict[str, PayoffOracle]:
        groups = [
            GroupModel(self._traced, number, self._seed, self._hierarchy)
            for number in range(len(self._traced.tables))
        ]
        return {
            name: FormulaOracle(group, row)
            for group in groups
            for row, name in enumerate(group.members.names)
        }

    def restored(self, operator: Handler, last: Settlement, number: int) -> Settlement:
        """The signals and the variables of long sums follow from the tracing, so they are found anew."""
        traced, profile = self._traced, last.profile
        if len(profile) < len(self.start):
            groups = zip(traced.templates, traced.tables, strict=True)
            is_sum = traced.join(
                [
                    np.tile(
                        np.repeat([0.0, 1.0, 0.0], [form.decisions, form.sums, len(form.hard)]), len(table)
                    )
                    for form, table in groups
                ]
            )
            profile = np.zeros(len(self.start))
            profile[is_sum == 0] = last.profile
        public_states = (operator.handle(GetPublicState(each, profile)) for each in (number, number + 1))
        return replace(
            last, profile=profile, public_state=next(public_states), next_public_state=next(public_states)
        )

    def strategies(self, profile: Array) -> Strategies:
        return {name: own for name, own in self._traced.strategies(profile).items() if name != NATURE}

    def game_in(self, number: int) -> NashGame | LeaderFollowerGame:
        series = self._game.series
        return with_values(
            self._game,
            {name: column[(number - 1) % len(series)] for name, column in series.columns.items()}
            if series
            else {},
        )
