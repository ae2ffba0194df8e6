"""Leaders' global proofs: bidding on networks, nonconvex leaders and integer decisions."""

import itertools

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

from equiplay.coordinators import Auto, certify, solve
from equiplay.sim import InputError, Market

SLOW = pytest.mark.slow


def seeds(count):
    return [0, *(pytest.param(seed, marks=SLOW) for seed in range(1, count))]


@pytest.mark.parametrize("seed", seeds(4))
@pytest.mark.parametrize("is_plain", [False, True])
def test_a_proven_bid_pays_what_the_best_on_a_grid_of_dispatches_does(seed, is_plain):
    random, count = np.random.default_rng(seed), 24
    cost, capacity = (
        np.append(5, random.uniform(10, 60, count - 1)),
        np.append(400, random.uniform(40, 90, count - 1)),
    )
    shift, demand = random.uniform(-0.5, 0.5, (5, count)), 700.0
    shift[-1] *= 1e-15  # a line that no unit loads, with the rounding errors of computed shift factors
    room = shift @ (capacity * demand / capacity.sum()) + 30
    market = Market()
    firm, operator = market.player("firm", leads=True), market.player("operator")
    own = np.eye(count)[0]
    offers = firm.variable("bid", lower=5, upper=80) * own + cost * (1 - own)
    output = operator.variable("output", count, lower=0, upper=capacity)
    if is_plain:
        operator.minimize(offers @ output)
        price = (
            market.share("balance", output.sum() >= demand)
            - market.share("lines", shift @ output <= room) @ shift
        )
    else:
        price = operator.variable("energy", lower=0) - operator.variable("congestion", 5, lower=0) @ shift
        operator.complement("output", offers - price)
        operator.complement("energy", output.sum() - demand)
        operator.complement("congestion", room - shift @ output)
    firm.maximize((price[0] - 5) * output[0])
    result = solve(market.build())

    def profit(bid):
        rows = np.vstack([-np.ones(count), shift])
        found = linprog([bid, *cost[1:]], rows, [-demand, *room], bounds=[(0, most) for most in capacity])
        return (found.ineqlin.marginals @ rows[:, 0] - 5) * found.x[0]

    certificate, payoff = result.certificate, result.objectives["firm"]
    assert certificate.level == "global"
    assert 0 < certificate.gaps["firm"] <= 1e-6 * payoff
    assert profit(result.strategies["firm"]["bid"] - 1e-5) == approx(payoff, rel=1e-5)
    assert max(map(profit, np.linspace(5, 80, 40))) <= payoff * (1 + 1e-6)


def test_bidders_who_contest_a_tie_are_reported_as_a_cycle():
    # Neither covers the demand alone, so both bid the cap, and each counts on being dispatched first.
    market = Market()
    firms, operator = [market.player(name, leads=True) for name in "ab"], market.player("operator")
    bids, output = (
        [firm.variable("bid", lower=9, upper=10) for firm in firms],
        operator.variable("q", 2, lower=0, upper=2),
    )
    operator.minimize(bids[0] * output[0] + bids[1] * output[1])
    operator.subject_to(output.sum() == 3)
    for index, firm in enumerate(firms):
        firm.maximize(bids[index] * output[index])
    result = solve(market.build(), "gauss-seidel")
    assert (result.status, result.certificate.level) == ("cycling", "refuted")
    assert sorted(each["operator"]["q"][0] for each in result.cycle) == approx([1, 2])


def test_spatial_branching_proves_a_leader_that_is_not_rational():
    market = Market()
    leader, follower = market.player("leader", leads=True), market.player("follower")
    x, y = leader.variable("x", lower=0, upper=6), follower.variable("y", lower=0)
    follower.minimize((y - x + 2) ** 2)
    leader.minimize(np.sin(3 * x) + np.exp(-y) + x / 10)
    result, grid = solve(market.build()), np.linspace(0, 6, 600_001)
    assert result.certificate.level == "global"
    assert result.objectives["leader"] == approx(
        (np.sin(3 * grid) + np.exp(-np.maximum(grid - 2, 0)) + grid / 10).min()
    )


def integer_game(seed, followers):
    """A leader with two integers and a quadratic cost over y = max(0, slopes @ n + b), and that cost."""
    random, market = np.random.default_rng(seed), Market()
    slopes, offsets = random.normal(size=(followers, 2)), random.normal(size=followers)
    bend, tilt, prices = random.normal(size=(2, 2)), random.normal(size=2), random.normal(size=followers)
    leader, follower = market.player("leader", leads=True), market.player("follower")
    n, y = (
        leader.variable("n", 2, lower=-3, upper=3, integer=True),
        follower.variable("y", followers, lower=0),
    )

    def cost(n, y):
        return n @ (bend @ n) + tilt @ n + prices @ y + n[0] * y[0] + 100

    follower.minimize(((y - slopes @ n - offsets) ** 2).sum())
    leader.minimize(cost(n, y))
    leader.subject_to(2 * n.sum() <= 3)
    return market.build(), lambda n: np.maximum(slopes @ n + offsets, 0), cost


@pytest.mark.parametrize("seed", seeds(8))
@pytest.mark.parametrize("followers", [2, pytest.param(16, marks=pytest.mark.slow)])
def test_an_integer_leader_agrees_with_enumeration(seed, followers):
    game, response, cost = integer_game(seed, followers)
    moves = [np.array(n) for n in itertools.product(range(-3, 4), repeat=2) if sum(n) <= 1]
    best, second = sorted(moves, key=lambda n: cost(n, response(n)))[:2]
    result = solve(game)
    assert (result.certificate.level, list(result.strategies["leader"]["n"])) == ("global", list(best))
    refuted = certify(game, {"leader": {"n": second}, "follower": {"y": response(second)}})
    assert refuted.deviation.gain == approx(cost(second, response(second)) - cost(best, response(best)))


def test_a_profile_that_is_not_whole_is_not_feasible_and_the_penalty_method_refuses_integers():
    game, response, _ = integer_game(0, 2)
    certificate = certify(game, {"leader": {"n": [0.5, 0]}, "follower": {"y": response(np.array([0.5, 0]))}})
    assert certificate.level == "unchecked" and "integer decision is 0.5" in certificate.message
    with pytest.raises(InputError, match="derivatives"):
        solve(game, "gauss-seidel-penalty")
    assert solve(game, Auto(branch_budget=0)).certificate.level != "global"
