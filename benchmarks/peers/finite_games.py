"""All equilibria of a finite game by Gambit: `enummixed` for two players, and `enumpoly` for more."""

import json
import sys
import time

import numpy as np
import pygambit

TABLES, TIMES = np.array(json.load(sys.stdin)["tables"]), []
for _ in range(3):
    STARTED = time.perf_counter()
    GAME = pygambit.StrategicGame.from_arrays(*TABLES)
    if len(TABLES) == 2:
        FOUND = pygambit.nash.enummixed_solve(GAME, rational=False).equilibria
    else:
        FOUND = pygambit.nash.enumpoly_solve(GAME).equilibria
    TIMES.append(time.perf_counter() - STARTED)
PROFILES = [[chance for player in GAME.players for _, chance in each[player]] for each in FOUND]
print(json.dumps({"seconds": min(TIMES), "count": len(FOUND), "profiles": PROFILES}))
