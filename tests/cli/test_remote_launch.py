"""Launching from outside a cluster. This needs the extra `cluster`."""

import json
import shlex
from pathlib import Path

import pytest
from pytest import approx
from support.clusters import EQUIPLAY, RAY, free_port, listens, new_cluster, until
from support.games import RIVER_BASIN

pytest.importorskip("grpc")
pytest.importorskip("aiohttp_cors")
pytestmark = [pytest.mark.ray, pytest.mark.slow]
PLUGIN = """
from equiplay.agents import Behavior

class Two(Behavior):
    def act(self, observation):
        return {"q": 2.0}
"""


@pytest.fixture(scope="module")
def cluster():
    with new_cluster() as cluster:
        jobs, client = free_port(), free_port()
        cluster.jobs, cluster.client = f"http://127.0.0.1:{jobs}", f"ray://127.0.0.2:{client}"
        cluster.node = cluster.head(
            2, "--include-dashboard=true", f"--dashboard-port={jobs}", f"--ray-client-server-port={client}"
        )
        until(lambda: listens(jobs))
        yield cluster


def test_ray_job_submit_uploads_a_study_and_runs_it(cluster):
    Path("study").mkdir()
    Path("study/mine.py").write_text(PLUGIN)
    out = Path("kept").resolve()
    run = ["run", "duopoly", "--plugin", "mine.py", "--set", "players.north.behavior=two", "--out", str(out)]
    run += ["--method", "play", "--set", "method.rounds=3"]
    submit = [*RAY, "job", "submit", "--address", cluster.jobs, "--working-dir", "study", "--"]
    Path("study/launch.sh").write_text(shlex.join([*EQUIPLAY, *run]))
    job = cluster.start(*submit, "sh", "launch.sh").ends_with(0)
    assert f"Saved in {out}" in job.out
    # South's best response to 2, at the price 20 - Q and the cost 4.
    assert json.loads((out / "result.json").read_text())["strategies"]["south"]["q"] == approx(7)
    assert json.loads((out / "run.json").read_text())["runtime"] == "cluster"


def test_a_run_through_the_client_server_is_saved_by_the_launcher(cluster):
    river = ["run", "river-basin", "--json", "--actors", "1", "--cores", "1", "--out", "run"]
    result = cluster.start(*EQUIPLAY, *river, "--address", cluster.client).ends_with(0).result
    assert [each["x"] for each in result["strategies"].values()] == approx(RIVER_BASIN)
    assert json.loads(Path("run/result.json").read_text())["strategies"] == result["strategies"]


def test_a_client_whose_head_dies_saves_its_run(cluster):
    """This ends the cluster, so it comes last."""
    market = ["run", "pjm-five-bus", "--json", "--actors", "1", "--set", "rounds=100000", "--out", "run"]
    run = cluster.start(*EQUIPLAY, *market, "--address", cluster.client)
    until(lambda: list(Path("run").glob("checkpoint.[0-9]")) or run.process.poll() is not None)
    cluster.node.kill()
    assert "head has died" in run.ends_with(1).result["message"] and "equiplay resume" in run.err
