from pathlib import Path

import pytest
from games import game_of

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
        (b"PK\x03\x04\x00\x00", "not a text file"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(content, says):
    with pytest.raises(InputError, match=says):
        from_file(content)
