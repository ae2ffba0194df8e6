"""A Nash game as plain frozen data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array
from .formula import Constraint, Formula, Shape


@dataclass(frozen=True, eq=False)
class Variable:
    """A decision. The arrays have one row for each member; `start` is NaN where none was given."""

    name: str
    shape: Shape
    lower: Array
    upper: Array
    start: Array

    @property
    def size(self) -> int:
        return self.lower.shape[1]


@dataclass(frozen=True, eq=False)
class Player:
    """One player, or a group of like players who share the formulas."""

    name: str
    members: tuple[str, ...]
    is_group: bool
    variables: tuple[Variable, ...]
    objective: Formula
    maximizes: bool
    constraints: tuple[Constraint, ...]
    weight: Array

    def unpack(self, strategies: Array) -> dict[str, Array]:
        """Cut rows of stacked decisions into one array for each variable."""
        ends = np.cumsum([variable.size for variable in self.variables])
        return {
            variable.name: strategies[:, end - variable.size : end].reshape(-1, *variable.shape)
            for variable, end in zip(self.variables, ends, strict=True)
        }


@dataclass(frozen=True, eq=False)
class NashGame:
    """Players who move at once, under shared constraints. Two games are equal when their content is."""

    name: str
    players: tuple[Player, ...]
    shared: Mapping[str, Constraint]
    expressions: Mapping[str, Formula]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NashGame) and _content(self) == _content(other)

    def __hash__(self) -> int:
        return hash(self.name)


def _content(part: Any) -> Any:
    if isinstance(part, Formula):
        return part.key
    if isinstance(part, np.ndarray):
        return part.tobytes()
    if isinstance(part, NashGame | Player | Variable | Constraint):
        return _content(vars(part))
    if isinstance(part, Mapping):
        return {key: _content(value) for key, value in part.items()}
    return [_content(item) for item in part] if isinstance(part, tuple) else part
