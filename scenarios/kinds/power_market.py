"""Kind `power-market`: firms that bid on the network of a MATPOWER case or of a PyPSA folder."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Discriminator, Field, FiniteFloat, StrictBool, Tag, WithJsonSchema

from ...sim.model.errors import InputError, listing, suggestion, within
from ...sim.model.network import Network
from ...sim.model.power import PowerMarket
from ..formats.load import Areas, LoadLayout, LoadSeries, load_table, read_load
from ..formats.matpower import read_case
from ..formats.network import network_of
from ..formats.pypsa.network import FolderNetwork, read_network
from ..formats.tables import normalize_name, table_from_rows
from ..formulas.names import Namespace
from ..sections import Section, validate
from .common import Behaves, CommonSpec, DataFiles

_DAY = 24.0
"""The hours of an auction on a folder's network, unless the scenario says otherwise."""

Units = list[Annotated[Any, WithJsonSchema({"type": ["integer", "string"]})]]
Columns = Annotated[Any, WithJsonSchema({"type": ["string", "integer", "array", "object"]})]


class FirmSpec(Section):
    """A firm: the generators and storage units that it owns, and its bidding behaviour."""

    generators: Units = Field(default=[], description="Names, or rows of a MATPOWER case from 1.")
    storage: Units = Field(default=[], description="The names of storage units.")
    behavior: Behaves = None


class BidRange(Section):
    """An interval of markups, or of shares of capacity that are withheld."""

    lower: FiniteFloat
    upper: FiniteFloat
    points: int = Field(default=11, ge=2, le=1000, description="The grid on which best responses search it.")


Bids = Annotated[
    Annotated[BidRange, Tag("range")] | Annotated[list[FiniteFloat], Tag("list")],
    Discriminator(lambda value: "list" if isinstance(value, list) else "range"),
]


class LoadSpec(Section):
    """A load file, with the columns to read in it."""

    file: str
    time: Columns = Field(default=None, description="The column of timestamps, or those of date and hour.")
    value: Columns = Field(
        default=None, description="The column of load, several to add, or each with its area."
    )
    zone: str = Field(default="", description="The column that names each row's zone.")
    zones: Columns = Field(default=None, description="The zones to add up, or each with its area.")
    unit: Literal["kW", "MW", "GW", "kWh", "MWh", "GWh", "factor"] | None = None


class PowerSpec(CommonSpec):
    """An Equiplay scenario of kind power-market."""

    kind: Literal["power-market"]
    network: str = Field(description="The path of a MATPOWER case, or of a folder in PyPSA's layout.")
    firms: dict[str, FirmSpec] = Field(default={})
    markups: Bids = BidRange(lower=1, upper=2)
    withholding: Bids = Field(default=[0.0], description="The shares of available capacity to hold back.")
    hourly_bids: StrictBool = Field(default=False, description="Whether a bid may differ within an auction.")
    rounds: int | None = Field(default=None, ge=1, strict=True, description="The number of auctions.")
    horizon: FiniteFloat | None = Field(default=None, gt=0, description="The hours of one auction.")
    look_ahead: FiniteFloat = Field(default=0.0, ge=0, description="The hours that an auction plans beyond.")
    load: Annotated[
        Any,
        WithJsonSchema(
            {
                "anyOf": [
                    {"type": ["string", "array"], "items": {"type": "object"}},
                    LoadSpec.model_json_schema(),
                ]
            }
        ),
    ] = Field(default=None, description="A table that scales a MATPOWER case's load.")
    price_cap: float = Field(default=10_000.0, lt=1e9)
    price_floor: float = Field(default=-500.0, gt=-1e9)
    payment: Literal["nodal", "pay-as-bid"] = "nodal"
    ties: Literal["order", "pro-rata"] = "order"
    mip_gap: float = Field(default=1e-4, ge=0, lt=1, description="The relative gap of unit commitment.")
    mip_time_limit: FiniteFloat = Field(default=600.0, gt=0, description="The seconds for one commitment.")
    dc_lines: StrictBool = Field(default=False, description="Whether to model a MATPOWER case's DC lines.")


SPEC = PowerSpec


def build(spec: PowerSpec, namespace: Namespace, files: DataFiles) -> PowerMarket:
    """Build the power market. Its keys hold no formulas, so `namespace` is not used."""
    is_folder = (files.folder / spec.network).is_dir()
    with within("network"):
        if is_folder:
            read = read_network(*files.read_folder(("network",), spec.network))
        else:
            case = read_case(*files.read(("network",), spec.network))
            read = FolderNetwork(network_of(case, dc_lines=spec.dc_lines), (), ())
    network = read.network
    with within("load"):
        if is_folder and spec.load is not None:
            raise InputError("a folder has its own load. Give it in loads.csv or loads-p_set.csv.")
        load = _load(spec.load, files, network)
    generators, storage, idle = _owned_units(spec, read, is_folder)
    return PowerMarket(
        spec.name,
        network,
        generators,
        _bids(spec.markups, "markups", np.inf),
        isinstance(spec.markups, BidRange),
        spec.rounds or (0 if is_folder or spec.horizon else 1),
        load.factors,
        spec.price_cap,
        spec.price_floor,
        spec.payment == "pay-as-bid",
        {name: firm.behavior.choice for name, firm in spec.firms.items() if firm.behavior},
        storage=storage,
        withholding=_bids(spec.withholding, "withholding", 1.0),
        is_withholding_range=isinstance(spec.withholding, BidRange),
        horizon=spec.horizon or (_DAY if is_folder else None),
        look_ahead=spec.look_ahead,
        mip_gap=spec.mip_gap,
        mip_time_limit=spec.mip_time_limit,
        ties=spec.ties,
        hourly_bids=spec.hourly_bids,
        load_times=load.times,
        load_hours=load.hours,
        notes=(*load.warnings, *idle, *_ignored_keys(spec, network, is_folder)),
    )


def _bids(given: BidRange | list[float], key: str, most: float) -> tuple[float, ...]:
    """The values of a list or of a range's grid, in ascending order."""
    if isinstance(given, BidRange):
        values = (
            np.linspace(given.lower, given.upper, given.points).tolist() if given.lower < given.upper else []
        )
    else:
        values = sorted(set(given))
    if not values or values[0] < 0 or values[-1] > most:
        wanted = "numbers that are not negative" if most == np.inf else f"shares from 0 to {most:g}"
        raise InputError(f"give a list of {wanted}, or a lower below an upper.", (key,))
    return tuple(values)


def _ignored_keys(spec: PowerSpec, network: Network, is_folder: bool) -> list[str]:
    """A warning for each key that is given and changes nothing."""
    reasons: dict[str, str] = dict.fromkeys(
        ("parameters", "tables", "expressions"), "a power market has no formulas"
    )
    if is_folder:
        reasons["dc_lines"] = "a folder's links are always modelled"
    else:
        reasons["look_ahead"] = "nothing in a MATPOWER case links one hour to the next"
    if network.commitment is None:
        reasons["mip_gap"] = reasons["mip_time_limit"] = "no generator is committable"
    if not spec.firms:
        reasons |= dict.fromkeys(("markups", "withholding", "hourly_bids"), "there are no firms")
    given = (key for key in reasons if key in spec.model_fields_set and getattr(spec, key))
    return [f"The key {key} is ignored, since {reasons[key]}." for key in given]


def _owned_units(
    spec: PowerSpec, read: FolderNetwork, is_folder: bool
) -> tuple[dict[str, list[int]], dict[str, list[int]], list[str]]:
    """Each firm's generators and storage units as rows from 1, and a warning of those that are inactive."""
    network, idle = read.network, []
    generators = (
        dict(zip(network.names.generators, network.generators.tolist(), strict=True)) if network.names else {}
    )
    storage = {name: row for row, name in enumerate(network.storage.names, 1)} if network.storage else {}
    kinds = {
        "generators": (generators, read.inactive_generators),
        "storage": (storage, read.inactive_storage),
    }
    owned: dict[str, dict[str, list[int]]] = {key: {} for key in kinds}
    owners: dict[tuple[str, str], str] = {}
    for firm, own in spec.firms.items():
        if not own.generators and not own.storage:
            raise InputError("give the firm its `generators`, its `storage` or both.", ("firms", firm))
        for key, (rows, inactive) in kinds.items():
            found = owned[key][firm] = []
            for index, unit in enumerate(getattr(own, key)):
                with within("firms", firm, key, index):
                    if key == "generators" and not is_folder and type(unit) is int:
                        found.append(unit)
                    elif (name := _unit_name(unit, key, [*rows, *inactive])) in inactive:
                        idle.append(name)
                    elif (key, name) in owners:
                        raise InputError(f"'{name}' belongs to {owners[key, name]} already.")
                    else:
                        owners[key, name] = firm
                        found.append(rows[name])
    warnings = [f"Owned units that are not active have no bids: {listing(idle)}."] if idle else []
    return owned["generators"], {firm: rows for firm, rows in owned["storage"].items() if rows}, warnings


def _unit_name(unit: object, key: str, names: Sequence[str]) -> str:
    """The name that the scenario gives as `unit`, which YAML may have read as a number."""
    if (name := normalize_name(str(unit))) in names:
        return name
    if names:
        noun = "generator" if key == "generators" else "storage unit"
        raise InputError(f"there is no {noun} '{name}'. {suggestion(name, names)}")
    if key == "storage":
        raise InputError("the network has no storage units.")
    raise InputError(f"expected a row of the case's generators, counted from 1, and found {unit!r:.60}.")


def _load(source: object, files: DataFiles, network: Network) -> LoadSeries:
    """Read the key `load`: a file's path, a list of rows, or a file with the columns to read in it."""
    layout = LoadLayout()
    if source is None:
        return LoadSeries(np.ones((1, len(np.unique(network.areas)))))
    if isinstance(source, list) and source and all(isinstance(row, dict) for row in source):
        table = table_from_rows([{_header(key): cell for key, cell in row.items()} for row in source])
    elif isinstance(source, str):
        table = load_table(*files.read(("load",), source), network.areas)
    elif isinstance(source, dict):
        spec = validate(LoadSpec, source)
        table = load_table(*files.read(("load", "file"), spec.file), network.areas)
        time, value, zones = (_areas(getattr(spec, key), key) for key in ("time", "value", "zones"))
        layout = LoadLayout(list(time), value, spec.zone, zones, spec.unit or "")
    else:
        raise InputError(
            "give the path of a table, a list of rows such as {factor: 0.9}, "
            "or a `file` with the columns to read."
        )
    return read_load(table, layout, network.areas, network.load)


def _header(key: object) -> str:
    return f"area {key}" if isinstance(key, int) else str(key)


def _areas(given: Any, key: str) -> Areas:
    """A name, a list of names, or a mapping from names to areas, as such a mapping."""
    if isinstance(given, dict):
        if key == "time" or not all(type(area) is int for area in given.values()):
            raise InputError(
                "give a name, a list of names or, for load, each name with its area's number.", (key,)
            )
        return {normalize_name(str(name)): area for name, area in given.items()}
    names = given if isinstance(given, list) else [] if given is None else [given]
    return dict.fromkeys(normalize_name(str(name)) for name in names)
