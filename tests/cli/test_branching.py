"""`resume --set KEY=VALUE --out NEW`, and the tables of a run that records only some rounds."""

import json
from pathlib import Path

import pytest
from pytest import approx
from support.games import decisions

from equiplay.sim import load_result

LOCAL = ("--runtime", "local")
LEARNERS = """
kind: nash
parameters: {d: 20}
expressions: {price: d - north.q - south.q}
players:
  north: {variables: {q: {lower: 0, upper: 12}}, maximize: (price - 4)*q, behavior: no-regret}
  south: {variables: {q: {lower: 0, upper: 12}}, maximize: (price - 4)*q, behavior: q-learning}
method: {name: play, rounds: 6}
"""
TABLES = ("actions.csv", "payoffs.csv", "rounds.csv")


def files(folder):
    paths = (each for each in Path(folder).rglob("*") if each.is_file())
    return {each: (each.read_bytes(), each.stat().st_mtime_ns) for each in paths}


def tables(folder, names=TABLES):
    return [Path(folder, name).read_text() for name in names]


@pytest.fixture
def start(equiplay):
    def call(scenario, *settings, out="old"):
        Path("learners.yaml").write_text(LEARNERS)
        flags = [word for each in settings for word in ("--set", each)]
        assert equiplay("run", scenario, *flags, *LOCAL, "--out", out)[0] == 0

    return call


@pytest.fixture
def branch(equiplay):
    def call(*settings, rounds="12", old="old", out="new"):
        flags = [word for each in settings for word in ("--set", each)]
        return equiplay(
            "resume", old, *flags, "--out", out, *(["--rounds", rounds] if rounds else []), "--json"
        )

    return call


def test_a_branch_equals_a_run_whose_series_changes_in_that_round(start, branch):
    start("learners.yaml")
    before = files("old")
    code, out, _ = branch("parameters.d=11")
    assert code == 0 and files("old") == before
    assert "changed after round 6" in json.loads(out)["message"]
    assert branch("parameters.d=26", "method.rounds=30", rounds=None, old="new", out="newer")[0] == 0
    series = [{"d": each} for each in [20] * 6 + [11] * 6 + [26] * 18]
    start("learners.yaml", f"series={json.dumps(series)}", "method.rounds=30", out="whole")
    found, expected = load_result("newer"), load_result("whole")
    for name, column in (("actions", "value"), ("payoffs", "payoff"), ("rounds", "value")):
        assert found.tables[name][column] == approx(expected.tables[name][column], abs=1e-9)
    assert found.objectives == approx(expected.objectives)
    assert found.certificate.gaps == approx(expected.certificate.gaps)


def test_a_branch_without_changes_is_the_longer_run_and_can_be_extended(equiplay, start, branch):
    start("pjm-five-bus", "rounds=6")
    start("pjm-five-bus", "rounds=15", out="whole")
    assert branch()[0] == 0 and equiplay("resume", "new", "--rounds", "15")[0] == 0
    names = (*TABLES, "prices.csv", "dispatch.csv")
    assert tables("new", names) == tables("whole", names)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("parameters.c=8", [4, 4]),
        ("players.north.variables.q.upper=2", [2, 7]),
        ("players.north.behavior={name: fixed, q: 6}", [6, 5]),
    ],
)
def test_best_responses_move_to_the_equilibrium_of_the_changed_game(start, branch, change, expected):
    start("duopoly", "method={name: play, rounds: 5}")
    assert branch(change, rounds="40")[0] == 0
    assert decisions(load_result("new")) == approx(expected)


def test_a_changed_option_is_not_undone_by_the_saved_state(start, branch):
    start("learners.yaml", "players.north.behavior={name: fixed, q: 3}")
    assert branch("players.north.behavior.q=5", "players.south.behavior.learning_rate=0.5")[0] == 0
    assert load_result("new").tables["actions"]["value"][::2].tolist() == [3] * 6 + [5] * 6


def test_a_table_is_found_from_the_working_directory(start, branch):
    start("learners.yaml", "series=[{d: 20}]")
    Path("slump.csv").write_text("d\n9\n")
    assert branch("series=slump.csv")[0] == 0
    result = load_result("new")
    assert result.expressions["price"] == approx(9 - sum(decisions(result)))


@pytest.mark.parametrize(
    ("scenario", "change", "cause"),
    [
        ("learners.yaml", "players.north.variables.q.upper=9", "north has learned is for its old bounds"),
        ("learners.yaml", "players.south.behavior.points=5", "depends on 'points'"),
        ("learners.yaml", "players.north.variables.r={lower: 0, upper: 1}", "the variables of north"),
        ("learners.yaml", "players.west={variables: {x: {}}, minimize: x^2}", "would change (west)"),
        ("learners.yaml", "expressions.total=north.q", "rounds.csv"),
        ("learners.yaml", "parameters.dd=3", "no formula uses 'dd'"),
        ("pjm-five-bus", "markups=[1, 1.15, 1.3, 1.45, 1.7, 2]", "old bounds or choices"),
        ("pjm-five-bus", "markups=[2, 3]", "the last bid of west"),
        ("pjm-five-bus", "firms.east.generators=[4]", "would change"),
    ],
)
def test_a_change_that_the_state_cannot_fit_is_refused(start, branch, scenario, change, cause):
    start(scenario, "method={name: play, rounds: 3}")
    before = files("old")
    code, out, err = branch(change)
    assert (code, out) == (2, "") and cause in err
    assert files("old") == before and not Path("new").exists()


def test_a_branch_needs_a_simulation_a_new_directory_and_rounds_to_play(equiplay, start, branch):
    start("learners.yaml")
    start("duopoly", out="solved")
    assert "Add --out" in equiplay("resume", "old", "--set", "parameters.d=3")[2]
    assert "--rounds" in branch("parameters.d=3", rounds=None)[2]
    assert "outside it" in branch(out="old/new")[2] and "already exists" in branch(out="solved")[2]
    assert "--start" in branch("parameters.d=3", old="solved")[2]
    assert not Path("new").exists()


def test_the_certified_round_is_in_the_tables_and_an_extension_is_undisturbed(equiplay, start):
    start("learners.yaml", "method.record_every=4")
    result = load_result("old")
    assert result.tables["actions"]["round"].tolist() == [4, 4, 6, 6]
    assert result.tables["actions"]["value"][-2:] == approx(decisions(result))
    assert equiplay("resume", "old", "--rounds", "12")[0] == 0
    start("learners.yaml", "method.record_every=4", "method.rounds=12", out="whole")
    assert load_result("old").tables["rounds"]["round"].tolist() == [4, 8, 12]
    assert tables("old") == tables("whole")


def test_stored_energy_carries_over_unless_the_store_becomes_too_small(start, branch):
    for name, hours, level in (("grid", 10, 100), ("larger", 20, 0), ("smaller", 1, 0)):
        Path(name).mkdir()
        Path(name, "generators.csv").write_text("name,p_nom,marginal_cost\nplant,100,20\n")
        Path(name, "loads.csv").write_text("name,p_set\ntown,80\n")
        store = f"name,p_nom,max_hours,state_of_charge_initial\nbattery,10,{hours},{level}\n"
        Path(name, "storage_units.csv").write_text(store)
    Path("market.yaml").write_text("kind: power-market\nnetwork: grid\nrounds: 2\nmethod: play\n")
    start("market.yaml")
    assert "battery holds more energy" in branch("network=smaller", rounds="3")[2]
    assert branch("network=larger", rounds="3")[0] == 0
    assert load_result("new").tables["storage"]["stored"] == approx([90, 80, 70])
