"""Clusters that have no worker yet. Ray's fake node provider starts its nodes as local processes."""

import json
import signal
from pathlib import Path

import pytest
from pytest import approx
from support.clusters import actors_on, new_cluster, until
from support.games import RIVER_BASIN

pytestmark = [pytest.mark.ray, pytest.mark.slow]
RIVER = ["run", "river-basin", "--json", "--actors", "2"]
SLOW_PLUGIN = """
import os, time
from pathlib import Path
import ray
from equiplay.agents import Behavior

class Waits(Behavior):
    '''Notes its node, and waits until another one has been noted.'''

    def act(self, observation):
        nodes = Path(FOLDER)
        (nodes / ray.get_runtime_context().get_node_id()).touch()
        while len(os.listdir(nodes)) < 2:
            time.sleep(0.2)
        return {"q": 1.0}
"""


@pytest.fixture
def cluster():
    with new_cluster() as cluster:
        yield cluster


def nodes_of(run):
    events = map(json.loads, Path(run, "log.jsonl").read_text().splitlines())
    places = next(event["places"] for event in events if event["event"] == "actors_started")
    return {place.rpartition(":")[0] for place in places.values()}


def assert_solved(run):
    assert [each["x"] for each in run.ends_with(0).result["strategies"].values()] == approx(RIVER_BASIN)


@pytest.mark.parametrize("version", [1, 2])
def test_the_autoscaler_adds_a_first_node_and_then_the_cores_that_a_run_reserves(cluster, version):
    cluster.autoscaling_head(workers=2, version=version)
    assert_solved(first := cluster.equiplay(*RIVER, "--out", "first"))
    assert "Waiting for a node with a free CPU" in first.err and len(nodes_of("first")) == 1
    assert_solved(second := cluster.equiplay(*RIVER, "--cores", "2", "--out", "second"))
    assert "Waiting for cores (1 of 2 so far)" in second.err and len(nodes_of("second")) == 2


def test_a_long_sweep_grows_onto_new_nodes(cluster):
    cluster.autoscaling_head(workers=2, version=2)
    (nodes := Path("nodes").resolve()).mkdir()
    Path("waits.py").write_text(SLOW_PLUGIN.replace("FOLDER", repr(str(nodes))))
    waiting = ["--plugin", "waits.py", "--set", "players.north.behavior=waits", "--set", "method.rounds=2"]
    cluster.equiplay("sweep", "duopoly", "--seeds", "3", "--method", "play", *waiting).ends_with(0)
    assert len(list(nodes.iterdir())) == 2


def test_a_run_waits_for_a_worker_within_its_limit_and_keeps_off_a_head_without_cpus(cluster):
    head = cluster.head(0)
    refused = cluster.equiplay(*RIVER, "--wait", "2", "--out", "study/run").ends_with(2)
    assert "no free core within 2 s" in refused.err and not Path("study").exists()

    stopped = cluster.equiplay(*RIVER, "--out", "stopped")
    stopped.says("Waiting for a node")
    stopped.process.send_signal(signal.SIGINT)
    assert stopped.ends_with(130).result["status"] == "interrupted"

    run = cluster.equiplay(*RIVER, "--out", "study/run")
    run.says("Waiting for a node with a free CPU, for up to ")
    worker = cluster.worker(1)
    until(lambda: len(actors_on(worker)) > 2)
    assert not actors_on(head)
    assert_solved(run)
    assert len(nodes_of("study/run")) == 1

    assert_solved(greedy := cluster.equiplay(*RIVER, "--cores", "3", "--wait", "2"))
    assert "Going on with 1 of 3 cores." in greedy.err
