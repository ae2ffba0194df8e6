"""What a release promised: its names exist, and the runs and checkpoints that it stored open and resume.

Each folder here is named after a released commit, which wrote the files in it.
"""

import inspect
import json
import shutil
from importlib import import_module
from pathlib import Path
from threading import Event

import pytest
import typer
from pytest import approx
from support.faults import LOOPS, job_of, undisturbed
from support.games import RIVER_BASIN, decisions

from equiplay.cli.app import app
from equiplay.coordinators.api import prepare
from equiplay.coordinators.play import simulation
from equiplay.coordinators.sdp import client
from equiplay.coordinators.two_stage.coordinator import TwoStageCoordinator
from equiplay.scenarios import load
from equiplay.sim import InputError, load_result
from equiplay.sim.record.serialization import decode, stored_fields
from equiplay.sim.runtime.checkpoint_schedule import CheckpointSchedule
from equiplay.sim.runtime.local import LocalRuntime

RELEASE = Path(__file__).parent / "337ffdc"
LOCAL = ("--runtime", "local")
STORED_FIELDS = {
    "Attempt": "method profile prices ending check stationary",
    "Check": "certificate escape unbounded",
    "Certificate": "level message gap gaps deviation stationarity complete",
    "Deviation": "player strategy gain response",
    "Ending": "status reason cycle",
    "Anchors": "centre guess prices distributions scales strength",
    "Scales": "size force",
    "Standing": "round last totals states faults",
    "Settled": "profile payoffs public sight next_sight figures details",
    "Bound": "proven atoms",
    "Atoms": "ranks is_flat points",
    "Saddle": "value atoms",
    "Solved": "x multipliers value is_optimal",
}


def exists(entry):
    """An entry is `command --flag`, `package.Name.attribute` or `package.callable(parameter)`."""
    if " " in entry:
        command, flag = entry.split()
        options = typer.main.get_command(app).commands[command].params
        return flag == "--help" or any(flag in each.opts for each in options)
    path, _, parameter = entry.rstrip(")").partition("(")
    package, *names = path.split(".")
    found = import_module(f"equiplay.{package}")
    for name in names:
        if not hasattr(found, name):
            return not parameter and name in getattr(found, "__dataclass_fields__", ())
        found = getattr(found, name)
    return not parameter or parameter in inspect.signature(found).parameters


def copied(name):
    return str(shutil.copytree(RELEASE / name, name))


def test_every_released_name_exists():
    entries = json.loads((RELEASE / "interface.json").read_text())
    assert [entry for entry in entries if not exists(entry)] == []
    assert not any(map(exists, ["run --nothing", "sim.Market.nothing", "coordinators.solve(nothing)"]))


@pytest.mark.parametrize("name", ["nash", "two-stage", "power-market-interrupted"])
def test_a_stored_run_loads_with_every_field_and_table(equiplay, name):
    stored, result = json.loads((RELEASE / name / "result.json").read_text()), load_result(copied(name))
    loaded = json.loads(result.to_json())
    assert stored.pop("certificate").items() <= loaded["certificate"].items()
    assert stored.items() <= loaded.items()
    tables = {path.stem for path in Path(name).glob("*.csv") if not path.stem.startswith("table-")}
    assert set(result.tables) == tables and all(result.tables[table] for table in tables)
    assert equiplay("report", name, "--out", "report.html")[0] == 0


def test_a_stored_scenario_runs_to_the_published_equilibrium(equiplay):
    assert equiplay("run", f"{copied('nash')}/scenario.yaml", *LOCAL, "--out", "again")[0] == 0
    assert decisions(load_result("again")) == approx(RIVER_BASIN)


def test_a_stored_simulation_resumes_to_the_result_of_an_undisturbed_run(equiplay):
    expected = json.loads((RELEASE / "power-market-undisturbed.json").read_text())
    code, out, err = equiplay("resume", copied("power-market-interrupted"), *LOCAL, "--json")
    result = json.loads(out)
    assert code == 0 and "goes on from" not in err
    assert result["iterations"] == expected["iterations"] and result["strategies"] == expected["strategies"]
    assert result["objectives"] == approx(expected["objectives"], rel=1e-9)


def test_a_stored_sweep_is_reported_and_goes_on_with_its_missing_cell(equiplay):
    assert equiplay("report", copied("sweep"), "--out", "report.html")[0] == 0
    lost, *kept = sorted(Path("sweep/cells").iterdir())
    lost.unlink()
    grid = ("--grid", "parameters.d1=2.5,3,3.5", "--seeds", "2")
    assert equiplay("sweep", "sweep/scenario.yaml", *grid, "--out", "sweep", *LOCAL)[0] == 0
    assert lost.exists() and all(path.read_bytes() == (RELEASE / path).read_bytes() for path in kept)


@pytest.mark.parametrize(
    "loop",
    [
        pytest.param(loop, marks=[pytest.mark.slow] * (loop == "regularization"))
        for loop in LOOPS
        if loop != "play"
    ],
)
def test_every_loop_resumes_from_a_stored_checkpoint(loop):
    saved = (RELEASE / "checkpoints" / f"{loop.replace(' ', '-')}.json").read_bytes()
    result = job_of(loop).run(LocalRuntime(), lambda _: None, Event(), CheckpointSchedule(saved))
    assert result.ok and decisions(result) == approx(decisions(undisturbed(loop)), rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("multipliers", ["constant", pytest.param("affine", marks=pytest.mark.slow)])
def test_an_expected_residual_resumes_from_a_stored_checkpoint(multipliers):
    scenario = load("expected-residual", {"method": {"name": "robust-residual", "multipliers": multipliers}})
    stored = (RELEASE / "checkpoints" / "residual.json").read_bytes()
    resumed, fresh = (
        prepare(scenario.game, scenario.method, 1, 0, {}).run(
            LocalRuntime(), lambda _: None, Event(), CheckpointSchedule(saved)
        )
        for saved in (stored, None)
    )
    released = decode(stored, client.CHECKPOINT_TAGS)[0][1].value
    assert resumed.ok and resumed.bounds == fresh.bounds and resumed.strategies == fresh.strategies
    assert (
        resumed.value == approx(released) if multipliers == "constant" else resumed.value < released * 1.001
    )


def test_every_stored_tag_and_field_is_still_read():
    classes = TwoStageCoordinator.checkpoint_tags | client.CHECKPOINT_TAGS | simulation.CHECKPOINT_TAGS
    for tag, names in STORED_FIELDS.items():
        assert set(names.split()) <= set(stored_fields(classes[tag]))


@pytest.mark.parametrize(
    "content", [b'{"class":["Novel",{}]}', b'{"class":["Ending",{"Novel":1}]}', b'{"Novel":[]}']
)
def test_an_unknown_tag_or_field_is_named(content):
    with pytest.raises(InputError, match="the checkpoint holds 'Novel'"):
        decode(content, TwoStageCoordinator.checkpoint_tags)
