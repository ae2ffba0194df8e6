"""All equilibria of a bimatrix game by Gambit."""

import json
import sys
import time

import numpy as np
import pygambit

TABLES, TIMES = np.array(json.load(sys.stdin)["tables"]), []
for _ in range(5):
    STARTED = time.perf_counter()
    FOUND = pygambit.nash.enummixed_solve(
        pygambit.StrategicGame.from_arrays(*TABLES), rational=False
    ).equilibria
    TIMES.append(time.perf_counter() - STARTED)
print(json.dumps({"seconds": min(TIMES), "count": len(FOUND)}))
