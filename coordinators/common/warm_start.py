"""What `solve(start=...)` was given, and its strategies matched to a game by player, variable and label."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.axes import Axes, is_pandas, shown
from ...sim.model.errors import InputError, within
from ...sim.model.game import FormulaGame, LeaderFollowerGame, Player
from ...sim.model.problems import ResidualGame
from ...sim.model.result import Result, Table
from ...sim.tracing.start import decisions_of
from ...sim.tracing.template import TracedGame
from .start_table import stored_table

_NAMED = 3
"""A note names this many of the things that do not match, and counts the rest."""


@dataclass(frozen=True)
class GivenStart:
    """A start as plain data, which belongs to no game."""

    strategies: Any
    table: Table | None = None
    """The multipliers and the recourse, as start_table.py stores them."""
    only_if_unique: bool = False
    """Whether to use the start only with a proof that a cold start leads to the same answer."""

    @classmethod
    def of(cls, start: Any) -> Self:
        """From a `Result` or a mapping of strategies. Anything else raises an `InputError`."""
        if isinstance(start, Result):
            return cls(start.strategies, stored_table(start))
        if not isinstance(start, Mapping):
            raise InputError(
                f"expected a result, or strategies by player and variable, and got {start!r:.60}. "
                "`load_result` reads a run directory.",
                ("start",),
            )
        return cls(start)

    def to_json(self) -> bytes:
        """The copy that a run directory keeps, from which `from_json` restores every digit."""
        columns = self.table and {name: column.tolist() for name, column in self.table.items()}
        return json.dumps({"strategies": self.strategies, "table": columns}).encode()

    @classmethod
    def from_json(cls, content: bytes) -> Self:
        document = json.loads(content)
        columns = document["table"] or {}
        return cls(document["strategies"], {k: np.array(v, dtype=object) for k, v in columns.items()} or None)


@dataclass(frozen=True)
class WarmStart:
    """A start that has been matched to one game."""

    decisions: dict[str, Array]
    """For each player or group, (members, decisions) within the bounds. NaN where the start has no value."""
    table: Table | None
    only_if_unique: bool

    def decisions_in(self, traced: TracedGame) -> list[Array]:
        """Each group's decisions, with the game's own start where this one has no value."""
        given = (self.decisions[player.name] for player in traced.game.players)
        pairs = zip(given, decisions_of(traced, traced.start), strict=True)
        return [np.where(np.isnan(rows), usual, rows) for rows, usual in pairs]

    def written_into(self, game: Any) -> Any:
        """The game with these decisions as its variables' `start` values."""

        def started(player: Player) -> Player:
            given = player.unpack(self.decisions[player.name])
            variables = []
            for each in player.variables:
                values = given[each.name].reshape(each.start.shape)
                variables.append(replace(each, start=np.where(np.isnan(values), each.start, values)))
            return replace(player, variables=tuple(variables))

        if isinstance(game, ResidualGame):
            return replace(game, nash=self.written_into(game.nash))
        sections = ("leaders", "followers") if isinstance(game, LeaderFollowerGame) else ("players",)
        return replace(game, **{each: tuple(map(started, getattr(game, each))) for each in sections})


def match(start: GivenStart, game: FormulaGame | ResidualGame) -> tuple[WarmStart, list[str]]:
    """Match a start to a game, and return it with notes on what either side lacks.

    Raises `InputError` if it has a value for no decision, or a value that is no number.
    """
    strategies, decisions, lacking, unused = start.strategies, {}, list[str](), list[str]()
    players = (game.nash if isinstance(game, ResidualGame) else game).players
    with within("start"):
        _expect_mapping(strategies, "player")
        for player in players:
            blocks = [np.full((len(player.members), *each.shape), np.nan) for each in player.variables]
            for row, member in enumerate(player.members):
                if member in strategies:
                    unused += _fill_member(player, member, strategies[member], blocks, row)
            blocks = [np.where(np.isfinite(each), each, np.nan).reshape(len(each), -1) for each in blocks]
            lacking += _lacking(player, blocks)
            pairs = zip(blocks, player.variables, strict=True)
            decisions[player.name] = np.hstack([block.clip(each.lower, each.upper) for block, each in pairs])
        members = {member for player in players for member in player.members}
        unused += [str(name) for name in strategies if name not in members]
        if all(np.isnan(rows).all() for rows in decisions.values()):
            has = f"It has {_some(unused)}" if unused else "It has no values"
            raise InputError(f"it shares nothing with this game. {has}, and the game needs {_some(lacking)}.")
    notes = [f"The start has no value for {_some(lacking)}, so the usual one is taken."] if lacking else []
    notes += [f"The start's {_some(unused)} matched nothing in this game."] if unused else []
    return WarmStart(decisions, start.table, start.only_if_unique), notes


def _fill_member(player: Player, member: str, strategy: Any, blocks: list[Array], row: int) -> list[str]:
    """Write one member's strategy into its row of each variable's block. Returns what was of no use."""
    _expect_mapping(strategy, "variable", member)
    names = [each.name for each in player.variables]
    unused = [f"{member}.{name}" for name in strategy if name not in names]
    for variable, block in zip(player.variables, blocks, strict=True):
        given = strategy.get(variable.name)
        if isinstance(given, float) and not variable.shape:  # the quick way, for very many players
            block[row] = given
        elif given is not None:
            with within(member, variable.name):
                left = _fill(block[row, ...], given, variable.axes)
            unused += [f"{member}.{variable.name}{each}" for each in left]
    return unused


def _fill(target: Array, given: Any, axes: Axes) -> list[str]:
    """Write `given` into `target`, and return a description of each part that has no place there.

    An axis that results show with labels is matched by those alone. Any other must keep its length.
    """
    if is_pandas(given):
        given = given.to_dict("index") if given.ndim == 2 else given.to_dict()
    if isinstance(given, Mapping):
        if not axes or not (axis := axes[0]):
            return [" (by label)"]
        unused = []
        for label, entry in given.items():
            if (position := axis.find(label)) is None:
                unused.append(f"[{label}]")
            else:
                unused += [f"[{label}]{each}" for each in _fill(target[position, ...], entry, axes[1:])]
        return unused
    is_list = isinstance(given, list | tuple)
    if axes and shown(axes)[0] and (is_list or isinstance(given, np.ndarray)):
        return [" (without labels)"]
    if is_list and target.ndim > 1 and len(given) == len(target):
        return [each for at, entry in enumerate(given) for each in _fill(target[at], entry, axes[1:])]
    if is_list and any(isinstance(each, Mapping) for each in given):
        return [" (by label)"]
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"expected numbers, and got {given!r:.60}.") from None
    if values.shape != target.shape:
        return [" (of another size)"]
    target[...] = values
    return []


def _lacking(player: Player, blocks: list[Array]) -> list[str]:
    """The members, and the other members' variables, that have entries without a value."""
    pairs = zip(player.variables, blocks, strict=True)
    gaps = {each.name: np.isnan(block) for each, block in pairs if not each.is_recourse}
    is_new = np.all([gap.all(axis=1) for gap in gaps.values()], axis=0) if gaps else np.zeros(0, dtype=bool)
    return [player.members[row] for row in np.flatnonzero(is_new)] + [
        f"{'' if gap[row].all() else 'part of '}{player.members[row]}.{name}"
        for name, gap in gaps.items()
        for row in np.flatnonzero(gap.any(axis=1) & ~is_new)
    ]


def _expect_mapping(given: Any, what: str, *path: str) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"expected a value for each {what}, by name, and got {given!r:.60}.", path)


def _some(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    more = len(names) - _NAMED
    return ", ".join(names[:_NAMED]) + (f" and {more:,} more" if more > 0 else "")
