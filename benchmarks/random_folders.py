"""Clear random folders that PyPSA has exported and solved, and compare the costs.

`python benchmarks/random_folders.py FOLDER` compares those that peers/pypsa_folders.py has left in a folder.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measure import HERE, Figure

from equiplay.coordinators import solve
from equiplay.scenarios import load
from equiplay.sim import EquiplayError

SEEDS = 40
TOLERANCE = 1e-6
"""Relative to the cost, or to 1,000 if that is smaller: costs of both signs may cancel."""


def disagreement(optimum: Path) -> str:
    """How the product's cost differs from PyPSA's, or the empty string. Nothing is shed at these limits."""
    scenario = optimum.with_suffix(".yaml")
    scenario.write_text(
        f"kind: power-market\nnetwork: '{optimum.stem}'\nhorizon: 1000\nmip_gap: 1e-9\n"
        "price_cap: 1e6\nprice_floor: -1e6\n"
    )
    try:
        result = solve(load(scenario).game)
    except EquiplayError as error:
        return str(error)
    if not result.ok:
        return result.message
    ours, theirs = result.market["cost"], json.loads(optimum.read_text())["cost"]
    return "" if np.isclose(ours, theirs, TOLERANCE, 1e3 * TOLERANCE) else f"{ours} against {theirs}"


def compare(folder: Path) -> Figure:
    problems = {path.stem: disagreement(path) for path in sorted(folder.glob("*.json"))}
    for seed, problem in problems.items():
        if problem:
            print(f"Seed {seed}: {problem}", file=sys.stderr)
    agreed = list(problems.values()).count("")
    case = "Random folders from PyPSA: equal costs"
    return Figure(case, f"{agreed} of {len(problems)}", "all", 0 < agreed == len(problems))


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        exporter = [HERE.parent / ".peers/bin/python", HERE / "peers/pypsa_folders.py"]
        subprocess.run([*exporter, folder, "0", str(SEEDS - 1)], check=True, stdout=subprocess.DEVNULL)
        yield compare(Path(folder))


if __name__ == "__main__":
    print(compare(Path(sys.argv[1])))
