"""The files in deploy/ keep a cluster private. No platform is needed: the Slurm script meets stand-ins."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import psutil
import pytest
from ruamel.yaml import YAML

ROOT = Path(__file__).parent.parent
FILES = {
    name: (ROOT / "deploy" / name).read_text()
    for name in ("Dockerfile", "compose.yaml", "rayjob.yaml", "slurm.sh")
}
COMPOSE = YAML(typ="safe").load(FILES["compose.yaml"])
KUBERNETES = {each["kind"]: each["spec"] for each in YAML(typ="safe").load_all(FILES["rayjob.yaml"])}
CLUSTER = KUBERNETES["RayJob"]["rayClusterSpec"]
PODS = [group["template"] for group in (CLUSTER["headGroupSpec"], *CLUSTER["workerGroupSpecs"])]

RECORD = 'echo "$(basename "$0") $*|$RAY_AUTH_MODE $RAY_USAGE_STATS_ENABLED $RAY_AUTH_TOKEN" >> calls\n'
STAND_INS = {
    "ray": f"echo $$ >> nodes\n{RECORD}exec sleep 60",
    "srun": f"echo $$ >> nodes\n{RECORD}exec sleep 60",
    "equiplay": f"{RECORD}exit 7",
    # The script's Python makes the token, and waits for the head and then for the workers.
    "python": 'if [ "$1" = -c ]; then exec "$REAL_PYTHON" "$@"; fi\n'
    'if [ "$2" = 1 ]; then call=ray; else call=srun; fi\n'
    'until grep -qs "^$call" calls; do sleep 0.02; done',
}


@pytest.mark.parametrize("name", FILES)
def test_no_file_holds_a_token_names_a_registry_or_ends_other_peoples_ray(name):
    assert not re.search(
        r"[0-9a-f]{32}|https?://|index-url|\w\.\w+/[\w/-]+:\w|ray stop|symmetric-run", FILES[name]
    )


def test_the_image_asks_for_a_token_and_does_not_run_as_root():
    text = FILES["Dockerfile"]
    assert "RAY_AUTH_MODE=token" in text and "RAY_USAGE_STATS_ENABLED=0" in text
    assert re.findall(r"^(?:USER|EXPOSE) .*", text, re.MULTILINE) == ["USER 1000:1000"]
    assert f"RAY_VERSION={CLUSTER['rayVersion']}\n" in text


def test_the_image_gets_the_package_and_nothing_else():
    first, *rules = re.findall(r"^[^#\n].*", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    folders = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"][
        "package-dir"
    ].values()
    admitted = {rule[1:] for rule in rules if rule[0] == "!"}
    assert first == "*" and admitted == {"pyproject.toml", "README.md", "LICENSE", *folders}


@pytest.mark.parametrize("service", COMPOSE["services"].values(), ids=COMPOSE["services"])
def test_compose_publishes_nothing_and_does_not_start_without_a_token(service):
    assert not service.keys() & {"ports", "network_mode", "privileged"}
    assert all(COMPOSE["networks"][network]["internal"] for network in service["networks"])
    environment = service["environment"]
    assert environment["RAY_AUTH_MODE"] == "token" and environment["RAY_USAGE_STATS_ENABLED"] == "0"
    assert environment["RAY_AUTH_TOKEN"].startswith("${RAY_AUTH_TOKEN:?")


def test_the_rayjob_has_a_token_and_no_way_in_from_outside():
    assert (
        CLUSTER["authOptions"] == {"mode": "token"} and CLUSTER["headGroupSpec"]["serviceType"] == "ClusterIP"
    )
    assert KUBERNETES.keys() == {"RayJob", "PersistentVolumeClaim", "NetworkPolicy"}
    assert not re.search("hostPort|hostNetwork|enableIngress|ipBlock", FILES["rayjob.yaml"])
    policy = KUBERNETES["NetworkPolicy"]
    assert all(
        rule["from"] and all(peer["podSelector"] for peer in rule["from"]) for rule in policy["ingress"]
    )
    for pod in PODS:
        assert policy["podSelector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()
        assert pod["spec"]["securityContext"]["runAsNonRoot"]
        assert {"name": "RAY_USAGE_STATS_ENABLED", "value": "0"} in pod["spec"]["containers"][0]["env"]


def test_a_slurm_job_shares_a_fresh_token_in_private_and_ends_its_own_nodes():
    for name, body in STAND_INS.items():
        Path(name).write_text(f"#!/bin/sh\n{body}\n")
        Path(name).chmod(0o755)
    job = {"SLURM_JOB_ID": "1", "SLURM_JOB_NUM_NODES": "3", "SLURMD_NODENAME": "first"}
    job |= {"EQUIPLAY_HEAD_IP": "127.0.0.1", "RAY_AUTH_MODE": "disabled", "REAL_PYTHON": sys.executable}
    done = subprocess.run(
        [ROOT / "deploy/slurm.sh", "run", "game.yaml"],
        env=job | {"PATH": f"{Path.cwd()}:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
        timeout=30,
    )
    commands, settings = zip(
        *(line.split("|") for line in Path("calls").read_text().splitlines()), strict=True
    )
    assert done.returncode == 7 and commands[-1] == "equiplay run game.yaml"
    assert (
        len(settings) == 3 and len(set(settings)) == 1 and re.fullmatch("token 0 [0-9a-f]{64}", settings[0])
    )
    assert settings[0][-64:] not in "".join([*commands, done.stdout, done.stderr])
    assert not any(psutil.pid_exists(int(pid)) for pid in Path("nodes").read_text().split())
