"""Power markets, on cases that are not part of the project: they are looked for in ../shared/cases/market."""

import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measure import EQUIPLAY, HERE, Figure, command_cost, cost_of, peer

from equiplay.agents import Action, Behavior, Observation
from equiplay.coordinators import Play, solve
from equiplay.scenarios import load
from equiplay.scenarios.matpower import read_case
from equiplay.sim.numerics.power_flow import Clearing

CASES, ROUNDS = HERE.parent.parent / "shared/cases/market", 2000


class Restless(Behavior):
    """Never repeats an offer, so that no clearing is remembered."""

    def act(self, observation: Observation) -> Action:
        return {"markup": 1 + 0.3 * ((observation.round * 0.618 + int(observation.player[-1]) * 0.414) % 1)}


def time_rounds() -> tuple[float, float, float]:
    """Seconds of a round with three firms and of a bare re-solve with like offers; the truthful cost."""
    firms = {f"firm{first}": {"generators": list(range(first, 55, 3))} for first in (1, 2, 3)}
    game = load(CASES / "truthful-118.yaml", {"firms": firms}).game
    result = solve(game, Play(rounds=ROUNDS, certify=False), behaviors=dict.fromkeys(firms, Restless()))
    network, model = game.network, Clearing(game.network, game.price_cap, game.price_floor).new_model()
    columns, owner = np.arange(len(network.segment_slope), dtype=np.int32), network.segment_owner % 3 + 1
    offers = [
        network.segment_slope * (1 + 0.3 * ((number * 0.618 + owner * 0.414) % 1)) for number in range(ROUNDS)
    ]
    started = time.perf_counter()
    for each in offers:
        model.changeColsCost(len(columns), columns, each)
        model.run()
        solution = model.getSolution()
        assert solution.col_value and solution.row_dual
    return (
        result.seconds / ROUNDS,
        (time.perf_counter() - started) / ROUNDS,
        result.market["truthful"]["cost"],
    )


def figures() -> Iterator[Figure]:
    if not CASES.is_dir():
        yield Figure("Power markets", "not run: the case files are absent", "none", True)
        return
    ours, bare, cost = cost_of(time_rounds, repeats=2).answer
    case = read_case((CASES / "pglib_opf_case118_ieee.m").read_bytes(), "")
    theirs = peer(
        "dc_flow", {"base": case.base, "tables": {name: rows.tolist() for name, rows in case.tables.items()}}
    )
    assert np.isclose(cost, theirs["cost"])
    yield Figure.of_growth(
        "A round of three firms on 118 buses: against a bare warm HiGHS re-solve", ours, bare, 3
    )
    yield Figure.of_speed("The same round: against PYPOWER's `rundcopf`", ours, theirs["seconds"], 20)
    learners = ["q-learning"] * 4 + ["no-regret"] * 2
    scenario = {
        "kind": "power-market",
        "network": str(CASES / "rts-gmlc/RTS_GMLC.m"),
        "load": str(CASES / "rts-gmlc/DAY_AHEAD_regional_Load.csv"),
        "rounds": 8784,
        "markups": [1, 1.1, 1.25, 1.5],
        "firms": {
            f"firm{first}": {"generators": list(range(first, 73, 6)), "behavior": each}
            for first, each in enumerate(learners, 1)
        },
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "year.json").write_text(json.dumps(scenario))
        year = command_cost([*EQUIPLAY, "run", "year.json", "--runtime", "local"], folder, 1)
    assert "completed after 8,784 rounds" in year.answer
    yield Figure.of_memory("A year of RTS-GMLC with six learners, whole command", year, 500)
