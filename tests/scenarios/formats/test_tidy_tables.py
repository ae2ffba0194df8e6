import io
import zipfile
from math import inf
from pathlib import Path

import pytest
from openpyxl import Workbook
from support.games import game_of

from equiplay.scenarios.formats.tables import table_from_bytes, table_from_rows
from equiplay.sim import InputError


def read(text):
    return table_from_bytes(text.encode(), "t.csv")


def workbook(*rows):
    book, content = Workbook(), io.BytesIO()
    for row in rows:
        book.worksheets[0].append(row)
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize(
    ("cell", "value"),
    [("inf", inf), ("Inf", inf), ("+inf", inf), ("-INF", -inf), ("Infinity", inf), ("\u2212∞", -inf)],
)
def test_a_column_with_inf_is_only_a_limit(cell, value):
    text, inline = read(f"cap\n3\n{cell}\n"), table_from_rows([{"cap": 3}, {"cap": cell}])
    sheet = table_from_bytes(workbook(["cap"], [3], [cell]), "t.xlsx")
    for table in (text, sheet, inline):
        assert table.unlimited == {"cap": [3, value]} and not table.columns
        assert "only be a bound, or one side of <= or >=" in table.unreadable["cap"].problem
    assert text.unreadable["cap"].source == "t.csv:3" and inline.unreadable["cap"].path == (1, "cap")


def test_vectors_may_hold_inf():
    rows = [{"cap": [1, "inf"]}, {"cap": [2, 3]}]
    for table in (read("cap[0],cap[1]\n1,inf\n2,3\n"), table_from_rows(rows)):
        assert table.unlimited == {"cap": [[1, inf], [2, 3]]} and table.headers == ["cap"]


@pytest.mark.parametrize("text", ["c\ninf\nx\n", "c\n1e999\n", "c\nnan\n", "c[0],c[1]\ninf,x\n"])
def test_a_column_with_another_fault_is_no_limit(text):
    table = read(text)
    assert "c" not in table.unlimited and "not a number" in table.unreadable["c"].problem


@pytest.mark.parametrize("table", ["[{d: 1}, {d: .inf}]", "[{d: 1}, {d: inf}]", "d.csv"])
def test_scenarios_cannot_take_inf(table):
    Path("d.csv").write_text("d\n1\ninf\n")
    players = "players: {a: {variables: {q: {}}, minimize: (q - d)^2}}"
    with pytest.raises(InputError, match="inf can only be a bound"):
        game_of(f"scenarios: {{table: {table}}}\n{players}", "two-stage")


@pytest.mark.parametrize("space", " \u00a0\u202f\u2009")
@pytest.mark.parametrize("mark", ".,")
def test_spaces_may_group_thousands(space, mark):
    cells = [cell.replace(" ", space).replace(".", mark) for cell in ("1 500", "-12 345 678.250", "1.250")]
    assert read("\n".join(["cap", *cells])).columns == {"cap": [1500, -12345678.25, 1.25]}
    assert table_from_rows([{"cap": cells[1]}]).columns == {"cap": [-12345678.25]}


@pytest.mark.parametrize("cell", ["1 50", "1 5000", "1500 000", "0 500", "1  500", "1 500 0", "1.5 000"])
def test_improper_groups_are_refused(cell):
    assert "groups of three" in read(f"name,cap\na,{cell}\n").unreadable["cap"].problem
    assert "cap" in table_from_rows([{"cap": cell}]).unreadable


@pytest.mark.parametrize(
    "units",
    [",,MW,EUR/MWh", "-,-,[MW],(%)", "Unit,,m³/h,-", "[-],[node],t,$/t CO2", ",,,€", ",,[crates],p.u."],
)
def test_a_row_of_units_is_passed_over(units):
    rows = ["name,to,cap,cost", units, "a,x,inf,2", "b,y,1 500,3"]
    sheet = workbook(*(row.split(",") for row in rows))
    for table in (read("\n".join(rows)), table_from_bytes(sheet, "t.csv")):
        assert table.columns == {"name": ["a", "b"], "cost": [2, 3]} and table.unlimited["cap"] == [inf, 1500]
        assert (table.rows, table.lines, table.texts["to"]) == (2, [3, 4], ["x", "y"])
        assert table.error_at("to", 1, "is wrong.").source == "t.csv:4"


@pytest.mark.parametrize("first", ["x,MW,EUR", ",crates,bags", ",MW,1", ",s,t", "-,-,-"])
def test_a_doubtful_row_of_units_is_kept_and_named(first):
    table = read(f"to,cap,cost\n{first}\ny,1,2\n")
    assert table.rows == 2 and "seems to hold units" in table.unreadable["cap"].problem


def test_a_row_of_units_is_named_as_the_cause_of_an_empty_name():
    with pytest.raises(InputError, match=r"t\.csv:2: .*name is empty.*seems to hold units"):
        read("name,cap\n,crates\na,1\n")


@pytest.mark.parametrize("first", ["x,n/a,n/a", ",n/a,N/A", ",(n/a),#N/A", "x,,", ",(5),(6)", ",5 MW,2 EUR"])
def test_a_first_row_without_numbers_stays_a_row(first):
    table = read(f"to,cap,cost\n{first}\ny,1,2\n")
    assert table.lines == [2, 3] and table.unreadable["cap"].source == "t.csv:2"


@pytest.mark.parametrize(
    ("text", "texts"),
    [
        ("name\nNew York\nParis, TX\nBoston\n", {"name": ["New York", "Paris, TX", "Boston"]}),
        ("```csv\nname\na\n```\n", {"name": ["a"]}),
        ("Sales, draft\nyear,EU,NA\n1,2,3\n", {"year": ["1"], "EU": ["2"], "NA": ["3"]}),
        ("Nodes\nname\nMW\nb\n", {"name": ["MW", "b"]}),
        ("to\nRome\nParis, TX\nBoston\n", {"to": ["Rome", "Paris, TX", "Boston"]}),
        ("All pipes\nfrom;to\nMW;EUR\na;b\n", {"from": ["MW", "a"], "to": ["EUR", "b"]}),
        (",from,to\np,a,b\nq,b,c\n", {"from": ["a", "b"], "to": ["b", "c"]}),
        (",to,cap\np,a,inf\nq,b,4\n", {"to": ["a", "b"], "cap": ["inf", "4"]}),
        ("Rates\nyear,inf\n1,2\n", {"year": ["1"], "inf": ["2"]}),
        ("firm,q\nTotal,3\nShell,1\nTotal,2\n", {"firm": ["Total", "Shell", "Total"], "q": ["3", "1", "2"]}),
    ],
)
def test_a_table_of_keys_keeps_its_header_and_all_rows(text, texts):
    assert read(text).texts == texts


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("from,to\na,b\nc,d,e\nf,g\n", "t.csv:3: the row has more cells"),
        ("home town\nBoston\nParis\n", "t.csv:1: 'home town' may be a title or the header"),
        ("to,cap\na,1\nb,inf\nc,2\nTotal,3\n", "t.csv:5: this row is the total"),
        ("to,cap\n,MW\nTotal,3\na,1\nb,2\n", "t.csv:3: this row is the total"),
    ],
)
def test_a_table_of_keys_whose_rows_are_in_doubt_is_refused(text, says):
    with pytest.raises(InputError, match=says):
        read(text)


def test_keys_are_normalized_as_names_are():
    cells = ["Su\u0308d\u200b", "\u00a0Nord ", 7]
    stored, sheet = (
        zipfile.ZipFile(io.BytesIO(workbook(["name", "to"], *([c, c] for c in cells)))),
        io.BytesIO(),
    )
    with zipfile.ZipFile(sheet, "w") as edited:
        for part in stored.namelist():
            edited.writestr(part, stored.read(part).replace(b"<v>7</v>", b"<v>7.0</v>"))
    for table in (
        read("name,to\n" + "".join(f"{cell},{cell}\n" for cell in cells)),
        table_from_bytes(sheet.getvalue(), "t.xlsx"),
        table_from_rows([{"name": cell, "to": cell} for cell in cells]),
    ):
        assert table.columns["name"] == table.texts["to"] == ["Süd", "Nord", "7"]
