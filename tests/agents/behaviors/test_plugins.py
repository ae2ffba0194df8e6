"""A plug-in's output, data and state, and the death of its process."""

import json
import logging
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import pytest
from pytest import approx
from support.games import decisions
from support.plugins import Crasher, Historian, Talker

from equiplay.agents.behaviors import capture, plugin_folder
from equiplay.agents.behaviors.plugin_folder import PluginFolder
from equiplay.agents.behaviors.registry import load_plugin
from equiplay.coordinators import GaussSeidel, Jacobi, Play, solve
from equiplay.coordinators.api import prepare
from equiplay.scenarios import load
from equiplay.sim import load_result
from equiplay.sim.record.events import Checkpointed, Noted, Printed
from equiplay.sim.record.printed import BURST_LINES, PrintLimit
from equiplay.sim.runtime.checkpoint_schedule import CheckpointSchedule
from equiplay.sim.runtime.local import LocalRuntime


def played(runtime, method, behaviors, schedule=None, actors=1):
    events, job = [], prepare(load("duopoly").game, method, actors, 0, behaviors)
    return job.run(runtime, events.append, threading.Event(), schedule), events


def printed(events):
    return [(each.player, each.round, each.text) for each in events if isinstance(each, Printed)]


def spoken(*rounds):
    return [("north", each, text) for each in rounds for text in (f"bid {each}", "careful", "INFO: 3 MW")]


@pytest.fixture(params=["local", pytest.param("ray", marks=pytest.mark.ray)])
def runtime(request):
    return LocalRuntime() if request.param == "local" else request.getfixturevalue("ray_runtime")


def test_output_arrives_with_player_and_round_up_to_the_failure(runtime):
    result, events = played(runtime, Play(rounds=5), {"north": Talker(fails_in=3)})
    assert result.status == "failed" and printed(events) == spoken(1, 2, 3)


@pytest.mark.parametrize("method", [GaussSeidel, Jacobi])
def test_output_arrives_from_best_response_iterations(method):
    events = played(LocalRuntime(), method(certify=False), {"north": Talker(fails_in=2)})[1]
    assert printed(events) == spoken(1, 2)


def test_all_output_is_saved_and_only_some_is_shown(capsys):
    level, streams = logging.root.level, (sys.stdout, sys.stderr)
    result = solve(load("duopoly").game, Play(rounds=200), behaviors={"north": Talker()}, out="run")
    table, (out, err) = result.tables["printed"], capsys.readouterr()
    assert list(zip(table["player"], table["round"], table["text"], strict=True)) == spoken(*range(1, 201))
    assert out == "" and "[north, round 1] bid 1\n" in err and BURST_LINES <= err.count("[north") < 600
    assert (level, streams) == (logging.root.level, (sys.stdout, sys.stderr))


def test_the_rate_limit_refills_and_lets_a_quiet_player_through():
    now, events = [0.0], []
    limit = PrintLimit(events.append, lambda: now[0])
    for now[0] in (0.0, 0.5):
        for _ in range(500):
            limit(Printed("loud", 1, "x"))
    limit(Printed("quiet", 1, "x"))
    shown = [each.player for each in events if isinstance(each, Printed) and each.is_shown]
    assert shown == ["loud"] * 105 + ["quiet"] and sum(isinstance(each, Noted) for each in events) == 1


def test_a_capture_is_bounded_and_leaves_other_threads_alone(capsys):
    with (taken := capture.Capture()):
        (other := threading.Thread(target=print, args=["the live view"])).start()
        other.join()
        print("x" * (capture.MAX_CHARACTERS + 6))
    assert taken.lines() == ["x" * capture.MAX_CHARACTERS, "(7 more characters were not kept)"]
    assert capsys.readouterr().out == "the live view\n"


CHATTY = """
import logging, sys
from equiplay.agents import Behavior
print("imported")
logging.basicConfig(level=logging.DEBUG, stream=sys.stdout, format="<%(message)s>")

class Chatty(Behavior):
    def act(self, observation):
        logging.debug("=1,2")
        return {"q": 1}
"""


@pytest.mark.parametrize("where", ["local", pytest.param("ray", marks=pytest.mark.slow)])
def test_a_plug_in_s_own_logging_is_kept_once_and_the_json_stays_clean(where):
    Path("chatty.py").write_text(CHATTY)
    command = [Path(sys.executable).with_name("equiplay"), "run", "duopoly", "--plugin", "chatty.py"]
    command += ["--set", "players.north.behavior=chatty", "--set", "method={name: play, rounds: 2}"]
    done = subprocess.run([*command, "--json", "--runtime", where, "--out", "run"], capture_output=True)
    assert json.loads(done.stdout)["status"] == "completed"
    assert list(load_result("run").tables["printed"]["text"]) == ["<=1,2>"] * 2


def test_state_stays_in_the_actor_and_a_lost_one_replays_from_the_checkpoint(ray_runtime, tmp_path):
    def pair(name, **options):
        return {"north": Historian(f"{tmp_path}/other"), "south": Historian(f"{tmp_path}/{name}", **options)}

    method, schedule = Play(rounds=60, order="sequential", certify=False), CheckpointSchedule(interval=1.0)
    expected, heard = played(LocalRuntime(), method, pair("whole"))
    first = played(LocalRuntime(), method.model_copy(update={"rounds": 5}), pair("first"), schedule)[1]
    saved = [each.state for each in first if isinstance(each, Checkpointed)][-1]
    result, events = played(ray_runtime, method, pair("diary", dies_in=(9,)), CheckpointSchedule(saved))
    assert replace(result, seconds=0) == replace(expected, seconds=0)
    assert printed(events) == printed(heard)[10:]
    assert any("north, south died in round 9" in each.text for each in events if isinstance(each, Noted))
    calls = Path("diary").read_text().split()
    assert calls.count("act") <= 55 + 3  # rounds 6 to 60, and 6 to 8 again
    assert calls.count("save") < 20  # a few by the clock, and not one a round


@pytest.mark.slow
def test_a_replay_that_goes_differently_is_reported(ray_runtime, tmp_path):
    behavior = Historian(f"{tmp_path}/diary", dies_in=(3,), is_unseeded=True)
    result = played(ray_runtime, Play(rounds=4), {"south": behavior})[0]
    assert result.ok and "south did not repeat its action of round 1" in result.message


@pytest.mark.slow
@pytest.mark.parametrize(("actors", "number"), [(1, 3), (2, 1)])
def test_a_behaviour_that_kills_its_process_is_named(ray_runtime, actors, number):
    result = played(ray_runtime, Play(rounds=5), {"south": Crasher(number)}, actors=actors)[0]
    assert result.status == "failed" and result.iterations == number - 1
    assert f"the behaviour of south killed its process in round {number}" in result.message


@pytest.mark.slow
def test_a_killed_process_is_placed_in_a_best_response_iteration_too(ray_runtime):
    result = played(ray_runtime, GaussSeidel(), {"south": Crasher(2)})[0]
    assert result.status == "failed" and "in round 2, with a request to south" in result.message


READER = """
from pathlib import Path
from equiplay.agents import Behavior
HERE = Path(__file__).parent
LOT = float((HERE / "lot.txt").read_text())

class LotReader(Behavior):
    def act(self, observation):
        if observation.round == 3:
            (HERE / "large.bin").read_bytes()
        return {"q": LOT * float((HERE / "data" / "lots.txt").read_text())}
"""


def test_data_files_reach_workers_that_lack_them_and_one_too_large_is_explained(ray_runtime, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine/data").mkdir(parents=True)
    for name, text in {"lot_reader.py": READER, "lot.txt": "0.5", "data/lots.txt": "6"}.items():
        Path("mine", name).write_text(text)
    with open("mine/large.bin", "wb") as large:
        large.truncate(plugin_folder.MAX_DATA_BYTES + 1)
    load_plugin("mine/lot_reader.py")
    job = prepare(load("duopoly", {"players.north.behavior": "lot-reader"}).game, Play(rounds=3), 1, 0, {})
    assert job.request.assignment.sources.folders[0].left_out == ("large.bin",)
    Path("mine").rename("gone")
    result = job.run(ray_runtime, lambda _: None, threading.Event())
    assert decisions(result) == approx([3, 6.5])
    assert "large.bin did not travel with the plug-in, whose data is limited to 20 MB" in result.message


def test_the_files_that_the_code_names_travel_first_and_private_ones_never(tmp_path, monkeypatch):
    monkeypatch.setattr(plugin_folder, "MAX_DATA_BYTES", 10)
    sizes = {"weights.npy": 8, "a.txt": 2, "b.txt": 3, ".env": 1, "runs/1/run.json": 0, "env/pyvenv.cfg": 0}
    for name, size in sizes.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(bytes(size))
    Path("loop").symlink_to(tmp_path)
    Path("bidder.py").write_bytes(code := b"load('weights.npy')")
    folder = PluginFolder.read(tmp_path, {"bidder.py": code}, {tmp_path})
    assert set(folder.data) == {"weights.npy", "a.txt"} and folder.left_out == ("b.txt",)
    assert folder.locate() == tmp_path
    Path("bidder.py").write_text("edited during the run")
    assert (folder.locate() / "bidder.py").read_bytes() == code
