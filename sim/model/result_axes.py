"""Read off a game what the values in its results run over."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

from .axes import Axes, axis_names
from .entries import Entry, entry_name, stored_addresses
from .game import FormulaGame, Game, Player
from .power import PowerMarket
from .problems import MinMaxProblem, PolynomialGame, ResidualGame


def result_axes(game: Game) -> dict[str, Any] | None:
    """The value of `Result.axes` for this game, or None if nothing in its results has labels."""
    if isinstance(game, PowerMarket) and game.network.names and game.firms:
        bids = {variable: ["unit"] for variable in ("markup", "withholding")}
        firms = {
            "first": next(iter(game.firms)),
            "count": len(game.firms),
            "strategies": bids,
            "multipliers": {},
        }
        return {"players": {"firms": firms}, "expressions": {}, "shadow_prices": {}}
    game = game.nash if isinstance(game, ResidualGame) else game
    if not isinstance(game, FormulaGame | MinMaxProblem | PolynomialGame):
        return None
    players = {
        player.name: {
            "first": player.members[0],
            "count": len(player.members),
            "strategies": _named((each.name, each.axes) for each in player.variables),
            "multipliers": _named(
                (name, each.excess.axes)
                for name, each in zip(player.constraint_names, player.constraints, strict=False)
                if name
            ),
        }
        for player in ((game.player,) if isinstance(game, MinMaxProblem) else game.players)
    }
    expressions: Mapping[str, Any] = {} if isinstance(game, PolynomialGame) else game.expressions
    shared = game.shared if isinstance(game, FormulaGame) else {}
    axes = {
        "players": {name: own for name, own in players.items() if own["strategies"] or own["multipliers"]},
        "expressions": _named((name, each.axes) for name, each in expressions.items()),
        "shadow_prices": _named((name, each.excess.axes) for name, each in shared.items()),
    }
    return axes if any(axes.values()) else None


def decisions(player: Player, member: str, is_recourse: bool = False) -> Iterator[Entry]:
    """A member's decisions of one stage, in the order of a profile, as rows for `decision_columns`."""
    for variable in player.variables:
        if variable.is_recourse == is_recourse:
            keys, names = (member, variable.name), axis_names(variable.axes)
            yield from ((keys, names, each) for each in stored_addresses(variable.shape, variable.axes))


def decision_names(rows: Iterable[Entry], limit: int) -> tuple[str, ...]:
    """The names of the first `limit` of a player's `decisions`, and of the next one if there are more."""
    return tuple(entry_name(keys[-1], address) for keys, _, address in islice(rows, limit + 1))


def _named(values: Iterable[tuple[str, Axes]]) -> dict[str, list[str | None]]:
    return {name: names for name, axes in values if (names := axis_names(axes))}
