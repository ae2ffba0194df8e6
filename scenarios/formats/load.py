"""Read a load table: the factors on a MATPOWER case's load, by row and area, with each row's time."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

import numpy as np

from ...sim.model.arrays import Array, Indices
from ...sim.model.errors import InputError, listing, suggestion
from .cells import is_number, parse_column
from .load_times import PERIOD_HEADER, durations, read_times, time_columns
from .tables import InputTable, read_cells, table_from_cells
from .text import decode
from .timestamps import TimeError, chronological, is_timestamp, may_be_clock_change
from .workbook import is_workbook

_FACTORS, _TOTALS = ("factor", "scale"), ("load", "demand", "total", "mw")
"""The headers of a column that multiplies the case's load, and of one that gives the total load in MW."""
_NAMED_COLUMN = re.compile(rf"(?i)(^|[,;\t|])\W*(area\W*\d+|{'|'.join(_FACTORS + _TOTALS)})\W*($|[,;\t|])")
"""Finds the header of a load column that is spelt in words."""
_AREA = re.compile(r"(?i)(?:area)?[ _]?(\d+)")
_SAYS_LOAD = re.compile(r"(?i)load|demand|consumption|(?<![a-z/])[kmg]wh?(?![a-z])")
_SAYS_OTHER = re.compile(r"(?i)price|lmp|cost|temp|/ ?[km]wh")
_SAYS_ZONE = re.compile(r"(?i)(?<!time)(?<!time[ _])zone|area|region|country|node|bus(?![a-z])")
_UNIT = re.compile(r"(?i)(?<![a-z/])[kmg]wh?(?![a-z])")
_MEGAWATTS = {"k": 1e-3, "m": 1.0, "g": 1e3}
_LEAST_PEAK, _GREATEST_PEAK = 0.02, 50
"""The range of a column's peak, as a multiple of the case's load. Outside it the unit is likely wrong."""
_HEADER_LINES = 12
"""How many of a load table's first lines are searched for a header of area numbers."""
_INDEX, _NAME = "index", "Name column"
"""What the unheaded first column is called, and the column `name`, whose cells may repeat in a load table."""

Areas = Mapping[str, int | None]
"""Columns or zones, each with the area whose load it is part of. None stands for the whole network."""


@dataclass(frozen=True)
class LoadLayout:
    """What the scenario says of a load table. Whatever it leaves empty is found in the table."""

    time: Sequence[str] = ()
    value: Areas | None = None
    zone: str = ""
    zones: Areas | None = None
    unit: str = ""


@dataclass(frozen=True)
class LoadSeries:
    """The load in each row of a table, in the order of time."""

    factors: Array
    """The factors on the case's load, of shape (rows, areas). An area without a column has the factor 1."""
    times: tuple[str, ...] = ()
    """In ISO 8601. A table without times has neither these nor `hours`."""
    hours: tuple[float, ...] = ()
    warnings: tuple[str, ...] = ()


def load_table(content: bytes, source: str, areas: Indices) -> InputTable:
    """The table in a load file. A header of bare area numbers is read as `area 1` and so on."""
    if not is_workbook(content):
        # Otherwise the first row with a number would be taken for the first row of data.
        lines, known = decode(content, source).split("\n"), set(map(str, areas.tolist()))
        for at, line in enumerate(lines[:_HEADER_LINES]):
            cells = [cell.strip().strip('"') for cell in re.split(r"[,;\t|]", line)]
            if numbers := [cell for cell in cells if re.fullmatch(r"[-+.\d]+", cell)]:
                is_header = len(set(numbers)) == len(numbers) and set(numbers) <= known
                is_data = any(map(is_timestamp, cells)) or any(map(_NAMED_COLUMN.search, lines[:at]))
                if is_header and not is_data:
                    lines[at] = re.sub(r'(^|[,;\t|])\s*"?(\d+)"?\s*(?=$|[,;\t|])', r"\1area \2", line)
                break
        content = "\n".join(lines).encode()
    rows, delimiter = read_cells(content, source)
    if len(rows) > 1:
        header = rows[0][1]
        header[:] = [_NAME if cell.lower() == "name" else cell for cell in header]
        if not header[0] and is_timestamp(rows[1][1][0]):
            header[0] = _INDEX
    return table_from_cells(rows, delimiter, source)


def read_load(table: InputTable, layout: LoadLayout, areas: Indices, load: Array) -> LoadSeries:
    """The load that a table gives to a case whose buses have these `areas` and this `load`.

    Raises `InputError` if the table's meaning is not clear, with the keys that would make it so.
    """
    clock = [_column(table, each, "time") for each in layout.time] or time_columns(table)
    zone = _column(table, layout.zone, "zone") if layout.zone else ""
    if layout.value:
        values = {_column(table, key, "value"): area for key, area in layout.value.items()}
    else:
        values = _value_columns(table, [*clock, zone], is_timed=bool(clock))
    times, doubt = read_times(table, clock) if clock else ([], "")
    ignored = [key for key in table.texts if key not in (*clock, *values, zone)]
    rows = _rows_by_zone(table, zone, layout.zones, values)
    for name, own in rows.items():
        if times:
            rows[name] = _in_order(table, own, times, clock[0], list(values), ignored)
        else:
            _refuse_zones_as_hours(table, own, ignored)
    first = _aligned(table, rows, times, zone)
    hours, gaps = durations([times[row] for row in first]) if times else ([], [])
    parts: dict[int | None, list[tuple[str, Array]]] = {}
    for name, own in rows.items():
        for key, area in values.items():
            part = _numbers(table, key, own) * _conversion(layout.unit, key, hours)
            parts.setdefault((layout.zones or {}).get(name, area), []).append((key, part))
    is_factor = layout.unit == "factor" or (not layout.unit and next(iter(values)).lower() in _FACTORS)
    warnings = [f"In the load table, {doubt}"] if doubt else []
    if first != sorted(first):
        warnings.append("The load table's rows are played in the order of time, which is not their own.")
    if gaps:
        after = listing([f"{time:%Y-%m-%d %H:%M}" for time in gaps])
        warnings.append(f"The load table has no rows for some time after {after}; that time is not played.")
    if ignored:
        warnings.append(f"These columns of the load table are ignored: {listing(ignored)}.")
    stamps = tuple(times[row].isoformat() for row in first) if times else ()
    return LoadSeries(_factors(parts, is_factor, areas, load), stamps, tuple(hours), tuple(warnings))


def _column(table: InputTable, written: str, key: str) -> str:
    """The header that the scenario gives as `written` under `key`."""
    for header in (written, f"area {written}", _NAME if written.lower() == "name" else written):
        if header in table.texts:
            return header
    raise InputError(f"the table has no column '{written}'. {suggestion(written, table.texts)}", (key,))


def _value_columns(table: InputTable, taken: Sequence[str], is_timed: bool) -> Areas:
    """The columns of load: by their headers, or else the only column of numbers beside the time."""
    keys = [key for key in table.texts if key not in taken]
    by_area = {key: int(found[1]) for key in keys if (found := _AREA.fullmatch(key))}
    overall = [key for key in keys if key.lower() in (*_FACTORS, *_TOTALS)]
    if not overall and not by_area:
        numeric = [key for key in keys if any(is_number(str(cell)) for cell in table.texts[key])]
        likely = [key for key in numeric if not _SAYS_OTHER.search(key) and not PERIOD_HEADER.fullmatch(key)]
        overall = [key for key in likely if _SAYS_LOAD.search(key)] or (likely if is_timed else [])
    if len(overall) + bool(by_area) != 1:
        raise InputError(
            "give one column `factor`, or one column `load` in MW, or a column in MW for each area, "
            "headed by its number; or name the columns, as in `load: {file: ..., value: ...}`. "
            f"The columns are: {listing(list(table.texts))}."
        )
    for key in (key for key in keys if by_area and key not in by_area and key[-1:].isdecimal()):
        raise InputError(
            f"the column '{key}' looks like an area's. Head it by the area's number, or remove it."
        )
    if repeated := [area for area, count in Counter(by_area.values()).items() if count > 1]:
        raise InputError(f"area {repeated[0]} has two columns. Remove one.")
    return dict.fromkeys(overall) or by_area


def _rows_by_zone(table: InputTable, zone: str, zones: Areas | None, values: Areas) -> dict[str, list[int]]:
    """The rows of each zone that counts. A table without zones has one, whose name is empty."""
    if not zone:
        if zones:
            raise InputError("name the column that holds them too, as `zone`.", ("zones",))
        return {"": list(range(table.rows))}
    rows: dict[str, list[int]] = {}
    for row, cell in enumerate(table.texts[zone]):
        rows.setdefault(str(cell), []).append(row)
    if not zones:
        raise InputError(
            "list the zones to add up as `zones`, or give each its area, since one of them might be the "
            f"total. The table has: {listing(list(rows))}.",
            ("zone",),
        )
    for name in (name for name in zones if name not in rows):
        raise InputError(f"the column '{zone}' has no '{name}'. {suggestion(name, rows)}", ("zones",))
    if any(area is not None for area in values.values()):
        raise InputError("with a row for each zone, the areas belong under `zones`.", ("value",))
    return {name: rows[name] for name in zones}


def _in_order(
    table: InputTable,
    rows: list[int],
    times: list[datetime],
    clock: str,
    values: list[str],
    others: list[str],
) -> list[int]:
    """These rows in the order of time, without the empty ones that stand for an hour that the clocks skip."""
    empty = [
        row
        for row in rows
        if may_be_clock_change(times[row])
        and not any(is_number(str(table.texts[key][row])) for key in values)
    ]
    hours = {times[row].replace(minute=0) for row in empty}
    if len(hours) == len({hour.year for hour in hours}) and len(empty) < len(rows):
        rows = [row for row in rows if row not in empty]
    try:
        return [rows[place] for place in chronological([times[row] for row in rows])]
    except TimeError as error:
        row = rows[error.row]
        twin = next(each for each in rows if times[each] == times[row] and each != row)
        differing = [key for key in others if table.texts[key][twin] != table.texts[key][row]]
        labels = [key for key in differing if key in table.unreadable or _SAYS_ZONE.search(key)]
        advice = "Remove one of the rows, or name the columns that give the time as `time`."
        raise table.error_at(
            clock, row, f"{error} {_zone_advice(table, labels[0]) if labels else advice}"
        ) from None


def _zone_advice(table: InputTable, key: str) -> str:
    names = listing(list(dict.fromkeys(map(str, table.texts[key]))))
    return (
        f"The table seems to have a row for each '{key}', and one of them might be the total. Say which "
        f"to add up, as in `load: {{file: ..., zone: {key}, zones: [{names}]}}`."
    )


def _refuse_zones_as_hours(table: InputTable, rows: list[int], others: list[str]) -> None:
    """Refuse rows without timestamps that seem to be zones, or parts of hours."""
    cells = {key: [str(table.texts[key][row]) for row in rows] for key in others}
    for key in others:
        if _SAYS_ZONE.search(key) and len(set(cells[key])) > 1:
            row = next(row for row, cell in zip(rows, cells[key], strict=True) if cell != cells[key][0])
            raise table.error_at(key, row, f"changes here. {_zone_advice(table, key)}")
    for key in others:
        if len({found[1] for cell in cells[key] if (found := re.match(r"\d\d?:(\d\d)", cell))}) > 1:
            raise table.error_at(key, rows[0], "has parts of hours, and no dates. Add a column of dates.")
        is_clock = PERIOD_HEADER.fullmatch(key) or re.search(r"(?i)time(?![ _]?zone)", key)
        repeats = [row for row, (a, b) in zip(rows[1:], pairwise(cells[key]), strict=True) if a == b]
        if is_clock and 2 * len(repeats) >= len(rows) > 1:  # a change of the clocks repeats far fewer
            raise table.error_at(
                key,
                repeats[0],
                "repeats the row before, so the rows are not hours. Give each row a timestamp, or name the "
                "column of zones, as in `load: {file: ..., zone: ..., zones: [...]}`.",
            )


def _aligned(table: InputTable, rows: dict[str, list[int]], times: list[datetime], zone: str) -> list[int]:
    """The first zone's rows. Raises `InputError` unless all zones have rows for the same times."""
    (name, first), *others = rows.items()
    for other, own in others:
        if times:
            ours, theirs = (Counter(times[row] for row in each) for each in (first, own))
            for lacking, missing in ((other, ours - theirs), (name, theirs - ours)):
                if missing:
                    row = next(row for row in first + own if times[row] == min(missing))
                    raise table.error_at(zone, row, f"has no row for '{lacking}' at this row's time. Add it.")
        elif len(own) != len(first):
            raise InputError(f"'{name}' has {len(first):,} rows and '{other}' {len(own):,}.", ("zones",))
    return first


def _numbers(table: InputTable, key: str, rows: list[int]) -> Array:
    """A column's numbers in these rows. The other rows may hold anything."""
    if key in table.columns:
        numbers = np.array(table.columns[key], dtype=float)[rows]
    elif table.source and key not in table.unlimited and len(rows) < table.rows:
        cells, lines = [table.texts[key][row] for row in rows], [table.lines[row] for row in rows]
        numbers = np.array(parse_column(key, cells, lines, table.marks, table.source))
    else:
        raise table.unreadable[key]
    is_valid = np.isfinite(numbers) & (numbers >= 0) if numbers.ndim == 1 else np.zeros(1, dtype=bool)
    if not is_valid.all():
        raise table.error_at(key, rows[int(np.argmin(is_valid))], "must hold numbers that are not negative.")
    return numbers


def _conversion(unit: str, header: str, hours: Sequence[float]) -> Array | float:
    """The MW that each row's number stands for, by the scenario's unit or else the header's."""
    unit = (unit or (found[0] if (found := _UNIT.search(header)) else "MW")).lower()
    if unit == "factor":
        return 1.0
    return _MEGAWATTS[unit[0]] / (np.array(hours) if hours and unit.endswith("h") else 1.0)


def _factors(
    parts: dict[int | None, list[tuple[str, Array]]], is_factor: bool, areas: Indices, load: Array
) -> Array:
    """The factors by row and area, from the columns that add up to each area's load or to the whole."""
    numbers, place = np.unique(areas, return_inverse=True)
    base = np.bincount(place, load)
    factors = np.ones((len(next(iter(parts.values()))[0][1]), len(numbers)))
    for area, columns in parts.items():
        key, values = columns[0][0], np.sum([each for _, each in columns], axis=0)
        if is_factor and len(columns) > 1:
            raise InputError("factors cannot be added up. Give each area one column or one zone.")
        scaled = numbers == (numbers if area is None else area)
        total = 1.0 if is_factor else base[scaled].sum()
        if not scaled.any() or total <= 0:
            raise InputError(
                f"the case has no load for the column '{key}' to scale. "
                f"Its areas are {numbers.tolist()!r:.60}."
            )
        if not _LEAST_PEAK < values.max() / total < _GREATEST_PEAK:
            raise InputError(
                f"the column '{key}' peaks at {values.max():g}, where the case has {total:g}. A column "
                "`factor` multiplies, and the others are in MW."
            )
        factors[:, scaled] = values[:, None] / total
    return factors
