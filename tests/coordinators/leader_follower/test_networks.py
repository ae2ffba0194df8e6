"""Leaders over dispatch and transport problems, against enumeration with linear programs."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from equiplay.agents.leader.problem import LeaderProblem
from equiplay.coordinators import GaussSeidel, certify, solve
from equiplay.sim import Market


def incidence(lines, buses):
    return np.array([np.eye(buses)[start] - np.eye(buses)[end] for start, end in lines])


def bidding(lines, reactance, limit, load, cost, capacity, slope):
    """A DC dispatch with a plant at each bus. The first plant bids up to 100, and is paid its bus's price."""
    market, network, count = Market(), incidence(lines, len(load)), len(load)
    firm, operator = market.player("firm", leads=True), market.player("operator")
    bid = firm.variable("bid", lower=cost[0], upper=100)
    output = operator.variable("output", count, lower=0, upper=capacity)
    flow, angle = (
        operator.variable("flow", len(lines), lower=-limit, upper=limit),
        operator.variable("angle", count),
    )
    operator.subject_to(reactance * flow == network @ angle, angle[0] == 0)
    price = market.share("balance", output - network.T @ flow >= load)
    operator.minimize(bid * output[0] + cost[1:] @ output[1:] + slope * (output @ output) / 2)
    firm.maximize((price[0] - cost[0] - slope * output[0] / 2) * output[0])
    return market.build()


@pytest.mark.parametrize("slope", [0.0, 0.1])
def test_a_needed_bidder_on_an_uncongested_network_bids_its_cap(slope):
    """All prices are equal, so the flows' gradients are rounding error. Rivals cover 250 of 300."""
    lines = [(0, 1), (0, 3), (0, 4), (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (2, 7), (1, 3)]
    random = np.random.default_rng(0)
    load, capacity = (total * random.dirichlet(np.ones(size)) for total, size in ((300, 8), (250, 7)))
    cost = np.append(20.0, random.uniform(10, 18, 7))
    game = bidding(
        lines, random.uniform(0.01, 0.04, 10), np.full(10, 900.0), load, cost, np.append(400, capacity), slope
    )
    result = solve(game)
    assert result.ok and result.certificate.level == "global"
    assert result.objectives["firm"] == pytest.approx((100 - 20) * 50 + slope * 50**2 / 2, rel=1e-6)


def test_lines_that_are_switched_on_by_a_product_are_chosen_with_a_proof():
    random = np.random.default_rng(0)
    network = incidence([(0, 1), (1, 2), (2, 3), (0, 2), (1, 3), (0, 3)], 4)
    reactance, limit = random.uniform(0.1, 0.4, 6), random.uniform(20, 60, 6)
    cost, load, fixed = (
        np.sort(random.uniform(10, 80, 4)),
        random.uniform(30, 90, 4),
        random.uniform(100, 900, 3),
    )
    market = Market()
    planner, operator = market.player("planner", leads=True), market.player("operator")
    built = planner.variable("built", 3, lower=0, upper=1, integer=True)
    output, angle = operator.variable("output", 4, lower=0, upper=300), operator.variable("angle", 4)
    flow, drop = operator.variable("flow", 6, lower=-limit, upper=limit), network @ angle / reactance
    operator.subject_to(angle[0] == 0, flow[:3] == drop[:3], flow[3:] == built * drop[3:])
    operator.subject_to(output - network.T @ flow == load)
    operator.minimize(cost @ output)
    planner.minimize(cost @ output + fixed @ built)

    def total(choice):
        flows = (np.append([1, 1, 1], choice) / reactance)[:, None] * network
        limits = np.hstack([np.zeros((12, 4)), np.vstack([flows, -flows])]), np.tile(limit, 2)
        balance, box = np.hstack([np.eye(4), -network.T @ flows]), [(0, 300)] * 4 + [(None, None)] * 4
        return linprog(np.pad(cost, (0, 4)), *limits, balance, load, box).fun + fixed @ choice

    result = solve(market.build())
    assert result.ok and result.certificate.level == "global"
    assert result.objectives["planner"] == pytest.approx(min(map(total, itertools.product([0, 1], repeat=3))))


@pytest.mark.slow
@pytest.mark.parametrize("big", [1e7, 1e9])
def test_facilities_with_a_big_m_capacity_are_chosen_with_a_proof(big):
    random = np.random.default_rng(0)
    transport, margin, fixed = (
        random.uniform(1, 10, (4, 5)),
        random.uniform(2, 9, 4),
        random.uniform(20, 80, 4),
    )
    demand, outside = random.uniform(5, 15, 5), random.uniform(4, 9, 5)
    market = Market()
    firm, buyers = market.player("firm", leads=True), market.player("buyers")
    is_open = firm.variable("open", 4, lower=0, upper=1, integer=True)
    bought, elsewhere = buyers.variable("bought", (4, 5), lower=0), buyers.variable("elsewhere", 5, lower=0)
    buyers.subject_to(bought.sum(axis=1) <= big * is_open, bought.sum(axis=0) + elsewhere == demand)
    buyers.minimize((transport * bought).sum() + outside @ elsewhere)
    firm.maximize(margin @ bought.sum(axis=1) - fixed @ is_open)

    def profit(choice):
        cheapest = np.vstack([np.where(np.array(choice)[:, None], transport, np.inf), outside]).argmin(axis=0)
        return np.append(margin, 0)[cheapest] @ demand - fixed @ choice

    result = solve(game := market.build())
    assert result.ok and result.certificate.level == "global"
    assert result.objectives["firm"] == pytest.approx(max(map(profit, itertools.product([0, 1], repeat=4))))
    closed = {"firm": {"open": [0] * 4}, "buyers": {"bought": np.zeros((4, 5)), "elsewhere": demand}}
    assert certify(game, closed).level == "refuted"


def test_a_cap_over_many_quadratic_followers_is_searched_without_their_kkt_system():
    random = np.random.default_rng(0)
    value, slope = random.uniform(50, 60, 600), random.uniform(0.5, 2, 600)
    market = Market()
    state, firms = (
        market.player("state", leads=True),
        market.group("firm", table={"value": value, "slope": slope}),
    )
    cap, emitted = state.variable("cap", lower=0), firms.variable("emitted", lower=0)
    firms.maximize(firms.value * emitted - firms.slope * emitted**2 / 2)
    state.maximize(market.share("permits", emitted.sum() <= cap) * cap)
    result = solve(market.build())
    # Every firm emits at the monopoly price of permits, so demand for them is linear there.
    assert result.ok and "searches its own few decisions" in result.message
    assert result.objectives["state"] == pytest.approx((value / slope).sum() ** 2 / (4 / slope).sum())


def test_a_best_response_with_a_profit_near_zero_needs_no_samples(monkeypatch):
    """The price is 20.05 - 0.02 q, so the profit (0.05 - 0.03 q) q is greatest at q = 5/6."""
    monkeypatch.delattr(LeaderProblem, "_sample_moves")
    load, cost, capacity = np.array([0, 500, 500]), np.array([20, 0.05, 30]), np.full(3, 2000)
    game = bidding([(0, 1), (1, 2), (0, 2)], np.full(3, 0.02), np.full(3, 900), load, cost, capacity, 0.02)
    result = solve(game, GaussSeidel(certify=False))
    assert result.objectives["firm"] == pytest.approx(0.05**2 / 0.12, rel=1e-5)
