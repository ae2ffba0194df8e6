"""Read lines, transformers and links, with PyPSA's units and per-unit conversions.

The tables of standard types beside this file hold the values that PyPSA 1.4 documents. It has them from
pandapower, and from Oeding and Oswald's "Elektrische Kraftwerke und Netze".
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ....sim.model.arrays import Array, Indices, Mask
from ....sim.model.errors import suggestion
from ....sim.model.network import Links
from .component import Component
from .folder import Folder
from .sheet import Sheet
from .units import dispatch_limits, quadratic_cost


@dataclass(frozen=True)
class Branches:
    """The lines and then the transformers, in the terms of `Network.with_series`."""

    names: tuple[str, ...]
    ends: Indices
    susceptance: Array
    shift_flow: Array
    ratings: Array


@dataclass(frozen=True)
class _Impedances:
    """Branches of one type. Impedances are per unit of 1 MVA, so that an angle over one is a flow in MW."""

    resistance: Array
    reactance: Array
    shift: Array
    """A series, in radians."""
    capacity: Array


def read_branches(
    folder: Folder, buses: Component, lines: Component, transformers: Component, place: Mapping[str, int]
) -> Branches:
    """The passive branches. `place` has the index of each bus."""
    voltages = buses.static("v_nom", 1.0)
    buses.require("v_nom", voltages > 0, "must be positive.")
    ends = [np.array([each.buses(end, place) for end in ("bus0", "bus1")]) for each in (lines, transformers)]
    is_ac = _is_ac(buses, np.hstack(ends))
    parts = [_lines(folder, lines, voltages[ends[0][0]]), _transformers(folder, transformers)]
    susceptances, shift_flows, ratings = [], [], []
    for table, part, (starts, stops) in zip((lines, transformers), parts, ends, strict=True):
        table.require("bus1", starts != stops, "is its bus0 too. A branch joins two buses.")
        impedance = np.where(is_ac[starts], part.reactance, part.resistance)
        table.require("x", (impedance != 0) | (part.shift == 0), "is 0, so it cannot shift the phase.")
        susceptance = np.divide(1, impedance, out=np.full(len(starts), np.inf), where=impedance != 0)
        susceptances.append(susceptance)
        shift_flows.append(-part.shift * np.where(part.shift == 0, 0, susceptance))
        ratings.append(_ratings(table, part, is_ac[starts]))
    shared = set(lines.names) & set(transformers.names)
    return Branches(
        (*lines.names, *(f"transformer {name}" if shared else name for name in transformers.names)),
        np.hstack(ends),
        np.concatenate(susceptances),
        _side_by_side(shift_flows),
        _side_by_side(ratings),
    )


def _side_by_side(series: list[Array]) -> Array:
    """The columns of several series as one."""
    count = max(map(len, series))
    return np.hstack([np.broadcast_to(each, (count, each.shape[1])) for each in series])


def _is_ac(buses: Component, ends: Indices) -> Mask:
    """Whether flows at each bus divide by reactance. As in PyPSA, an island's first bus decides."""
    carriers = np.array([carrier or "AC" for carrier in buses.texts("carrier")])
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(carriers),) * 2)
    part = connected_components(graph, directed=False)[1]
    deciding = carriers[np.unique(part, return_index=True)[1]][part]
    buses.warn(
        ~np.isin(deciding, ("AC", "DC")) & np.isin(np.arange(len(part)), ends),
        "As in PyPSA, flows divide by resistance and not by reactance at buses whose carrier is not AC",
    )
    return deciding == "AC"


def _ratings(table: Component, part: _Impedances, is_ac: Mask) -> Array:
    """A series of each branch's greatest flow, by its rating and by its limit on the angle difference."""
    share = table.series("s_max_pu", 1.0, may_be_infinite=True)
    table.require("s_max_pu", share >= 0, "must not be negative.")
    table.warn(part.capacity == 0, f"As in PyPSA, {table.table} with an s_nom of 0 carry nothing")
    ratings = np.where(share == 0, 0, part.capacity) * np.where(part.capacity == 0, 0, share)
    angle = np.radians(table.static("v_ang_max", np.inf, may_be_infinite=True))
    table.require("v_ang_max", angle >= 0, "must not be negative.")
    table.refuse("v_ang_max", np.isfinite(angle) & (part.shift != 0), "an angle limit beside a phase shift")
    is_limited = is_ac & (part.reactance != 0)
    by_angle = np.divide(angle, abs(part.reactance), out=np.full(len(angle), np.inf), where=is_limited)
    return np.minimum(ratings, by_angle)


def _of_type(folder: Folder, table: Component, defaults: Mapping[str, float]) -> tuple[Mask, list[Array]]:
    """Which rows have a `type`, and that type's value of each attribute. The other rows get its default."""
    name = f"{table.table[:-1]}_types"
    kinds, known = table.texts("type"), {}
    if any(kinds):
        standard = Path(__file__).with_name(f"standard_{name}.csv")
        for sheet in filter(None, (Sheet(standard.read_bytes(), str(standard)), folder.sheet(name))):
            values = np.array([sheet.numbers(key, default) for key, default in defaults.items()]).T
            known |= dict(zip(sheet.texts(next(iter(sheet.columns))), values, strict=True))
    for row, kind in enumerate(kinds):
        if kind and kind not in known:
            advice = f"Define it in {name}.csv. {suggestion(kind, known)}"
            raise table.error("type", row, f"is '{kind}', which is not a standard type. {advice}")
    values = np.array([known.get(kind, list(defaults.values())) for kind in kinds]).reshape(-1, len(defaults))
    return np.array(list(map(bool, kinds)), dtype=bool), list(values.T)


def _in_parallel(table: Component, has_type: Mask) -> Array:
    """The number of parallel circuits, which PyPSA applies to branches with a type only."""
    count = table.static("num_parallel", 1.0)
    table.require("num_parallel", ~has_type | (count > 0), "must be positive. If not, set active to False.")
    table.warn(
        ~has_type & (count != 1), f"As in PyPSA, num_parallel is ignored for {table.table} without a type"
    )
    return np.where(has_type, count, 1)


def _lines(folder: Folder, lines: Component, voltages: Array) -> _Impedances:
    """Lines have their impedance in ohms, or by the kilometre from their type."""
    has_type, per_length = _of_type(folder, lines, {"r_per_length": 0, "x_per_length": 0})
    length = lines.static("length", 0.0) / _in_parallel(lines, has_type)
    resistance, reactance = (
        np.where(has_type, typical * length, lines.static(key, 0.0)) / voltages**2
        for key, typical in zip("rx", per_length, strict=True)
    )
    lines.warn(
        (resistance == 0) & (reactance == 0), "These lines have no impedance, so loop flows are arbitrary"
    )
    return _Impedances(resistance, reactance, np.zeros((1, len(length))), lines.capacity("s_nom"))


def _transformers(folder: Folder, table: Component) -> _Impedances:
    """Transformers have their impedance per unit of their own rating, or in per cent from their type."""
    keys: list[str] = ["s_nom", "vsc", "vscr", "phase_shift", "tap_neutral", "tap_step"]
    defaults = dict.fromkeys(keys, 0.0)
    has_type, (rating, whole, real, shift, neutral, step) = _of_type(folder, table, defaults)
    table.require("type", whole >= real, "has a vscr above its vsc.")
    count, capacity = (
        _in_parallel(table, has_type),
        np.where(has_type, rating, table.capacity("s_nom", may_be_empty=True)),
    )
    table.require(
        "s_nom", (capacity > 0) & np.isfinite(capacity), "must be positive and finite: x refers to it."
    )
    stepped = 1 + (table.static("tap_position", 0.0) - neutral) * step / 100
    ratio = np.where(has_type, stepped, table.static("tap_ratio", 1.0))
    table.require("tap_ratio", ratio > 0, "must be positive.")
    least, most = (table.static(f"phase_shift_{end}", 0.0, may_be_infinite=True) for end in ("min", "max"))
    table.refuse("phase_shift_max", least < most, "a phase shift that the clearing chooses")
    resistance = np.where(has_type, real / 100 / count, table.static("r", 0.0))
    reactance = np.where(has_type, np.sqrt(whole**2 - real**2) / 100 / count, table.static("x", 0.0))
    shift = np.radians(
        np.where(has_type & ~table.varies("phase_shift"), shift, table.series("phase_shift", 0.0))
    )
    return _Impedances(resistance * ratio / capacity, reactance * ratio / capacity, shift, capacity)


def read_links(links: Component, place: Mapping[str, int], fixes_static: bool) -> Links | None:
    """The links, or None if there are none. See `dispatch_limits` for `fixes_static`."""
    for port in (key for key in links.attributes if re.fullmatch(r"bus([2-9]|\d\d+)", key)):
        is_used = np.array([bus not in ("", "nan") for bus in links.texts(port)], dtype=bool)
        links.refuse(port, is_used, "a link with more than two ports")
    for attribute, feature in (("committable", "the commitment of a link"), ("maintainable", "maintenance")):
        links.refuse(attribute, links.flags(attribute), feature, "Set it to False.")
    for direction in ("up", "down"):
        links.refuse_given(f"ramp_limit_{direction}", "a ramp limit on a link")
    links.refuse_given("delay", "a delay on a link", 0.0)
    least, most = dispatch_limits(links, links.capacity("p_nom"), fixes_static)
    ends = np.array([links.buses(end, place) for end in ("bus0", "bus1")])
    efficiency, costs = links.series("efficiency", 1.0), links.series("marginal_cost", 0.0)
    built = Links(
        tuple(links.names), ends, np.zeros(len(ends.T)), least, most, efficiency, costs, quadratic_cost(links)
    )
    return built if links.names else None
