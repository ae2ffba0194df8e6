"""Leader-follower games: a large electricity market, and `auto` against the thesis's own schedule."""

from collections.abc import Iterator

import numpy as np
from measure import Figure, cost_of

from equiplay.coordinators import Auto, GaussSeidelPenalty, solve
from equiplay.scenarios import load
from equiplay.sim import Game, Market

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
    assert result.certificate.level == "global", result.message


def solve_examples(games: list[Game], method: Auto | GaussSeidelPenalty) -> None:
    for game in games:
        assert solve(game, method).certificate.level == "global"


def carbon_tax(tax: float | None, hours: int = 168) -> Game:
    """Five Cournot firms with three technologies each, under this `tax`, or under a state that sets it."""
    random, co2 = np.random.default_rng(0), np.array([1, 0.37, 0])
    choke = 200 + 40 * np.sin(np.arange(hours) * np.pi / 12) + random.uniform(-10, 10, hours)
    market, costs = Market("carbon tax"), [24, 50, 9] * random.uniform(0.9, 1.1, (5, 3))
    state = market.player("state", leads=True) if tax is None else None
    rate = state.variable("tax", lower=0, upper=200) if state else tax
    output, damage = 0, 0
    firms = [market.player(f"firm{number}") for number in range(5)]
    plans = [
        each.variable("g", (3, hours), lower=0, upper=np.outer(random.uniform(3, 12, 3), np.ones(hours)))
        for each in firms
    ]
    for plan, cost in zip(plans, costs, strict=True):
        output, damage = output + plan.sum(axis=0), damage + ((cost + 90 * co2) @ plan).sum()
    for firm, plan, cost in zip(firms, plans, costs, strict=True):
        firm.maximize((choke - 2 * output) @ plan.sum(axis=0) - ((cost + rate * co2) @ plan).sum())
    if state:
        state.maximize(choke @ output - output @ output - damage)
    return market.build()


def solve_tax(tax: float | None) -> None:
    result = solve(carbon_tax(tax))
    assert result.ok, result.message


def figures() -> Iterator[Figure]:
    market = cost_of(solve_market, 10, 20, repeats=1)
    yield Figure.of_memory("Electricity market, 10 firms and 20 nodes", market, 1000)
    leader, followers = cost_of(solve_tax, None), cost_of(solve_tax, 60.0)
    case = "A carbon tax over 168 hours"
    yield Figure.of_growth(
        f"{case}, against one solve of its followers", leader.seconds, followers.seconds, 30
    )
    yield Figure.of_memory(case, leader, 1000)
    games = [load(name).game for name in EXAMPLES]
    auto, literal = (cost_of(solve_examples, games, method).seconds for method in (Auto(), LITERAL))
    yield Figure.of_speed("Hori's six examples: `auto` against the literal schedule", auto, literal, 3)
