import json
from pathlib import Path

import numpy as np
import pytest
from support.games import game_of

from equiplay.scenarios import catalog, load
from equiplay.scenarios.formats.gambit import parse_nfg
from equiplay.scenarios.formats.markup import parse_yaml, to_yaml
from equiplay.scenarios.formats.matpower import read_case
from equiplay.sim import InputError

GAME = """kind: nash
parameters:
  shift: -2
players:
  Süd:
    variables: {q: {}}
    minimize: (q - 3*shift)^2
    constraints: [q <= 10^(-1) + 2^10]
"""
CASE = (Path(catalog.__file__).parent / "pjm-five-bus-network.m").read_text()
LONG = list(range(100_000, 130_000))


@pytest.mark.parametrize(
    "content",
    [
        GAME.replace("\n", "\r\n").encode("utf-8-sig"),
        GAME.encode("utf-16"),
        GAME.encode("cp1252"),
        GAME.replace(" ", "\u00a0").encode(),
        GAME.replace("-", "\u2212").replace("*", "\u00d7").replace("<=", "\u2264").encode(),
        GAME.replace("^(-1)", "\u207b\u00b9").replace("^10", "\u00b9\u2070").replace("^2", "\u00b2").encode(),
    ],
)
def test_a_scenario_reads_the_same_however_it_was_saved(content):
    Path("saved.yaml").write_bytes(content)
    assert load("saved.yaml").game == game_of(GAME.removeprefix("kind: nash"))


def test_keys_that_are_the_same_as_text_are_refused():
    with pytest.raises(InputError, match="'1' appears twice"):
        parse_yaml("{1: a, '1': b}", "game.yaml")


def test_long_lists_are_numbers_only_where_yaml_says_so():
    short = str(LONG[:50])
    assert parse_yaml(f"a: &a {LONG}\nb:\n- {short}\nc: *a\n", "") == {"a": LONG, "b": [LONG[:50]], "c": LONG}
    text = f"a: x @ {short}\nb: '{short}'\n# {LONG}\nc: {short}\n"
    assert parse_yaml(text, "") == {"a": f"x @ {short}", "b": short, "c": LONG[:50]}


def test_a_mistake_below_a_long_list_keeps_its_line():
    rows = str(LONG).replace("0, ", "0,\n    ")
    with pytest.raises(InputError, match=rf"game.yaml:{4 + rows.count(chr(10))}: sed: unknown key"):
        game_of(f"parameters:\n  v: {rows}\nsed: 1\nplayers: {{}}")


def test_a_long_scenario_is_written_so_that_it_reads_back():
    data = {"name": "Süd", "upper": [float("inf"), 1e-8], "payoffs": LONG}
    assert parse_yaml(to_yaml(data), "") == data


@pytest.mark.slow
def test_a_finite_game_of_a_million_cells_is_read():
    table = json.dumps(np.arange(10**6).reshape(1000, 1000).tolist())
    game = game_of(f"players:\n  row: {{payoffs: {table}}}\n  column: {{payoffs: {table}}}", "finite")
    assert game.payoffs[1][999, 998] == 999_998


def test_renaming_a_repeated_label_loses_no_player():
    assert len(parse_nfg('NFG 1 R "" {"a" "a" "a (1)"} {1 1 1} 1 2 3', "game.nfg")["players"]) == 3


@pytest.mark.parametrize(
    "content",
    [
        CASE.replace("mpc.gen = [\n", "mpc.gen = [\n%{\n%{\n%}\n1 0 0 0 0 1 100 1 9 0;\n%}\n").encode(),
        CASE.replace("1 0 0 0 0 1 100 1  40 0;", "1,0,0,0,0,1,100,1, ... more\n 40,0;").encode(),
        ("% 五节点系统\n" + CASE).encode("gbk"),
    ],
    ids=["nested comments", "commas", "code page"],
)
def test_a_case_reads_the_same_however_it_was_written(content):
    assert np.array_equal(read_case(content, "").tables["gen"], read_case(CASE.encode(), "").tables["gen"])


@pytest.mark.parametrize(
    ("before", "after", "says"),
    [
        (" 0.0", " 0,0", r"case.m:\d+: row 1 of branch holds 0,0281, which may be one number or two"),
        ("170", "170MW", "row 2 of gen holds '170MW' in column 9"),
        ("mpc.baseMVA", "%{\nmpc.baseMVA", "case.m:5: this block comment is not closed"),
        ("mpc.gencost", "mpc.bus(:, 3) = 0;\nmpc.gencost", "is MATLAB code"),
    ],
)
def test_a_doubtful_case_is_refused_with_its_line(before, after, says):
    with pytest.raises(InputError, match=says):
        read_case(CASE.replace(before, after).encode(), "case.m")
