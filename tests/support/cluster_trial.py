"""A head and two workers, of which one dies. It prints what happened as JSON, and needs a sealed network."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import ray
from ray.cluster_utils import Cluster

COMMAND = [sys.executable, "-c", "from equiplay.cli import main; main()"]
MEMORY = int(0.9 * psutil.virtual_memory().total)
HARVEST = "{harvest: {type: uniform, lower: 0.8, upper: 1.2}}"
PLUGIN = (
    "import time\nfrom equiplay.agents import QLearning\nimport pace\nclass Slow(QLearning):\n    def "
    "learn(self, o):\n        time.sleep(pace.SECONDS)\n        super().learn(o)\n"
)


def launch(*arguments, **environment):
    return subprocess.Popen(
        [*COMMAND, *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
    )


def ended(process):
    out, err = process.communicate(timeout=200)
    return {"code": process.returncode, "out": json.loads(out) if out else None, "err": err}


def agents_on(node):
    count = 0
    for each in psutil.Process(node.all_processes["raylet"][0].process.pid).children(recursive=True):
        with suppress(psutil.Error):
            count += "AgentActor" in " ".join(each.cmdline())
    return count


def main():
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
    checks = {
        "health_check_initial_delay_ms": 0,
        "health_check_period_ms": 500,
        "health_check_failure_threshold": 4,
    }
    cluster = Cluster(
        initialize_head=True,
        head_node_args={
            "num_cpus": 1,
            "memory": MEMORY,
            "include_dashboard": False,
            "_system_config": checks,
        },
    )
    try:
        workers = [cluster.add_node(num_cpus=1, memory=MEMORY) for _ in range(2)]
        Path("mine").mkdir()
        Path("mine/slow.py").write_text(PLUGIN)
        Path("mine/pace.py").write_text("SECONDS = 0.02\n")
        market = [
            "run",
            "pjm-five-bus",
            "--json",
            "--set",
            "rounds=150",
            "--plugin",
            "mine/slow.py",
            "--set",
            "firms.centre.behavior=slow",
        ]
        there, report = ["--address", cluster.address], {}
        first, second = (
            launch(*market, *there, "--out", "run"),
            launch("run", "river-basin", "--json", "--actors", "1", *there),
        )
        while first.poll() is None and not (
            Path("run/log.jsonl").exists() and "advanced" in Path("run/log.jsonl").read_text()
        ):
            time.sleep(0.05)
        started = next(line for line in Path("run/log.jsonl").read_text().splitlines() if '"places"' in line)
        places = json.loads(started)["places"]
        report["nodes"] = len({place.rpartition(":")[0] for place in places.values()})
        victim = max(workers, key=agents_on)
        report["victims"] = agents_on(victim)
        report["was_running"] = first.poll() is None
        cluster.remove_node(victim, allow_graceful=False)
        report |= {"market": ended(first), "neighbour": ended(second)}
        # Each node offers most of this one machine's memory. The actors need more than it has.
        actors = int(1.05 * psutil.virtual_memory().total / 100e6)
        others = {
            "local": launch(*market, "--runtime", "local"),
            "token": launch("run", "duopoly", *there, RAY_AUTH_TOKEN="0" * 64),
            "room": launch(
                "run",
                "farmer",
                *there,
                "--actors",
                str(actors),
                "--out",
                "roomy",
                "--set",
                f"scenarios={{count: {actors}, sample: {HARVEST}}}",
            ),
        }
        report |= {name: ended(process) for name, process in others.items()}
        print(json.dumps(report | {"left": Path("roomy").exists()}))
    finally:
        ray.shutdown()
        cluster.shutdown()


main()
