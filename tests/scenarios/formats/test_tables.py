from pathlib import Path

import pytest
from support.games import decisions, game_of

from equiplay.coordinators import solve
from equiplay.scenarios.formats.tables import table_from_bytes
from equiplay.sim import InputError

PLAYERS = "players: {firm: {table: %s, variables: {q: {}}, minimize: (q - cost)^2}}"


def from_file(content):
    Path("firms.csv").write_bytes(content)
    return game_of(PLAYERS % "firms.csv")


@pytest.mark.parametrize(
    "content",
    [
        "name,cost\nSüd,1.5\nNord,-2\n".encode(),
        "name,cost\r\nSüd,1.5\r\n\r\nNord,-2\r\n,\r\n".encode("utf-8-sig"),
        "name\tcost\nSüd\t1.5\nNord\t\u22122".encode("utf-16"),
        "Name; cost\nSüd;1,5\nNord;-2\n".encode("cp1252"),
        'Costs of 2026\nname,cost,remark\nSüd,1.5,"new, small"\nNord,-2e0,\n'.encode(),
        "NAME, Cost \nSüd,1.5\nNord,-2\n".encode(),
        "Costs, second draft, in euro\nname,cost\nSüd,1.5\nNord,-2\n".encode(),
        "Costs, draft\nname;cost\nSüd;1,5\nNord;-2,0\n".encode(),
        "# saved by NumPy\n# name,cost\nSüd,1.5\nNord,-2\n".encode(),
        'name,cost,remark\nSüd,1.5,"new,\nand small"\nNord,-2,'.encode(),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(content):
    assert from_file(content) == game_of(PLAYERS % "[{name: Süd, cost: 1.5}, {name: Nord, cost: -2}]")


@pytest.mark.parametrize(
    ("content", "says"),
    [
        (b"name,cost\na,1\nb,\n", "firms.csv:3: column 'cost' is empty"),
        (b"name,cost\na,1\nb,4 EUR\n", "firms.csv:3: column 'cost' holds '4 EUR'"),
        (b"name;cost\na;1,250\n", "decimals or thousands"),
        (b"name,cost\na,1,5\n", "more cells than the header"),
        (b"name,cost\na,1\na,2\n", "the name 'a' is on line 2 too"),
        (b"name,cost\na,1\nb,2\nTotal,3\n", "firms.csv:4: this row is the total"),
        (b"name,cost\n", "at least one row"),
        (b"\x89PNG\x00\x00", "not a text file"),
        (b"name,cost\nTotal,3\na,1\nb,2\n", "firms.csv:2: this row is the total"),
        (b"cost\n1\n\n2\n3\n", "firms.csv:3: column 'cost' is empty here, and is the only one"),
        (b"cost\n1.250\n2.500\n", "decimals or thousands"),
        (b"1,2\n3,4\n", "firms.csv:1: this row must name the columns"),
        (b'name,cost,note\na,1,"new\nb,2,old\n', "firms.csv:2: a quotation mark in column 3"),
        (b'name,cost,note\na,1,"\nb,2,"\nc,3,\n', "firms.csv:2: a quotation mark in column 3"),
        ("name,cost\n大阪,1\n".encode("gbk"), "firms.csv:2: this line is neither"),
        ("name,cost\nSüd,1\n".encode() + b"Z\xfcrich,2\n", "firms.csv:3: the file is UTF-8, but"),
        (b"name,Cost,COST\na,1,2\n", "may be the column 'Cost' or 'COST'"),
        (b"name,COST\na,x\n", "firms.csv:2: column 'COST' holds 'x'"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(content, says):
    with pytest.raises(InputError, match=says):
        from_file(content)


def test_a_single_column_may_have_a_title_and_decimal_commas():
    assert from_file(b"Costs of 2026\ncost\n1,5\n2,25\n") == game_of(PLAYERS % "[{cost: 1.5}, {cost: 2.25}]")


def test_headers_that_differ_only_in_case_stay_distinct():
    assert from_file(b"Cost,cost\n1,2\n") == game_of(PLAYERS % "[{cost: 2}]")


def test_a_header_in_another_case_does_not_silently_lose_to_a_parameter():
    with pytest.raises(InputError, match="the column 'Cost' or the parameter 'cost'"):
        game_of("parameters: {cost: 9}\n" + PLAYERS % "[{Cost: 1}]")


def test_single_letters_and_variables_keep_their_case():
    text = "parameters: {C: %s}\nplayers: {firm: {table: [{c: 1}], variables: {q: {}}, minimize: %s}}"
    assert game_of(text % (9, "(q - C)^2")) == game_of(text % (9, "(q - 9)^2"))
    with pytest.raises(InputError, match="unknown name 'Q'"):
        game_of(text % (9, "Q^2"))


def test_every_kind_of_table_finds_its_headers_in_another_case():
    text = """
        tables: {{nodes: [{{{}: 1}}, {{{}: 2}}]}}
        scenarios: {{table: [{{{}: 0.25, {}: 3}}, {{{}: 0.75, {}: 4}}]}}
        players:
          firm:
            table: [{{{}: 5}}]
            variables: {{q: {{}}}}
            minimize: (q - sum(nodes.size) - demand - sum(firm.cost))^2
    """
    keys = ["size", "size", "probability", "demand", "probability", "demand", "cost"]
    plain, titled = (game_of(text.format(*each), "two-stage") for each in (keys, map(str.title, keys)))
    assert titled.scenarios.probabilities.tolist() == [0.25, 0.75]
    assert decisions(solve(titled)) == pytest.approx(decisions(solve(plain)))


def test_a_table_of_real_size_is_read():
    table = table_from_bytes(
        b"name,cost\n" + b"".join(b"f%d,%d.5\n" % (row, row) for row in range(100_000)), "big.csv"
    )
    assert table.rows == 100_000 and table.columns["cost"][-1] == 99_999.5
