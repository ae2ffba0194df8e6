"""The same games in Equiplay and in its peers.

Imports are not timed; building the model and the certificate are.
"""

from collections.abc import Iterator

import numpy as np
from cournot import firms_of, solve_market
from measure import Figure, cost_of, peer

from equiplay.coordinators import solve
from equiplay.sim import FiniteGame, Market


def solve_quadratic(cost: list[float], intercept: float, cap: float) -> list[float]:
    market = Market()
    firms = market.group("firm", table={"cost": cost})
    q = firms.variable("q", lower=0)
    firms.maximize((intercept - q.sum() - firms.cost) * q)
    market.share("cap", q.sum() <= cap)
    result = solve(market.build())
    assert result.certificate.level == "global"
    return [each["q"] for each in result.strategies.values()]


def count_equilibria(tables: list) -> int:
    return len(solve(FiniteGame.of(dict(zip("ab", tables, strict=True)))).equilibria)


def figures() -> Iterator[Figure]:
    ours, (cost, beta) = cost_of(solve_market, 30), firms_of(30)
    theirs = peer("nash_games", {"cost": cost.tolist(), "beta": beta.tolist(), "cap": 450, "repeats": 3})
    assert np.allclose(ours.answer, theirs["q"], atol=1e-4)
    case = "Nonlinear Cournot, 30 firms: against nashopt"
    yield Figure.of_speed(f"{case}, first solves, with its compilation", ours.first, theirs["first"], 100)
    yield Figure.of_speed(
        f"{case}, best of three, without its compilation", ours.seconds, theirs["seconds"], None
    )
    for count, target in ((500, 20), (10, None)):
        task = {"cost": firms_of(count)[0].tolist(), "intercept": 10.0 * count, "cap": 5.0 * count}
        ours, theirs = cost_of(solve_quadratic, *task.values()), peer("nash_games", task | {"repeats": 3})
        assert np.allclose(ours.answer, theirs["q"], atol=1e-3)
        case = f"Linear-quadratic Cournot, {count} firms: against nashopt's `dr_daqp`"
        yield Figure.of_speed(case, ours.seconds, theirs["seconds"], target)
        if target:
            measured = (
                f"{ours.megabytes / theirs['megabytes']:.2f} times ({ours.megabytes:.0f} MB, "
                f"{theirs['megabytes']:.0f} MB)"
            )
            yield Figure(
                f"{case}, memory", measured, "at most 0.1 times", ours.megabytes <= theirs["megabytes"] / 10
            )
    case, tables = (
        "All equilibria of a 4x4 game: against Gambit",
        np.random.default_rng(1).integers(0, 1000, (2, 4, 4)).tolist(),
    )
    ours, theirs = cost_of(count_equilibria, tables), peer("finite_games", {"tables": tables})
    assert ours.answer == theirs["count"]
    yield Figure.of_speed(case, ours.seconds, theirs["seconds"], None)
