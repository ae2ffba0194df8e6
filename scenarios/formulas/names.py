"""Resolve the names in a scenario's formulas to parameters, expressions, columns and variables."""

import math
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ...sim.model.axes import ModelAxes
from ...sim.model.builder import PlayerBuilder
from ...sim.model.errors import InputError, suggestion, within
from ...sim.model.formula import Constraint, Formula, InfiniteOperand, as_formula
from ...sim.model.keys import Key, own_key
from ...sim.model.market import shadow_price
from ...sim.model.tables import Names, axis_of, formulas_of, keys_of
from ...sim.model.uncertainty import NATURE
from .parser import parse_constraints, parse_formula

_LARGEST_PLAIN_NUMBER = 1e18
"""Below this a whole number fits in 64 bits, so a list of such numbers converts to an array at once."""


class LocatedError(InputError):
    """An input error whose key path is already complete, so that `within` adds no keys to it."""

    is_anchored = True


@dataclass
class Namespace:
    """The parameters, expressions, tables and players of a scenario. Expressions are parsed lazily."""

    parameters: dict[str, Formula]
    """What any formula can use by a bare name. A kind may add to it, as with the columns of scenarios."""
    expressions: Mapping[str, Any]
    """The named expressions, as written."""
    players: dict[str, PlayerBuilder] = field(default_factory=dict)
    tables: dict[str, Names] = field(default_factory=dict)
    axes: ModelAxes = field(default_factory=ModelAxes)
    shared: Mapping[str, str] = field(default_factory=dict)
    """The shared constraints, as written. The name of one stands for its shadow price."""
    unreadable: dict[tuple[str, str], InputError] = field(default_factory=dict)
    """By owner and header, the error to raise if a formula uses a column that could not be read."""
    unlimited: list[tuple[str, str]] = field(default_factory=list)
    """The header of each column that holds `inf`, with a sentence that says where."""
    used: set[str] = field(default_factory=set)
    """The names that formulas have used so far. One that followed a dot, as in `firm.cost`, is `.cost`."""
    resolved: set[tuple[str | None, str]] = field(default_factory=set)
    """What those names turned out to mean: a player and its own name, or None and one of `parameters`."""
    in_series: set[str] = field(default_factory=set)
    """The parameters that a column of `series` replaces."""
    _parsed: dict[str, Formula] = field(default_factory=dict)
    _reads: dict[str, set[str]] = field(default_factory=dict)
    """The names that each parsed expression uses."""
    _in_progress: list[str] = field(default_factory=list)
    """The expressions that are being parsed, outermost first, to detect circular references."""

    def read(self, value: Any, player: str | None = None) -> Formula:
        """Convert a number, a formula's text or a nested list of either, in the scope of `player`."""
        if isinstance(value, str):
            with self.naming_inf():
                return parse_formula(value, PlayerScope(self, player))
        if isinstance(value, list):
            if all(type(entry) in (int, float) and abs(entry) < _LARGEST_PLAIN_NUMBER for entry in value):
                return as_formula(value)  # in one piece, since a payoff table may have millions
            return as_formula([self.read(entry, player) for entry in value])
        if isinstance(value, float) and math.isinf(value):
            raise InputError("infinity can only be a whole bound, or an entry in a bound's list of numbers.")
        return as_formula(value)

    @contextmanager
    def naming_inf(self) -> Iterator[None]:
        """Add to an `InfiniteOperand` raised inside where the columns that were read hold `inf`."""
        try:
            yield
        except InfiniteOperand as error:
            cells = [where for column, where in self.unlimited if {column, f".{column}"} & self.used]
            raise InputError(" ".join([error.problem, *cells])) from None

    def numbers(self, value: Any, *path: str) -> Any:
        """Evaluate a constant `value` to a number or a nested list. None stays None; errors get `path`."""
        with within(*path):
            if value is None:
                return None
            if (formula := self.read(value)).op != "constant":
                raise InputError("this cannot depend on a variable, or on a parameter with sensitivities.")
            return formula.data.tolist()

    def expression(self, name: str) -> Formula:
        """The formula of a named expression. Raises `InputError` if expressions refer to it in a circle."""
        if name in self._in_progress:
            circle = " -> ".join([*self._in_progress[self._in_progress.index(name) :], name])
            raise InputError(f"expressions refer to each other in a circle: {circle}.")
        if name not in self._parsed:
            self._in_progress.append(name)
            outer, self.used = self.used, set()
            try:
                with within("expressions", name):
                    self._parsed[name] = self.read(self.expressions[name])
            except InputError as error:
                raise LocatedError(error.problem, error.path, error.source) from None
            self._in_progress.pop()
            self._reads[name], self.used = self.used, outer
        self.used |= self._reads[name]
        return self._parsed[name]

    def shared_constraint(self, name: str) -> Constraint:
        """A shared constraint. Raises `InputError` if it depends on its own shadow price."""
        if (marker := f"the shadow price of {name}") in self._in_progress:
            raise InputError(f"the shared constraint '{name}' cannot depend on its own shadow price.")
        self._in_progress.append(marker)
        try:
            with within("shared", name), self.naming_inf():
                constraint, *chained = parse_constraints(self.shared[name], PlayerScope(self, None))
                if chained:
                    raise InputError("each side of a shared constraint has its own price. Split it in two.")
        except InputError as error:
            raise LocatedError(error.problem, error.path, error.source) from None
        self._in_progress.pop()
        return constraint

    def table(self, name: str) -> Names | None:
        """The table or the group of this name, if there is one."""
        found = _find_key(name, self.axes.by_name)
        return None if found is None else self.tables.get(found) or self.players[found]

    def columns(self, owner: str | None) -> list[str]:
        """The headers of a group's table, a named table or the scenarios, whether readable or not."""
        if owner in self.tables:
            readable = list(formulas_of(self.tables[str(owner)]))
        elif owner == NATURE:
            readable = [key for key, each in self.parameters.items() if each.owners == {NATURE}]
        else:
            own = formulas_of(self.players[str(owner)].each) if owner in self.players else {}
            readable = [key for key, each in own.items() if each.op == "column"]
        return [*readable, *(key for table, key in self.unreadable if table == owner)]

    def why_without_effect(self, name: str, owner: str | None = None) -> str | None:
        """Why a parameter of the scenario, or of the player `owner`, is hidden by another use of its name.

        None if a formula reads it, and also if no formula has its name at all.
        """
        if owner is None and name in self.in_series:
            return f"`series` replaces '{name}' in every round. Change the series, or scale it in a formula."
        if (owner, name) in self.resolved:
            return None
        if not {name, f".{name}"} & self.used:
            return None
        if owner is not None:
            return f"no formula uses {owner}'s '{name}'."
        holder = next((each for each in self.players if (each, name) in self.resolved), "a table")
        return f"in the formulas, '{name}' belongs to {holder}. Change it there, or add a factor to them."

    def parameters_read_by(self, expression: str) -> set[str]:
        """The parameters that an already parsed expression uses."""
        return self._reads[expression] & self.parameters.keys()


@dataclass(frozen=True)
class PlayerScope:
    """The `NameResolver` for the formulas of one player, or for those outside any if `player` is None.

    The player's own names come first, then the parameters, then the expressions.
    """

    namespace: Namespace
    player: str | None

    def name(self, name: str) -> Formula:
        namespace = self.namespace
        own = formulas_of(namespace.players[self.player].each) if self.player else {}
        namespace.used.add(name)
        name = self._resolve_case(name, own)
        namespace.used.add(name)
        if (self.player, name) in namespace.unreadable:
            raise namespace.unreadable[str(self.player), name]
        if key := _find_key(name, own):
            namespace.resolved.add((self.player, key))
            return own[key]
        if (NATURE, name) in namespace.unreadable:
            raise namespace.unreadable[NATURE, name]
        if key := _find_key(name, namespace.parameters):
            namespace.resolved.add((None, key))
            return namespace.parameters[key]
        if key := _find_key(name, namespace.expressions):
            expression = namespace.expression(key)
            for both in sorted(namespace.parameters_read_by(key) & own.keys()):
                raise InputError(
                    f"the expression '{key}' reads the parameter '{both}', and not this player's own "
                    f"'{both}'. Rename one, or write the formula out here."
                )
            return expression
        if key := _find_key(name, namespace.shared):
            return shadow_price(key, namespace.shared_constraint(key))
        if name in namespace.tables:
            example = next(iter(formulas_of(namespace.tables[name])), "name")
            raise InputError(f"'{name}' is a table. Name one of its columns, as in {name}.{example}.")
        if name in namespace.players:
            example = next(reversed(list(formulas_of(namespace.players[name]))), "x")
            raise InputError(f"'{name}' is a player. Name one of its variables, as in {name}.{example}.")
        owner = next((key for key, each in namespace.players.items() if name in formulas_of(each)), None)
        known = [*own, *namespace.parameters, *namespace.expressions]
        raise InputError(
            f"unknown name '{name}'. "
            + (f"Did you mean '{owner}.{name}'?" if owner else suggestion(name, known))
        )

    def _resolve_case(self, name: str, own: Mapping[str, Formula]) -> str:
        """The header of a column that differs from `name` only in case, or else `name` itself."""
        namespace = self.namespace
        if _find_key(name, own) or (self.player, name) in namespace.unreadable:
            return name
        taken = _find_key(name, namespace.parameters) or _find_key(name, namespace.expressions)
        if taken and len(name) == 1:  # single letters are symbols, and c and C are two of them
            return name
        header = find_header(name, namespace.columns(self.player)) or find_header(
            name, namespace.columns(NATURE)
        )
        if header is None:
            return name
        if taken and taken != header:
            raise InputError(
                f"'{name}' may be the column '{header}' or the "
                f"{'parameter' if taken in namespace.parameters else 'expression'} '{taken}'. Rename one."
            )
        return header

    def table(self, name: str) -> Names | None:
        """The table or group of this name, unless the name also stands for a formula here."""
        own = formulas_of(self.namespace.players[self.player]) if self.player else {}
        is_formula = name in own or name in self.namespace.parameters or name in self.namespace.expressions
        return None if is_formula else self.namespace.table(name)

    def key(self, owner: str | None, name: str) -> Key | None:
        namespace = self.namespace
        names = namespace.table(self.player or "" if owner is None else owner)
        if owner is None and isinstance(names, PlayerBuilder):
            names = names.each
            if name == self.player and name not in formulas_of(names):
                return own_key(axis_of(names), is_per_member=True)
            if name == "name" or self._resolve_case(name, formulas_of(names)) not in keys_of(names):
                return None
        keys = {} if names is None else keys_of(names)
        if (header := find_header(name, keys)) is None or (
            names and header != name and name in formulas_of(names)
        ):
            return None
        namespace.used |= {header, f".{header}"}
        return keys[header]

    def attribute(self, owner: str, name: str) -> Formula:
        namespace, player = self.namespace, _find_key(owner, self.namespace.players)
        namespace.used.add(f".{name}")
        if player is None or not _find_key(name, formulas_of(namespace.players[player])):
            name = find_header(name, namespace.columns(player or owner)) or name
            namespace.used.add(f".{name}")
        if (owner, name) in namespace.unreadable:
            raise namespace.unreadable[owner, name]
        if owner in namespace.tables:
            table = formulas_of(namespace.tables[owner])
            if (key := _find_key(name, table)) is None:
                raise InputError(f"'{owner}' has no column of numbers '{name}'. {suggestion(name, table)}")
            return table[key]
        if player is None:
            if name == "T":
                return self.name(owner).T
            raise InputError(
                f"unknown player '{owner}'. {suggestion(owner, [*namespace.players, *namespace.tables])} "
                f"One member of a group is read as group.{name}[0]."
            )
        key = _find_key(name, formulas_of(namespace.players[player])) or name
        namespace.resolved.add((player, key))
        return as_formula(namespace.players[player][key])


def find_header(name: str, headers: Collection[str]) -> str | None:
    """The header that equals `name`, or else the one that differs from it only in case, or else None.

    Raises `InputError` if several differ from it only in case.
    """
    if exact := _find_key(name, headers):
        return exact
    alike = [key for key in headers if unicodedata.normalize("NFKC", key).casefold() == name.casefold()]
    if len(alike) > 1:
        raise InputError(f"'{name}' may be the column '{alike[0]}' or '{alike[1]}'. Spell it as one of them.")
    return alike[0] if alike else None


def _find_key(name: str, keys: Iterable[str]) -> str | None:
    """The key that equals `name`, as it is or after Unicode normalization (NFKC), or else None.

    Python's parser normalizes identifiers, so that a micro sign arrives as a Greek mu.
    """
    if name in keys:
        return name
    return next((key for key in keys if unicodedata.normalize("NFKC", key) == name), None)
