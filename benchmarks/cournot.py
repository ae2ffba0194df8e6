"""Cournot with isoelastic demand, nonlinear costs and a shared cap, for many firms."""

from collections.abc import Iterator

import numpy as np
from measure import Figure, cost_of

from equiplay.coordinators import solve
from equiplay.sim import Market


def firms_of(count: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    return random.uniform(2, 10, count), random.uniform(0.8, 1.2, count)


def solve_market(count: int) -> np.ndarray:
    market, (cost, beta) = Market(), firms_of(count)
    firms = market.group("firm", table={"cost": cost, "beta": beta})
    q, power = firms.variable("q", lower=0, start=10), (firms.beta + 1) / firms.beta
    price = market.report("price", (1000 * count / q.sum()) ** (1 / 1.1))
    firms.maximize((price - firms.cost) * q - 5 ** (-1 / firms.beta) * q**power / power)
    market.share("cap", q.sum() <= 15 * count)
    result = solve(market.build())

    made = np.array([strategy["q"] for strategy in result.strategies.values()])
    margin = result.expressions["price"] * (1 - made / made.sum() / 1.1) - cost - (made / 5) ** (1 / beta)
    assert result.ok and result.certificate.level == "global"
    assert np.abs(np.minimum(made, result.shadow_prices["cap"] - margin)).max() < 1e-7
    assert np.isclose(made.sum(), 15 * count)
    return made


def figures() -> Iterator[Figure]:
    small, large = cost_of(solve_market, 1_000), cost_of(solve_market, 10_000)
    case = "Nonlinear Cournot with a cap, 10,000 firms"
    yield Figure.of_memory(case, large, 500)
    yield Figure.of_growth(f"{case}: time against 1,000", large.seconds, small.seconds, 12)
