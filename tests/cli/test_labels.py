"""What the commands write and show for a model with labels."""

import base64
import json
import re
from pathlib import Path

import pytest
from pytest import approx
from support.games import written
from support.labelled import CHOKE, DUOPOLY

from equiplay.sim import load_result
from equiplay.sim.record.tidy import read_rows

LOCAL = ("--runtime", "local")


def words(text):
    return [line.split() for line in text.splitlines()]


def report_of(folder):
    """The page, with the text of its plots."""
    page = Path(folder, "report.html").read_text()
    return page, "".join(base64.b64decode(each).decode() for each in re.findall(r'base64,([^"]+)', page))


def test_a_run_shows_and_stores_labels(equiplay):
    code, out, _ = equiplay("run", written(DUOPOLY), *LOCAL, "--out", "run")
    assert code == 0 and ["player", "tech", "zone", "hour", "g"] in words(out)
    assert ["firm2", "gas", "<b>south", "=8", "20"] in words(out) and ["north", "07", "10"] in words(out)
    table = load_result("run").tables["strategies"]
    assert list(table) == ["player", "variable", "tech", "zone", "hour", "index", "value"]
    for _, variable, _, zone, hour, index, value in zip(*table.values(), strict=True):
        assert value == approx(CHOKE[zone, hour] / 6 if variable == "g" else 1)
        assert index in (("",) if variable == "g" else (0, 1))
    assert "'=8" in Path("run/strategies.csv").read_text()
    assert equiplay("report", "run")[0] == 0
    page, plots = report_of("run")
    assert "&lt;b&gt;south" in page and "<b>south" not in page and "firm1 g[coal, north, 07]" in plots


def test_a_deviation_has_labels(equiplay):
    nothing = {"g": [[[0, 0]] * 2] * 2, "spare": [1, 1]}
    Path("profile.json").write_text(json.dumps({"firm1": nothing, "firm2": nothing}))
    code, out, _ = equiplay("certify", written(DUOPOLY), "profile.json")
    assert code == 1 and "g = {coal/north/07: 7.5, coal/north/=8: 15," in out


def test_a_simulation_records_labels_and_measures_its_distance(equiplay):
    method = "method: {name: play, rounds: 1, order: simultaneous, compare: true}"
    assert equiplay("run", written(DUOPOLY + method), *LOCAL, "--out", "run")[0] == 0
    result = load_result("run")
    # Both firms answer an empty market with the monopoly output, a quarter of the choke price per technology.
    assert result.to_frame("actions", "g").loc[(1, "firm2", "gas", "north", "=8"), "value"] == approx(15)
    assert result.distance == approx(120 / 4 - 120 / 6)
    assert result.expressions["price"]["north"]["07"] == approx(0, abs=1e-6)
    assert list(result.tables["rounds"]) == ["round", "measure", "zone", "hour", "value"]
    assert result.to_frame("rounds", "total").loc[1, "value"] == approx(300)
    assert "g[coal, north, 07]" in Path("run/log.jsonl").read_text()
    assert equiplay("resume", "run", "--rounds", "3", *LOCAL)[0] == equiplay("report", "run")[0] == 0
    plots = report_of("run")[1]  # a legend puts a blank before each label
    assert "> price[north, 07]" in plots and "> firm1 g[coal, north, 07]" in plots


def test_a_sweep_names_its_measures_by_label(equiplay):
    grid = ("--grid", "players.firm.count=1,2")
    assert equiplay("sweep", written(DUOPOLY), *grid, *LOCAL, "--out", "sweep")[0] == 0
    rows = [
        row for row in read_rows(Path("sweep/sweep.csv")) if row["measure"] == "expressions.price[north, 07]"
    ]
    assert [float(row["value"]) for row in rows] == approx([15, 10])


def test_a_long_table_is_cut_and_its_zeros_give_way(equiplay):
    Path("node.csv").write_text("name,want\n" + "".join(f"n{at},{at - 250.5}\n" for at in range(300)))
    text = """
        tables: {node: node.csv}
        players: {a: {variables: {x: {over: node, lower: 0}}, minimize: sum((x - node.want)^2)}}
    """
    out = equiplay("run", written(text), *LOCAL)[1]
    assert ["a", "n251", "0.5"] in words(out) and "n250" not in out
    assert "without rows of zeros" in out and "and 280 more" in out


@pytest.mark.parametrize("is_terminal", [False, True])
def test_watch_shows_a_finished_run_of_a_finite_game(equiplay, monkeypatch, is_terminal):
    text = """
        players:
          row: {actions: [opera, match], payoffs: [[3, 0], [0, 2]]}
          column: {actions: [opera, match], payoffs: [[2, 0], [0, 3]]}
    """
    assert equiplay("run", written(text, kind="finite"), *LOCAL, "--out", "run")[0] == 0
    if is_terminal:
        monkeypatch.setenv("FORCE_COLOR", "1")
        monkeypatch.setenv("TERM", "xterm")
    code, out, err = equiplay("watch", "run")
    assert code == 0 and "opera: 0.6, match: 0.4" in out and "The list is complete." in out
    assert ("finished" in err) == is_terminal


def test_bids_on_a_matpower_case_are_shown_by_generator(equiplay):
    _, out, _ = equiplay("run", "pjm-five-bus", "--set", "rounds=3", "--runtime", "local", "--out", "run")
    for text in (out, equiplay("watch", "run")[1], equiplay("resume", "run")[1]):
        assert re.search(r"centre +markup\[3\] = ", text) and re.search(r"east +markup\[5\] = ", text)


def test_play_of_a_finite_game_is_shown_by_action(equiplay):
    text = """
        players:
          row: {actions: [silent, confess], payoffs: [[-1, -3], [0, -2]]}
          column: {actions: [silent, confess], payoffs: [[-1, 0], [-3, -2]]}
    """
    _, out, _ = equiplay("run", written(text, kind="finite"), "--method", "play", "--runtime", "local")
    assert out.count("probabilities[silent] = 0") == out.count("probabilities[confess] = 1") == 2
