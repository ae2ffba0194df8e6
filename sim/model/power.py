"""A power network, and the market of firms that own its generators."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from .arrays import Array, Indices
from .errors import InputError
from .game import BehaviorChoice, ComparedByContent, Game


@dataclass(frozen=True, eq=False)
class Network(ComparedByContent):
    """The elements that are in service. Buses go by their place in `buses`, and power is in MW."""

    buses: Indices
    areas: Indices
    load: Array
    shunts: Array
    generators: Indices
    """Each one's row in the case, from 1."""
    listed_generators: int
    generator_bus: Indices
    least_output: Array
    least_cost: Array
    segment_owner: Indices
    """Above its least output, a generator's cost is segments that each cost `slope * x + bend * x^2`."""
    segment_width: Array
    segment_slope: Array
    segment_bend: Array
    branches: Indices
    ends: Indices
    susceptance: Array
    shift_flow: Array
    """What a branch carries when the angles at its ends are equal."""
    flow_limits: Array
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class PowerMarket(Game):
    """`load` has a row of factors for each round, with one for each area.

    Rounds past its end start it again.
    """

    kind: ClassVar[str] = "power-market"
    name: str
    network: Network
    firms: Mapping[str, Sequence[int]]
    markups: tuple[float, ...]
    is_range: bool
    """Whether the values between the markups are allowed too."""
    rounds: int
    load: Array
    price_cap: float
    price_floor: float
    pay_as_bid: bool
    behaviors: Mapping[str, BehaviorChoice] = field(default_factory=dict)

    def __post_init__(self) -> None:
        owners: dict[int, str] = {}
        for name, own in self.firms.items():
            path, count = ("firms", name, "generators"), self.network.listed_generators
            for number in own:
                if not 1 <= number <= count:
                    raise InputError(f"there is no generator {number}. They count from 1 to {count}.", path)
                if number in owners:
                    raise InputError(f"generator {number} belongs to {owners[number]} already.", path)
                owners[number] = name
        if not self.price_floor < self.price_cap:
            raise InputError("it must lie above price_floor.", ("price_cap",))
        working = set(self.network.generators.tolist())
        idle = sorted(owners.keys() - working)
        firms = {name: tuple(each for each in own if each in working) for name, own in self.firms.items()}
        object.__setattr__(self, "firms", firms)
        for name in (name for name, own in self.firms.items() if not own):
            raise InputError("none of them is in service.", ("firms", name, "generators"))
        object.__setattr__(self, "_idle", tuple(idle))
        object.__setattr__(self, "_area", np.unique(self.network.areas, return_inverse=True)[1])

    @property
    def warnings(self) -> list[str]:
        if not (idle := vars(self)["_idle"]):
            return list(self.network.warnings)
        listed = ", ".join(map(str, idle[:12])) + (", ..." if len(idle) > 12 else "")
        return [*self.network.warnings, f"Owned generators out of service have no markup: {listed}."]

    def summary(self) -> str:
        counts = f"Buses: {len(self.network.buses):,}. Generators: {len(self.network.generators):,}."
        return " ".join([counts, f"Firms: {len(self.firms)}.", *self.warnings])

    def generators_of(self, firm: str) -> Indices:
        return np.searchsorted(self.network.generators, self.firms[firm])

    def demand(self, hour: int) -> Array:
        return self.network.load * self.load[hour][vars(self)["_area"]] + self.network.shunts
