"""Sensitivities of random markets agree with difference quotients of games that are built and solved anew."""

import numpy as np
import pytest
from pytest import approx
from support.games import seeds

from equiplay.coordinators import Newton, solve
from equiplay.coordinators.sensitivities.layout import FIELDS, numbers, reported
from equiplay.sim import Market, exp, maximum


def cournot(seed, values, is_parametric):
    """Firms with curved and kinked costs, in three products whose sizes range from 1e-3 to 1e9."""
    random, market = np.random.default_rng(seed), Market("cournot")
    tax, room, limit = (market.parameter(*each) if is_parametric else each[1] for each in values.items())
    unit = 10.0 ** random.integers(-3, 10, 3)
    firms = market.group("firm", table={"cost": random.uniform(1, 9, 4), "size": random.uniform(1, 4, 4)})
    q = firms.variable("q", 3, lower=0, upper=limit * firms.size[:, None] * unit)
    own, sold = firms.each.q / unit, q.sum(axis=0) / unit
    price = market.report("price", random.uniform(10, 30, 3) - sold)
    cost = (firms.each.cost + tax**2) * own + exp(0.2 * tax * own) + maximum(own - tax, 0)
    firms.maximize((unit * (price * own - cost)).sum())
    congestion = market.share("pipe", q.sum(axis=0) <= room * random.uniform(5, 12, 3) * unit)
    market.report("rent", congestion * sold)
    return market.build()


def merit_order(seed, values, is_parametric):
    """Price takers with whole costs and capacities, so that ties and corners abound."""
    random, market = np.random.default_rng(seed), Market("merit order")
    tax, room, limit = (market.parameter(*each) if is_parametric else each[1] for each in values.items())
    unit = 10.0 ** random.integers(-3, 10)
    table = {
        "cost": random.integers(1, 5, 5),
        "size": random.integers(1, 3, 5),
        "dirty": random.integers(0, 2, 5),
    }
    plants, operator = market.group("plant", table=table), market.player("operator")
    q, p = plants.variable("q", 2, lower=0, upper=limit * plants.each.size * unit), operator.variable("p", 2)
    plants.maximize(((p - plants.each.cost - tax * plants.each.dirty) * plants.each.q).sum())
    total = market.report("total", q.sum(axis=0))
    operator.complement("p", total - unit * (room * random.integers(3, 12, 2) - p))
    return market.build()


def check(build, seed):
    """Compare every number that is reported, on each side. Returns the sensitivities."""
    values, step, method = {"tax": 1.0, "room": 1.0, "limit": 1.0}, 1e-5, Newton(tolerance=1e-12)
    result = solve(build(seed, values, True), method)
    assert result.ok
    base = numbers(reported(result))
    for name, found in result.sensitivities.items():
        for side, move in (("left", -step), ("right", step)):
            moved = solve(build(seed, values | {name: 1 + move}, False), method)
            assert moved.ok
            claimed = numbers([found.get(side, found)[field] for field in FIELDS])
            # A zero beside 1e9 comes with rounding error, which the quotient would magnify.
            before, after = (
                each * (abs(each) > 1e-14 * base.max()) for each in (base, numbers(reported(moved)))
            )
            quotients, known = (after - before) / move, np.isfinite(claimed)
            size = np.abs(base) + np.abs(claimed) + 1e-3
            assert (quotients / size)[known] == approx((claimed / size)[known], abs=1e-3), (name, side)
    return result.sensitivities


@pytest.mark.parametrize("seed", seeds(25, quick=1))
def test_cournot_markets_of_mixed_scales(seed):
    for found in check(cournot, seed).values():
        assert found["method"] == "kkt" and None not in found["expressions"]["price"]


@pytest.mark.parametrize("seed", seeds(40, quick=1))
def test_merit_orders_with_ties_keep_the_derivatives_of_their_prices(seed):
    for found in check(merit_order, seed).values():
        for side in ("left", "right"):
            assert None not in found.get(side, found)["strategies"]["operator"]["p"]
