"""Read generators and storage units, with PyPSA's units and defaults."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ....sim.model.arrays import Array, Mask
from ....sim.model.network import Commitment, GeneratorSeries, Ramps, Storage
from .component import Component

_UNLIMITED_POWER, _UNLIMITED_ENERGY = 1e7, 1e11
"""The MW and the MWh that stand for an infinite capacity: more than any system has, or uses in a year."""
_LARGEST_LIKELY_SHARE = 2.0
"""An availability above this share of the capacity was probably meant in MW or in per cent."""
_ROUNDING = 1e-9
"""The relative amount by which a set point or a level may pass its limit, as one that was computed does."""


@dataclass(frozen=True)
class Generators:
    """The generators' part of a network."""

    series: GeneratorSeries
    ramps: Ramps | None
    commitment: Commitment | None


def _times(share: Array, capacity: Array) -> Array:
    """Shares of capacities, where none of an infinite capacity is 0, as is any share of none."""
    return np.where(capacity == 0, 0, share) * np.where(share == 0, 0, capacity)


def quadratic_cost(table: Component) -> Array:
    """The series `marginal_cost_quadratic`."""
    costs = table.series("marginal_cost_quadratic", 0.0)
    table.refuse("marginal_cost_quadratic", costs < 0, "a concave cost")
    return costs


def dispatch_limits(
    table: Component, capacity: Array, fixes_static: bool, is_committable: Mask | None = None
) -> tuple[Array, Array]:
    """The series of the least and the greatest dispatch of generators or links. `p_set` makes them equal.

    Before PyPSA 1.0, a `p_set` without a time series only served power flows. With `fixes_static`, it
    fixes the dispatch too.
    """
    shares = [table.series(key, end, may_be_infinite=True) for key, end in (("p_min_pu", 0), ("p_max_pu", 1))]
    table.warn(
        (np.isfinite(shares[1]) & (shares[1] > _LARGEST_LIKELY_SHARE)).any(axis=0) & (capacity > 1),
        f"p_max_pu is a share of p_nom, and exceeds {_LARGEST_LIKELY_SHARE:g} for",
    )
    least, most = (_times(share, capacity) for share in shares)
    may_stop = np.zeros(len(capacity), dtype=bool) if is_committable is None else is_committable
    slack = _ROUNDING * np.minimum(np.maximum(abs(least), abs(most)), _UNLIMITED_POWER)
    varying = "p_max_pu" if len(most) > 1 else "p_min_pu"
    table.require(varying, may_stop | (least <= most + slack), "puts p_min_pu above p_max_pu.")
    least = (
        least if (may_stop | (least <= most)).all() else np.where(may_stop, least, np.minimum(least, most))
    )
    fixed = table.series("p_set", np.nan, is_static_read=fixes_static)
    if not (is_fixed := ~np.isnan(fixed)).any():
        return least, most
    table.refuse("p_set", is_fixed & may_stop, "a set point of a committable generator")
    is_within = (least - slack <= fixed) & (fixed <= most + slack)
    table.require("p_set", ~is_fixed | is_within, "lies outside the limits that p_min_pu and p_max_pu set.")
    return np.where(is_fixed, fixed, least), np.where(is_fixed, fixed, most)


def read_generators(table: Component, fixes_static: bool) -> Generators:
    """The generators, as injections in MW: a dispatch p injects `sign * p`."""
    table.refuse("maintainable", table.flags("maintainable"), "planned maintenance", "Set it to False.")
    table.refuse_given("e_sum_min", "a limit on the energy over all snapshots", -np.inf)
    table.refuse_given("e_sum_max", "a limit on the energy over all snapshots", np.inf)
    capacity, sign = table.capacity("p_nom"), table.static("sign", 1.0)
    table.require("sign", sign != 0, "must not be 0.")
    is_committable = table.flags("committable")
    table.refuse("p_nom_mod", is_committable & (table.static("p_nom_mod", 0.0) > 0), "commitment by modules")
    table.require("p_nom", ~is_committable | np.isfinite(capacity), "must be finite if it is committable.")
    least, most = (sign * each for each in dispatch_limits(table, capacity, fixes_static, is_committable))
    if (sign < 0).any():
        least, most = np.where(sign < 0, most, least), np.where(sign < 0, least, most)
    series = GeneratorSeries(
        np.nan_to_num(least, neginf=-_UNLIMITED_POWER),
        np.nan_to_num(most, posinf=_UNLIMITED_POWER),
        table.series("marginal_cost", 0.0) / sign,
        quadratic_cost(table) / sign**2,
    )
    commitment, is_off = _commitment(table, is_committable)
    return Generators(series, _ramps(table, capacity, sign, is_committable, is_off), commitment)


def _commitment(table: Component, is_committable: Mask) -> tuple[Commitment | None, Mask]:
    """The committable generators' data, and which generators are off before the first snapshot."""
    start, stop = table.series("start_up_cost", 0.0), table.series("shut_down_cost", 0.0)
    stand_by = table.series("stand_by_cost", 0.0)
    min_up, min_down = table.counts("min_up_time", 0), table.counts("min_down_time", 0)
    up, down = table.counts("up_time_before", 1), table.counts("down_time_before", 0)
    has_data = ((start != 0) | (stop != 0) | (stand_by != 0)).any(axis=0) | (min_up > 1) | (min_down > 1)
    table.warn(
        has_data & ~is_committable,
        "Start-up and stand-by costs and minimum times are ignored for generators that are not committable",
    )
    # With neither an up time nor a down time, a generator has been off for as long as matters.
    time = np.where(down > 0, -down, np.where(up > 0, up, -np.maximum(min_down, 1)))
    own = np.flatnonzero(is_committable)
    commitment = Commitment(
        own, start[:, own], stop[:, own], stand_by[:, own], min_up[own], min_down[own], time[own]
    )
    return commitment if len(own) else None, is_committable & (time < 0)


def _ramps(
    table: Component, capacity: Array, sign: Array, is_committable: Mask, is_off: Mask
) -> Ramps | None:
    """The ramp limits in MW. If one of a direction's two limits is given, the other is the capacity."""
    limits = []
    for running, switching in (("up", "start_up"), ("down", "shut_down")):
        step = table.series(f"ramp_limit_{running}", np.nan, may_be_infinite=True)
        edge = table.static(f"ramp_limit_{switching}", np.nan, may_be_infinite=True)
        table.require(f"ramp_limit_{running}", ~(step < 0), "must not be negative.")
        table.require(f"ramp_limit_{switching}", ~(edge < 0), "must not be negative.")
        is_free = np.isnan(step) & np.isnan(edge)
        table.refuse(
            "sign", (sign < 0) & is_committable & ~is_free.all(axis=0), "a committable load with ramps"
        )
        step, edge = (
            _times(np.where(np.isnan(each), 1, each), capacity * abs(sign)) for each in (step, edge)
        )
        limits += [
            np.where(is_free, np.inf, step),
            np.where(is_free.all(axis=0) | ~is_committable, np.inf, edge),
        ]
    up, start, down, stop = limits
    initial = np.where(is_off, 0.0, sign * table.static("p_init", np.nan))
    if all(np.isinf(each).all() for each in limits):
        return None
    return Ramps(np.where(sign < 0, down, up), np.where(sign < 0, up, down), start, stop, initial)


def read_storage(table: Component, place: Mapping[str, int], fixes_static: bool) -> Storage | None:
    """The storage units, or None if there are none. See `dispatch_limits` for `fixes_static`."""
    fixed = table.series("p_set", np.nan, is_static_read=fixes_static)
    table.refuse("p_set", ~np.isnan(fixed), "a set point of a storage unit")
    for attribute in ("p_dispatch_set", "p_store_set", "state_of_charge_set"):
        table.refuse_given(attribute, "a set point of a storage unit")
    table.refuse_given("sign", "a storage unit in other units than MW", 1.0)
    power, hours = table.capacity("p_nom"), table.static("max_hours", 1.0, may_be_infinite=True)
    table.require("max_hours", hours >= 0, "must not be negative.")
    capacity = np.nan_to_num(_times(hours, power), posinf=_UNLIMITED_ENERGY)
    is_cyclic, initial = table.flags("cyclic_state_of_charge"), table.static("state_of_charge_initial", 0.0)
    fits = is_cyclic | ((initial >= 0) & (initial <= capacity * (1 + _ROUNDING)))
    table.require("state_of_charge_initial", fits, "must lie between 0 and p_nom times max_hours, in MWh.")
    table.warn(
        is_cyclic & (initial != 0), "As in PyPSA, state_of_charge_initial is ignored for cyclic storage"
    )
    discharge, charge = table.series("p_max_pu", 1.0), -table.series("p_min_pu", -1.0)
    table.require("p_max_pu", discharge >= 0, "must not be negative.")
    table.require("p_min_pu", charge >= 0, "must not be positive: it is the limit on charging.")
    storing, dispatching = table.series("efficiency_store", 1.0), table.series("efficiency_dispatch", 1.0)
    table.require("efficiency_store", storing >= 0, "must not be negative.")
    table.require("efficiency_dispatch", dispatching > 0, "must be positive.")
    table.warn(
        (storing * dispatching).max(axis=0) > 1,
        "Efficiencies are shares of 1, and these storage units return more than they take",
    )
    loss = table.series("standing_loss", 0.0)
    table.require("standing_loss", (loss >= 0) & (loss <= 1), "must lie between 0 and 1.")
    storage = Storage(
        names=tuple(table.names),
        carriers=tuple(table.texts("carrier")),
        bus=table.buses("bus", place),
        capacity=capacity,
        initial_level=np.where(is_cyclic, 0, np.minimum(initial, capacity)),
        is_cyclic=is_cyclic,
        max_discharge=np.nan_to_num(_times(discharge, power), posinf=_UNLIMITED_POWER),
        max_charge=np.nan_to_num(_times(charge, power), posinf=_UNLIMITED_POWER),
        charge_efficiency=storing,
        discharge_efficiency=dispatching,
        standing_loss=loss,
        inflow=table.series("inflow", 0.0),
        linear_cost=table.series("marginal_cost", 0.0),
        quadratic_cost=quadratic_cost(table),
        level_cost=table.series("marginal_cost_storage", 0.0),
        spill_cost=table.series("spill_cost", 0.0),
    )
    return storage if table.names else None
