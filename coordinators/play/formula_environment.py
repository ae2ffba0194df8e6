"""Nash and leader-follower games, set up for the method `play`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...agents.play.formulas import FormulaOperator, FormulaOracle, GroupModel
from ...agents.play.messages import GetPublicState, Settlement
from ...agents.play.participant import PayoffOracle
from ...sim.model.arrays import Array
from ...sim.model.entries import Entry
from ...sim.model.errors import InputError
from ...sim.model.exogenous import nature_player, with_values
from ...sim.model.game import LeaderFollowerGame, NashGame, path_of
from ...sim.model.result import Strategies
from ...sim.model.result_axes import decisions
from ...sim.model.uncertainty import NATURE
from ...sim.runtime.interface import Handler
from ...sim.tracing.assemble import trace
from ...sim.tracing.leader_follower import refuse_prices, trace_leader_follower
from ...sim.tracing.reported import needs_prices
from ..common.coordinator import RunRequest
from .environment import Environment


class FormulaEnvironment(Environment):
    """The environment of a game that is stated in formulas.

    Parameters that follow a series become the variables of an extra first player, nature, whose values the
    operator sets. If any follower has a behaviour, the followers act in a second phase of each round.
    Otherwise the operator computes their equilibrium response to the leaders.
    """

    def __init__(self, game: NashGame | LeaderFollowerGame, request: RunRequest) -> None:
        super().__init__(game, request)
        self._game = game
        for player in (each for each in game.players if each.integers.any()):
            raise InputError(
                "a simulation's behaviours choose among continuous actions, and this player has integer "
                "decisions. Solve with gauss-seidel, or list the actions in a game of kind finite.",
                path_of(game, player.name),
            )
        nature = (nature_player(game.series),) if game.series else ()
        if isinstance(game, NashGame):
            for player in (each for each in game.players if each.complements):
                raise InputError(
                    f"in a simulation every player takes turns, and '{player.name}' has complements and no "
                    "payoff. State the price as a formula of the quantities, or solve with newton.",
                    ("players", player.name, "complements"),
                )
            self._bilevel, self._traced = None, trace(replace(game, players=nature + game.players))
            self.start, phases = self._traced.start, [game.players]
        else:
            refuse_prices(game, "a simulation settles no shadow prices. Solve with auto or gauss-seidel.")
            self._bilevel = trace_leader_follower(replace(game, leaders=nature + game.leaders))
            self._traced, self.warnings = self._bilevel.whole, self._bilevel.warnings
            followers_act = any(
                name in request.assignment.behaviors for each in game.followers for name in each.members
            )
            if followers_act and any(each.complements for each in game.followers):
                raise InputError(
                    "followers with complements have no payoff, so no follower can take a behaviour.",
                    ("followers",),
                )
            self.start = self._bilevel.pad(self._traced.start)
            phases = [game.leaders, game.followers] if followers_act else [game.leaders]
        self.phases = [[name for each in phase for name in each.members] for phase in phases]
        self.entries, stated = {}, self._traced.game.expressions
        self.expressions = {name: each for name, each in stated.items() if not needs_prices(each)}
        self._players = {name: player for player in game.players for name in player.members}
        groups = zip(self._traced.game.players, self._traced.templates, self._traced.offsets, strict=False)
        for player, template, offset in list(groups)[len(nature) :]:
            for row, name in enumerate(player.members):
                first = int(offset) + row * template.width
                self.entries[name] = slice(first, first + template.decisions)

    def decisions(self, player: str) -> Iterator[Entry]:
        return decisions(self._players[player], player)

    def operator(self) -> Callable[[], Handler]:
        series = self._game.series.values if self._game.series else np.empty((0, 0))
        return partial(FormulaOperator, self._traced, self._bilevel, series, len(self.phases) == 1)

    def oracles(self, operator: Handler) -> dict[str, PayoffOracle]:
        groups = [
            GroupModel(self._traced, number, self.seed, self._bilevel)
            for number in range(len(self._traced.tables))
        ]
        return {
            name: FormulaOracle(group, row)
            for group in groups
            for row, name in enumerate(group.members.names)
        }

    def restore_settlement(self, operator: Handler, last: Settlement, number: int) -> Settlement:
        """Recompute the public states, whose layout depends on how this release traces the game.

        A stored profile that lacks the auxiliary variables of long sums gets zeros in their places.
        """
        traced, profile = self._traced, last.profile
        if len(profile) < len(self.start):
            masks = [
                np.tile(np.repeat([0.0, 1.0, 0.0], [each.decisions, each.sums, len(each.hard)]), len(table))
                for each, table in zip(traced.templates, traced.tables, strict=True)
            ]
            is_sum = traced.join(masks)
            profile = np.zeros(len(self.start))
            profile[is_sum == 0] = last.profile
        current, following = (operator.handle(GetPublicState(each, profile)) for each in (number, number + 1))
        return replace(last, profile=profile, public_state=current, next_public_state=following)

    def strategies(self, profile: Array, number: int) -> Strategies:
        return {name: own for name, own in self._traced.strategies(profile).items() if name != NATURE}

    def game_in(self, number: int) -> NashGame | LeaderFollowerGame:
        columns = self._game.series.columns if self._game.series else {}
        values = {name: column[(number - 1) % len(column)] for name, column in columns.items()}
        return with_values(self._game, values)
