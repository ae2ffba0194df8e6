"""A network's folder travels with its scenario, as other data files do."""

import csv
import json
import shutil
from pathlib import Path

import pytest
from pytest import approx


def write_market(**costs):
    """For each name, a folder in which a plant of that cost serves 80 MW. The scenario names the first."""
    for name, cost in costs.items():
        Path(name).mkdir()
        Path(name, "generators.csv").write_text(f"name,p_nom,marginal_cost\nplant,100,{cost}\n")
        Path(name, "loads.csv").write_text("name,p_set\ntown,80\n")
    Path("market.yaml").write_text(f"kind: power-market\nnetwork: {next(iter(costs))}\n")


def test_a_run_directory_holds_the_folder_and_notices_a_change(equiplay):
    write_market(grid=20)
    assert equiplay("run", "market.yaml", "--runtime", "local", "--out", "run")[0] == 0
    shutil.rmtree("grid")
    again = json.loads(equiplay("run", "run/scenario.yaml", "--runtime", "local", "--json")[1])
    assert again["market"]["cost"] == approx(1600)
    Path("run/result.json").unlink()
    assert equiplay("resume", "run", "--runtime", "local")[0] == 0
    Path("run/result.json").unlink()
    Path("run/table-1/loads.csv").write_text("name,p_set\ntown,90\n")
    code, _, err = equiplay("resume", "run", "--runtime", "local")
    assert code == 2 and "loads.csv" in err


@pytest.mark.parametrize("runtime", ["local", pytest.param("ray", marks=[pytest.mark.ray, pytest.mark.slow])])
def test_a_sweep_sends_each_folder_to_its_workers(equiplay, runtime, request):
    if runtime == "ray":
        request.getfixturevalue("ray_runtime")
    write_market(cheap=20, dear=30)
    grid = ("--grid", "network=cheap,dear")
    assert equiplay("sweep", "market.yaml", *grid, "--runtime", runtime, "--out", "study")[0] == 0
    with Path("study/sweep.csv").open() as table:
        rows = [row for row in csv.DictReader(table) if row["measure"] == "market.cost"]
    assert {row["network"]: float(row["value"]) for row in rows} == approx({"cheap": 1600, "dear": 2400})
