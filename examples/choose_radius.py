"""Fit a first stage to 20 scenarios under several radii, and compare how each fares on 2,000 unseen ones."""

import numpy as np

from equiplay.coordinators import evaluate, solve
from equiplay.scenarios import load

UNIFORM = {"type": "uniform", "lower": -1, "upper": 1}
random = np.random.default_rng(1)
unseen = {name: random.uniform(-1, 1, 2000) for name in ("xi1", "xi2")}

print("radius  capacity   mean     5%  certificate")
for radius in (0, 0.1, 0.5, 2):
    changes = {"scenarios": {"count": 20, "sample": dict.fromkeys(unseen, UNIFORM)}}
    game = load("robust-cournot", changes | {"players.firm1.ambiguity.radius": radius}).game
    result = solve(game)
    capacity, profit = (
        result.strategies["firm1"]["capacity"],
        evaluate(game, result.strategies, unseen).payoffs["firm1"],
    )
    print(
        f"{radius:6} {capacity:9.3f} {profit.mean:6.2f} {profit.quantiles['0.05']:6.2f}  "
        f"{result.certificate.level}"
    )
