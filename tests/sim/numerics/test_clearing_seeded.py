"""The clearing of seeded, degenerate networks, against a second model and against merit orders."""

import numpy as np
import pytest
from pytest import approx
from support.clearing import CAP, FLOOR, extended, least_cost, network, scaled, seeded

from equiplay.sim.numerics.power.auction import Auction, Offers, Rules, State
from equiplay.sim.numerics.power.clearing import Clearing


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, slow))]


def whole(net):
    return Auction(0, net.load_series, State.initial(net))


def offered_cost(result):
    units = result.as_bid.sum() + result.commitment_costs.sum() + result.storage.costs.sum()
    unserved = result.weights @ (CAP * result.shed - FLOOR * result.spilled).sum(axis=1)
    return units + result.links.costs.sum() + unserved


def imbalance(net, result):
    at = np.eye(len(net.buses))
    supply = result.output @ at[net.generator_bus] + result.shed - result.spilled
    supply += result.flows @ (at[net.ends[1]] - at[net.ends[0]])
    if net.storage:
        supply += (result.storage.discharge - result.storage.charge) @ at[net.storage.bus]
    if net.links:
        supply += result.links.received @ at[net.links.ends[1]] - result.links.sent @ at[net.links.ends[0]]
    return np.abs(supply - net.load_series).max()


def check_prices(net, markups, result, cost):
    """Prices are multipliers if and only if trading at them saves nothing. Cut-off prices are none."""
    if result.prices.min() > FLOOR and result.prices.max() < CAP:
        assert least_cost(net, markups, result.is_on, (result.prices, 1.0)) == approx(cost, abs=1e-3)


@pytest.mark.parametrize("seed", seeds(12, 200))
def test_the_dispatch_is_cheapest_and_the_prices_support_it(seed):
    net, rules = seeded(seed), Rules(CAP, FLOOR, "pro-rata" if seed % 3 == 0 else "order")
    markups = np.random.default_rng(seed).choice([1, 1, 2], (len(net.load_series), len(net.generators)))
    result, cost = Clearing(net, rules).clear(whole(net), Offers(markups)), least_cost(net, markups)
    assert offered_cost(result) == approx(cost, rel=1e-8, abs=1e-4) and imbalance(net, result) < 1e-6
    check_prices(net, markups, result, cost)


@pytest.mark.parametrize("seed", seeds(3, 80))
def test_the_commitment_is_cheapest_and_its_prices_support_the_dispatch(seed):
    net = seeded(seed, committable=True)
    result = Clearing(net, Rules(CAP, FLOOR, mip_gap=0)).clear(whole(net))
    cost, least = offered_cost(result), least_cost(net)
    assert imbalance(net, result) < 1e-6 and result.mip_gap <= 1e-6
    if cost != approx(least, rel=2e-6, abs=1e-3):  # Only spilling is cheaper, and no load was at stake.
        assert cost > least and not result.shed.any()
        assert least_cost(net, may_spill=False) >= cost - 1e-3
    else:
        check_prices(net, 1.0, result, least_cost(net, 1.0, result.is_on))


def cleared(net, seed):
    rules = Rules(CAP, FLOOR, "pro-rata" if seed % 3 == 0 else "order", mip_gap=0)
    return Clearing(net, rules).clear(whole(net))


def slow_seeds(count, *quick):
    return [each if each in quick else pytest.param(each, marks=pytest.mark.slow) for each in range(count)]


@pytest.mark.parametrize("seed", [*slow_seeds(200, 10, 13, 35, 54, 55, 104, 144, 173), 3118, 3447])
def test_prices_and_dispatch_do_not_depend_on_the_unit_of_power(seed):
    net = seeded(seed)
    plain, cost = cleared(net, seed), least_cost(net)
    for factor in (1e-5, 1e-3, 1e7, 1e8 / 3, 1e9):
        result = cleared(scaled(net, factor), seed)
        assert offered_cost(result) / factor == approx(cost, rel=1e-8, abs=1e-4)
        assert result.prices == approx(plain.prices, abs=2e-6)
        assert result.output / factor == approx(plain.output, abs=1e-6)
        assert np.array_equal(result.shed > 0, plain.shed > 0)


@pytest.mark.parametrize("seed", slow_seeds(200, 10, 18, 24, 108, 180))
def test_an_island_of_another_size_changes_nothing(seed):
    net = seeded(seed)
    plain = cleared(net, seed)
    for factor, load in ((1e-3, 1e9 / 3), (1e7 / 3, 1e-3)):
        loads = np.insert(factor * net.load_series, len(net.buses), load, axis=1)
        result = cleared(extended(scaled(net, factor), loads, 2 * load, 60, len(net.buses)), seed)
        assert result.prices == approx(np.insert(plain.prices, len(net.buses), 60, axis=1), abs=1e-5)
        assert result.output[:, :-1] / factor == approx(plain.output, abs=1e-4)
        assert result.output[:, -1] == approx(load)


@pytest.mark.parametrize(("seed", "factor", "load"), [(2, 1e7 / 3, 1e-3), (39, 1, 1e9 / 3)])
def test_commitment_with_quadratic_costs_beside_an_island_of_another_size(seed, factor, load):
    net = seeded(seed, committable=True)
    loads = np.insert(factor * net.load_series, len(net.buses), load, axis=1)
    result = cleared(extended(scaled(net, factor), loads, 2 * load, 0, len(net.buses)), seed)
    assert offered_cost(result) / factor == approx(least_cost(net), rel=2e-6)


def test_a_trade_of_1e9_without_any_load_is_priced_at_the_highest_accepted_offer():
    sizes = np.array([0.1, 0.2, 0.4, 1]) * 1e10 / 3
    net = network([0], [*sizes, 0], [10, 12, 15, 20, 50], least=[0, 0, 0, 0, -sizes[:3].sum()])
    assert cleared(net, 1).prices.item() == 15


@pytest.mark.parametrize("seed", seeds(6, 100))
def test_no_digit_depends_on_earlier_clearings(seed):
    net, rng = seeded(seed, committable=seed % 5 == 0), np.random.default_rng(seed)
    shape, rules = (2, 4, len(net.generators)), Rules(CAP, FLOOR)
    offers = [Offers(1 + a, b) for a, b in zip(*rng.choice([0, 0.5, 1], shape), strict=True)]
    used = Clearing(net, rules)
    for each in offers + offers[::-1]:
        again, fresh = used.clear(whole(net), each), Clearing(net, rules).clear(whole(net), each)
        for name in ("output", "prices", "flows", "shed"):
            assert np.array_equal(getattr(again, name), getattr(fresh, name))


@pytest.mark.parametrize("seed", seeds(30, 300))
def test_one_bus_follows_the_merit_order_over_twelve_orders_of_magnitude(seed):
    rng = np.random.default_rng(seed)
    sizes, costs = 2.0 ** rng.integers(-10, 30, 8), rng.choice([-5, 0, 1e-3, 20, 20.001, 999], 8)
    order, taken = np.argsort(costs, kind="stable"), rng.integers(8)
    expected = np.zeros(8)
    expected[order[: taken + 1]] = sizes[order[: taken + 1]]
    expected[order[taken]] *= rng.choice([0.5, 1])
    net = network([expected.sum()], sizes, costs)
    result = Clearing(net, Rules(CAP, FLOOR)).clear(whole(net))
    assert (
        result.output[0] == approx(expected, abs=1e-6, rel=0) and result.prices.item() == costs[order[taken]]
    )


@pytest.mark.parametrize("seed", seeds(20, 200))
def test_quadratic_costs_of_mixed_sizes_meet_the_supply_curve(seed):
    rng = np.random.default_rng(seed)
    sizes, linear = 10.0 ** rng.integers(-3, 8, 6), rng.choice([0.0, 10, 20], 6)
    quadratic, price = rng.choice([1.0, 10, 1e3], 6) / sizes, linear.max() + rng.choice([0.5, 1.5])
    expected = ((price - linear) / (2 * quadratic)).clip(0, sizes)
    net = network([expected.sum()], sizes, linear, quadratic=quadratic)
    result = Clearing(net, Rules(CAP, FLOOR)).clear(whole(net))
    assert result.output[0] == approx(expected, rel=1e-6, abs=1e-6)
    assert result.prices.item() == approx(price, abs=1e-3)
