"""All equilibria of a bimatrix game, or one, by QuantEcon. Its compile time is left out."""

import json
import sys
import time

import numpy as np
from quantecon import game_theory

TASK, TIMES = json.load(sys.stdin), []
TABLES = np.load(TASK["path"])
for _ in range(4):
    STARTED = time.perf_counter()
    GAME = game_theory.NormalFormGame([game_theory.Player(TABLES[0]), game_theory.Player(TABLES[1].T)])
    if TASK["find"] == "all":
        FOUND = game_theory.vertex_enumeration(GAME)
    else:
        FOUND = [game_theory.lemke_howson(GAME, capping=10)]
    TIMES.append(time.perf_counter() - STARTED)
print(json.dumps({"seconds": min(TIMES[1:]), "count": len(FOUND)}))
