"""Kind `power-market`: firms that bid markups on a MATPOWER network, with a table that scales its load."""

import re
from typing import Annotated, Literal

import numpy as np
from pydantic import Discriminator, Field, FiniteFloat, Tag

from ...sim.model.arrays import Array
from ...sim.model.errors import InputError, within
from ...sim.model.power import Network, PowerMarket
from ..formats.matpower import read_case
from ..formats.network import network_of
from ..formats.tables import InputTable, table_from_bytes, table_from_rows
from ..formats.text import decode
from ..formulas.names import Namespace
from ..sections import Section, TableSource
from .common import (
    Behaves,
    CommonSpec,
    DataFiles,
)

_FACTORS, _TOTALS = ("factor", "scale"), ("load", "demand", "total", "mw")
"""The headers of a column that multiplies the case's load, and of one that gives the total load in MW."""
_NAMED_COLUMN = re.compile(rf"(?i)(^|[,;\t|])\W*(area\W*\d+|{'|'.join(_FACTORS + _TOTALS)})\W*($|[,;\t|])")
"""Finds the header of a load column that is spelt in words."""
_LEAST_PEAK, _GREATEST_PEAK = 0.02, 50
"""The range of a column's peak, as a multiple of the case's load. Outside it the unit is likely wrong."""
_HEADER_LINES = 12
"""How many of a load table's first lines are searched for a header of area numbers."""


class FirmSpec(Section):
    """A firm: the generators that it owns, and its bidding behaviour."""

    generators: list[Annotated[int, Field(strict=True)]] = Field(
        min_length=1, description="Rows of the case, from 1."
    )
    behavior: Behaves = None


class MarkupRange(Section):
    """An interval of markups, which multiply the costs that a generator offers."""

    lower: FiniteFloat
    upper: FiniteFloat
    points: int = Field(default=11, ge=2, le=1000, description="The grid on which best responses search it.")


class PowerSpec(CommonSpec):
    """An Equiplay scenario of kind power-market."""

    kind: Literal["power-market"]
    network: str = Field(description="The path of a MATPOWER case.")
    firms: dict[str, FirmSpec] = Field(default={})
    markups: Annotated[
        Annotated[MarkupRange, Tag("range")] | Annotated[list[FiniteFloat], Tag("list")],
        Discriminator(lambda value: "list" if isinstance(value, list) else "range"),
    ] = MarkupRange(lower=1, upper=2)
    rounds: int = Field(default=1, ge=1, strict=True)
    load: TableSource = Field(
        default=None, description="A table that scales demand, with a row for each round."
    )
    price_cap: float = Field(default=10_000.0, lt=1e9)
    price_floor: float = Field(default=-500.0, gt=-1e9)
    payment: Literal["nodal", "pay-as-bid"] = "nodal"


SPEC = PowerSpec


def build(spec: PowerSpec, namespace: Namespace, files: DataFiles) -> PowerMarket:
    """Build the power market. Its keys hold no formulas, so `namespace` is not used."""
    with within("network"):
        network = network_of(read_case(*files.read(("network",), spec.network)))
    if isinstance(grid := spec.markups, MarkupRange):
        markups = np.linspace(grid.lower, grid.upper, grid.points).tolist() if grid.lower < grid.upper else []
    else:
        markups = sorted(set(grid))
    if not markups or markups[0] < 0:
        raise InputError(
            "give a list of numbers that are not negative, or a lower below an upper.", ("markups",)
        )
    load = np.ones((1, len(np.unique(network.areas))))
    if spec.load is not None:
        with within("load"):
            load = _load_factors(_load_table(spec.load, files, network), network)
    return PowerMarket(
        spec.name,
        network,
        {name: firm.generators for name, firm in spec.firms.items()},
        tuple(markups),
        isinstance(grid, MarkupRange),
        spec.rounds,
        load,
        spec.price_cap,
        spec.price_floor,
        spec.payment == "pay-as-bid",
        {name: firm.behavior.choice for name, firm in spec.firms.items() if firm.behavior},
    )


def _load_table(source: object, files: DataFiles, network: Network) -> InputTable:
    """Read the `load` table. In a CSV file, a header of bare area numbers is read as `area 1` and so on."""
    if isinstance(source, list) and source and all(isinstance(row, dict) for row in source):
        return table_from_rows(source)
    if not isinstance(source, str):
        raise InputError("give the path of a table, or a list of rows such as {factor: 0.9}.")
    content, path = files.read(("load",), source)
    if content.startswith(b"PK"):  # a workbook
        return table_from_bytes(content, path)
    # A table's header must be words, and here it may be area numbers.
    lines, areas = decode(content, path).split("\n"), set(map(str, network.areas.tolist()))
    for at, line in enumerate(lines[:_HEADER_LINES]):
        cells = [cell.strip().strip('"') for cell in re.split(r"[,;\t|]", line)]
        numbers = [cell for cell in cells if re.fullmatch(r"[-+.\d]+", cell)]
        if numbers:
            is_header = len(set(numbers)) == len(numbers) and set(numbers) <= areas
            if is_header and not any(map(_NAMED_COLUMN.search, lines[:at])):
                lines[at] = re.sub(r'(^|[,;\t|])\s*"?(\d+)"?\s*(?=$|[,;\t|])', r"\1area \2", line)
            break
    return table_from_bytes("\n".join(lines).encode(), path)


def _load_factors(table: InputTable, network: Network) -> Array:
    """The factors on the case's load, of shape (rounds, areas). An area without a column has the factor 1."""
    areas, place = np.unique(network.areas, return_inverse=True)
    base, keys = np.bincount(place, network.load), table.headers
    by_area = {key: int(found[1]) for key in keys if (found := re.fullmatch(r"(?i)(?:area)?[ _]?(\d+)", key))}
    overall = [key for key in keys if key.lower() in (*_FACTORS, *_TOTALS)]
    if len(overall) + bool(by_area) != 1:
        raise InputError(
            "give one column `factor`, or one column `load` in MW, or a column in MW for each area, "
            f"headed by its number. The columns are: {', '.join(keys[:12])}."
        )
    for key in (key for key in keys if by_area and key not in by_area and key[-1:].isdecimal()):
        raise InputError(
            f"the column '{key}' looks like an area's. Head it by the area's number, or remove it."
        )
    factors = np.ones((table.rows, len(areas)))
    for key in overall or by_area:
        if key in table.unreadable:
            raise table.unreadable[key]
        scaled, values = areas == by_area.get(key, areas), np.array(table.columns[key], dtype=float)
        total = 1.0 if key.lower() in _FACTORS else base[scaled].sum()
        if not scaled.any() or total <= 0:
            raise InputError(
                f"the case has no load for the column '{key}' to scale. Its areas are {areas.tolist()!r:.60}."
            )
        if values.ndim != 1 or values.min() < 0:
            raise InputError(f"the column '{key}' must hold numbers that are not negative.")
        if not _LEAST_PEAK < values.max() / total < _GREATEST_PEAK:
            raise InputError(
                f"the column '{key}' peaks at {values.max():g}, where the case has {total:g}. A column "
                "`factor` multiplies, and the others are in MW."
            )
        factors[:, scaled] = values[:, None] / total
    return factors
