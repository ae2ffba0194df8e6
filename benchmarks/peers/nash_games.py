"""Cournot with a shared cap in nashopt: by its nonlinear interface, or as a linear-quadratic game."""

import json
import resource
import sys
import time

import jax.numpy as jnp
import numpy as np
from nashopt import GNEP, GNEP_LQ

TASK = json.load(sys.stdin)
COST, COUNT = np.array(TASK["cost"]), len(TASK["cost"])


def nonlinear() -> GNEP:
    def loss(firm: int) -> object:
        beta = TASK["beta"][firm]
        power = (beta + 1) / beta
        return lambda q: (
            (COST[firm] - (1000 * COUNT / jnp.sum(q)) ** (1 / 1.1)) * q[firm]
            + 5 ** (-1 / beta) * jnp.abs(q[firm]) ** power / power
        )

    game = GNEP(
        [1] * COUNT,
        [loss(firm) for firm in range(COUNT)],
        g=lambda q: jnp.array([jnp.sum(q) - TASK["cap"]]),
        ng=1,
        lb=np.zeros(COUNT),
        variational=True,
    )
    return game


def quadratic() -> np.ndarray:
    curvatures, slopes = [], np.diag(COST - TASK["intercept"])
    for firm in range(COUNT):
        curvatures.append(np.zeros((COUNT, COUNT)))
        curvatures[-1][firm] += 1
        curvatures[-1][:, firm] += 1
    limits = {"A": np.ones((1, COUNT)), "b": np.array([TASK["cap"]]), "lb": np.zeros(COUNT)}
    return (
        GNEP_LQ([1] * COUNT, curvatures, list(slopes), variational=True, solver="dr_daqp", **limits).solve().x
    )


TIMES, GAME = [], None
for _ in range(TASK["repeats"]):
    STARTED = time.perf_counter()
    if "beta" in TASK:
        GAME = GAME or nonlinear()  # a second solve of the same game finds its functions compiled
        ANSWER = GAME.solve(np.full(COUNT, 10.0), verbose=0).x
    else:
        ANSWER = quadratic()
    TIMES.append(time.perf_counter() - STARTED)
MEGABYTES = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
TIMED = {"first": TIMES[0], "seconds": min(TIMES), "megabytes": MEGABYTES}
print(json.dumps(TIMED | {"q": np.asarray(ANSWER).tolist()}))
