"""The arenas of finite games and of games that are stated in formulas."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...agents.play.formulas import FormulaOperator, FormulaOracle, GroupModel
from ...agents.play.messages import GetPublicState, Settlement
from ...agents.play.participant import PayoffOracle
from ...sim.model.arrays import Array
from ...sim.model.errors import InputError
from ...sim.model.exogenous import nature_of, with_values
from ...sim.model.game import LeaderFollowerGame, NashGame
from ...sim.model.result import Strategies
from ...sim.model.uncertainty import NATURE
from ...sim.runtime.interface import Handler
from ...sim.tracing.assemble import trace
from ...sim.tracing.leader_follower import trace_leader_follower
from ..common.coordinator import RunRequest
from .environment import Environment


class FormulaEnvironment(Environment):
    """Followers act by themselves if one of them has a behaviour, and otherwise answer in equilibrium."""

    has_expressions = True

    def __init__(self, game: NashGame | LeaderFollowerGame, request: RunRequest) -> None:
        super().__init__(game, request)
        self._game, self._seed = game, request.seed
        nature = (nature_of(game.series),) if game.series else ()
        if isinstance(game, NashGame):
            self._hierarchy, self._traced = None, trace(replace(game, players=nature + game.players))
            self.start, parts = self._traced.start, [game.players]
        else:
            self._hierarchy = trace_leader_follower(replace(game, leaders=nature + game.leaders))
            self._traced, self.warnings = self._hierarchy.whole, self._hierarchy.warnings
            follow = any(
                name in request.assignment.behaviors for each in game.followers for name in each.members
            )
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
