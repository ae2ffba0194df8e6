"""What a run returns."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, Literal

import numpy as np

from .arrays import Array

RESULT_FORMAT = 1
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)

Status = Literal[
    "converged", "completed", "not-converged", "cycling", "infeasible", "unbounded", "interrupted", "failed"
]
Level = Literal["global", "local", "refuted", "unchecked"]
Concept = Literal[
    "nash", "normalized", "generalized", "leader-follower", "optimistic", "two-stage", "mixed", "residual"
]
Stationarity = Literal["strong", "mordukhovich", "clarke", "weak", "none"]
Value = Any
"""A number, or nested lists of numbers."""
Strategies = dict[str, dict[str, Value]]
Table = dict[str, Any]
"""Columns of equal length, as arrays."""


@dataclass(frozen=True)
class Deviation:
    """A strategy that gains `gain` for `player` while the rivals stay put."""

    player: str
    strategy: dict[str, Value]
    gain: float
    response: Strategies | None = None
    """If the player is a leader, what the followers would answer."""


@dataclass(frozen=True)
class Certificate:
    """How much each player could still gain, in the units of its own objective."""

    level: Level
    message: str
    gap: float | None = None
    gaps: dict[str, float] = field(default_factory=dict)
    deviation: Deviation | None = None
    stationarity: dict[str, Stationarity] | None = None
    complete: bool | None = None
    """For a finite game, whether the list is proven to be all equilibria."""
    allowances: dict[str, float] | None = None
    """The gain that the tolerance forgives each player."""


@dataclass(frozen=True)
class Equilibrium:
    """One of several equilibria found from different starts."""

    strategies: Strategies
    objectives: dict[str, float]
    expressions: dict[str, Value]
    shadow_prices: dict[str, Value]
    certificate: Certificate


@dataclass(frozen=True)
class Result:
    """The end of a run. Unless `ok` is true, the strategies are where it stopped and no equilibrium."""

    kind: str
    method: str
    status: Status
    message: str
    iterations: int
    seconds: float
    certificate: Certificate
    concept: Concept | None = None
    strategies: Strategies = field(default_factory=dict)
    objectives: dict[str, float] = field(default_factory=dict)
    expressions: dict[str, Value] = field(default_factory=dict)
    shadow_prices: dict[str, Value] = field(default_factory=dict)
    equilibria: list[Equilibrium] | None = None
    cycle: list[Strategies] | None = None
    value: float | None = None
    bounds: list[float] | None = None
    """Proven lower and upper bounds on the value."""
    minimizers: list[dict[str, Value]] | None = None
    minmax: dict[str, float] | None = None
    market: dict[str, Value] | None = None
    distance: float | None = None
    """On request, the largest difference between a simulation's last round and the nearest equilibrium."""
    tables: Mapping[str, Table] = field(default_factory=dict, compare=False, repr=False)
    """The long tables. A run directory keeps them as CSV, and the document leaves them out."""

    @property
    def ok(self) -> bool:
        """Whether the run converged and the certificate did not refute it, or a simulation ended."""
        return self.status == "completed" or (
            self.status == "converged" and self.certificate.level != "refuted"
        )

    def to_json(self) -> str:
        """The result document."""
        return to_json(
            **{name: value for name, value in vars(self).items() if value is not None and name != "tables"}
        )


@dataclass(frozen=True)
class Spread:
    """A player's payoffs over the scenarios. The `worst` is the lowest profit, or the highest cost."""

    mean: float
    quantiles: dict[str, float]
    worst: float

    @classmethod
    def of(cls, values: Array, weights: Array, sign: float) -> Spread:
        """`sign` is 1 for costs and -1 for profits."""
        quantiles = np.quantile(values, _QUANTILES, weights=weights, method="inverted_cdf")
        by_level = dict(zip(map(str, _QUANTILES), quantiles.tolist(), strict=True))
        return cls(float(values @ weights / weights.sum()), by_level, float(sign * (sign * values).max()))


@dataclass(frozen=True)
class Evaluation:
    """How a first stage fares on some scenarios. The payoffs leave out those that are `infeasible`."""

    message: str
    payoffs: dict[str, Spread]
    infeasible: list[str]
    table: Table = field(compare=False, repr=False)


def table_of(heading: list[str], rows: list[Any]) -> Table:
    return dict(zip(heading, np.array(rows, dtype=object).reshape(-1, len(heading)).T, strict=True))


def to_json(**entries: Any) -> str:
    """A document in the result format. A value that is not finite becomes null."""
    return json.dumps({"format": RESULT_FORMAT, **_plain(entries)}, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    if is_dataclass(value):
        entries = ((entry.name, getattr(value, entry.name)) for entry in fields(value))
        return {name: _plain(entry) for name, entry in entries if entry is not None}
    return value
