"""The result's table `warm_start`: what a restart needs besides the strategies.

It has the columns `player`, `variable` and `value`, and in a two-stage game `scenario`. `variable` names one
unknown, such as `constraints[0][north, night]`. Multipliers are the solver's, and zero ones are left out.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...sim.model.arrays import Array, Indices, Mask
from ...sim.model.axes import Axes
from ...sim.model.entries import entry_name, stored_addresses
from ...sim.model.formula import Constraint, Shape
from ...sim.model.result import Result, Table
from ...sim.tracing.template import TracedGame

START_TABLE = "warm_start"


@dataclass(frozen=True)
class NamedUnknowns:
    """A player and a name for each entry of a vector of unknowns. A shadow price has an empty player."""

    players: np.ndarray
    names: np.ndarray

    @classmethod
    def of(cls, groups: Iterable[tuple[Sequence[str], Sequence[str]]]) -> "NamedUnknowns":
        """From pairs of members and names. Each member has all the names of its pair, one after another."""
        pairs = [
            (np.array(members, dtype=object), np.array(names, dtype=object)) for members, names in groups
        ]
        players = np.concatenate([members.repeat(len(names)) for members, names in pairs])
        return cls(players, np.concatenate([np.tile(names, len(members)) for members, names in pairs]))

    def table(self, values: Array, kept: Mask, scenarios: Sequence[str] = ()) -> Table:
        """The table of the `kept` values. With `scenarios`, both arrays have a row for each."""
        rows, places = np.nonzero(np.atleast_2d(kept))
        table = {"scenario": np.array(scenarios, dtype=object)[rows]} if scenarios else {}
        return table | {
            "player": self.players[places],
            "variable": self.names[places],
            "value": np.atleast_2d(values)[rows, places],
        }

    def read(self, table: Table | None, scenarios: Sequence[str] = ()) -> Array:
        """The values in a table, and NaN where it has none. With `scenarios`, a row for each."""
        values = np.full((len(scenarios) or 1, len(self.names)), np.nan)
        if table and ("scenario" in table) == bool(scenarios):
            keys = zip(table["player"], table["variable"], strict=True)
            places = _positions(keys, zip(self.players, self.names, strict=True))
            rows = _positions(table["scenario"], scenarios) if scenarios else np.zeros_like(places)
            given = table["value"].astype(float)
            found = (places >= 0) & (rows >= 0) & np.isfinite(given)
            values[rows[found], places[found]] = given[found]
        return values if scenarios else values[0]


def stored_table(result: Result) -> Table | None:
    """A result's table for warm starts. Where it has none, its recourse decisions serve as one."""
    if START_TABLE in result.tables:
        return result.tables[START_TABLE]
    if "index" not in (recourse := result.tables.get("recourse", {})):
        return None
    entries = zip(recourse["variable"], recourse["index"], strict=True)
    names = np.array([name if index == "" else f"{name}[{index}]" for name, index in entries], dtype=object)
    return {key: recourse[key] for key in ("scenario", "player", "value")} | {"variable": names}


def stored_names(name: str, shape: Shape, axes: Axes) -> list[str]:
    """A name for each entry of an array: by its labels if it has any, and otherwise by its flat index."""
    return [entry_name(name, address) for address in stored_addresses(shape, axes)]


def multiplier_names(traced: TracedGame, common: bool) -> list[tuple[Sequence[str], Sequence[str]]]:
    """For `NamedUnknowns.of`: the groups' own multipliers, and last the shadow prices, if those are `common`.

    Otherwise each member has its own multiplier for each shared row that it affects.
    """
    entries = _row_names((f"shared constraint '{name}'", each) for name, each in traced.game.shared.items())
    shared = _distinct([entries[entry] for entry in traced.shared.entry])
    groups: list[tuple[Sequence[str], Sequence[str]]] = []
    for player, template in zip(traced.game.players, traced.templates, strict=True):
        names = _row_names(zip(player.labels, player.constraints, strict=True))
        names += [f"extra row {row}" for row in range(template.private_rows - len(names))]
        groups.append(
            (player.members, names + ([] if common else [shared[row] for row in template.shared_rows]))
        )
    return [*groups, ([""], shared if common else [])]


def multiplier_table(traced: TracedGame, own: Array | None, prices: Array | None) -> Table | None:
    """The table of the multipliers that a method has. Without `prices`, `own` covers the shared rows too."""
    if own is None and prices is None:
        return None
    unknowns = NamedUnknowns.of(multiplier_names(traced, prices is not None))
    values = np.concatenate([each for each in (own, prices) if each is not None])
    values = np.pad(values, (len(unknowns.names) - len(values), 0))
    return unknowns.table(values, values != 0)


def _row_names(constraints: Iterable[tuple[str, Constraint]]) -> list[str]:
    pairs = list(constraints)
    return [
        name
        for label, (_, each) in zip(_distinct([label for label, _ in pairs]), pairs, strict=True)
        for name in stored_names(label, each.excess.shape, each.excess.axes)
    ]


def _distinct(names: list[str]) -> list[str]:
    """The names, with a number after each one that has occurred before."""
    seen, distinct = Counter[str](), []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct


def _positions(keys: Iterable[object], known: Iterable[object]) -> Indices:
    """The position of each key among the `known` ones, or -1."""
    position = {key: at for at, key in enumerate(known)}
    return np.array([position.get(key, -1) for key in keys], dtype=np.intp)
