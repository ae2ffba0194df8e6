"""Games as plain frozen data."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .arrays import Array
from .formula import Constraint, Formula, Shape
from .randomness import RandomVector
from .uncertainty import Ambiguity, Scenarios


@dataclass(frozen=True, eq=False)
class Variable:
    """A decision. The arrays have one row for each member; `start` is NaN where none was given."""

    name: str
    shape: Shape
    lower: Array
    upper: Array
    start: Array
    is_recourse: bool = False
    """Whether it is chosen after the scenario is known."""

    @property
    def size(self) -> int:
        return self.lower.shape[1]


@dataclass(frozen=True)
class BehaviorChoice:
    """A behaviour by name, with its options."""

    name: str
    options: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Player:
    """One player, or a group of like players who share the formulas."""

    name: str
    members: tuple[str, ...]
    is_group: bool
    variables: tuple[Variable, ...]
    objective: Formula | None
    maximizes: bool
    constraints: tuple[Constraint, ...]
    weight: Array
    complements: tuple[Formula, ...] = ()
    """In place of an objective: for each variable, the formula that is complementary to its bounds."""
    labels: tuple[str, ...] = ()
    """What to call each constraint."""
    ambiguity: tuple[Ambiguity, ...] = ()
    """For each member, if they do not trust the scenarios' probabilities."""
    behavior: BehaviorChoice | None = None

    @property
    def formulas(self) -> list[Formula]:
        objective = [] if self.objective is None else [self.objective]
        return [*objective, *self.complements, *(each.excess for each in self.constraints)]

    def unpack(self, strategies: Array) -> dict[str, Array]:
        """Cut rows of stacked decisions into one array for each variable."""
        ends = np.cumsum([variable.size for variable in self.variables])
        return {
            variable.name: strategies[:, end - variable.size : end].reshape(-1, *variable.shape)
            for variable, end in zip(self.variables, ends, strict=True)
        }


class ComparedByContent:
    """Instances are equal when their arrays and formulas are."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _content(self) == _content(other)

    def __hash__(self) -> int:
        return hash(type(self))


class Game(ComparedByContent, ABC):
    """Base class of everything that `solve` takes."""

    kind: ClassVar[str]
    """The value of `kind` in a scenario file."""
    name: str

    @abstractmethod
    def summary(self) -> str:
        """The game's size in a sentence or two, as `equiplay validate` prints it."""


@dataclass(frozen=True, eq=False)
class NashGame(Game):
    """Players who move at once, under shared constraints."""

    kind: ClassVar[str] = "nash"
    name: str
    players: tuple[Player, ...]
    shared: Mapping[str, Constraint]
    expressions: Mapping[str, Formula]
    series: Scenarios | None = None
    """Parameters with a row for each round of a simulation."""

    def summary(self) -> str:
        return summarize(self.players, self.shared)


@dataclass(frozen=True, eq=False)
class LeaderFollowerGame(Game):
    """Leaders move at once, foreseeing how the followers will answer. Shared constraints bind followers."""

    kind: ClassVar[str] = "leader-follower"
    name: str
    leaders: tuple[Player, ...]
    followers: tuple[Player, ...]
    shared: Mapping[str, Constraint]
    expressions: Mapping[str, Formula]
    series: Scenarios | None = None

    @property
    def players(self) -> tuple[Player, ...]:
        return self.leaders + self.followers

    def summary(self) -> str:
        return summarize(self.players, self.shared)


@dataclass(frozen=True, eq=False)
class TwoStageGame(Game):
    """Players commit at once, learn the scenario, and then choose their recourse at once."""

    kind: ClassVar[str] = "two-stage"
    name: str
    players: tuple[Player, ...]
    shared: Mapping[str, Constraint]
    expressions: Mapping[str, Formula]
    scenarios: Scenarios

    def summary(self) -> str:
        return summarize(self.players, self.shared)


FormulaGame = NashGame | LeaderFollowerGame | TwoStageGame


def summarize(players: tuple[Player, ...], shared: Mapping[str, Constraint] | None = None) -> str:
    """Count the players, their decisions and the shared constraints, for `Game.summary`."""
    decisions = sum(len(player.members) * each.size for player in players for each in player.variables)
    counts = f"Players: {sum(len(each.members) for each in players):,}. Decisions: {decisions:,}."
    return counts if shared is None else f"{counts} Shared constraints: {len(shared)}."


def path_of(game: FormulaGame, name: str) -> tuple[str, str]:
    """Where a scenario file has this player."""
    if isinstance(game, LeaderFollowerGame):
        return "leaders" if any(each.name == name for each in game.leaders) else "followers", name
    return "players", name


def _content(part: Any) -> Any:
    if isinstance(part, Formula):
        return part.key
    if isinstance(part, np.ndarray):
        return part.tobytes()
    if isinstance(part, ComparedByContent | Scenarios | RandomVector | Player | Variable | Constraint):
        return _content(vars(part))
    if isinstance(part, Mapping):
        return {key: _content(value) for key, value in part.items()}
    return [_content(item) for item in part] if isinstance(part, tuple) else part
