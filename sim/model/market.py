"""The Python way to state a game. Scenario files are read through the same classes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from .builder import MAX_DECISIONS, Names, PlayerBuilder, excess_of
from .errors import InputError, within
from .formula import Constraint, Formula, Operand, as_formula, everyone_in, fold, variable, variables_in
from .game import Game, LeaderFollowerGame, NashGame, Player, TwoStageGame
from .uncertainty import NATURE, Scenarios


class Market:
    """Collects players, shared constraints and reported expressions; `build` gives the game."""

    def __init__(self, name: str = "") -> None:
        self._name = name
        self._players: dict[str, PlayerBuilder] = {}
        self._leaders: set[str] = set()
        self._scenarios: Scenarios | None = None
        self._shared: dict[str, Constraint] = {}
        self._expressions: dict[str, Formula] = {}

    def player(self, name: str, *, leads: bool = False) -> PlayerBuilder:
        """Add a player. Once one `leads`, all who do not are followers."""
        return self._add(PlayerBuilder(name, (name,), is_group=False), leads)

    def group(
        self,
        name: str,
        *,
        count: int | None = None,
        table: Mapping[str, Any] | None = None,
        leads: bool = False,
    ) -> PlayerBuilder:
        """Add like players: `count` of them, or one for each row of `table`, a mapping of columns."""
        if (count is None) == (table is None):
            raise InputError("a group takes one of count and table.")
        columns = {} if table is None else {key: table[key] for key in table}
        size = len(next(iter(columns.values()), ())) if count is None else count
        if not 1 <= size <= MAX_DECISIONS:
            raise InputError(f"a group has from 1 to {MAX_DECISIONS:,} members, and this one has {size}.")
        names = columns.pop("name") if "name" in columns else (f"{name}{row + 1}" for row in range(size))
        group = PlayerBuilder(name, tuple(map(str, names)), is_group=True)
        for key, values in columns.items():
            group._add_column(key, values)
        return self._add(group, leads)

    def scenarios(self, table: Mapping[str, Any]) -> Names:
        """Make this a two-stage game. The columns of `table` come back as formulas, by name."""
        if self._scenarios is not None:
            raise InputError("a market has one table of scenarios.")
        self._scenarios, columns = Scenarios.of(table), Names("scenarios")
        if not self._scenarios.columns:
            raise InputError("the scenarios need at least one column of numbers besides their probability.")
        for name, cells in self._scenarios.columns.items():
            columns._formulas[name] = variable(NATURE, name, cells.shape[1:])
        return columns

    def share(self, name: str, constraint: Constraint) -> None:
        """Add a constraint that binds all players together and has a shadow price."""
        excess_of(constraint)
        _put(self._shared, name, constraint, "a shared constraint")

    def report(self, name: str, expression: Operand) -> Formula:
        """Have the result show the value of `expression`."""
        return _put(self._expressions, name, as_formula(expression), "an expression")

    def build(self) -> Game:
        if not self._players:
            raise InputError("a game needs at least one player.", ("players",))
        players = [self._finished(name) for name in self._players]
        for name, constraint in self._shared.items():
            with within("shared", name):
                self._check_leaves([constraint.excess], None)
        for name, expression in self._expressions.items():
            with within("expressions", name):
                self._check_leaves([expression], None)
        name, uses = Counter(member for player in players for member in player.members).most_common(1)[0]
        if uses > 1:
            raise InputError(f"{uses} players are called '{name}'. Give each its own name.", ("players",))
        rest = dict(self._shared), dict(self._expressions)
        if self._scenarios is not None:
            return TwoStageGame(
                self._name, tuple(players), *rest, scenarios=self._used_scenarios(self._scenarios, players)
            )
        if not self._leaders:
            return NashGame(self._name, tuple(players), *rest)
        leaders = tuple(player for player in players if player.name in self._leaders)
        followers = tuple(player for player in players if player.name not in self._leaders)
        if not followers:
            raise InputError(
                "leaders need at least one follower. Without any, it is a Nash game.", ("followers",)
            )
        return LeaderFollowerGame(self._name, leaders, followers, *rest)

    def _used_scenarios(self, scenarios: Scenarios, players: list[Player]) -> Scenarios:
        """A column that no formula reads must not count in the distance between scenarios."""
        if self._leaders:
            raise InputError("a game has leaders or scenarios, and not both.", ("scenarios",))
        formulas = [each for player in players for each in player.formulas]
        formulas += [*(each.excess for each in self._shared.values()), *self._expressions.values()]
        read = frozenset().union(*map(variables_in, formulas))
        used = {name: cells for name, cells in scenarios.columns.items() if (NATURE, name) in read}
        for name, cells in scenarios.columns.items():
            is_alike = len(scenarios) > 1 and (scenarios.probabilities == scenarios.probabilities[0]).all()
            if (
                name not in used
                and is_alike
                and cells.min() >= 0
                and abs(cells.sum() - 1) < 1e-3 < cells.std()
            ):
                problem = (
                    f"no formula uses '{name}', which adds up to 1. Call it 'probability', or remove it."
                )
                raise InputError(problem, ("scenarios",))
        return replace(scenarios, columns=used or scenarios.columns)

    def _add(self, player: PlayerBuilder, leads: bool) -> PlayerBuilder:
        _put(self._players, player._owner, player, "a player")
        if leads:
            self._leaders.add(player._owner)
        return player

    def _finished(self, name: str) -> Player:
        role = "players" if not self._leaders else "leaders" if name in self._leaders else "followers"
        with within(role, name):
            player = self._players[name]._build()
            if player.complements and role != "followers":
                raise InputError("only a follower can have complements. Give an objective.", ("complements",))
            if role == "leaders" and (player.weight != 1).any():
                raise InputError("shared constraints bind followers, so a leader has no weight.", ("weight",))
            if self._scenarios is None and (
                player.ambiguity or any(each.is_recourse for each in player.variables)
            ):
                raise InputError("recourse and ambiguity need scenarios. Add them with `market.scenarios`.")
            self._check_leaves(player.formulas, name)
        return player

    def _check_leaves(self, formulas: Sequence[Formula], reader: str | None) -> None:
        def visit(part: Formula, _: list[None]) -> None:
            if part.args or not part.owners:
                return
            owner = part.data[0] if part.varies else next(iter(part.owners))
            if owner == NATURE and self._scenarios is not None and part.data[1] in self._scenarios.columns:
                return
            player = self._players.get(owner)
            if player is None or (part.varies and part.data[1] not in player._formulas):
                raise InputError(f"the formula uses '{owner}' of another market.")
            if player._is_group and owner != reader and everyone_in(owner) not in part.owners:
                raise InputError(f"`.each` of '{owner}' means something only in that group's own formulas.")

        seen: dict[bytes, None] = {}
        for formula in formulas:
            fold(formula, visit, seen)


def _put(named: dict[str, Any], name: str, value: Any, what: str) -> Any:
    if name in named:
        raise InputError(f"there is already {what} called '{name}'.")
    named[name] = value
    return value
