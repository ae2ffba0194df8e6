"""The farmer problem by mpi-sppy's progressive hedging, until its consensus is near a given first stage."""

import json
import sys
import time
from typing import Any

import numpy as np
import pyomo.environ as pyo
from mpisppy.convergers.converger import Converger
from mpisppy.opt.ph import PH
from mpisppy.utils import sputils

TASK = json.load(sys.stdin)


def scenario(name: str) -> Any:
    crops, model = TASK["yields"][sputils.extract_num(name)], pyo.ConcreteModel()
    model.acres, model.bought = (pyo.Var(range(count), bounds=(0, None)) for count in (3, 2))
    model.sold = pyo.Var(range(4), bounds=(0, None))
    acres, bought, sold = model.acres, model.bought, model.sold
    model.rules = pyo.ConstraintList()
    for rule in (
        sum(acres.values()) <= 500,
        crops[0] * acres[0] + bought[0] - sold[0] >= 200,
        crops[1] * acres[1] + bought[1] - sold[1] >= 240,
        sold[2] + sold[3] <= crops[2] * acres[2],
        sold[2] <= 6000,
    ):
        model.rules.add(rule)
    sowing = 150 * acres[0] + 230 * acres[1] + 260 * acres[2]
    sales = 170 * sold[0] + 150 * sold[1] + 36 * sold[2] + 10 * sold[3]
    model.cost = pyo.Objective(expr=sowing + 238 * bought[0] + 210 * bought[1] - sales)
    sputils.attach_root_node(model, sowing, [acres])
    model._mpisppy_probability = 1 / len(TASK["yields"])
    return model


def error(hedging: Any) -> float:
    means = next(iter(hedging.local_scenarios.values()))._mpisppy_model.xbars
    return float(np.abs(np.array([each.value for each in means.values()]) / TASK["acres"] - 1).max())


class NearEnough(Converger):
    def __init__(self, hedging: Any) -> None:
        self.hedging, self.conv = hedging, None

    def is_converged(self) -> bool:
        return error(self.hedging) <= TASK["accuracy"] or time.perf_counter() > STARTED + TASK["patience"]


STARTED = time.perf_counter()
OPTIONS = {"solver_name": "highs", "PHIterLimit": 10**6, "defaultPHrho": TASK["rho"], "convthresh": -1.0}
OPTIONS |= {
    "verbose": False,
    "display_progress": False,
    "iter0_solver_options": {},
    "iterk_solver_options": {},
}
HEDGING = PH(OPTIONS, [f"s{row}" for row in range(len(TASK["yields"]))], scenario, ph_converger=NearEnough)
HEDGING.ph_main(finalize=False)
print(
    json.dumps({"seconds": time.perf_counter() - STARTED, "error": error(HEDGING), "rounds": HEDGING._PHIter})
)
