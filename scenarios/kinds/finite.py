"""Kind `finite`: a game in strategic form, given by payoff tables."""

from dataclasses import replace
from fractions import Fraction
from typing import Any, Literal

import numpy as np
from pydantic import Field

from ...sim.model.errors import InputError
from ...sim.model.finite import MAX_CELLS, FiniteGame
from ...sim.model.formula import as_formula
from ..formats.gambit import fraction_of
from ..formulas.names import Namespace
from ..sections import Expression, Section
from .common import AbsorbingSpec, Behaves, DataFiles, Series, read_discount, read_series


class FinitePlayerSpec(Section):
    """A player of a finite game: its payoffs, and the names of its actions."""

    payoffs: Expression = Field(description="A table with an axis for each player, in their order.")
    actions: list[str] | None = None
    denominators: Expression | None = None
    absorbing_payoffs: Expression | None = None
    behavior: Behaves = None


class FiniteSpec(AbsorbingSpec):
    """An Equiplay scenario of kind finite."""

    kind: Literal["finite"]
    series: Series = None
    players: dict[str, FinitePlayerSpec]
    find: Literal["all", "one", "minmax"] = "all"


SPEC = FiniteSpec


def build(spec: FiniteSpec, namespace: Namespace, files: DataFiles) -> FiniteGame:
    """Build the finite game. With a `series`, its payoff tables are evaluated again for each round."""
    behaviors = {name: player.behavior.choice for name, player in spec.players.items() if player.behavior}
    game = replace(_stage_game(spec, namespace), behaviors=behaviors)
    if (series := read_series(spec.series, namespace, files)) is None:
        return game
    rounds = []
    for values in zip(*series.values(), strict=True):
        parameters = namespace.parameters | dict(zip(series, map(as_formula, values), strict=True))
        in_round = Namespace(parameters, namespace.expressions, tables=namespace.tables, axes=namespace.axes)
        rounds.append(_stage_game(spec, in_round))
        if not all(np.all(a == b) for a, b in zip(rounds[-1].denominators, game.denominators, strict=True)):
            raise InputError(
                "a series may change payoffs, and not denominators or the continuation.", ("series",)
            )
        if len(rounds) * game.payoffs[0].size > MAX_CELLS:
            raise InputError(f"the tables of all rounds may have {MAX_CELLS:,} cells.", ("series",))
    return replace(game, series=tuple(map(np.array, zip(*(each.payoffs for each in rounds), strict=True))))


def _stage_game(spec: FiniteSpec, namespace: Namespace) -> FiniteGame:
    """The game at the parameter values of `namespace`, without behaviours or a series."""

    def tables(key: str) -> dict[str, Any]:
        return {
            name: namespace.numbers(table, "players", name, key)
            for name, player in spec.players.items()
            if (table := getattr(player, key)) is not None
        }

    return FiniteGame.of(
        {name: _payoffs(player.payoffs, namespace, name) for name, player in spec.players.items()},
        actions={name: player.actions for name, player in spec.players.items() if player.actions is not None},
        denominators=tables("denominators"),
        discount=read_discount(spec, namespace),
        continuation=namespace.numbers(spec.continuation, "continuation"),
        absorbing_payoffs=tables("absorbing_payoffs"),
        find=spec.find,
        name=spec.name,
    )


def _payoffs(given: Any, namespace: Namespace, player: str) -> Any:
    """A player's payoff table. Plain numbers and fractions such as 1/3 stay exact; formulas give floats."""
    cells = np.array(given, dtype=object)
    if any(isinstance(each, str) for each in cells.ravel()):
        exact = [fraction_of(each) if isinstance(each, str) else each for each in cells.ravel()]
        if all(type(each) in (Fraction, int, float) for each in exact):
            return np.array(exact, dtype=object).reshape(cells.shape)
    return namespace.numbers(given, "players", player, "payoffs")
