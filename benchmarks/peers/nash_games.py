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


TIMES, LESS_COMPILATION, GAME = [], [], None
for _ in range(TASK["repeats"]):
    STARTED, COMPILATION = time.perf_counter(), 0.0
    if "beta" in TASK:
        GAME = GAME or nonlinear()
        SOLUTION = GAME.solve(np.full(COUNT, 10.0), verbose=0)
        ANSWER, COMPILATION = SOLUTION.x, SOLUTION.stats.jax_jit_time  # every solve compiles anew
    else:
        ANSWER = quadratic()
    TIMES.append(time.perf_counter() - STARTED)
    LESS_COMPILATION.append(TIMES[-1] - COMPILATION)
MEGABYTES = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
TIMED = {"first": TIMES[0], "seconds": min(LESS_COMPILATION), "megabytes": MEGABYTES}
print(json.dumps(TIMED | {"q": np.asarray(ANSWER).tolist()}))
