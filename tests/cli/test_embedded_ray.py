"""The command on its own embedded Ray, watched from outside."""

import ipaddress
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from support import sealed_network

pytestmark = pytest.mark.ray
COMMAND = [sys.executable, "-c", "from equiplay.cli import main; main()"]
ENDLESS = ["--method", "partial-regularization", "--set", "method.tangent_cone=false"]


class Watched:
    """A run, with every process that it starts and every address that they bind."""

    def __init__(self, *arguments):
        self.processes, self.bound = set(), set()
        with Path("out").open("w") as out, Path("err").open("w") as err:
            command = [*COMMAND, "run", "river-basin", "--json", "--out", "run", *arguments]
            self.launcher = subprocess.Popen(command, stdout=out, stderr=err, start_new_session=True)

    def until(self, condition):
        deadline = time.monotonic() + 150
        while self.launcher.poll() is None and not condition():
            if time.monotonic() > deadline:
                self.launcher.terminate()
                pytest.fail("the run hangs")
            with suppress(psutil.Error):
                launcher = psutil.Process(self.launcher.pid)
                self.processes.update([launcher, *launcher.children(recursive=True)])
            ids = {process.pid for process in self.processes}
            self.bound.update(
                each.laddr.ip for each in psutil.net_connections() if each.pid in ids and each.laddr
            )
            time.sleep(0.2)

    def finish(self):
        self.until(lambda: False)
        assert len(self.processes) > 5
        assert not [
            each for each in self.processes if each.is_running() and each.status() != psutil.STATUS_ZOMBIE
        ]
        assert "Traceback" not in Path("err").read_text()
        return self.launcher.returncode, json.loads(Path("out").read_text())


def is_iterating():
    return "iteration" in Path("err").read_text()


def is_loopback(text):
    address = ipaddress.ip_address(text)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


@pytest.mark.skipif(not sealed_network.is_sealed(), reason="this system grants no network namespace")
def test_embedded_ray_stays_on_loopback_and_off_the_screen():
    before = sealed_network.attempts_to_leave()
    run = Watched()
    code, result = run.finish()
    assert (code, result["status"]) == (0, "converged")
    assert run.bound and all(map(is_loopback, run.bound))
    assert sealed_network.attempts_to_leave() == before
    ours = ("started:", "auto chose", "phase:", "iteration", "converged:", "Saved in")
    assert [line for line in Path("err").read_text().splitlines() if not line.startswith(ours)] == []

    # The counter does notice. Connecting a datagram socket only looks up a route, and there is none.
    with socket.socket(type=socket.SOCK_DGRAM) as probe, pytest.raises(OSError):
        probe.connect(("192.0.2.1", 9))
    assert sealed_network.attempts_to_leave() == before + 1


def test_ctrl_c_saves_a_result_and_leaves_no_process():
    run = Watched(*ENDLESS)
    run.until(is_iterating)
    os.killpg(run.launcher.pid, signal.SIGINT)  # a terminal signals the whole group
    code, result = run.finish()
    assert (code, result["status"]) == (130, "interrupted")
    assert result["strategies"].keys() == {"upper", "middle", "lower"}
    assert json.loads(Path("run/result.json").read_text()) == result


@pytest.mark.slow
def test_a_closed_terminal_saves_a_checkpoint_and_leaves_no_process_or_folder():
    terminal, screen = os.openpty()
    command = [*COMMAND, "run", "pjm-five-bus", "--set", "rounds=100000", "--actors", "1", "--out", "run"]
    with tempfile.TemporaryDirectory(prefix="", dir="/tmp") as scratch:
        # As in a login session, the terminal controls the command, and closing it sends SIGHUP.
        launcher = subprocess.Popen(
            [*command, "--checkpoint-every", "1000"],
            env=os.environ | {"TMPDIR": scratch, "TERM": "xterm"},
            preexec_fn=lambda: os.login_tty(screen),
            pass_fds=[screen],
        )
        os.close(screen)
        try:
            log = Path("run/log.jsonl")
            while not (log.exists() and "advanced" in log.read_text()):
                os.read(terminal, 1 << 16)
            started = psutil.Process(launcher.pid).children(recursive=True)
            assert list(Path(scratch).glob("equiplay-*"))
        finally:
            os.close(terminal)
            os.killpg(launcher.pid, signal.SIGHUP)  # a shell passes it on to the whole group
        assert launcher.wait(120) == 130 and not list(Path(scratch).glob("equiplay-*"))
    assert not [each for each in started if each.is_running() and each.status() != psutil.STATUS_ZOMBIE]
    result = json.loads(Path("run/result.json").read_text())
    assert (
        result["status"] == "interrupted" and result["strategies"] and list(Path("run").glob("checkpoint.*"))
    )


@pytest.mark.slow
def test_an_error_leaves_no_process():
    Path("mine.py").write_text(
        "from equiplay.agents import Behavior\n"
        "class Broken(Behavior):\n"
        "    def act(self, observation):\n"
        "        return 1 / 0\n"
    )
    behavior = ["--plugin", "mine.py", "--set", "players.plant.behavior=broken"]
    code, result = Watched("--method", "jacobi", "--actors", "1", *behavior).finish()
    assert (code, result["status"]) == (1, "failed") and "mine.py" in result["message"]
