"""Nodes that die, with Ray's own delays in noticing it."""

import json
import re
import signal
import socket
import time
from pathlib import Path

import pytest
from support.clusters import actors_on, new_cluster, until

pytestmark = [pytest.mark.ray, pytest.mark.slow]
MARKET = ["run", "pjm-five-bus", "--json", "--set", "rounds=600"]
WATCHED = [*MARKET, "--actors", "1", "--checkpoint-every", "0.1", "--out", "run"]


@pytest.fixture
def cluster():
    with new_cluster() as cluster:
        yield cluster


@pytest.fixture
def undisturbed(equiplay):
    return json.loads(equiplay(*MARKET, "--runtime", "local", "--out", "whole")[1]) | {"seconds": 0}


def checkpointed(run):
    run.says("round ")
    while not list(Path("run").glob("checkpoint.[0-9]*")) and run.process.poll() is None:
        time.sleep(0.05)
    return run


def test_the_death_of_the_coordinators_node_costs_one_restart(cluster, undisturbed):
    head, workers = cluster.head(0), [cluster.worker(1), cluster.worker(1)]
    run = checkpointed(cluster.equiplay(*WATCHED))
    assert not actors_on(head)
    next(node for node in workers if "Coordinator" in "".join(actors_on(node))).kill()
    assert run.ends_with(0).result == undisturbed
    assert run.err.count("The coordinator was lost") == 1
    assert Path("run/prices.csv").read_bytes() == Path("whole/prices.csv").read_bytes()


def test_the_death_of_an_agents_node_leaves_the_coordinator_alone(cluster, undisturbed):
    cluster.head(0)
    workers = [cluster.worker(1), cluster.worker(1)]
    run = checkpointed(cluster.equiplay(*WATCHED))
    victim = next(node for node in workers if "Coordinator" not in "".join(actors_on(node)))
    assert actors_on(victim)
    victim.kill()
    assert run.ends_with(0).result == undisturbed and "coordinator was lost" not in run.err


@pytest.mark.parametrize("cpus", [1, 0], ids=["actors on the head", "actors on a worker"])
def test_a_dead_head_is_named_and_the_run_can_be_resumed(cluster, equiplay, undisturbed, cpus):
    head = cluster.head(cpus)
    if not cpus:
        cluster.worker(1)
    run = checkpointed(cluster.equiplay(*WATCHED))
    head.kill()
    result = run.ends_with(1).result
    assert result["status"] == "failed" and "head has died" in result["message"]
    assert 0 < result["iterations"] < 600
    assert "coordinator was lost" not in run.err and "`equiplay resume run --address" in run.err
    assert json.loads(Path("run/result.json").read_text())["message"] == result["message"]
    saved = "".join(file.read_text() for file in Path("run").iterdir())
    assert not re.search(rf"(?<![\w+/]){re.escape(socket.gethostname())}\b|127\.0\.0\.|\bpid\b", saved)
    code, out, _ = equiplay("resume", "run", "--runtime", "local", "--json")
    assert code == 0 and json.loads(out) | {"seconds": 0} == undisturbed


def test_the_death_of_the_launchers_own_node_ends_the_run_and_is_named(cluster):
    head = cluster.head(1)
    run = checkpointed(cluster.equiplay(*WATCHED))
    # Without its supervisor, the head's other processes outlive the one that is its node.
    head.process.send_signal(signal.SIGSTOP)
    next(each for each in head.members() if each.name() == "raylet").kill()
    assert "on which the run was launched has died" in run.ends_with(1).result["message"]
    assert "`equiplay resume run" in run.err


def test_a_sweep_whose_head_dies_says_how_to_go_on(cluster):
    head = cluster.head(1)
    sweep = cluster.equiplay(
        "sweep", "pjm-five-bus", "--seeds", "500", "--set", "rounds=50", "--out", "sweep"
    )
    until(lambda: list(Path("sweep").glob("cells/*.json")) or sweep.process.poll() is not None)
    head.kill()
    assert "head has died" in sweep.ends_with(1).err and "--out sweep" in sweep.err
