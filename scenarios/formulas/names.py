"""What the names in a scenario's formulas stand for."""

import math
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ...sim.model.builder import PlayerBuilder, formulas_of, position_of
from ...sim.model.errors import InputError, suggestion, within
from ...sim.model.formula import Formula, as_formula
from ...sim.model.uncertainty import NATURE
from .parser import parse_formula


class LocatedError(InputError):
    """An error whose path is complete, wherever the formula that ran into it stands."""

    is_anchored = True


@dataclass
class Namespace:
    """The parameters, expressions and players of one scenario. Expressions are parsed on first use."""

    parameters: dict[str, Formula]
    expressions: Mapping[str, Any]
    players: dict[str, PlayerBuilder] = field(default_factory=dict)
    tables: dict[str, dict[str, Formula]] = field(default_factory=dict)
    unreadable: dict[tuple[str, str], InputError] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    _parsed: dict[str, Formula] = field(default_factory=dict)
    _reads: dict[str, set[str]] = field(default_factory=dict)
    _open: list[str] = field(default_factory=list)

    def read(self, value: Any, player: str | None = None) -> Formula:
        """A number, a formula, or a list of either, as `player` would mean it."""
        if isinstance(value, str):
            return parse_formula(value, PlayerScope(self, player))
        if isinstance(value, list):
            if all(type(entry) in (int, float) and abs(entry) < 1e18 for entry in value):
                return as_formula(value)  # in one piece, since a payoff table may have millions
            return as_formula([self.read(entry, player) for entry in value])
        if isinstance(value, float) and math.isinf(value):
            raise InputError("infinity can only be a whole bound, or an entry in a bound's list of numbers.")
        return as_formula(value)

    def numbers(self, value: Any, *path: str) -> Any:
        """A number or a table that holds no variable, or None if there is none."""
        with within(*path):
            if value is None:
                return None
            if (formula := self.read(value)).op != "constant":
                raise InputError("this cannot depend on a variable.")
            return formula.data.tolist()

    def expression(self, name: str) -> Formula:
        if name in self._open:
            circle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise InputError(f"expressions refer to each other in a circle: {circle}.")
        if name not in self._parsed:
            self._open.append(name)
            outer, self.used = self.used, set()
            try:
                with within("expressions", name):
                    self._parsed[name] = self.read(self.expressions[name])
            except InputError as error:
                raise LocatedError(error.problem, error.path, error.source) from None
            self._open.pop()
            self._reads[name], self.used = self.used, outer
        self.used |= self._reads[name]
        return self._parsed[name]

    def columns(self, owner: str | None) -> list[str]:
        """The headers of a group's table, a named table or the scenarios, whether readable or not."""
        if owner in self.tables:
            readable = list(self.tables[str(owner)])
        elif owner == NATURE:
            readable = [key for key, each in self.parameters.items() if each.owners == {NATURE}]
        else:
            own = formulas_of(self.players[str(owner)].each) if owner in self.players else {}
            readable = [key for key, each in own.items() if each.op == "column"]
        return [*readable, *(key for table, key in self.unreadable if table == owner)]

    def bare_names_in(self, expression: str) -> set[str]:
        return self._reads[expression] & self.parameters.keys()


@dataclass(frozen=True)
class PlayerScope:
    """Inside a player its own names come first; then the parameters and the expressions."""

    namespace: Namespace
    player: str | None

    def name(self, name: str) -> Formula:
        namespace = self.namespace
        own = formulas_of(namespace.players[self.player].each) if self.player else {}
        namespace.used.add(name)
        name = self._spelling(name, own)
        namespace.used.add(name)
        if (self.player, name) in namespace.unreadable:
            raise namespace.unreadable[str(self.player), name]
        if key := _key(name, own):
            return own[key]
        if (NATURE, name) in namespace.unreadable:
            raise namespace.unreadable[NATURE, name]
        if key := _key(name, namespace.parameters):
            return namespace.parameters[key]
        if key := _key(name, namespace.expressions):
            expression = namespace.expression(key)
            for both in sorted(namespace.bare_names_in(key) & own.keys()):
                raise InputError(
                    f"the expression '{key}' reads the parameter '{both}', and not this player's own "
                    f"'{both}'. "
                    "Rename one, or write the formula out here."
                )
            return expression
        if name in namespace.players:
            example = next(reversed(list(formulas_of(namespace.players[name]))), "x")
            raise InputError(f"'{name}' is a player. Name one of its variables, as in {name}.{example}.")
        owner = next((key for key, each in namespace.players.items() if name in formulas_of(each)), None)
        known = [*own, *namespace.parameters, *namespace.expressions]
        raise InputError(
            f"unknown name '{name}'. "
            + (f"Did you mean '{owner}.{name}'?" if owner else suggestion(name, known))
        )

    def _spelling(self, name: str, own: Mapping[str, Formula]) -> str:
        """`name`, or the header that it stands for in another case."""
        namespace = self.namespace
        if _key(name, own) or (self.player, name) in namespace.unreadable:
            return name
        taken = _key(name, namespace.parameters) or _key(name, namespace.expressions)
        if taken and len(name) == 1:  # single letters are symbols, and c and C are two of them
            return name
        header = heading(name, namespace.columns(self.player)) or heading(name, namespace.columns(NATURE))
        if header is None:
            return name
        if taken and taken != header:
            raise InputError(
                f"'{name}' may be the column '{header}' or the "
                f"{'parameter' if taken in namespace.parameters else 'expression'} '{taken}'. Rename one."
            )
        return header

    def position(self, name: str) -> Formula | None:
        """Inside a group, its name as an index stands for the member's own place."""
        player = self.namespace.players.get(name) if name == self.player else None
        return None if player is None or name in formulas_of(player) else position_of(player)

    def attribute(self, owner: str, name: str) -> Formula:
        namespace, player = self.namespace, _key(owner, self.namespace.players)
        namespace.used.add(f".{name}")
        if player is None or not _key(name, formulas_of(namespace.players[player])):
            name = heading(name, namespace.columns(player or owner)) or name
            namespace.used.add(f".{name}")
        if (owner, name) in namespace.unreadable:
            raise namespace.unreadable[owner, name]
        if (table := namespace.tables.get(owner)) is not None:
            if (key := _key(name, table)) is None:
                raise InputError(f"'{owner}' has no column of numbers '{name}'. {suggestion(name, table)}")
            return table[key]
        if player is None:
            if name == "T":
                return self.name(owner).T
            raise InputError(
                f"unknown player '{owner}'. {suggestion(owner, [*namespace.players, *namespace.tables])} "
                f"One member of a group is read as group.{name}[0]."
            )
        return namespace.players[player][_key(name, formulas_of(namespace.players[player])) or name]


def heading(name: str, headers: Collection[str]) -> str | None:
    """The header that is spelt like `name`, or else the only one that differs from it in case."""
    if exact := _key(name, headers):
        return exact
    alike = [key for key in headers if unicodedata.normalize("NFKC", key).casefold() == name.casefold()]
    if len(alike) > 1:
        raise InputError(f"'{name}' may be the column '{alike[0]}' or '{alike[1]}'. Spell it as one of them.")
    return alike[0] if alike else None


def _key(name: str, keys: Iterable[str]) -> str | None:
    """Python's parser normalizes identifiers, so that a micro sign arrives as a Greek mu."""
    if name in keys:
        return name
    return next((key for key in keys if unicodedata.normalize("NFKC", key) == name), None)
