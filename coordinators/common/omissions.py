"""Say which of the expressions and multipliers that a model asks for are missing from its result, and why."""

from collections.abc import Mapping, Sequence

from ...sim.model.formula import Formula
from ...sim.model.game import Game, Player
from ...sim.model.problems import MinMaxProblem, ResidualGame
from ...sim.model.result import Result
from ...sim.tracing.reported import needs_prices
from ..options import Play

_LISTED = 3
"""A sentence lists at most this many names."""


def omissions(game: Game, result: Result) -> list[str]:
    """Sentences for the result's message."""
    model = game.nash if isinstance(game, ResidualGame) else game
    expressions: Mapping[str, Formula] = getattr(model, "expressions", {})
    players = [model.player] if isinstance(model, MinMaxProblem) else getattr(model, "players", ())
    sentences, found, reason = [], result.multipliers or {}, _reason(result)
    unpriced = [
        f"'{name}'"
        for name, each in expressions.items()
        if name not in result.expressions and needs_prices(each)
    ]
    if unpriced:
        why = reason or "only a normalized equilibrium has them"
        sentences.append(f"Left out for want of shadow prices, since {why}: {_listed(unpriced)}.")
    missing = [
        f"'{name}' of {member}"
        for player in players
        if isinstance(player, Player)
        for name in filter(None, player.constraint_names)
        for member in player.members
        if name not in found.get(member, {})
    ]
    if missing:
        why = reason or "none were found that meet the first-order conditions there"
        sentences.append(f"There are no multipliers for {_listed(missing)}, since {why}.")
    return sentences


def _reason(result: Result) -> str | None:
    """Why a result of this sort has neither shadow prices nor multipliers, or None if it may have them."""
    if result.method == Play().name:
        return "a simulation computes none"
    if not result.ok:
        return "the run reached no solution"
    if result.concept == "residual":
        return "a profile of least residual need not be an equilibrium"
    return "mixed strategies have none" if result.concept == "mixed" else None


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _LISTED
    return ", ".join(names[:_LISTED]) + (f" and {more:,} more" if more > 0 else "")
