import csv
import json
from pathlib import Path

import pytest
from pytest import approx
from support.games import RIVER_BASIN, written

from equiplay.scenarios import catalog

LOCAL = ("--runtime", "local")


def test_a_run_prints_strategies_profits_prices_and_the_certificate(equiplay):
    code, out, err = equiplay("run", "river-basin", *LOCAL)
    assert code == 0
    assert all(
        text in out for text in ("x = 21.1448", "48.4124", "station1", "0.57436", "Certificate: global")
    )
    assert "iteration" in err and "\x1b" not in err


def test_the_run_directory_holds_what_is_needed_to_run_again(equiplay):
    _, out, _ = equiplay("run", "river-basin", *LOCAL, "--json", "--out", "first", "--method", "newton")
    result = json.loads(out)
    assert [each["x"] for each in result["strategies"].values()] == approx(RIVER_BASIN)
    assert json.loads(Path("first/result.json").read_text()) == result
    assert json.loads(Path("first/run.json").read_text())["format"] == result["format"] == 1
    with Path("first/history.csv").open() as history:
        assert int(list(csv.DictReader(history))[-1]["iteration"]) == result["iterations"]
    assert [json.loads(line)["event"] for line in Path("first/log.jsonl").read_text().splitlines()][
        -1
    ] == "finished"
    again = json.loads(equiplay("run", "first/scenario.yaml", *LOCAL, "--json")[1])
    assert again | {"seconds": 0} == result | {"seconds": 0}


def test_a_run_directory_is_never_overwritten(equiplay):
    Path("mine").mkdir()
    Path("mine/result.json").write_text("precious")
    code, _, err = equiplay("run", "duopoly", *LOCAL, "--out", "mine")
    assert code == 2 and "already exists" in err
    assert [path.read_text() for path in Path("mine").iterdir()] == ["precious"]


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["run", "duopolly"], "Did you mean 'duopoly'?"),
        (["run", "missing.yaml"], "missing.yaml: there is no such file"),
        (["run", "duopoly", "--set", "parameters.d"], "KEY.PATH=VALUE"),
        (["run", "duopoly", "--method", "jacoby"], "Did you mean 'jacobi'?"),
        (["run", "four-equilibria", "--method", "partial-regularization"], "name rivals"),
        (["validate", "duopoly", "--set", "players.north.maximize=prize*q"], "Did you mean 'price'?"),
    ],
)
def test_bad_input_gives_code_2_and_one_line_before_anything_starts(equiplay, arguments, says):
    code, out, err = equiplay(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1) and says in err
    assert not Path("runs").exists()


def test_no_equilibrium_gives_code_1_and_says_so_above_the_numbers(equiplay):
    code, out, _ = equiplay("run", written("players: {a: {variables: {x: {}}, maximize: x}}"), *LOCAL)
    assert code == 1 and "unbounded" in out and "this is no equilibrium" in out


def test_certify_takes_a_profile_or_a_run(equiplay):
    equiplay("run", "duopoly", *LOCAL, "--out", "run")
    assert equiplay("certify", "duopoly", "run")[0] == 0
    Path("cartel.yaml").write_text("{north: {q: 4}, south: {q: 4}}")
    code, out, _ = equiplay("certify", "duopoly", "cartel.yaml", "--json")
    assert code == 1 and json.loads(out)["certificate"]["gap"] == approx(4)


@pytest.mark.parametrize("name", catalog.entries())
def test_every_catalogue_entry_is_listed_and_can_be_copied_once(equiplay, name):
    assert name in equiplay("list")[1]
    assert equiplay("init", name)[0] == 0
    assert equiplay("validate", f"{name}.yaml")[0] == 0
    assert equiplay("init", name)[0] == 2


def test_the_schema_admits_the_catalogue_and_rejects_a_misspelt_key(equiplay):
    from jsonschema import Draft202012Validator
    from ruamel.yaml import YAML

    validator = Draft202012Validator(json.loads(equiplay("schema")[1]))
    for path in catalog.entries().values():
        data = YAML(typ="safe").load(path)
        validator.validate(data)
        assert not validator.is_valid(data | {"parametres": {}})


def test_the_version_is_shown(equiplay):
    assert equiplay("--version")[1].startswith("equiplay 0.")


def test_a_two_stage_run_saves_its_tables_and_can_be_evaluated(equiplay):
    assert equiplay("run", "farmer", *LOCAL, "--out", "run")[0] == 0
    assert {"recourse", "shadow_prices", "distributions"} <= {path.stem for path in Path("run").glob("*.csv")}
    Path("drought.csv").write_text("harvest\n0.8\n")
    code, out, _ = equiplay("evaluate", "farmer", "run", "drought.csv", "--json", "--out", "payoffs.csv")
    assert code == 0 and json.loads(out)["payoffs"]["farmer"]["worst"] == approx(48820)
    assert Path("payoffs.csv").read_text().startswith("scenario,player,payoff")


def test_a_short_labelled_strategy_is_printed_once(equiplay):
    Path("game.yaml").write_text(
        "kind: nash\ntables: {site: [{name: harbour}, {name: airport}]}\n"
        "players: {firm: {variables: {q: {over: site}}, minimize: sum((q - 3)^2)}}"
    )
    code, out, _ = equiplay("run", "game.yaml", "--runtime", "local")
    assert code == 0 and out.count("harbour") == 1
