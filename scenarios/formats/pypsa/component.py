"""The attributes of one type of PyPSA component, from its table and its time series."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches

import numpy as np

from ....sim.model.arrays import Array, Indices, Mask
from ....sim.model.errors import InputError, listing, suggestion
from ..tables import TOTAL_LABEL, TOTAL_TOLERANCE
from .folder import Folder
from .sheet import Sheet
from .snapshots import Calendar

_HEADER_WITH_UNIT = re.compile(r"(.*?) ?[(\[](.*)[)\]]")
_OWN_UNIT = re.compile(r"(?i)mw|mwh|mva|kv|km|ohms?|h|hours|p\.?u\.?|-|([a-z]{3}|[$€£¥])( ?/ ?mwh)?")
_SCALED_UNIT = re.compile(r"(?i)[kgt](wh|va)|(ct|pct|min)\b.*")
"""A header may give its unit if that is PyPSA's. These look like currencies, and are not."""
_MISSPELLING_SIMILARITY = 0.85
"""The difflib ratio from which an unknown header is taken for a misspelling."""


class Component:
    """The active rows of a table such as generators.csv. A missing table has no rows.

    Each method reads one attribute. `warn_of_unread` then lists the columns that none has read.

    Attributes
    ----------
    names, inactive : list of str
        The names of the rows that count, and of those that are not `active`.
    """

    def __init__(self, folder: Folder, table: str, calendar: Calendar, sheet: Sheet | None = None) -> None:
        self.table, self._folder, self._calendar = table, folder, calendar
        self._sheet = sheet = sheet or folder.sheet(table) or Sheet(b"name", f"{folder.source}/{table}.csv")
        self._written = {_attribute(key): key for key in sheet.columns}
        self._read = set[str]()
        if len(self._written) < len(sheet.columns):
            twice = next(key for key in sheet.columns if self._written[_attribute(key)] != key)
            raise sheet.header_error(f"the column '{twice}' appears twice. Remove one.")
        if "scenario" in self._written and next(iter(self._written)) == "scenario":
            raise sheet.header_error("stochastic networks are not modelled. Export one scenario.")
        key = self._header("name" if "name" in self._written else next(iter(self._written)))
        listed, lines = sheet.texts(key), {}
        for row, name in enumerate(listed):
            if not name or name in lines:
                problem = f"repeats '{name}' of line {lines[name]}" if name else "is empty"
                raise sheet.error_at(key, row, f"{problem}. Give every row its own name.")
            lines[name] = sheet.lines[row]
        is_active = self.flags("active", default=True)
        self.inactive = [name for name, is_on in zip(listed, is_active, strict=True) if not is_on]
        sheet.keep(np.flatnonzero(is_active).tolist())
        self.names = sheet.texts(key)
        self._refuse_totals()

    def _refuse_totals(self) -> None:
        """Refuse a spreadsheet's row of sums, which would count as one more plant or load."""
        for row in (row for row, name in enumerate(self.names) if TOTAL_LABEL.match(name)):
            for attribute in {"p_nom", "p_set"} & self._written.keys() if len(self.names) > 2 else ():
                values = self._sheet.numbers(self._written[attribute], 0.0)
                others = np.delete(values, row).sum()
                if 0 < others < np.inf and np.isclose(values[row], others, TOTAL_TOLERANCE):
                    raise self.error(attribute, row, "is the total of the others. Remove the row.")

    def _header(self, attribute: str) -> str:
        """The attribute's header as the file spells it, now counted as read."""
        self._read.add(attribute)
        key = self._written.get(attribute, attribute)
        unit = found[2].strip() if (found := _HEADER_WITH_UNIT.fullmatch(key)) else "-"
        if not _OWN_UNIT.fullmatch(unit) or _SCALED_UNIT.fullmatch(unit):
            raise self._sheet.header_error(
                f"the column '{key}' is not in PyPSA's units, which are MW, MWh, hours and shares of 1. "
                f"Convert it, and head it '{attribute}'."
            )
        return key

    @property
    def attributes(self) -> list[str]:
        """The attributes for which the table has a column."""
        return list(self._written)

    def texts(self, attribute: str) -> list[str]:
        """An attribute that is text, and empty by default."""
        return self._sheet.texts(self._header(attribute))

    def flags(self, attribute: str, default: bool = False) -> Mask:
        """An attribute that is true or false."""
        return self._sheet.flags(self._header(attribute), default)

    def buses(self, attribute: str, buses: Mapping[str, int]) -> Indices:
        """The index of each row's bus. In a network of one bus it need not be named."""
        names = [name or (next(iter(buses)) if len(buses) == 1 else "") for name in self.texts(attribute)]
        for row, name in enumerate(names):
            if name not in buses:
                problem = f"is '{name}', which buses.csv does not list" if name else "is not given"
                raise self.error(attribute, row, f"{problem}. {suggestion(name, buses)}")
        return np.array([buses[name] for name in names], dtype=np.intp)

    def capacity(self, attribute: str, *, may_be_empty: bool = False) -> Array:
        """A nominal power, which may be infinite. Its default is 0, but one empty cell is likely a slip."""
        key = self._header(attribute)
        values = self._sheet.numbers(key, None if key in self._sheet.columns and not may_be_empty else 0.0)
        self.require(attribute, values >= 0, "must not be negative.")
        self.refuse(
            f"{attribute}_extendable",
            self.flags(f"{attribute}_extendable"),
            "extendable capacity",
            f"Set it to False, and {attribute} to the capacity that is built ({attribute}_opt).",
        )
        if self._folder.sheet(f"{self.table}-{attribute}"):
            raise InputError(
                f"{attribute} cannot vary in time. Give the available share as {attribute[0]}_max_pu.",
                source=f"{self._folder.source}/{self.table}-{attribute}.csv",
            )
        return values

    def static(self, attribute: str, default: float, *, may_be_infinite: bool = False) -> Array:
        """A number for each row. A time series of it is refused, unless it is constant."""
        values = self.series(attribute, default, may_be_infinite=may_be_infinite)
        is_constant = (values == values[0]) | (np.isnan(values) & np.isnan(values[0]))
        self.require(attribute, is_constant, "varies in time, which is not modelled. Give it one value.")
        return values[0]

    def counts(self, attribute: str, default: int) -> Indices:
        """A number of snapshots for each row."""
        values = self.static(attribute, default)
        self.require(attribute, (values >= 0) & (values % 1 == 0), "must be a whole number of snapshots.")
        return values.astype(np.intp)

    def series(
        self, attribute: str, default: float, *, may_be_infinite: bool = False, is_static_read: bool = True
    ) -> Array:
        """An attribute by snapshot and row, or in a single row of the array if it has no time series.

        A column of the time series replaces the table's value. Its cells may be empty if the default is NaN.
        Without `is_static_read`, the table's own column is ignored.
        """
        values = np.full((1, len(self.names)), default, dtype=float)
        if is_static_read:
            values[0] = self._sheet.numbers(self._header(attribute), default)
        if sheet := self._folder.sheet(name := f"{self.table}-{attribute}"):
            keys, places = self._calendar.align(sheet), {name: at for at, name in enumerate(self.names)}
            self._check_unknown(sheet, keys)
            values = np.repeat(values, len(sheet.lines), axis=0)
            for key in (key for key in keys if key in places):
                values[:, places[key]] = sheet.numbers(key, default if np.isnan(default) else None)
            self._folder.release(name)
        if not may_be_infinite:
            self.require(attribute, ~np.isinf(values), "must be finite.")
        return values

    def varies(self, attribute: str) -> Mask:
        """Whether each row has a column in the attribute's time series."""
        sheet = self._folder.sheet(f"{self.table}-{attribute}")
        return np.array([sheet is not None and name in sheet.columns for name in self.names], dtype=bool)

    def _check_unknown(self, sheet: Sheet, keys: Sequence[str]) -> None:
        """Warn of a time series' columns that name no row, and refuse one that seems to be misspelt."""
        known, given = {*self.names, *self.inactive}, set(keys)
        unknown = [key for key in keys if key not in known]
        lacking = {name.lower(): name for name in self.names if name not in given}
        for key in unknown:
            if near := get_close_matches(key.lower(), lacking, 1, _MISSPELLING_SIMILARITY):
                raise sheet.header_error(
                    f"{self.table}.csv has no '{key}'. Did you mean '{lacking[near[0]]}'? If not, remove it."
                )
        if unknown:
            file = sheet.source.rpartition("/")[2]
            self._folder.warnings.append(
                f"These columns of {file} are ignored, since {self.table}.csv lacks them: {listing(unknown)}."
            )

    def error(self, attribute: str, row: int, problem: str, snapshot: int | None = None) -> InputError:
        """An error about an attribute of one row, located in its time series if it has one."""
        name, sheet = self.names[row], self._folder.sheet(f"{self.table}-{attribute}")
        if snapshot is not None and sheet and name in self._calendar.align(sheet):
            source = f"{sheet.source}:{sheet.lines[snapshot]}"
        else:
            source = f"{self._sheet.source}:{self._sheet.lines[row]}"
        return InputError(f"{attribute} of '{name}' {problem}", source=source)

    def require(self, attribute: str, holds: Mask, problem: str) -> None:
        """Raise an `InputError` at the first row, or snapshot and row, where `holds` is false."""
        if not holds.all():
            *snapshot, row = np.argwhere(~holds)[0].tolist()
            raise self.error(attribute, row, problem, *snapshot)

    def refuse(self, attribute: str, is_used: Mask, feature: str, advice: str = "Remove it.") -> None:
        """Raise an `InputError` if a row uses a feature that is not modelled."""
        self.require(attribute, ~is_used, f"asks for {feature}, which is not modelled. {advice}")

    def refuse_given(self, attribute: str, feature: str, default: float = np.nan) -> None:
        """Refuse any value of an attribute but its default."""
        values = self.series(attribute, default, may_be_infinite=True)
        self.refuse(attribute, ~np.isnan(values) & (values != default), feature)

    def warn(self, concerns: Mask, text: str) -> None:
        """Add a warning that ends in the names of the rows that it concerns, if there are any."""
        if names := [name for name, flag in zip(self.names, concerns, strict=True) if flag]:
            self._folder.warnings.append(f"{text}: {listing(names)}.")

    def warn_of_unread(self) -> None:
        """Add a warning that lists the columns that nothing has read, with those they may stand for."""
        absent, ignored = self._read - self._written.keys(), []
        for attribute, key in self._written.items():
            if attribute and attribute not in self._read:
                near = get_close_matches(attribute, sorted(absent), 1, _MISSPELLING_SIMILARITY)
                is_typo = near and not attribute.endswith(("_min", "_max", "_opt", "_mod", "_set", "_pu"))
                ignored.append(f"{key} (did you mean {near[0]}?)" if is_typo else key)
        if ignored and self.names:
            self._folder.warnings.append(
                f"These columns of {self.table}.csv are ignored: {listing(ignored, 60)}."
            )


def _attribute(header: str) -> str:
    """The attribute that a header such as `Marginal cost (EUR/MWh)` names."""
    found = _HEADER_WITH_UNIT.fullmatch(header)
    return re.sub(r"[ -]+", "_", (found[1] if found else header).strip().lower())
