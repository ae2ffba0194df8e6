"""Refuse a game that would not fit in memory, from its formulas' shapes and before anything is built."""

import psutil

from ..model.errors import InputError
from ..model.game import FormulaGame, TwoStageGame

_BYTES_PER_UNKNOWN = 2_000
"""A low estimate for a variable or a constraint, with its derivatives and its share of a factorization."""
_BYTES_PER_COPIED_UNKNOWN = 150
"""The same for each scenario of a two-stage game, of which the coordinator holds only some arrays."""


def check_memory(game: FormulaGame) -> None:
    """Raise an `InputError` that states the game's size, if this machine cannot hold it."""
    _check(game, "", _BYTES_PER_UNKNOWN)


def check_memory_for_scenarios(game: TwoStageGame) -> None:
    """The same check as `check_memory`, for the arrays over all scenarios of a two-stage game."""
    count = len(game.scenarios)
    _check(game, f" in each of {count:,} scenarios", _BYTES_PER_COPIED_UNKNOWN * count)


def fits_in_memory(unknowns: int) -> bool:
    """Whether a factorization with this many unknowns is estimated to take at most half of the memory."""
    return unknowns * _BYTES_PER_UNKNOWN <= psutil.virtual_memory().total / 2


def _check(game: FormulaGame, where: str, bytes_each: int) -> None:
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
