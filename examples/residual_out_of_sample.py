"""Hori (2023), section 5.3: three profiles for one random game, compared on outcomes that none has seen."""

import numpy as np

from equiplay.coordinators import evaluate, solve
from equiplay.scenarios import load

game = load("expected-residual").game
outcomes = {"xi": np.random.default_rng(0).multivariate_normal(np.zeros(6), 0.4 * np.eye(6) + 1.6, 1000)}

print("method              mean  median     95%   worst  certificate")
for method in ("robust-residual", "sample-residual", "expected-value"):
    result = solve(game, method)
    spread = evaluate(game, result.strategies, outcomes).payoffs["residual"]
    numbers = spread.mean, spread.quantiles["0.5"], spread.quantiles["0.95"], spread.worst
    print(f"{method:16}", *(f"{each:7.3f}" for each in numbers), "", result.certificate.level)
