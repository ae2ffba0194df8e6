"""The certificate of a day-ahead auction, with its what-if clearings on one actor and on one for each core.

The network is RTS-GMLC, which is looked for in ../shared/cases/day-ahead.
"""

import csv
import json
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from threading import Event

from measure import HERE, Figure, cost_of

from equiplay.coordinators import Play
from equiplay.coordinators.api import prepare
from equiplay.scenarios import load
from equiplay.sim import Certificate, Game, RayRuntime
from equiplay.sim.record.events import PhaseStarted

NETWORK = HERE.parent.parent / "shared/cases/day-ahead/rts-gmlc-day"
FIRMS, UNITS, MARKUPS = 4, 4, [1, 1.1, 1.25, 1.5]


def market() -> Game:
    """Four firms share the sixteen largest plants that burn fuel. Each has 256 bids."""
    with (NETWORK / "generators.csv").open() as file:
        plants = [row for row in csv.DictReader(file) if float(row["marginal_cost"] or 0) > 0]
    names = [row["name"] for row in sorted(plants, key=lambda row: -float(row["p_nom"]))[: FIRMS * UNITS]]
    firms = {f"firm{at}": {"generators": names[at::FIRMS], "behavior": "truthful"} for at in range(FIRMS)}
    scenario = {"kind": "power-market", "network": str(NETWORK), "markups": MARKUPS, "firms": firms}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "market.json").write_text(json.dumps(scenario))
        return load(Path(folder, "market.json")).game


def certificate_on(game: Game, runtime: RayRuntime, actors: int) -> tuple[float, Certificate]:
    """The seconds from the start of the certificate, with the start of its actors, and the certificate."""
    started = {}

    def listener(event: object) -> None:
        if isinstance(event, PhaseStarted):
            started[event.phase] = time.perf_counter()

    result = prepare(game, Play(), actors, 0, {}).run(runtime, listener, Event())
    return time.perf_counter() - started["certificate"], result.certificate


def time_certificates(cores: int) -> tuple[float, float]:
    game = market()
    with RayRuntime() as runtime:
        (alone, first), (spread, second) = (certificate_on(game, runtime, each) for each in (1, cores))
    assert first == second and "Every combination" in first.message
    return alone, spread


def figures() -> Iterator[Figure]:
    case = f"The certificate of a day of RTS-GMLC, {FIRMS * len(MARKUPS) ** UNITS:,} what-if clearings"
    if not NETWORK.is_dir():
        yield Figure(case, "not run: its files are absent", "none", True)
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    alone, spread = cost_of(time_certificates, cores, repeats=1).answer
    yield Figure.of_speed(f"{case}: {cores} actors against one", spread, alone, 1.3 if cores > 1 else None)
