"""A power network: buses, generators, branches, links and storage units, with their time series.

Power is in MW, energy in MWh and costs are for an hour. A field that is called a *series* has a column for
each element, and either a row for each snapshot or a single row that holds for all of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Array, Indices, Mask
from .game import ComparedByContent


def rows_of(series: Array, first: int, count: int) -> Array:
    """The rows of a series for `count` snapshots from `first`. The result must not be written to."""
    return np.repeat(series, count, axis=0) if len(series) == 1 else series[first : first + count]


@dataclass(frozen=True, eq=False)
class Names(ComparedByContent):
    """The names of a network's elements, in the order of its arrays."""

    buses: tuple[str, ...]
    generators: tuple[str, ...]
    carriers: tuple[str, ...]
    """Each generator's carrier, which may be empty."""
    branches: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Snapshots(ComparedByContent):
    """The periods of a network's time series."""

    labels: tuple[str, ...]
    """Each snapshot's timestamp in ISO 8601, or its name if it has none."""
    weights: Array
    """The positive number of hours for which each snapshot's costs and payments count."""
    storage_hours: Array
    """The hours for which storage charges and discharges in each snapshot."""


@dataclass(frozen=True, eq=False)
class GeneratorSeries(ComparedByContent):
    """The generators' limits and costs, as series. An output p costs `linear * p + quadratic * p**2`."""

    min_output: Array
    """For a committable generator, this holds while it is on."""
    max_output: Array
    linear_cost: Array
    quadratic_cost: Array


@dataclass(frozen=True, eq=False)
class Ramps(ComparedByContent):
    """Limits on the change in each generator's output from one snapshot to the next, in MW."""

    up: Array
    """A series, as is `down`. Infinite where there is no limit."""
    down: Array
    start_up: Array
    """By generator: the most that it makes in the snapshot in which it starts, if committable, or inf."""
    shut_down: Array
    """By generator: the most that it makes in the snapshot before it stops, if committable, or inf."""
    initial_output: Array
    """By generator: its output before the first snapshot, or NaN if that is not known."""


@dataclass(frozen=True, eq=False)
class Commitment(ComparedByContent):
    """The generators that may be switched off. Every field has one entry, or column, for each of them."""

    generators: Indices
    """Their indices in the network's arrays."""
    start_up_cost: Array
    """This and `shut_down_cost` are constant, or series."""
    shut_down_cost: Array
    stand_by_cost: Array
    """A series: the cost of being on for an hour."""
    min_up_time: Indices
    """In snapshots, as are the other times."""
    min_down_time: Indices
    initial_time: Indices
    """How long each has been on before the first snapshot or, if negative, off. It is never zero."""


@dataclass(frozen=True, eq=False)
class Storage(ComparedByContent):
    """Storage units. The fields from `max_discharge` on are series."""

    names: tuple[str, ...]
    carriers: tuple[str, ...]
    bus: Indices
    capacity: Array
    """The highest level, in MWh."""
    initial_level: Array
    is_cyclic: Mask
    """Whether a unit ends an auction at the level at which it began, in place of `initial_level`."""
    max_discharge: Array
    max_charge: Array
    """Not negative."""
    charge_efficiency: Array
    discharge_efficiency: Array
    """Positive."""
    standing_loss: Array
    """The share of the level that is lost in an hour."""
    inflow: Array
    linear_cost: Array
    """Of discharging, as is `quadratic_cost`."""
    quadratic_cost: Array
    level_cost: Array
    """Of holding a MWh for an hour."""
    spill_cost: Array


@dataclass(frozen=True, eq=False)
class Links(ComparedByContent):
    """Controllable connections, such as DC lines. The fields from `min_flow` on are series.

    A flow p leaves the first end, and `efficiency * p - fixed_loss` reaches the second, whatever p's sign.
    """

    names: tuple[str, ...]
    ends: Indices
    """The from-buses and the to-buses, of shape (2, links)."""
    fixed_loss: Array
    min_flow: Array
    max_flow: Array
    efficiency: Array
    linear_cost: Array
    quadratic_cost: Array


@dataclass(frozen=True, eq=False)
class Network(ComparedByContent):
    """The elements of a power system that are in service, for a DC optimal power flow.

    Above its minimum output, a generator's cost curve is a sequence of segments. An output x within a segment
    costs `segment_slope * x + segment_quadratic * x**2`. A network from `with_series` has its limits, costs
    and load in series instead, and these fields then describe its first snapshot.
    """

    buses: Indices
    """Each bus's number in the case. Other fields refer to a bus by its index in this array."""
    areas: Indices
    """Each bus's area number."""
    load: Array
    shunts: Array
    """The power that each bus's shunt conductance consumes."""
    generators: Indices
    """Each generator's row in the case, from 1."""
    listed_generators: int
    """The number of generators in the case, including those out of service."""
    generator_bus: Indices
    min_output: Array
    min_output_cost: Array
    """Each generator's cost at its minimum output."""
    segment_owner: Indices
    """The index of each segment's generator."""
    segment_width: Array
    segment_slope: Array
    segment_quadratic: Array
    branches: Indices
    """Each branch's row in the case, from 1."""
    ends: Indices
    """The from-buses and the to-buses, of shape (2, branches)."""
    susceptance: Array
    """In MW for a radian. It is infinite for a branch without reactance, whose ends have equal angles."""
    shift_flow: Array
    """The flow that a branch's phase shift causes when its ends have equal angles. It may be a series."""
    flow_limits: Array
    """The lower and the upper limits that ratings and angle limits imply, of shape (2, branches)."""
    warnings: tuple[str, ...]
    names: Names | None = None
    """None if elements are known by their numbers."""
    snapshots: Snapshots | None = None
    """None if there are no time series. An auction then has one snapshot of an hour."""
    load_series: Array | None = None
    generator_series: GeneratorSeries | None = None
    flow_limit_series: Array | None = None
    """A series that limits each branch's flow in both directions, in place of `flow_limits`."""
    ramps: Ramps | None = None
    """This and `commitment` need `generator_series`."""
    commitment: Commitment | None = None
    storage: Storage | None = None
    links: Links | None = None
    fixed_angles: tuple[tuple[int, float], ...] = ()
    """The index and the angle in radians of reference buses. An island without one takes its first bus."""

    @classmethod
    def with_series(
        cls,
        names: Names,
        snapshots: Snapshots,
        load: Array,
        generator_bus: Indices,
        generators: GeneratorSeries,
        ends: Indices,
        susceptance: Array,
        shift_flow: Array,
        ratings: Array,
    ) -> Network:
        """Build a network of named elements, numbered from 1. `dataclasses.replace` adds optional parts.

        Parameters
        ----------
        names, snapshots, generator_bus, ends, susceptance, shift_flow
            As the fields of these names.
        load : ndarray
            A series of each bus's load.
        generators : GeneratorSeries
            The generators' limits and costs.
        ratings : ndarray
            A series of each branch's greatest flow, which may be infinite.

        Returns
        -------
        Network
            A network of one area, without ramps, commitment, storage, links or warnings.
        """
        buses, count = len(names.buses), len(generator_bus)
        least, linear = generators.min_output[0], generators.linear_cost[0]
        quadratic = generators.quadratic_cost[0]
        return cls(
            buses=np.arange(1, buses + 1),
            areas=np.ones(buses, dtype=np.intp),
            load=load[0],
            shunts=np.zeros(buses),
            generators=np.arange(1, count + 1),
            listed_generators=count,
            generator_bus=generator_bus,
            min_output=least,
            min_output_cost=linear * least + quadratic * least**2,
            segment_owner=np.arange(count),
            segment_width=generators.max_output[0] - least,
            segment_slope=linear + 2 * quadratic * least,
            segment_quadratic=quadratic,
            branches=np.arange(1, len(susceptance) + 1),
            ends=ends,
            susceptance=susceptance,
            shift_flow=shift_flow,
            flow_limits=np.array([-ratings[0], ratings[0]]),
            warnings=(),
            names=names,
            snapshots=snapshots,
            load_series=load,
            generator_series=generators,
            flow_limit_series=ratings,
        )

    def demand(self, first: int, count: int) -> Array:
        """Compute the load plus the shunts' consumption.

        Parameters
        ----------
        first, count : int
            The first snapshot, from 0, and the number of snapshots.

        Returns
        -------
        ndarray
            Of shape (count, buses).
        """
        load = self.load[None] if self.load_series is None else self.load_series
        return rows_of(load, first, count) + self.shunts

    def available(self, first: int, count: int) -> Array:
        """Compute the most that each generator can make.

        Parameters
        ----------
        first, count : int
            The first snapshot, from 0, and the number of snapshots.

        Returns
        -------
        ndarray
            Of shape (count, generators).
        """
        if self.generator_series is not None:
            return rows_of(self.generator_series.max_output, first, count)
        widths = np.bincount(self.segment_owner, self.segment_width, len(self.generators))
        return rows_of((self.min_output + widths)[None], first, count)
