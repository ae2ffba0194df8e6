import datetime
import io
import zipfile
from pathlib import Path

import pytest
from openpyxl import Workbook
from support.games import game_of

from equiplay.scenarios.formats.tables import table_from_bytes
from equiplay.sim import InputError

ROWS = [["Name", " Cost "], ["Süd", 1.125], ["Nord", -2]]
SHEET = "xl/worksheets/sheet1.xml"


def saved(*sheets, merge=None, hide=None):
    book, content = Workbook(), io.BytesIO()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"Sheet{number + 1}") if number else book.active
        sheet.sheet_state = "hidden" if number == hide else "visible"
        for row in rows:
            sheet.append(row)
    if merge:
        book.active.merge_cells(merge)
    book.save(content)
    return content.getvalue()


def edited(content, *changes):
    result = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(result, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        parts = {name: old.read(name) for name in old.namelist()}
        for name, before, after in changes:
            assert before in parts[name]
            parts[name] = parts[name].replace(before, after)
        for name, part in parts.items():
            new.writestr(name, part)
    return result.getvalue()


def with_formula(value):
    return edited(saved([*ROWS[:2], ["Nord", "=1-3"]]), (SHEET, b"<v />", b"<v>%s</v>" % value))


@pytest.mark.parametrize(
    "make",
    [
        lambda: saved(ROWS),
        lambda: saved([["Costs of 2026"], [], *([None, *row] for row in ROWS)], merge="A1:C1"),
        lambda: saved([], [["Notes"], ["Ask before changing"]], ROWS),
        lambda: saved(ROWS, ROWS[:2], hide=1),
        lambda: saved([*ROWS[:2], ["Nord", "-2,0"]]),
        lambda: saved([[*ROWS[0], "since"], [*ROWS[1], datetime.date(2026, 1, 2)], ROWS[2]]),
        lambda: with_formula(b"-2"),
        lambda: edited(saved(ROWS), (SHEET, b'ref="A1:B3"', b'ref="A1:B2"')),
    ],
    ids=["plain", "title", "notes", "hidden", "text", "unused date", "formula", "wrong extent"],
)
def test_a_workbook_reads_like_the_same_rows_in_the_scenario(make):
    Path("firms.xlsx").write_bytes(make())
    players = "players: {firm: {table: %s, variables: {q: {}}, minimize: (q - cost)^2}}"
    assert game_of(players % "firms.xlsx") == game_of(
        players % "[{name: Süd, cost: 1.125}, {name: Nord, cost: -2}]"
    )


@pytest.mark.parametrize(
    ("make", "says"),
    [
        (lambda: with_formula(b""), "firms.xlsx:3: column 'Cost' holds a formula without a value"),
        (lambda: with_formula(b"0"), "firms.xlsx:3: column 'Cost' holds a formula without a value"),
        (lambda: saved([*ROWS, ["Ost", datetime.date(2026, 5, 1)]]), ":4: column 'Cost' holds the date"),
        (lambda: saved([*ROWS, ["Ost", "1.250"]]), ":4: column 'Cost' .* decimals or thousands"),
        (lambda: saved([*ROWS, ["Ost", True]]), ":4: column 'Cost' holds 'True'"),
        (lambda: saved(ROWS, merge="B2:B3"), ":2: the cells B2:B3 are merged"),
        (lambda: saved(ROWS, ROWS), "the sheets 'Sheet' and 'Sheet2'"),
        (lambda: saved([]), "needs a header"),
        (lambda: saved(ROWS)[:-40], "not a whole .xlsx"),
        (lambda: b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(500), r"an \.xls workbook"),
        (lambda: edited(saved(ROWS), (SHEET, b"<sheetData>", b"<sheetData>" + b" " * 11_000_000)), "unpacks"),
    ],
)
def test_a_doubtful_workbook_is_refused_with_its_cause(make, says):
    with pytest.raises(InputError, match=says):
        raise table_from_bytes(make(), "firms.xlsx").unreadable["Cost"]


def test_a_formula_that_a_spreadsheet_computed_may_be_zero():
    content = edited(with_formula(b"0"), ("xl/workbook.xml", b' fullCalcOnLoad="1"', b""))
    assert table_from_bytes(content, "firms.xlsx").columns["Cost"] == [1.125, 0]
