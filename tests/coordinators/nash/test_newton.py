import itertools

import numpy as np
import pytest
from pytest import approx
from support.games import RIVER_BASIN, decisions, game_of, run

from equiplay.coordinators import Newton, solve
from equiplay.scenarios import load
from equiplay.sim import Market

FUNCTIONS = ["min", "fischer-burmeister", "mangasarian", "luo-tseng", "kanzow-kleinmichel"]
GLOBALIZATIONS = ["none", "geometric", "quadratic", "powell-dogleg", "double-dogleg"]
FOUR = [(-2, 3), (0, 1), (1, 0), (2, -2)]
"""Dutang (2012), table 1."""


@pytest.mark.parametrize(
    ("function", "jacobian", "globalization"),
    list(itertools.product(FUNCTIONS, ["exact", "broyden"], GLOBALIZATIONS)),
)
def test_every_variant_finds_the_normalized_equilibrium(function, jacobian, globalization):
    method = Newton(complementarity=function, jacobian=jacobian, globalization=globalization)
    # Mangasarian's function is flat at the origin, and fails from far starts in Dutang's trials too.
    name, wanted = (
        ("shared-budget", [0.75, 0.25]) if function == "mangasarian" else ("river-basin", RIVER_BASIN)
    )
    result = solve(load(name).game, method)
    assert result.ok and decisions(result) == approx(wanted, rel=1e-6)


@pytest.mark.slow
def test_many_starts_find_all_four_equilibria():
    result = run("four-equilibria")
    found = sorted(tuple(decisions(each).round(4) + 0) for each in result.equilibria)
    assert found == FOUR
    assert result.strategies == result.equilibria[0].strategies


@pytest.mark.parametrize("function", [name for name in FUNCTIONS if name != "mangasarian"])
def test_the_start_with_a_singular_jacobian_is_survived(function):
    starts = {f"players.{name}.variables.x.start": 0 for name in ("one", "two")}
    result = run("four-equilibria", {**starts, "method": {"name": "newton", "complementarity": function}})
    assert result.ok and any(decisions(result) == approx(point, abs=1e-4) for point in FOUR)


def test_separate_multipliers_reach_other_points_of_the_segment_of_equilibria():
    result = solve(load("shared-budget").game, Newton(multipliers="separate", starts=10))
    points = [decisions(each) for each in result.equilibria]
    assert result.concept == "generalized" and len(points) > 1
    assert all(a + b == approx(1) and 0.5 - 1e-7 <= a <= 1 + 1e-7 for a, b in points)


def test_a_step_outside_the_domain_is_shortened():
    # The full step from 50 lands far below zero. The minimum of x - log(x) is at 1.
    game = game_of("players: {a: {variables: {x: {start: 50}}, minimize: x - log(x)}}")
    assert decisions(solve(game, "newton")) == approx([1])


@pytest.mark.parametrize("plants", [30, 2000])
def test_linear_costs_under_a_balance_give_the_merit_order(plants):
    random, market = np.random.default_rng(plants), Market()
    costs, sizes = random.uniform(5, 90, plants), random.uniform(10, 500, plants)
    group, demand = market.group("plant", table={"cost": costs, "most": sizes}), 0.4 * sizes.sum()
    q = group.variable("q", lower=0, upper=group.most)
    group.minimize(group.cost * q)
    market.share("balance", demand == q.sum())
    result, order = solve(market.build(), "newton"), np.argsort(costs)
    dispatch = np.clip(demand - (np.cumsum(sizes[order]) - sizes[order]), 0, sizes[order])
    assert result.ok and decisions(result)[order] == approx(dispatch, abs=1e-5)
    assert abs(result.shadow_prices["balance"]) == approx(costs[order][dispatch > 0][-1])
