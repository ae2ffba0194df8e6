"""The base class `Game`, and the Nash, leader-follower and two-stage games, as frozen data."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from .arrays import Array, Mask
from .axes import Axes, Axis, Shape, with_labels
from .formula import Constraint, Formula
from .randomness import RandomVector
from .uncertainty import Ambiguity, Scenarios

PARAMETERS = "(parameters)"
"""The owner of the leaves that stand for the parameters from `Market.parameter`."""
SHADOW_PRICES = "(shadow prices)"
"""The owner of the leaves that stand for the multipliers of the shared constraints, by their names."""


@dataclass(frozen=True, eq=False)
class Variable:
    """A decision variable. The arrays have the shape (members, size); `start` is NaN if none was given."""

    name: str
    shape: Shape
    lower: Array
    upper: Array
    start: Array
    is_recourse: bool = False
    """Whether it is chosen after the scenario is known."""
    axes: Axes = ()
    """What each axis of `shape` runs over."""
    bound_formulas: tuple[Formula | None, Formula | None] = (None, None)
    """One member's lower and upper bound, where that depends on a parameter from `Market.parameter`."""
    is_integer: bool = False

    @property
    def size(self) -> int:
        """The number of entries for one member."""
        return self.lower.shape[1]


@dataclass(frozen=True)
class BehaviorChoice:
    """A behaviour by name, with its options."""

    name: str
    options: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Player:
    """One player, or a group of like players whose formulas are written for one generic member."""

    name: str
    members: tuple[str, ...]
    is_group: bool
    variables: tuple[Variable, ...]
    objective: Formula | None
    """None if the player has `complements`, or if the game supplies its payoff."""
    maximizes: bool
    constraints: tuple[Constraint, ...]
    weight: Array
    """Each member's weight in Rosen's normalized equilibrium."""
    complements: tuple[Formula, ...] = ()
    """In place of an objective: for each variable, the formula that is complementary to its bounds."""
    labels: tuple[str, ...] = ()
    """The name of each constraint in messages and tables."""
    ambiguity: tuple[Ambiguity, ...] = ()
    """Each member's ambiguity set. Empty if the player uses the scenarios' nominal probabilities."""
    behavior: BehaviorChoice | None = None
    constraint_names: tuple[str, ...] = ()
    """For each constraint, the name under which its multipliers are reported, or an empty string."""

    @property
    def formulas(self) -> list[Formula]:
        """The objective, the complements and the constraint functions."""
        objective = [] if self.objective is None else [self.objective]
        return [*objective, *self.complements, *(each.excess for each in self.constraints)]

    @property
    def integers(self) -> Mask:
        """For each of one member's decisions, whether it must be a whole number."""
        return np.repeat([each.is_integer for each in self.variables], [each.size for each in self.variables])

    def unpack(self, strategies: Array) -> dict[str, Array]:
        """Split strategies of the shape (members, decisions) into one array for each variable."""
        ends = np.cumsum([variable.size for variable in self.variables])
        return {
            variable.name: strategies[:, end - variable.size : end].reshape(-1, *variable.shape)
            for variable, end in zip(self.variables, ends, strict=True)
        }

    def strategies(self, rows: Array) -> dict[str, dict[str, Any]]:
        """Rows of stacked decisions as a result holds them: by member, then variable, then label."""
        columns = {
            each.name: with_labels(values, (None, *each.axes))
            for each, values in zip(self.variables, self.unpack(rows).values(), strict=True)
        }
        return {
            member: {name: values[row] for name, values in columns.items()}
            for row, member in enumerate(self.members)
        }


class ComparedByContent:
    """Mixin that makes instances equal if their attributes, including arrays and formulas, are equal."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _content(self) == _content(other)

    def __hash__(self) -> int:
        return hash(type(self))


@dataclass(frozen=True, eq=False)
class Parametric:
    """A game in which the parameters whose sensitivities are wanted are still symbols.

    Formulas read them as the variables of `PARAMETERS`. `exogenous.with_parameters` gives them values.
    """

    game: "Game"
    values: Mapping[str, Formula]
    """Each parameter's value, as a constant with its axes."""


@dataclass(frozen=True, eq=False)
class Game(ComparedByContent, ABC):
    """Base class of everything that `solve` takes. Games are immutable, and compare equal by content.

    Attributes
    ----------
    kind : str
        The value of `kind` in a scenario file.
    name : str
        The game's name, which may be empty.
    """

    kind: ClassVar[str]
    name: str
    parametric: Parametric | None = field(default=None, kw_only=True, repr=False)
    """Set if the result is to report sensitivities."""

    @abstractmethod
    def summary(self) -> str:
        """Describe the game's size.

        Returns
        -------
        str
            A few short sentences, as `equiplay validate` prints them.
        """


@dataclass(frozen=True, eq=False)
class NashGame(Game):
    """A generalized Nash game, in which all players move at once. `Market.build` creates one.

    Attributes
    ----------
    name : str
        The game's name.
    players : tuple of Player
        The players and groups.
    shared : mapping of str to Constraint
        The constraints that bind all players jointly.
    expressions : mapping of str to Formula
        The formulas whose values the result reports.
    series : Scenarios or None
        Parameters with a row for each round of a simulation.
    """

    kind: ClassVar[str] = "nash"
    name: str
    players: tuple[Player, ...]
    shared: Mapping[str, Constraint]
    expressions: Mapping[str, Formula]
    series: Scenarios | None = None

    def summary(self) -> str:
        return summarize(self.players, self.shared)


@dataclass(frozen=True, eq=False)
class LeaderFollowerGame(Game):
    """A game in which leaders move at once, anticipating the equilibrium of the followers.

    `Market.build` creates one if any player leads.

    Attributes
    ----------
    name : str
        The game's name.
    leaders, followers : tuple of Player
        The players and groups of the upper and of the lower level.
    shared : mapping of str to Constraint
        The constraints that bind the followers jointly.
    expressions : mapping of str to Formula
        The formulas whose values the result reports.
    series : Scenarios or None
        Parameters with a row for each round of a simulation.
    """

    kind: ClassVar[str] = "leader-follower"
    name: str
    leaders: tuple[Player, ...]
    followers: tuple[Player, ...]
    shared: Mapping[str, Constraint]
    expressions: Mapping[str, Formula]
    series: Scenarios | None = None

    @property
    def players(self) -> tuple[Player, ...]:
        """The leaders, then the followers."""
        return self.leaders + self.followers

    def summary(self) -> str:
        return summarize(self.players, self.shared)


@dataclass(frozen=True, eq=False)
class TwoStageGame(Game):
    """A stochastic Nash game: players choose a first stage, observe the scenario, and choose recourse.

    `Market.build` creates one if the market has scenarios.

    Attributes
    ----------
    name : str
        The game's name.
    players : tuple of Player
        The players and groups.
    shared : mapping of str to Constraint
        The constraints that bind all players jointly.
    expressions : mapping of str to Formula
        The formulas whose values the result reports.
    scenarios : Scenarios
        The scenarios and their nominal probabilities.
    """

    kind: ClassVar[str] = "two-stage"
    name: str
    players: tuple[Player, ...]
    shared: Mapping[str, Constraint]
    expressions: Mapping[str, Formula]
    scenarios: Scenarios

    def summary(self) -> str:
        return summarize(self.players, self.shared)


FormulaGame = NashGame | LeaderFollowerGame | TwoStageGame
"""What `Market.build` returns."""


def summarize(players: tuple[Player, ...], shared: Mapping[str, Constraint] | None = None) -> str:
    """Count the players, their decisions and the shared constraints, for `Game.summary`."""
    decisions = sum(len(player.members) * each.size for player in players for each in player.variables)
    counts = f"Players: {sum(len(each.members) for each in players):,}. Decisions: {decisions:,}."
    return counts if shared is None else f"{counts} Shared constraints: {len(shared)}."


def path_of(game: FormulaGame, name: str) -> tuple[str, str]:
    """Return the keys under which a scenario file has this player, for the path of an `InputError`."""
    if isinstance(game, LeaderFollowerGame):
        return "leaders" if any(each.name == name for each in game.leaders) else "followers", name
    return "players", name


def _content(part: Any) -> Any:
    """Convert to nested plain values that can be compared with `==`."""
    if isinstance(part, Formula):
        return part.key
    if isinstance(part, Axis):
        return part.name, part.labels
    if isinstance(part, np.ndarray):
        return part.tobytes()
    if isinstance(
        part, ComparedByContent | Scenarios | RandomVector | Player | Variable | Constraint | Parametric
    ):
        return _content(vars(part))
    if isinstance(part, Mapping):
        return {key: _content(value) for key, value in part.items()}
    return [_content(item) for item in part] if isinstance(part, tuple) else part
