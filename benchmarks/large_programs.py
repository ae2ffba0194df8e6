"""The large markets as convex programs for CVXPY and Clarabel. Each returns figures that are unique."""

import cvxpy as cp
import numpy as np
from large_markets import RAMP, LargeMarket, Table
from scipy import sparse

_SETTLED = 1e-6
"""Best responses stop once no sale moves by more than this share of the largest."""


def investment(market: LargeMarket) -> np.ndarray:
    """The hourly prices, from the Cournot potential."""
    hours, firms = market.tables["hours"], market.tables["firms"]
    available = np.vstack([np.ones((3, len(hours["wind"]))), hours["wind"]])
    sales, costs, rules = zip(
        *(_fleet(firms, firm, available) for firm in range(len(firms["power"]))), strict=True
    )
    total = sum(sales)
    potential = hours["choke"] @ total - cp.sum_squares(total) - sum(map(cp.sum_squares, sales)) - sum(costs)
    _maximize(potential, [rule for own in rules for rule in own])
    return hours["choke"] - 2 * total.value


def asymmetric(market: LargeMarket) -> np.ndarray:
    """Each firm's sales, from best responses in turn. Each problem is compiled once."""
    choke, firms = market.tables["hours"]["choke"], market.tables["firms"]
    intercept, problems = cp.Parameter(len(choke)), []
    for firm in range(len(firms["power"])):
        own, cost, rules = _fleet(firms, firm, np.ones((3, len(choke))))
        problems.append(
            (own, cp.Problem(cp.Maximize(intercept @ own - 2 * cp.sum_squares(own) - cost), rules))
        )
    sales = np.zeros((len(problems), len(choke)))
    for _ in range(100):
        before = sales.copy()
        for firm, (own, problem) in enumerate(problems):
            intercept.value = choke - 2 * (firms["effect"][firm] @ sales - sales[firm])
            problem.solve(cp.CLARABEL)
            sales[firm] = own.value
        if np.abs(sales - before).max() <= _SETTLED * sales.max():
            return sales
    raise RuntimeError("the best responses did not settle")


def pipelines(market: LargeMarket) -> np.ndarray:
    """The nodes' prices, from the Cournot potential."""
    nodes, pipes, traders = (market.tables[name] for name in ("nodes", "pipes", "traders"))
    count, width = len(pipes["fee"]), len(nodes["id"])
    into, out_of = (
        sparse.csr_array((np.ones(count), (np.arange(count), pipes[key])), (count, width))
        for key in ("end", "start")
    )
    buy, sales, flow = (
        cp.Variable((len(traders["cost"]), size), nonneg=True) for size in (width, width, count)
    )
    total = cp.sum(sales, axis=0)
    potential = nodes["choke"] @ total - nodes["slope"] / 2 @ (
        cp.square(total) + cp.sum(cp.square(sales), axis=0)
    )
    potential -= cp.sum(traders["cost"] @ buy + traders["rise"] / 2 @ cp.square(buy)) + cp.sum(
        flow @ pipes["fee"]
    )
    rules = [
        buy <= traders["field"],
        buy + flow @ (into - out_of) == sales,
        cp.sum(flow, axis=0) <= pipes["capacity"],
    ]
    _maximize(potential, rules)
    return nodes["choke"] - nodes["slope"] * total.value


def fringe(market: LargeMarket) -> np.ndarray:
    """The hourly prices, from the potential in which only the large firms see their own effect."""
    choke, firms, plants = market.tables["hours"]["choke"], market.tables["firms"], market.tables["plants"]
    big, small = (cp.Variable((len(each["cost"]), len(choke)), nonneg=True) for each in (firms, plants))
    total = cp.sum(big, axis=0) + cp.sum(small, axis=0)
    potential = choke @ total - cp.sum_squares(total) - cp.sum_squares(big)
    _maximize(
        potential - cp.sum(firms["cost"] @ big + plants["cost"] @ small),
        [small <= plants["capacity"][:, None]],
    )
    return choke - 2 * total.value


def chargers(market: LargeMarket) -> np.ndarray:
    """The hourly prices, from the potential."""
    hours, cars = market.tables["hours"], market.tables["cars"]
    count, hour = len(cars["need"]), hours["id"]
    most = cars["rate"][:, None] * ((hour >= cars["arrive"][:, None]) & (hour < cars["leave"][:, None]))
    x = cp.Variable(most.shape, nonneg=True)
    total = cp.sum(x, axis=0)
    cost = (0.05 + 0.02 * hours["base"]) @ total + 0.01 / count * cp.sum_squares(total)
    cost += (0.002 + 0.01 / count) * cp.sum_squares(x)
    _maximize(
        -cost, [x <= most, cp.sum(x, axis=1) == cars["need"], hours["base"] + total / count <= hours["limit"]]
    )
    return 0.05 + 0.02 * (hours["base"] + total.value / count)


def uncertain_investment(market: LargeMarket) -> np.ndarray:
    """The mean hourly prices of risk-neutral firms, from the expected potential."""
    draws, firms = market.tables["scenarios"], market.tables["firms"]
    choke = np.outer(draws["demand"], market.tables["hours"]["choke"])
    cap, fuel = (
        cp.Variable(firms["cost"].shape, nonneg=True),
        [np.ones(len(choke)), draws["fuel"], draws["fuel"]],
    )
    g = {place: cp.Variable(choke.shape, nonneg=True) for place in np.ndindex(cap.shape)}
    sales = [sum(g[firm, kind] for kind in range(3)) for firm in range(cap.shape[0])]
    total = sum(sales)
    potential = cp.sum(cp.multiply(choke, total)) - cp.sum_squares(total) - sum(map(cp.sum_squares, sales))
    potential -= sum(firms["cost"][place] * cp.sum(fuel[place[1]] @ made) for place, made in g.items())
    potential -= 24 * len(choke) * cp.sum(cp.multiply(firms["invest"], cap))
    _maximize(potential, [made <= cap[place] for place, made in g.items()])
    return (choke - 2 * total.value).mean(axis=0)


def transport(market: LargeMarket) -> float:
    """The least expected cost, from the extensive form."""
    plants, demand = market.tables["plants"], market.tables["scenarios"]["demand"]
    cap = cp.Variable(len(plants["invest"]), nonneg=True)
    cost, rules = plants["invest"] @ cap, []
    for wanted in demand:
        x, short = cp.Variable(plants["ship"].shape, nonneg=True), cp.Variable(len(wanted), nonneg=True)
        cost += (cp.sum(cp.multiply(plants["ship"], x)) + 30 * cp.sum(short)) / len(demand)
        rules += [cp.sum(x, axis=1) <= cap, cp.sum(x, axis=0) + short >= wanted]
    return -_maximize(-cost, rules)


def _fleet(firms: Table, firm: int, available: np.ndarray) -> tuple[cp.Expression, cp.Expression, list]:
    """One firm's sales, cost and constraints."""
    (kinds, hours), power = available.shape, firms["power"][firm]
    cap, g = cp.Variable((kinds, 1), nonneg=True), cp.Variable(available.shape, nonneg=True)
    charge, out, level = (cp.Variable(hours, nonneg=True) for _ in range(3))
    rise, ramp = g[:, 1:] - g[:, :-1], cp.multiply(RAMP[:kinds, None], cap) @ np.ones((1, hours - 1))
    rules = [g <= cp.multiply(cap @ np.ones((1, hours)), available), rise <= ramp, -rise <= ramp]
    rules += [charge <= power, out <= power, level <= 4 * power]
    rules += [level == level[np.arange(hours) - 1] + 0.9 * charge - out]
    cost = cp.sum(firms["cost"][firm] @ g) + hours * cp.sum(firms["invest"][firm] @ cap)
    return cp.sum(g, axis=0) + out - charge, cost, rules


def _maximize(objective: cp.Expression, rules: list) -> float:
    problem = cp.Problem(cp.Maximize(objective), rules)
    problem.solve(cp.CLARABEL)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE), problem.status
    return problem.value
