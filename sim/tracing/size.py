"""Refuse a game that would not fit in memory, from its formulas' shapes and before anything is built."""

import psutil

from ..model.errors import InputError
from ..model.game import FormulaGame, TwoStageGame

_BYTES_PER_UNKNOWN = 2_000
"""A low estimate for a variable or a constraint, with its derivatives and its share of a factorization."""
_BYTES_PER_COPIED_UNKNOWN = 150
"""The same for what a coordinator holds of a scenario that a copy solves."""


def expect_room(game: FormulaGame) -> None:
    """Raise an `InputError` that states the game's size, if this machine cannot hold it."""
    _expect(game, "", _BYTES_PER_UNKNOWN)


def expect_room_for_scenarios(game: TwoStageGame) -> None:
    count = len(game.scenarios)
    _expect(game, f" in each of {count:,} scenarios", _BYTES_PER_COPIED_UNKNOWN * count)


def fits_in_memory(unknowns: int) -> bool:
    """Whether one factorization of so many leaves room to spare."""
    return unknowns * _BYTES_PER_UNKNOWN <= psutil.virtual_memory().total / 2


def _expect(game: FormulaGame, where: str, bytes_each: int) -> None:
    variables = sum(len(player.members) * each.size for player in game.players for each in player.variables)
    constraints = sum(each.excess.size for each in game.shared.values())
    constraints += sum(
        len(player.members) * each.excess.size for player in game.players for each in player.constraints
    )
    needed, memory = (variables + constraints) * bytes_each, psutil.virtual_memory().total
    if needed > memory:
        raise InputError(
            f"the model has {variables:,} variables and {constraints:,} constraints{where}. It needs about "
            f"{needed / 1e9:,.0f} GB, and this machine has {memory / 1e9:,.0f} GB. Make it smaller.",
            ("players",),
        )
