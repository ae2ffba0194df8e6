"""Day-ahead auctions on RTS-GMLC, beside PyPSA with HiGHS. Times are CPU seconds, and leave out imports.

The folders are not part of the project, and are looked for in ../shared/cases/day-ahead. Longer periods
repeat their week, with a seeded factor on each day's load and availability.
"""

import csv
import json
import shutil
import tempfile
import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from measure import HERE, Figure, cost_of, peer

from equiplay.coordinators import Play, solve
from equiplay.scenarios import load
from equiplay.sim.numerics.power.auction import Auction, Offers, Rules, State
from equiplay.sim.numerics.power.clearing import Clearing
from equiplay.sim.numerics.power.simplex import Simplex

CASES = HERE.parent.parent / "shared/cases/day-ahead"
MARKUPS, FIRMS, GAP = [1, 1.1, 1.25, 1.5], 6, 0.01
EQUAL_COSTS = 1e-4
"""Where an auction has several optima, each hands other outputs to the next, whose ramps then differ."""


def write_days(folder: Path, days: int) -> Path:
    """Write a folder of this many days, whose storage starts half full and carries its level over."""
    shutil.copytree(CASES / "rts-gmlc-week", folder)
    random, hours = np.random.default_rng(0), np.arange(24 * days)
    times = (f"{hour},{datetime(2030, 1, 1) + timedelta(hours=hour)}\n" for hour in hours.tolist())
    (folder / "snapshots.csv").write_text(",snapshot\n" + "".join(times))
    for name, least, most in (("loads-p_set.csv", 0.95, 1.4), ("generators-p_max_pu.csv", 0.6, 1.0)):
        header = (folder / name).read_text().partition("\n")[0]
        week = np.loadtxt(folder / name, delimiter=",", skiprows=1)[:, 1:]
        factors = np.interp(hours, 24 * np.arange(days), random.uniform(least, most, days))
        rows = np.column_stack([hours, week[hours % len(week)] * factors[:, None]])
        np.savetxt(folder / name, rows, "%.6g", ",", header=header, comments="")
    (folder / "storage_units.csv").write_text(
        "name,bus,p_nom,max_hours,efficiency_store,state_of_charge_initial\nbattery,313,50,3,0.85,75\n"
    )
    return folder


def scenario_on(folder: Path, place: Path, **keys: Any) -> Path:
    place.write_text(json.dumps({"kind": "power-market", "network": str(folder), **keys}))
    return place


def play(scenario: Path) -> tuple[float, float]:
    """The CPU seconds from the files to the result, without a certificate, and the cost of all auctions."""
    import_module("highspy")
    started = time.process_time()
    result = solve(load(scenario).game, Play(certify=False))
    assert result.ok and result.market["mean"]["shed"] == 0, result.message
    return time.process_time() - started, result.market["mean"]["cost"] * result.iterations


def bare_resolves(scenario: Path) -> tuple[float, float]:
    """The CPU seconds that one warm HiGHS model takes for all days at cost, and for all at markups."""
    game, random, simplex, seconds = load(scenario).game, np.random.default_rng(0), Simplex(), [0.0, 0.0]
    network, highs = game.network, simplex.highs
    clearing = Clearing(network, Rules(game.price_cap, game.price_floor))
    for first in range(0, len(network.snapshots.labels), 24):
        auction, markups = (
            Auction(first, network.demand(first, 24), State.initial(network)),
            np.ones(len(network.generators)),
        )
        for firm in game.firms:
            markups[game.generators_of(firm)] = random.choice(MARKUPS, len(game.firms[firm]))
        truthful, marked = clearing.program(auction), clearing.program(auction, Offers(markups))
        basis, columns = highs.getBasis(), np.arange(len(marked.cost), dtype=np.int32)
        started = time.process_time()
        simplex.load(truthful)
        if first:
            highs.setBasis(basis)
        for place, program in enumerate((truthful, marked)):
            highs.changeColsCost(len(columns), columns, program.cost)
            highs.run()
            solution = highs.getSolution()
            assert solution.col_value and solution.row_dual and solution.dual_valid
            seconds[place] += (now := time.process_time()) - started
            started = now
    return seconds[0], seconds[1]


def learners(folder: Path) -> dict[str, Any]:
    """Six firms that share out the generators that burn fuel, and learn from their profits alone."""
    with (folder / "generators.csv").open() as table:
        names = [row["name"] for row in csv.DictReader(table) if float(row["marginal_cost"]) > 0]
    return {
        f"firm{at + 1}": {"generators": names[at::FIRMS], "behavior": "q-learning"} for at in range(FIRMS)
    }


def month(work: Path) -> Iterator[Figure]:
    folder = write_days(work / "month", 28)
    ours, cost = cost_of(play, scenario_on(folder, work / "month.json"), repeats=1).answer
    theirs = peer("day_ahead", {"folder": str(folder), "horizon": 24, "mip_gap": 0})
    assert np.isclose(cost, theirs["cost"], EQUAL_COSTS), (cost, theirs)
    difference = abs(cost / theirs["cost"] - 1)
    case = f"28 daily auctions, costs within {difference:.0e}: against PyPSA's rolling horizon"
    yield Figure.of_speed(case, ours, theirs["seconds"], 20)


def year(work: Path) -> Iterator[Figure]:
    folder = write_days(work / "year", 365)
    scenario = scenario_on(folder, work / "year.json", markups=MARKUPS, firms=learners(folder))
    run, bare = cost_of(play, scenario, repeats=1), cost_of(bare_resolves, scenario, repeats=1).answer
    case = "A year of daily auctions with six learners"
    yield Figure.of_memory(case, run, 1000)
    yield Figure.of_growth(
        f"{case}: against bare warm re-solves, as bid and at cost", run.answer[0], sum(bare), 3
    )


def commitment(work: Path) -> Iterator[Figure]:
    folder = CASES / "rts-gmlc-day-commitment"
    ours, cost = cost_of(play, scenario_on(folder, work / "day.json", mip_gap=GAP), repeats=1).answer
    theirs = peer("day_ahead", {"folder": str(folder), "horizon": 24, "mip_gap": GAP})
    assert np.isclose(cost, theirs["cost"], GAP), (cost, theirs)
    case = f"A day with commitment to a gap of 1%, costs {cost:,.0f} and {theirs['cost']:,.0f}: against PyPSA"
    yield Figure.of_speed(case, ours, theirs["seconds"], 1)


def figures() -> Iterator[Figure]:
    if not CASES.is_dir():
        yield Figure("Day-ahead auctions on RTS-GMLC", "not run: its files are absent", "none", True)
        return
    with tempfile.TemporaryDirectory() as work:
        for part in (month, year, commitment):
            yield from part(Path(work))
