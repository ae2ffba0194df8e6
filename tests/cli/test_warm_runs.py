"""`run --start`, and sweeps whose cells start from their neighbours."""

import json
import shutil
from pathlib import Path

import pytest
from pytest import approx

from equiplay.cli.sweep_cells import measures
from equiplay.sim import load_result
from equiplay.sim.model.result import Certificate, Result
from equiplay.sim.record.tidy import read_rows

LOCAL = ("--runtime", "local")
RELEASE = Path(__file__).parents[1] / "released" / "337ffdc"


@pytest.mark.parametrize("start", ["first", "first/result.json"])
def test_a_run_starts_from_another_and_resumes_without_it(equiplay, start):
    assert equiplay("run", "river-basin", *LOCAL, "--out", "first")[0] == 0
    assert equiplay("run", "river-basin", *LOCAL, "--start", start, "--out", "second")[0] == 0
    expected = load_result("second")
    shutil.rmtree("first")
    Path("second/result.json").unlink()
    code, out, _ = equiplay("resume", "second", *LOCAL, "--json")
    assert code == 0 and json.loads(out)["iterations"] == expected.iterations == 0
    assert json.loads(out)["strategies"] == expected.strategies


@pytest.mark.parametrize("name", ["nash", "two-stage"])
def test_a_released_run_serves_as_a_start(equiplay, name):
    shutil.copytree(RELEASE / name, name)
    code, out, _ = equiplay("run", f"{name}/scenario.yaml", *LOCAL, "--start", name, "--json")
    assert code == 0 and json.loads(out)["objectives"] == approx(load_result(name).objectives, rel=1e-6)
    assert json.loads(out)["iterations"] < load_result(name).iterations


def test_a_start_of_another_game_is_refused_before_anything_is_written(equiplay):
    Path("profile.yaml").write_text("east: {q: 1}")
    code, _, err = equiplay("run", "duopoly", *LOCAL, "--start", "profile.yaml", "--out", "run")
    assert code == 2 and "--start" in err and "shares nothing" in err and not Path("run").exists()


@pytest.mark.parametrize("method, warm_cells", [("auto", 2), ("jacobi", 0)])
def test_a_sweep_starts_warm_only_where_that_cannot_matter(equiplay, method, warm_cells):
    grid = ("--grid", "parameters.c=1:4:1", "--method", method)
    assert equiplay("sweep", "duopoly", *grid, *LOCAL, "--out", "sweep")[0] == 0
    rows = [row for row in read_rows(Path("sweep/sweep.csv")) if row["measure"] == "strategies.north.q"]
    assert [float(row["value"]) for row in rows] == approx([(20 - cost) / 3 for cost in range(1, 5)])
    assert sum("started warm" in path.read_text() for path in Path("sweep/cells").iterdir()) == warm_cells


def test_measures_are_named_by_label():
    result = Result(
        *("nash", "newton", "converged", "", 1, 0.0, Certificate("global", "")),
        strategies={"a": {"q": {"north": {"day": 1.0}}, "m": [[2.0], [3.0]]}},
        expressions={"price": [{"day": 4.0}]},
        shadow_prices={"line": {"east": 5.0}},
        multipliers={"a": {"cap": {"coal": 6.0}, "budget": 7.0}},
    )
    assert dict(measures(result)) == {
        "strategies.a.q[north, day]": 1,
        "strategies.a.m[0]": 2,
        "strategies.a.m[1]": 3,
        "expressions.price[0, day]": 4,
        "shadow_prices.line[east]": 5,
        "multipliers.a.cap[coal]": 6,
        "multipliers.a.budget": 7,
        "iterations": 1,
    }
