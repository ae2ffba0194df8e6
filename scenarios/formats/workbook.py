"""Read the one table of an .xlsx workbook as rows, with its formulas' saved values."""

import datetime
import io
import re
import warnings
import zipfile
from dataclasses import dataclass
from typing import Any

from ...sim.model.errors import InputError
from ..limits import MAX_UNPACKED_BYTES
from .cells import DateCell, Row, UncomputedFormula, WorkbookNumber, check_size, header_place, is_quantity

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MAX_COMPRESSION = 100
"""Real sheets compress about tenfold. A part that compresses more than this may be a zip bomb."""
_MAX_SUSPECT_BYTES = 10_000_000
"""The unpacked size that such parts may have together."""


@dataclass(frozen=True)
class _Sheet:
    """A visible worksheet: its non-empty rows, and its ranges of merged cells."""

    title: str
    rows: list[Row]
    merged: list[Any]

    @property
    def holds_numbers(self) -> bool:
        return any(
            is_quantity(cell) or isinstance(cell, UncomputedFormula)
            for _, cells in self.rows[1:]
            for cell in cells
        )


def is_workbook(content: bytes) -> bool:
    """Whether the content starts like a zip archive (.xlsx) or like an old Excel file (.xls)."""
    return content.startswith((_ZIP, _OLD_EXCEL))


def read_workbook(content: bytes, source: str) -> list[Row]:
    """The non-empty rows, from the header on, of the one visible sheet that holds numbers.

    Raises `InputError` for a damaged or an .xls workbook, for several such sheets, and for merged cells.
    """
    if content.startswith(_OLD_EXCEL):
        raise InputError(
            "this is an .xls workbook, or one with a password. Save it as .xlsx without one, or as CSV.",
            source=source,
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = [sheet for sheet in _sheets(content, source) if sheet.rows]
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # a damaged archive fails inside openpyxl in any way at all
        raise InputError(
            f"this is not a whole .xlsx workbook ({error!s:.80}). Save it again as .xlsx or CSV.",
            source=source,
        ) from None
    tables = [sheet for sheet in sheets if sheet.holds_numbers] or sheets
    if len(tables) > 1:
        raise InputError(
            f"the sheets '{tables[0].title}' and '{tables[1].title}' may each be the table. "
            "Hide all sheets but one, or save that one as a file of its own.",
            source=source,
        )
    if not tables:
        return []
    rows = tables[0].rows[header_place(tables[0].rows) :]
    for span in tables[0].merged:
        if span.max_row >= rows[0][0] and span.min_row <= rows[-1][0]:
            raise InputError(
                f"the cells {span.coord} are merged, so only the first has a value. Unmerge and fill them.",
                source=f"{source}:{span.min_row}",
            )
    for place, cell in enumerate(rows[0][1], 1):
        if isinstance(cell, UncomputedFormula):
            raise InputError(
                f"the header of column {place} is a formula without a value. Type its name.",
                source=f"{source}:{rows[0][0]}",
            )
    return rows


def _sheets(content: bytes, source: str) -> list[_Sheet]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _refuse_zip_bomb(archive, source)
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                "this archive is no .xlsx workbook. Save the table as .xlsx or CSV.", source=source
            )
        # Libraries that cannot compute write 0 for every formula, and ask Excel to recalculate.
        is_stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))

    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    return [_read_sheet(each, is_stale, source) for each in book.worksheets if each.sheet_state == "visible"]


def _refuse_zip_bomb(archive: zipfile.ZipFile, source: str) -> None:
    """Refuse an archive that unpacks to too much. zipfile never unpacks more than the stated sizes."""
    parts = archive.infolist()
    suspect = (part for part in parts if part.file_size > _MAX_COMPRESSION * part.compress_size)
    unpacked = sum(part.file_size for part in parts)
    if unpacked > MAX_UNPACKED_BYTES or sum(part.file_size for part in suspect) > _MAX_SUSPECT_BYTES:
        raise InputError(
            f"the workbook unpacks to {unpacked // 10**6:,} MB. The limit is "
            f"{MAX_UNPACKED_BYTES // 10**6} MB, and {_MAX_COMPRESSION} times the packed size. Save the "
            "table as CSV.",
            source=source,
        )


def _read_sheet(sheet: Any, is_stale: bool, source: str) -> _Sheet:
    """Read a worksheet's rows. With `is_stale`, a formula whose saved value is 0 counts as uncomputed."""
    # openpyxl's public streaming interface hides merged cells, trusts the stated extent of a sheet,
    # and shows a formula without a value as an empty cell. The parser beneath it does none of that.
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> Any:
            cell: Any = super().parse_cell(element)
            if element.find(FORMULA_TAG) is not None and (
                (cell["value"] is None and element.get("t") != "str") or (is_stale and not cell["value"])
            ):
                cell["value"] = UncomputedFormula("=")
            return cell

    book, rows, total = sheet.parent, [], 0
    with sheet._get_source() as stream:
        parser: Any = Parser(
            stream, sheet._shared_strings, data_only=True, epoch=book.epoch, date_formats=book._date_formats
        )
        for line, found in parser.parse():
            if cells := {cell["column"]: text for cell in found if (text := _text(cell["value"]))}:
                total += (width := max(cells))
                check_size(len(rows), width, total, source)
                rows.append((line, [cells.get(place, "") for place in range(1, width + 1)]))
    return _Sheet(sheet.title, rows, list(parser.merged_cells.mergeCell) if parser.merged_cells else [])


def _text(value: Any) -> str:
    """A cell's value as text, whose class tells a number, a date or an uncomputed formula from a string."""
    if value is None or isinstance(value, UncomputedFormula):
        return value or ""
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return DateCell(str(value).removesuffix(" 00:00:00"))
    if isinstance(value, float):
        return WorkbookNumber(str(value).removesuffix(".0"))  # 7.0 is shown as 7, and may be a name
    return WorkbookNumber(value) if type(value) is int else str(value).strip()
