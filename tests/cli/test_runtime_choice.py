"""What a run directory keeps of where it ran, and what a refused run leaves behind."""

import json
import signal
import sys
from pathlib import Path

import pytest
from support.clusters import free_port

from equiplay.cli import runtimes
from equiplay.coordinators import solve
from equiplay.scenarios import load
from equiplay.sim import InputError, RayRuntime
from equiplay.sim.record.directory import RunDirectory
from equiplay.sim.record.events import ActorsStarted, Advanced, PlayerState
from equiplay.sim.runtime import connection
from equiplay.sim.runtime.local import LocalRuntime

MARKET = ["run", "pjm-five-bus", "--set", "rounds=3", "--out", "run"]


@pytest.fixture
def nobody(monkeypatch):
    """An address at which nothing listens, for a process that has not joined Ray."""
    if "ray" in sys.modules:
        monkeypatch.setattr(sys.modules["ray"], "is_initialized", lambda: False)
    return f"127.0.0.1:{free_port()}"


@pytest.fixture
def ray_addresses(monkeypatch):
    """The addresses of the Ray runtimes that commands ask for. Each is replaced by the local runtime."""
    asked = []

    class Instead(LocalRuntime):
        def __init__(self, address, **_):
            asked.append(address)

        def __enter__(self):
            return self

        def __exit__(self, *_):
            pass

    monkeypatch.setattr(runtimes, "RayRuntime", Instead)
    return asked


def files():
    return {path: path.read_bytes() if path.is_file() else None for path in Path().rglob("*")}


@pytest.mark.parametrize(
    "command",
    [
        ["run", "duopoly"],
        ["run", "duopoly", "--out", "new/run"],
        ["run", "pjm-five-bus", "--out", "empty"],
        ["sweep", "duopoly", "--seeds", "2", "--out", "sweep"],
    ],
)
def test_a_failed_join_leaves_nothing_behind(equiplay, nobody, command):
    Path("empty").mkdir()
    code, _, err = equiplay(*command, "--address", nobody)
    assert code == 2 and "no Ray cluster answers" in err and files() == {Path("empty"): None}


def test_a_failed_join_from_python_leaves_nothing_behind(nobody):
    with pytest.raises(InputError, match="no Ray cluster answers"):
        solve(load("duopoly").game, runtime=RayRuntime(nobody), out="run")
    assert not files()


def test_a_failed_join_leaves_the_run_that_was_to_be_resumed_as_it_was(equiplay, nobody):
    equiplay(*MARKET, "--runtime", "local")
    before = files()
    assert equiplay("resume", "run", "--rounds", "5", "--address", nobody)[0] == 2 and files() == before


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        (["--address", "http://127.0.0.1:8265"], "the address for `ray job submit`"),
        (["--address", "ray://127.0.0.1:10001"], "equiplay[cluster]"),
        (["--cores", "2"], "needs --address"),
    ],
)
def test_flags_that_cannot_work_are_explained(equiplay, nobody, monkeypatch, flags, says):
    monkeypatch.setattr(connection, "find_spec", lambda _: None)
    code, _, err = equiplay("run", "duopoly", *flags)
    assert code == 2 and says in err and not files()


@pytest.mark.parametrize(
    "is_stored", [True, False], ids=["from the manifest", "from an earlier release's log"]
)
def test_resume_keeps_a_local_run_local(equiplay, ray_addresses, monkeypatch, is_stored):
    equiplay(*MARKET, "--runtime", "local")
    if not is_stored:
        manifest = json.loads(Path("run/run.json").read_text())
        del manifest["runtime"]
        Path("run/run.json").write_text(json.dumps(manifest))
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:1")
    assert equiplay("resume", "run", "--rounds", "4")[0] == 0 and ray_addresses == []


def test_resume_moves_a_run_when_told_to_and_remembers_that(equiplay, ray_addresses):
    equiplay(*MARKET, "--runtime", "local")
    err = equiplay("resume", "run", "--rounds", "4", "--address", "head.example:6379")[2]
    assert ray_addresses == ["head.example:6379"] and "was on a cluster" not in err
    assert not any(b"head.example" in content for content in files().values() if content)
    err = equiplay("resume", "run", "--rounds", "5")[2]
    assert ray_addresses[1:] == [None] and "was on a cluster" in err


def test_the_log_numbers_nodes_and_actors_in_place_of_hosts_and_process_ids():
    places = {"a": "ulm/1f2e:70707", "b": "ulm/1f2e:80808", "c": "bonn/77aa:70707"}
    directory = RunDirectory.create(Path("run"), "", {})
    directory.record(ActorsStarted(3, places))
    directory.record(Advanced(1, "", players=(PlayerState("c", (), 0.0, 0.0, places["c"]),)))
    directory.close()
    started, advanced = map(json.loads, Path("run/log.jsonl").read_text().splitlines())
    assert started["places"] == {"a": "node 1:actor 1", "b": "node 1:actor 2", "c": "node 2:actor 3"}
    assert advanced["players"][0]["place"] == "node 2:actor 3"


@pytest.mark.parametrize(("before", "code"), [(signal.SIG_DFL, 130), (signal.SIG_IGN, 0)], ids=["", "nohup"])
def test_a_hang_up_stops_a_run_with_a_checkpoint_even_if_it_comes_twice(equiplay, before, code):
    Path(plugin := f"hangs_up_{code}.py").write_text(
        "import signal\nfrom equiplay.agents import QLearning\n"
        f"class HangsUp{code}(QLearning):\n"
        "    def act(self, observation):\n"
        "        if observation.round == 2:\n"
        "            signal.raise_signal(signal.SIGHUP), signal.raise_signal(signal.SIGHUP)\n"
        "        return super().act(observation)\n"
    )
    behavior = ["--plugin", plugin, "--set", f"firms.centre.behavior=hangs-up{code}"]
    original = signal.signal(signal.SIGHUP, before)
    try:
        assert equiplay(*MARKET, "--runtime", "local", *behavior)[0] == code
    finally:
        assert signal.signal(signal.SIGHUP, original) == before
    assert json.loads(Path("run/result.json").read_text())["iterations"] == (2 if code else 3)
    assert list(Path("run").glob("checkpoint.*"))
