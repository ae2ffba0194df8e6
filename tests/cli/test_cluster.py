import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from pytest import approx
from support import sealed_network
from support.games import RIVER_BASIN

pytestmark = pytest.mark.ray


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    if not sealed_network.is_sealed():
        pytest.skip("a test cluster reports to Ray's vendor unless the network is sealed")
    settings = {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }
    with tempfile.TemporaryDirectory(dir="/tmp") as scratch:
        done = subprocess.run(
            [sys.executable, Path(__file__).parents[1] / "support/cluster_trial.py"],
            cwd=tmp_path_factory.mktemp("cluster"),
            env=os.environ | settings | {"RAY_TMPDIR": scratch},
            capture_output=True,
            text=True,
            timeout=280,
        )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.slow
def test_a_run_spreads_over_nodes_and_survives_the_loss_of_one(trial):
    assert trial["nodes"] > 1 and trial["was_running"] and trial["market"]["code"] == 0, trial["market"][
        "err"
    ]
    assert trial["victims"] > 0
    assert trial["market"]["out"] | {"seconds": 0} == trial["local"]["out"] | {"seconds": 0}


@pytest.mark.slow
def test_two_runs_share_the_cluster(trial):
    assert [each["x"] for each in trial["neighbour"]["out"]["strategies"].values()] == approx(RIVER_BASIN)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "says"), [("token", "token"), ("room", "Lower --actors")])
def test_a_cluster_that_cannot_serve_the_run_says_why(trial, case, says):
    assert trial[case]["code"] == 2 and says in trial[case]["err"] and "Traceback" not in trial[case]["err"]


@pytest.mark.slow
def test_a_run_that_is_refused_for_lack_of_memory_leaves_no_directory(trial):
    assert not trial["left"]


def test_an_address_at_which_nobody_listens_is_refused():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        command = [
            sys.executable,
            "-c",
            "from equiplay.cli import main; main()",
            "run",
            "duopoly",
            "--address",
        ]
        done = subprocess.run(
            [*command, f"127.0.0.1:{unused.getsockname()[1]}"], capture_output=True, text=True, timeout=60
        )
    assert done.returncode == 2 and "no Ray cluster answers" in done.stderr
