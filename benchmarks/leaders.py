"""Leader-follower games: a large electricity market, and `auto` against the thesis's own schedule."""

from collections.abc import Iterator

import numpy as np
from measure import Figure, cost_of

from equiplay.coordinators import Auto, GaussSeidelPenalty, solve
from equiplay.scenarios import load
from equiplay.sim import Game

EXAMPLES = [
    "complementarity-2",
    "complementarity-3",
    "complementarity-3-corner",
    "quadratic-2",
    "quadratic-3",
    "two-node-electricity",
]
LITERAL = GaussSeidelPenalty(schedule="linear", tolerance=1e-7)


def solve_market(firms: int, nodes: int) -> None:
    """Parameters are drawn around those of the thesis's example, with as much capacity for each node."""
    random = np.random.default_rng(0)
    tables = {
        "tables.node": [
            {
                "alpha": random.uniform(1.5, 1.8),
                "beta": random.uniform(0.6, 0.7),
                "zeta": random.uniform(0.05, 0.5),
            }
            for _ in range(nodes)
        ],
        "leaders.firm.table": [
            {
                "capacity": random.uniform(1.2, 1.8) * nodes / firms,
                "bid_cap": 1,
                "tau": random.uniform(1, 1.5, nodes).tolist(),
            }
            for _ in range(firms)
        ],
    }
    result = solve(load("wholesale-electricity", tables).game)
    assert result.ok, result.message
    print(f"{firms} firms, {nodes} nodes: {result.iterations} rounds, certificate {result.certificate.level}")


def solve_examples(games: list[Game], method: Auto | GaussSeidelPenalty) -> None:
    for game in games:
        assert solve(game, method).certificate.level == "global"


def figures() -> Iterator[Figure]:
    market = cost_of(solve_market, 10, 20, repeats=1)
    yield Figure.of_memory("Electricity market, 10 firms and 20 nodes", market, 1000)
    games = [load(name).game for name in EXAMPLES]
    auto, literal = (cost_of(solve_examples, games, method).seconds for method in (Auto(), LITERAL))
    yield Figure.of_speed("Hori's six examples: `auto` against the literal schedule", auto, literal, 3)
