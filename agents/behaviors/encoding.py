"""Observations as vectors, and actions as indices or vectors, as reinforcement learning takes them.

The PettingZoo environment and `Policy` both use these, so a policy plays on the inputs of its training.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import suggestion
from .base import Observation
from .bids import TRUTHFUL, BidSpace
from .space import Action, ActionSpace, nearest_feasible

Bounds = Mapping[str, tuple[Any, Any]]
"""By variable, a lower and an upper bound: numbers, or arrays of the variable's shape."""


def observation_parts(observation: Observation, observe: Sequence[str] | None) -> dict[str, Array]:
    """The named parts of the observation vector, each flat and of the same length in every round.

    `observe` selects and orders parts by name, or by the beginning of a name up to a dot. None takes all.
    Raises `ValueError` for a name that selects nothing.
    """
    space, public = observation.space, dict(observation.public)
    action, coming = space.vector(observation.action), {}
    if isinstance(space, BidSpace) and (auction := observation.auction):
        action, rows = space.padded(action), space.max_snapshots
        if np.ndim(public["prices"]) == 2:
            public["prices"] = _padded(public["prices"], rows)
        series = {"hours": auction.hours, "load": auction.load}
        series |= {f"supply.{carrier}": each for carrier, each in auction.supply.items()}
        coming = {name: _padded(each, rows) for name, each in series.items()}
        coming["availability"] = np.array([_padded(each, rows) for each in auction.availability.values()])
        coming["levels"] = np.array(list(auction.levels.values()))
    parts = {"round": observation.round, "action": action, "reward": observation.sign * observation.payoff}
    parts |= {f"public.{name}": value for name, value in public.items()}
    parts |= {f"auction.{name}": value for name, value in coming.items()}
    names = parts if observe is None else [name for wanted in observe for name in _selected(wanted, [*parts])]
    if not names:
        raise ValueError("observe selects nothing. Leave it out, or name a part such as 'round'")
    return {name: np.asarray(parts[name], dtype=float).ravel() for name in names}


def observation_vector(observation: Observation, observe: Sequence[str] | None) -> Array:
    """The `observation_parts` one after another, with 0 for an entry that has no finite value."""
    vector = np.concatenate(list(observation_parts(observation, observe).values()))
    return np.where(np.isfinite(vector), vector, 0.0)


def _selected(wanted: str, names: list[str]) -> list[str]:
    if found := [name for name in names if f"{name}.".startswith(f"{wanted}.")]:
        return found
    hint = suggestion(f"public.{wanted}" if f"public.{wanted}" in names else wanted, names)
    raise ValueError(f"an observation has no part '{wanted}'. {hint[:-1]}")


def _padded(values: Any, rows: int) -> Array:
    """An array with a row for each snapshot, filled up with zeros to `rows` rows."""
    padded = np.zeros((rows, *np.shape(values)[1:]))
    padded[: len(values)] = values
    return padded


@dataclass(frozen=True)
class Ranges:
    """Continuous entries of an action, each between its bounds."""

    lower: Array
    upper: Array

    def __len__(self) -> int:
        return len(self.lower)

    def values(self, numbers: Array) -> Array:
        return numbers


@dataclass(frozen=True)
class Lists:
    """Discrete entries of an action, each given as an index into its own list of values."""

    lists: list[Array]

    def __len__(self) -> int:
        return len(self.lists)

    def values(self, indices: Array) -> Array:
        for index, own in zip(indices, self.lists, strict=True):
            if index != int(index) or not 0 <= index < len(own):
                raise ValueError(f"an index must be a whole number from 0 to {len(own) - 1}, not {index:g}")
        return np.array([own[int(index)] for index, own in zip(indices, self.lists, strict=True)])


class ActionEncoding:
    """How a learner's numbers stand for a player's actions.

    `blocks` has one item, or two for a bid in which one variable has a list and the other a range. Entries
    follow the order of the variables. Within a variable of a bid by hour, they go snapshot by snapshot.
    Raises `ValueError` if `points` or `bounds` do not fit the space, or if the player decides nothing.
    """

    def __init__(self, space: ActionSpace, points: int | None, bounds: Bounds) -> None:
        if points is not None and (not isinstance(points, int | np.integer) or points < 2):
            raise ValueError(f"points must be a whole number of at least 2, and it is {points!r:.40}")
        if not len(space.lower):
            raise ValueError("it has nothing to decide")
        for name in bounds.keys() - space.shapes.keys():
            raise ValueError(f"bounds names no variable '{name}'. {suggestion(name, space.shapes)[:-1]}")
        rows = (space.longest,) if isinstance(space, BidSpace) and space.longest > 1 else ()
        self._shapes = {name: (*rows, *shape) for name, shape in space.shapes.items()}
        blocks = [
            _block(space, name, shape, points, bounds.get(name)) for name, shape in self._shapes.items()
        ]
        ranges = [each for each in blocks if isinstance(each, Ranges)]
        lists = [own for each in blocks if isinstance(each, Lists) for own in each.lists]
        if not lists:
            blocks = [Ranges(np.hstack([e.lower for e in ranges]), np.hstack([e.upper for e in ranges]))]
        self.blocks: Sequence[Ranges | Lists] = blocks if ranges else [Lists(lists)]

    def decode(self, encoded: Any, space: ActionSpace) -> tuple[Action, float]:
        """Return the feasible action that `encoded` stands for, and how far it was moved to be feasible.

        `space` is that of the round. `encoded` may also be an `Action`. The distance is Euclidean. Raises
        `ValueError` if the action is malformed.
        """
        is_action = isinstance(encoded, Mapping)
        wanted = allowed = space.vector(encoded if is_action else self._action(encoded, space, clips=False))
        if not is_action and any(isinstance(each, Ranges) for each in self.blocks):
            allowed = space.vector(self._action(encoded, space, clips=True))
        if not isinstance(space, BidSpace) or space.why_not_allowed(allowed):
            allowed = nearest_feasible(space, allowed)
        return space.action(allowed), float(np.linalg.norm(allowed - wanted))

    def _action(self, encoded: Any, space: ActionSpace, clips: bool) -> Action:
        given = [encoded] if len(self.blocks) == 1 else encoded
        if not isinstance(given, tuple | list) or len(given) != len(self.blocks):
            raise ValueError(f"an action is a pair of {' and '.join(self._shapes)}, not {encoded!r:.80}")
        values = []
        for block, each in zip(self.blocks, given, strict=True):
            own = block.values(_numbers(each, len(block)))
            values.append(own.clip(block.lower, block.upper) if clips and isinstance(block, Ranges) else own)
        if space.labels:
            return {"action": space.labels[int(values[0][0])]}
        shapes = self._shapes
        parts = np.split(np.hstack(values), np.cumsum([math.prod(each) for each in shapes.values()])[:-1])
        return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def _numbers(given: Any, count: int) -> Array:
    try:
        numbers = np.asarray(given, dtype=float).ravel()
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise ValueError(f"expected {count} finite number{'s' * (count > 1)}, and got {given!r:.80}")
    return numbers


def _block(
    space: ActionSpace, name: str, shape: tuple[int, ...], points: int | None, bounds: tuple[Any, Any] | None
) -> Ranges | Lists:
    """The entries of one variable."""
    is_listed = isinstance(space, BidSpace) and name not in space.ranges
    if bounds is not None and (space.labels or is_listed):
        raise ValueError(f"{name} is chosen from a list, and takes no bounds")
    if space.labels:
        return Lists([np.arange(len(space.labels), dtype=float)])
    if is_listed and isinstance(space, BidSpace):
        return Lists([np.unique([*space.grids[name], TRUTHFUL[name]])] * math.prod(shape))
    lower, upper = (np.broadcast_to(space.action(each)[name], shape) for each in (space.lower, space.upper))
    if bounds is not None:
        try:
            least, most = (np.broadcast_to(np.asarray(each, dtype=float), shape) for each in bounds)
        except (TypeError, ValueError):
            raise ValueError(f"the bounds of {name} must be (lower, upper), not {bounds!r:.80}") from None
        lower, upper = np.maximum(lower, least), np.minimum(upper, most)
        if not (lower <= upper).all():
            raise ValueError(f"the bounds {bounds!r:.80} leave {name} no value that the game allows")
    if points is None:
        return Ranges(lower.flatten(), upper.flatten())
    if not np.isfinite(upper - lower).all():
        raise ValueError(f"points needs a bounded {name}. Pass bounds={{'{name}': (lower, upper)}}")
    return Lists(list(np.linspace(lower.ravel(), upper.ravel(), points, axis=1)))
