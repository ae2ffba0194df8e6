"""A file past a limit is refused before it costs much memory."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("resource")

CAPPED = """
import json, resource, sys
import psutil
from equiplay.scenarios import load
from equiplay.sim import InputError

cap = psutil.Process().memory_info().vms + 400_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for name in sys.argv[1:]:
    try:
        load(name)
        print(json.dumps([name, "read"]))
    except (InputError, MemoryError) as error:
        print(json.dumps([name, repr(error)]))
"""


def game(group="count: 2", objective="q^2", extra="", kind="nash"):
    firm = f"{group}, variables: {{q: {{}}}}, minimize: '{objective}'"
    return f"kind: {kind}\nplayers: {{firm: {{{firm}}}}}\n{extra}"


def doubling(first, step):
    return "\n".join(
        [f"a0: &a0 {first}", *(f"a{n + 1}: &a{n + 1} {step.replace('@', f'*a{n}')}" for n in range(60))]
    )


def hostile_files():
    """Each scenario's text, and what its refusal says."""
    with Path("huge.csv").open("wb") as file:
        file.truncate(5 * 10**9)  # sparse, so it takes no room
    Path("long.csv").write_text("cost\n" + "1\n" * 5_000_000)
    Path("wide.csv").write_text(",".join(f"c{n}" for n in range(10_000)) + "\n1,2" * 10_000)
    Path("ragged.m").write_text(
        "mpc.baseMVA=1;mpc.bus=[];mpc.gen=[];mpc.branch=[];mpc.gencost=["
        + "1 " * 50_000
        + ";1 1 1 1" * 50_000
        + "]"
    )
    sample = "scenarios: {count: 1000000000, sample: {d: {type: normal, mean: 0, std: 1}}}"
    return {
        "size.yaml": (game("table: huge.csv"), "limit of 200 MB"),
        "rows.yaml": (game("table: long.csv"), "2,000,000 rows"),
        "cells.yaml": (game("table: wide.csv"), "20,000,000 cells"),
        "case.yaml": ("kind: power-market\nnetwork: ragged.m", "20,000,000 cells"),
        "players.yaml": (game("count: 1000000000"), "5,000,000 members"),
        "scenarios.yaml": (game(extra=sample, kind="two-stage"), "2,000,000 scenarios"),
        "depth.yaml": (game(objective="exp(" * 150 + "q" + ")" * 150), "100 levels"),
        "length.yaml": (game(objective="q+" * 500_001 + "q"), "1,000,000 characters"),
        "aliases.yaml": (doubling("[1]", "[@, @]"), "aliases stand for"),
        "merges.yaml": (doubling("{k: 1}", "{<<: [@, @]}"), "aliases stand for"),
        "circle.yaml": ("a: &a [*a]", "aliases stand for"),
        "entries.yaml": ("a: [" + "b," * 3_000_000 + "]", "2,500,000 lines"),
        "nesting.yaml": ("- " * 5000, "40 levels"),
        "nesting.json": ("[" * 100_000, "40 levels"),
        "values.json": ("[" + "1," * 20_000_001 + "1]", "20,000,000 values"),
        "profiles.nfg": ('NFG 1 R "" {"a" "b"} {100000 100000}', "5,000,000 profiles"),
    }


def test_files_past_the_limits_are_refused_under_a_memory_cap():
    files = hostile_files()
    for name, (text, _) in files.items():
        Path(name).write_text(text)
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *files],
        capture_output=True,
        text=True,
        timeout=120,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    assert done.returncode == 0, done.stderr
    said = dict(map(json.loads, done.stdout.splitlines()))
    assert {name: said[name] for name, (_, says) in files.items() if says not in said[name]} == {}
