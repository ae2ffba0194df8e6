"""Ray clusters on loopback, started as an operator starts them. Only their own processes are ever ended."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from . import sealed_network

EQUIPLAY = [sys.executable, "-c", "from equiplay.cli import main; main()"]
RAY = [sys.executable, "-m", "ray.scripts.scripts"]
SMALL = ["--object-store-memory=100000000", "--disable-usage-stats", "--block"]


def until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the wait was in vain"
        time.sleep(0.1)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Started:
    """A command in a session of its own, with its output in files."""

    def __init__(self, command, environment, folder):
        self._out, self._err = (Path(folder, secrets.token_hex(4)) for _ in range(2))
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(
                command, stdout=out, stderr=err, env=environment, start_new_session=True
            )

    @property
    def out(self):
        return self._out.read_text()

    @property
    def err(self):
        return self._err.read_text()

    @property
    def result(self):
        return json.loads(self.out) | {"seconds": 0}

    def says(self, text):
        until(lambda: text in self.err or self.process.poll() is not None)
        assert text in self.err, self.err

    def ends_with(self, code):
        assert self.process.wait(240) == code and "Traceback" not in self.err, self.err + self.out
        return self

    def members(self):
        """The living processes that this command has started, also those whose parent has died."""
        found = []
        for each in psutil.process_iter():
            with suppress(OSError, psutil.Error):
                if os.getsid(each.pid) == self.process.pid and each.status() != psutil.STATUS_ZOMBIE:
                    found.append(each)
        return found

    def kill(self):
        """End them all at once, as a power cut would."""
        while members := self.members():
            for each in members:
                with suppress(psutil.Error):
                    each.kill()
            time.sleep(0.05)
        self.process.wait()


class Cluster:
    def __init__(self, folder):
        self.folder, self.started, self.port = folder, [], free_port()
        self.address = f"127.0.0.2:{self.port}"
        self.environment = os.environ | {
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_TMPDIR": folder,
        }

    def start(self, *command, **environment):
        self.started.append(Started(command, self.environment | environment, self.folder))
        return self.started[-1]

    def equiplay(self, *arguments, **environment):
        return self.start(*EQUIPLAY, *arguments, "--address", self.address, **environment)

    def head(self, cpus, *flags, **environment):
        flags = flags if any("dashboard" in flag for flag in flags) else (*flags, "--include-dashboard=false")
        return self._node(
            cpus, "--head", f"--port={self.port}", "--node-ip-address=127.0.0.2", *flags, **environment
        )

    def worker(self, cpus):
        """Ray lets a worker join only if it may bind other addresses than 127.0.0.1, so it is given one."""
        flags = [f"--address=127.0.0.2:{self.port}", f"--node-ip-address=127.0.0.{len(self.started) + 3}"]
        return self._node(cpus, *flags, RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="1")

    def autoscaling_head(self, workers, version):
        """A head without CPUs, whose autoscaler may add this many workers of one CPU."""
        kinds = {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            "worker": {
                "resources": {"CPU": 1, "object_store_memory": 100_000_000},
                "node_config": {},
                "min_workers": 0,
                "max_workers": workers,
            },
        }
        # It is named by its class, because Ray's wheel lacks the defaults of the type `fake_multinode`.
        fake = "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"
        provider = {
            "type": "external",
            "module": fake,
            "gcs_address": self.address,
            "use_node_id_as_ip": True,
        }
        provider |= {"disable_node_updaters": True, "disable_launch_config_check": True}
        settings = {"cluster_name": "test", "max_workers": workers, "idle_timeout_minutes": 60}
        settings |= {"provider": provider | {"launch_multiple": version == 2}, "upscaling_speed": 1.0}
        settings |= {"available_node_types": kinds, "head_node_type": "ray.head.default"}
        settings |= {key: {} for key in ("auth", "docker", "file_mounts")}
        commands = (
            "initialization",
            "setup",
            "head_setup",
            "worker_setup",
            "head_start_ray",
            "worker_start_ray",
        )
        settings |= {f"{key}_commands": [] for key in commands} | {"cluster_synced_files": []}
        (path := Path(self.folder, "autoscaler.yaml")).write_text(json.dumps(settings))
        head = "f" * 51 + "00000"  # the id that the fake provider expects
        return self.head(
            0,
            f"--autoscaling-config={path}",
            RAY_FAKE_CLUSTER="1",
            AUTOSCALER_UPDATE_INTERVAL_S="1",
            RAY_enable_autoscaler_v2=str(version - 1),
            RAY_CLOUD_INSTANCE_ID=head,
            RAY_OVERRIDE_NODE_ID_FOR_TESTING=head,
        )

    def _node(self, cpus, *flags, **environment):
        ports = ["--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0"]
        command = [*RAY, "start", f"--num-cpus={cpus}", *flags, *ports, *SMALL]
        node = self.start(*command, PYTHONUNBUFFERED="1", **environment)
        until(lambda: "Ray runtime started" in node.out + node.err or node.process.poll() is not None)
        assert node.process.poll() is None, node.err
        return node


@contextmanager
def new_cluster():
    if not sealed_network.is_sealed():
        pytest.skip("a test cluster reports to Ray's vendor unless the network is sealed")
    cluster = Cluster(tempfile.mkdtemp(dir="/tmp"))
    try:
        yield cluster
    finally:
        for each in cluster.started:
            each.kill()
        shutil.rmtree(cluster.folder, ignore_errors=True)


def actors_on(node):
    """The titles of the actors' processes on a node."""
    titles = []
    for each in node.members():
        with suppress(psutil.Error):
            titles += [part for part in each.cmdline()[:1] if part.startswith("ray::") and "Actor" in part]
    return titles
