"""A DC optimal power flow by PYPOWER."""

import json
import sys
import time

import numpy as np
from pypower.api import ppoption, rundcopf

TASK, TIMES = json.load(sys.stdin), []
for _ in range(5):
    CASE = {name: np.array(rows) for name, rows in TASK["tables"].items()} | {
        "baseMVA": TASK["base"],
        "version": "2",
    }
    CASE["gen"] = np.pad(CASE["gen"], ((0, 0), (0, 21 - CASE["gen"].shape[1])))
    STARTED = time.perf_counter()
    SOLVED = rundcopf(CASE, ppoption(VERBOSE=0, OUT_ALL=0))
    TIMES.append(time.perf_counter() - STARTED)
print(json.dumps({"first": TIMES[0], "seconds": min(TIMES), "cost": SOLVED["f"]}))
