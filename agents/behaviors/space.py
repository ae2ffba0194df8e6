"""What a player may play."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import suggestion
from ...sim.model.formula import Shape, describe

Action = Mapping[str, Any]
"""A number or an array for each of the player's variables."""
_MAX_CHOICES = 256


@dataclass(frozen=True)
class ActionSpace:
    """`lower` and `upper` bound all variables, laid end to end as `vector` does."""

    shapes: Mapping[str, Shape]
    lower: Array
    upper: Array
    levels: tuple[float, ...] = ()
    """If not empty, the only values that an entry may take, as with a list of markups."""
    labels: tuple[str, ...] = ()
    """In a finite game, the actions. `{"action": label}` then stands for its `probabilities`."""

    def action(self, vector: Array) -> Action:
        action, place = {}, 0
        for name, shape in self.shapes.items():
            size = math.prod(shape)
            action[name] = (
                np.array(vector[place : place + size]).reshape(shape) if shape else float(vector[place])
            )
            place += size
        return action

    def vector(self, action: Action) -> Array:
        """A single number stands for every entry of a firm's `markup`."""
        if self.labels and isinstance(action, Mapping) and action.keys() == {"action"}:
            if (label := str(action["action"])) not in self.labels:
                raise ValueError(f"there is no action '{label}'. {suggestion(label, self.labels)[:-1]}")
            return np.eye(len(self.labels))[self.labels.index(label)]
        if not isinstance(action, Mapping) or action.keys() != self.shapes.keys():
            raise ValueError(
                f"an action maps each of {', '.join(self.shapes)} to a value, and this is {action!r:.80}"
            )
        parts: list[float] = []
        for name, shape in self.shapes.items():
            value = np.asarray(action[name], dtype=float)
            entries = value.ravel().tolist()
            if name == "markup" and not value.shape:
                entries *= math.prod(shape)
            elif value.shape != shape:
                raise ValueError(f"{name} must be {describe(shape)}, and it is {value.tolist()!r:.80}")
            if not all(map(math.isfinite, entries)):
                raise ValueError(f"{name} must be finite, and it is {value.tolist()!r:.80}")
            parts += entries
        return np.array(parts)

    def choices(self, points: int = 11) -> list[Action]:
        """A finite menu: the pure actions, or a grid.

        If that has over 256 points, all entries move together.
        """
        if self.labels:
            return [self.action(row) for row in np.eye(len(self.labels))]
        if not np.isfinite(self.upper - self.lower).all():
            raise ValueError("a grid of actions needs lower and upper on every variable")
        grid = (
            np.outer(self.levels, np.ones(len(self.lower)))
            if self.levels
            else np.linspace(self.lower, self.upper, points)
        )
        rows = product(*grid.T) if len(grid) ** len(self.lower) <= _MAX_CHOICES else grid
        return [self.action(np.array(row)) for row in rows]

    def nearest(self, vector: Array) -> Array:
        """Within the bounds, the levels or the probabilities. Constraints are not looked at."""
        if self.labels:
            descending = np.sort(vector)[::-1]
            return (vector - ((descending.cumsum() - 1) / np.arange(1, len(vector) + 1)).max()).clip(min=0)
        if self.levels:
            return np.array(self.levels)[np.abs(vector[:, None] - self.levels).argmin(axis=1)]
        return vector.clip(self.lower, self.upper)


def outside(space: ActionSpace, action: Array) -> str | None:
    violated = (action < space.lower) | (action > space.upper)
    return "is outside the bounds" if np.count_nonzero(violated) else None
