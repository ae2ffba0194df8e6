"""Assemble a network from a folder of tables in PyPSA's layout."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....sim.model.arrays import Array
from ....sim.model.errors import InputError, listing
from ....sim.model.network import Names, Network
from ..cells import is_number
from ..tables import TOTAL_LABEL
from .branches import read_branches, read_links
from .component import Component
from .folder import Folder
from .sheet import Sheet
from .snapshots import index_of, read_calendar
from .units import read_generators, read_storage

_ONLY_BUS = "market"
"""The name of the bus of a folder that names none."""
_NOT_MODELLED = {
    "stores": "Stores are not modelled. Give a store and its links as a row of storage_units.csv.",
    "processes": "Processes are not modelled. Give one with two ports as a row of links.csv.",
    "global_constraints": "Global constraints are not modelled. Put a carbon price into marginal_cost.",
    "investment_periods": "Investment periods are not modelled. Export the snapshots of one period.",
    "scenarios": "Stochastic networks are not modelled. Export one scenario.",
}
_PIECEWISE = (
    "generators-marginal_cost",
    "storage_units-marginal_cost",
    "links-marginal_cost",
    "links-efficiency",
)
"""The attributes whose piecewise curves, in tables that end in `-pw`, would change the dispatch."""


@dataclass(frozen=True)
class FolderNetwork:
    """A folder's network, and the names of the units that it leaves out because they are not `active`."""

    network: Network
    inactive_generators: Sequence[str]
    inactive_storage: Sequence[str]


def read_network(files: Mapping[str, bytes], source: str) -> FolderNetwork:
    """Read the network in a folder, given its tables' contents by file name and its path for messages.

    Raises `InputError` for invalid data, and for whatever would change the dispatch and is not modelled.
    """
    folder = Folder(files, source)
    _refuse_other_components(folder)
    if not folder.sheet("generators"):
        raise InputError(
            "a network's folder needs a table generators.csv, with the columns name, p_nom and "
            f"marginal_cost. It has: {listing(list(files)) or 'no tables'}.",
            source=source,
        )
    calendar, fixes_static = read_calendar(folder), not _is_before_version_one(folder)
    generators, storage, lines, transformers, links = (
        Component(folder, table, calendar)
        for table in ("generators", "storage_units", "lines", "transformers", "links")
    )
    loads = Component(folder, "loads", calendar, folder.sheet("loads") or _implied_loads(folder))
    buses = Component(
        folder, "buses", calendar, folder.sheet("buses") or _only_bus(folder, generators, loads)
    )
    place = {name: index for index, name in enumerate(buses.names)}
    units = read_generators(generators, fixes_static)
    if not generators.names or "p_nom" not in generators.attributes:
        problem = "has no column p_nom, the capacity in MW" if generators.names else "has no active generator"
        raise InputError(f"the table {problem}.", source=f"{source}/{folder.names['generators']}")
    branches = read_branches(folder, buses, lines, transformers, place)
    network = Network.with_series(
        Names(
            tuple(buses.names), tuple(generators.names), tuple(generators.texts("carrier")), branches.names
        ),
        calendar.snapshots,
        _load(folder, loads, place),
        generators.buses("bus", place),
        units.series,
        branches.ends,
        branches.susceptance,
        branches.shift_flow,
        branches.ratings,
    )
    parts = {
        "storage": read_storage(storage, place, fixes_static),
        "links": read_links(links, place, fixes_static),
    }
    if "marginal_cost" not in generators.attributes and "generators-marginal_cost" not in folder.names:
        folder.warnings.append("generators.csv has no column marginal_cost, so all output is free.")
    for table in (buses, generators, loads, storage, lines, transformers, links):
        table.warn_of_unread()
    folder.warn_of_unread()
    warnings = tuple(dict.fromkeys(folder.warnings))
    network = replace(network, ramps=units.ramps, commitment=units.commitment, warnings=warnings, **parts)
    return FolderNetwork(network, generators.inactive, storage.inactive)


def _refuse_other_components(folder: Folder) -> None:
    for name, problem in _NOT_MODELLED.items():
        if (sheet := folder.sheet(name)) and (is_active := sheet.flags("active", default=True)).any():
            row = int(is_active.argmax())
            first = sheet.texts(next(iter(sheet.columns)))[row]
            raise InputError(
                f"'{first}' would change the answer. {problem}", source=f"{sheet.source}:{sheet.lines[row]}"
            )
    for name in (name for name in _PIECEWISE if f"{name}-pw" in folder.names):
        raise InputError(
            f"a piecewise {name.partition('-')[2]} is not modelled. Give each piece a row of its own.",
            source=f"{folder.source}/{folder.names[f'{name}-pw']}",
        )


def _is_before_version_one(folder: Folder) -> bool:
    """Whether a PyPSA older than 1.0 wrote the folder."""
    sheet = folder.sheet("network")
    return sheet is not None and sheet.texts("pypsa_version")[0].startswith("0.")


def _sheet_of_names(names: Sequence[str], source: str) -> Sheet:
    text = io.StringIO()
    csv.writer(text).writerows([["name", "active"], *([name, "True"] for name in names)])
    return Sheet(text.getvalue().encode(), source)


def _implied_loads(folder: Folder) -> Sheet | None:
    """Without loads.csv, each column of numbers in loads-p_set.csv is a load."""
    if not (series := folder.sheet("loads-p_set")):
        return None
    index = index_of(series)
    names = [key for key, cells in series.columns.items() if key != index and any(map(is_number, cells))]
    for name in filter(TOTAL_LABEL.match, names if len(names) > 1 else ()):
        raise series.header_error(
            f"'{name}' may be the total of the other columns. List the loads in loads.csv."
        )
    if len(names) > 1:
        folder.warnings.append(
            f"Without loads.csv, these columns are added up as the load: {listing(names)}."
        )
    return _sheet_of_names(names, f"{folder.source}/loads.csv")


def _only_bus(folder: Folder, *tables: Component) -> Sheet:
    """Without buses.csv, the network has one bus."""
    names = list(dict.fromkeys(name for table in tables for name in table.texts("bus") if name))
    if len(names) > 1:
        raise InputError(
            f"without a table buses.csv there is one bus, but the tables name several: {listing(names)}. "
            "List them in buses.csv, or remove the column bus.",
            source=folder.source,
        )
    return _sheet_of_names(names or [_ONLY_BUS], f"{folder.source}/buses.csv")


def _load(folder: Folder, loads: Component, place: Mapping[str, int]) -> Array:
    """A series of each bus's load. PyPSA's default sign of -1 makes a positive `p_set` a withdrawal."""
    taken = -loads.static("sign", -1.0) * loads.series("p_set", 0.0)
    by_bus = np.zeros((len(place), len(taken)))
    np.add.at(by_bus, loads.buses("bus", place), taken.T)
    if not by_bus.any():
        folder.warnings.append(
            "There is no load. Give it in MW, as p_set in loads.csv or in loads-p_set.csv."
        )
    return np.ascontiguousarray(by_bus.T)
