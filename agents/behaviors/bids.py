"""What a firm in a power market may bid, and what it knows of the coming auction."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import product
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import suggestion
from .space import MAX_CHOICES, Action, ActionSpace

TRUTHFUL = {"markup": 1.0, "withholding": 0.0}
"""The value of each variable in an offer of all capacity at cost."""


@dataclass(frozen=True)
class AuctionView:
    """What a firm knows of an auction before it bids. Arrays have a row for each snapshot.

    Attributes
    ----------
    times : tuple of datetime, or None
        When each snapshot begins, if the snapshots have timestamps.
    hours : ndarray
        Each snapshot's weight in hours.
    load : ndarray
        The total load in MW.
    supply : dict of str to ndarray
        By carrier, the capacity in MW that is available in the whole market.
    availability : dict of str to ndarray
        By name, the capacity in MW that each of the firm's generators and storage units has available.
    levels : dict of str to float
        The MWh in each of the firm's storage units. It is NaN for a cyclic unit whose level is still open.
    """

    times: tuple[datetime, ...] | None
    hours: Array
    load: Array
    supply: dict[str, Array]
    availability: dict[str, Array]
    levels: dict[str, float]


@dataclass(frozen=True)
class BidSpace(ActionSpace):
    """A firm's bids: a `markup` for each generator and, if allowed, a `withholding` share for each unit.

    `shapes`, `lower` and `upper` describe a bid for the whole auction, and `levels` are the listed markups.
    The vector of a bid by hour is one such vector for each snapshot, one after another.
    """

    units: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """By variable, the name of the unit of each entry."""
    grids: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """By variable, its listed values, or the search grid of its range."""
    ranges: frozenset[str] = frozenset()
    """The variables that may take values between those of their grid."""
    snapshots: int = 1
    """The rows of a bid by hour for this auction. It is 1 if bids hold for the whole auction."""
    longest: int = 1
    """The same for the longest auction, which is how many rows a profile keeps."""
    max_choices: int = MAX_CHOICES
    max_snapshots: int = 1
    """The snapshots of the longest auction, whether or not bids are by hour."""

    @property
    def truthful(self) -> Array:
        """The vector of the offer of all capacity at cost."""
        return np.array([TRUTHFUL[name] for name in self.variables])

    @property
    def variables(self) -> list[str]:
        """The variable of each entry of a bid for the whole auction."""
        return [name for name, own in self.units.items() for _ in own]

    @property
    def spacing(self) -> Array:
        gaps = {name: np.diff(grid).max(initial=0) for name, grid in self.grids.items()}
        return np.array([0.0 if name in self.ranges else gaps[name] for name in self.variables])

    def rows(self, vector: Array) -> Array:
        """A vector of either length as a matrix, with one row or with a row for each snapshot."""
        return vector.reshape(-1, len(self.lower)) if len(self.lower) else np.empty((1, 0))

    def padded(self, vector: Array) -> Array:
        """A vector of either length as a profile keeps it."""
        return vector if self.longest == 1 else np.resize(vector, self.longest * len(self.lower))

    def action(self, vector: Array) -> Action:
        rows = self.rows(vector)[: self.snapshots]
        values, action, first = rows[0] if len(rows) == 1 or (rows == rows[0]).all() else rows, {}, 0
        for name, own in self.units.items():
            action[name], first = values[..., first : first + len(own)].copy(), first + len(own)
        return action

    def vector(self, action: Action) -> Array:
        if not isinstance(action, Mapping):
            names = " and ".join(self.shapes or TRUTHFUL)
            raise ValueError(f"an action maps {names} to a value, and this is {action!r:.80}")
        for name in action.keys() - self.shapes.keys():
            if name not in TRUTHFUL:
                raise ValueError(f"a bid has no variable '{name}'. {suggestion(str(name), TRUTHFUL)[:-1]}")
            if np.any(np.not_equal(action[name], TRUTHFUL[name])):
                cause = "the firm owns no generator" if name == "markup" else "the market's key is not set"
                raise ValueError(f"a bid has no {name} here, since {cause}")
        if self.shapes.keys() == action.keys() and all(type(each) is float for each in action.values()):
            values = [action[name] for name, own in self.units.items() for _ in own]
            if math.isfinite(sum(values)):  # the commonest bid, which needs no arrays
                return np.array(values)
        blocks = [self._block(name, action.get(name, TRUTHFUL[name])) for name in self.shapes]
        if (count := max(map(len, blocks), default=1)) > 1:
            blocks = [np.broadcast_to(each, (count, each.shape[1])) for each in blocks]
        return np.concatenate(blocks, axis=1).ravel() if blocks else np.empty(0)

    def vectors(self, actions: Sequence[Action]) -> Array:
        return np.array([self.padded(self.vector(each)) for each in actions])

    def choices(self, points: int = 11) -> list[Action]:
        """List bids for the whole auction: every combination, or with too many, all units bidding alike."""
        grids = dict(self.grids)
        if "markup" in self.ranges and "markup" in grids:
            grids["markup"] = tuple(np.linspace(grids["markup"][0], grids["markup"][-1], points))
        variables = self.variables
        if math.prod(len(grids[name]) for name in variables) <= self.max_choices:
            return [self.action(np.array(row)) for row in product(*(grids[name] for name in variables))]
        counts = [len(own) for own in self.units.values()]
        return [self.action(np.repeat(row, counts)) for row in product(*grids.values())]

    def nearest(self, vector: Array) -> Array:
        rows = self.rows(vector).clip(self.lower, self.upper)
        for name in self.grids.keys() - self.ranges:
            own, grid = np.array(self.variables) == name, np.array(self.grids[name])
            rows[:, own] = grid[np.abs(rows[:, own, None] - grid).argmin(axis=2)]
        return rows.ravel()

    def why_not_allowed(self, vector: Array) -> str | None:
        """Why the market refuses this bid, or None. The truthful value of a variable is always allowed."""
        rows, first = self.rows(vector), 0
        for name, grid in self.grids.items():
            count = len(self.units[name])
            values, first = (
                set(rows[:, first : first + count].ravel().tolist()) - {TRUTHFUL[name]},
                first + count,
            )
            if name in self.ranges and not all(grid[0] <= each <= grid[-1] for each in values):
                return "is outside the bounds"
            if name not in self.ranges and not values.issubset(grid):
                listed = "markups" if name == "markup" else "withholding shares"
                return f"is not among the {listed} {list(grid)!r:.80}"
        return None

    def _block(self, name: str, given: Any) -> Array:
        """One variable's values, with a column for each unit, and one row or a row for each snapshot."""
        units = self.units[name]
        try:
            value = self._by_unit(name, given) if isinstance(given, Mapping) else np.asarray(given, float)
        except TypeError:
            raise ValueError(f"{name} must hold numbers, and it is {given!r:.80}") from None
        if not np.isfinite(value).all():
            raise ValueError(f"{name} must be finite, and it is {value.tolist()!r:.80}")
        if value.shape in ((), (len(units),)):
            return np.full((1, len(units)), value)
        if (
            value.ndim == 2
            and value.shape[1] in (1, len(units))
            and len(value) in (1, self.snapshots, self.longest)
        ):
            return np.broadcast_to(value, (len(value), len(units)))[: self.snapshots]
        hourly = (
            f"A bid by hour has the shape ({self.snapshots}, {len(units)}) or ({self.snapshots}, 1)"
            if self.longest > 1
            else "A bid by hour needs `hourly_bids: true`"
        )
        raise ValueError(
            f"{name} must be a number or a list of {len(units)}, and it has the shape {value.shape}. {hourly}"
        )

    def _by_unit(self, name: str, given: Mapping[Any, Any]) -> Array:
        """Values by the names of units, as columns. A unit that is left out bids truthfully."""
        units, values = self.units[name], {str(key): np.asarray(each, float) for key, each in given.items()}
        for key in values.keys() - set(units):
            raise ValueError(f"{name} names '{key}', which is not the firm's. {suggestion(key, units)[:-1]}")
        if len({each.shape for each in values.values()} - {()}) > 1:
            raise ValueError(f"the lists of {name} differ in length")
        return np.stack(np.broadcast_arrays(*(values.get(unit, TRUTHFUL[name]) for unit in units)), axis=-1)
