"""Actions, and the space from which a player chooses them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import suggestion
from ...sim.model.formula import Shape, describe

Action = Mapping[str, Any]
"""A number or an array for each of the player's variables."""
MAX_CHOICES = 256
"""The most actions in a full product grid."""


@dataclass(frozen=True)
class ActionSpace:
    """The shapes and bounds of a player's variables, with conversions between actions and flat vectors.

    Attributes
    ----------
    shapes : mapping of str to tuple of int
        The shape of each variable, in the order in which `vector` concatenates them.
    lower, upper : ndarray
        The bounds on that flat vector.
    levels : tuple of float
        If not empty, the only values that an entry may take, as with a list of markups.
    labels : tuple of str
        In a finite game, the names of the pure actions. The only variable is then `probabilities`.
    """

    shapes: Mapping[str, Shape]
    lower: Array
    upper: Array
    levels: tuple[float, ...] = ()
    labels: tuple[str, ...] = ()

    @property
    def spacing(self) -> Array:
        """For each entry, the widest gap between the values that it may take, or 0 if it is continuous."""
        return np.full(len(self.lower), np.diff(self.levels).max(initial=0))

    def action(self, vector: Array) -> Action:
        """Convert a flat vector to an action. This is the inverse of `vector`.

        Parameters
        ----------
        vector : ndarray
            The entries of all variables, concatenated.

        Returns
        -------
        Action
            A float for each scalar variable, and an array for each other one.
        """
        action, place = {}, 0
        for name, shape in self.shapes.items():
            size = math.prod(shape)
            action[name] = (
                np.array(vector[place : place + size]).reshape(shape) if shape else float(vector[place])
            )
            place += size
        return action

    def vector(self, action: Action) -> Array:
        """Convert an action to a flat vector. Bounds are not checked.

        Parameters
        ----------
        action : Action
            A value for each variable. A single number may stand for all entries of `markup`, and in a finite
            game `{"action": label}` for a pure action.

        Returns
        -------
        ndarray
            The entries of all variables, concatenated.

        Raises
        ------
        ValueError
            If a variable is missing or unknown, a value has the wrong shape or is not finite, or there is no
            such label.
        """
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
            try:
                value = np.asarray(action[name], dtype=float)
            except (TypeError, ValueError):
                raise ValueError(f"{name} must hold numbers, and it is {action[name]!r:.80}") from None
            entries = value.ravel().tolist()
            if name == "markup" and not value.shape:
                entries *= math.prod(shape)
            elif value.shape != shape:
                raise ValueError(f"{name} must be {describe(shape)}, and it is {value.tolist()!r:.80}")
            if not all(map(math.isfinite, entries)):
                raise ValueError(f"{name} must be finite, and it is {value.tolist()!r:.80}")
            parts += entries
        return np.array(parts)

    def vectors(self, actions: Sequence[Action]) -> Array:
        """Convert several actions to the rows of a matrix.

        Parameters
        ----------
        actions : sequence of Action
            Each as `vector` takes it.

        Returns
        -------
        ndarray
            A row for each action.

        Raises
        ------
        ValueError
            If an action is malformed.
        """
        return np.array([self.vector(each) for each in actions])

    def choices(self, points: int = 11) -> list[Action]:
        """List finitely many actions: the pure actions of a finite game, or else a grid.

        Parameters
        ----------
        points : int
            The number of equally spaced values for each entry. It is ignored if there are `levels` or
            `labels`.

        Returns
        -------
        list of Action
            The product grid over all entries. If that has more than 256 points, only its diagonal, along
            which all entries move together.

        Raises
        ------
        ValueError
            If a variable lacks a bound.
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
        rows = product(*grid.T) if len(grid) ** len(self.lower) <= MAX_CHOICES else grid
        return [self.action(np.array(row)) for row in rows]

    def nearest(self, vector: Array) -> Array:
        """Project a vector onto the bounds, the levels, or in a finite game the probability simplex.

        The player's other constraints are ignored.

        Parameters
        ----------
        vector : ndarray
            The entries of all variables, concatenated.

        Returns
        -------
        ndarray
            The nearest such vector in the Euclidean norm.
        """
        if self.labels:
            descending = np.sort(vector)[::-1]
            return (vector - ((descending.cumsum() - 1) / np.arange(1, len(vector) + 1)).max()).clip(min=0)
        if self.levels:
            return np.array(self.levels)[np.abs(vector[:, None] - self.levels).argmin(axis=1)]
        return vector.clip(self.lower, self.upper)


@dataclass(frozen=True)
class ConstrainedSpace(ActionSpace):
    """The space of a player in a game of formulas, who may have constraints beyond its bounds."""

    project: Callable[[Array], Array] = field(kw_only=True, repr=False, compare=False)
    """Maps a vector within the bounds to the nearest one that meets the constraints that name no rival."""
    is_coupled: bool = field(kw_only=True)
    """Whether it has further constraints, which are shared or involve rivals or a series."""


def nearest_feasible(space: ActionSpace, vector: Array) -> Array:
    """Project a flat action onto the space, and onto the player's constraints that name no rival."""
    within_bounds = space.nearest(vector)
    return space.project(within_bounds) if isinstance(space, ConstrainedSpace) else within_bounds


def bound_violation(space: ActionSpace, action: Array) -> str | None:
    """Return the text for an error message if the flat action violates a bound, and otherwise None."""
    violated = (action < space.lower) | (action > space.upper)
    return "is outside the bounds" if np.count_nonzero(violated) else None
