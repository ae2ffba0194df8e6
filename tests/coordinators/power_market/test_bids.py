"""Equilibria of bids and their certificates, against closed forms and a merit order computed here."""

from functools import partial
from itertools import product
from threading import Event

import numpy as np
import pytest
from pytest import approx
from support.auctions import battery, market, plants, search_on
from support.games import seeds

from equiplay.coordinators import GaussSeidel, certify, solve
from equiplay.sim import InputError
from equiplay.sim.runtime.local import LocalRuntime

HYDRO = plants(("hydro", 120, 0), ("gas", 100, 40))
WITHHOLDS = {"markups": [1], "withholding": [0, 0.25, 0.5], "firms": {"a": {"generators": ["hydro"]}}}
DUOPOLY = {"a": {"generators": ["a"]}, "b": {"generators": ["b"]}}


def test_the_certificate_covers_bids_by_hour_if_the_market_allows_them():
    # At a price of 40, the firm sells 90 MW of a load of 100, but only 60 MW of a load of 80.
    whole = solve(market([100, 80], HYDRO, **WITHHOLDS).game, "gauss-seidel")
    assert whole.objectives == approx({"a": 120 * 40}) and whole.certificate.level == "global"
    assert "holds for a whole auction" in whole.certificate.message
    game = market([100, 80], HYDRO, **WITHHOLDS, hourly_bids=True).game
    refuted = certify(game, whole.strategies)
    assert refuted.level == "refuted" and refuted.deviation.gain == approx(30 * 40)
    assert refuted.deviation.strategy["withholding"] == {"hydro": [0.25, 0.5]}
    hourly = solve(game, "gauss-seidel")
    assert hourly.objectives == approx({"a": 150 * 40}) and certify(game, hourly.strategies).level == "global"


def test_bids_by_hour_are_proven_best_for_a_day_only_if_its_hours_are_independent():
    loads = [100, 80] * 12
    result = solve(market(loads, HYDRO, **WITHHOLDS, hourly_bids=True).game, "gauss-seidel")
    assert result.objectives == approx({"a": 12 * 150 * 40}) and result.certificate.level == "global"
    linked = solve(market(loads, HYDRO, battery(1, 1), **WITHHOLDS, hourly_bids=True).game, "gauss-seidel")
    assert linked.certificate.level == "local" and "one snapshot at a time" in linked.certificate.message


def test_each_auction_gets_its_own_equilibrium_which_certify_accepts():
    game = market([100, 80], HYDRO, **WITHHOLDS, horizon=1).game
    result = solve(game, "gauss-seidel")
    assert result.strategies["a"]["withholding"] == {"hydro": [0.25, 0.5]}
    assert result.certificate == certify(game, result.strategies) and result.certificate.level == "global"
    refuted = certify(game, {"a": {"withholding": 0.25}})
    assert refuted.deviation.gain == approx(60 * 40) and "in round 2" in refuted.message


def test_a_storage_owner_withholds_and_later_auctions_keep_the_level_local():
    # Discharging all 40 MW would displace the peaker, and bring the price from 50 down to 10.
    merit_order, firms = plants(("base", 100, 10), ("peak", 100, 50)), {"a": {"storage": ["battery"]}}
    keys = {"firms": firms, "withholding": [0.5], "horizon": 1}
    result = solve(market([130], merit_order, battery(40, 1, 40), **keys).game, "gauss-seidel")
    assert result.objectives == approx({"a": 1000}) and result.market["truthful_objectives"] == approx(
        {"a": 400}
    )
    assert result.certificate.level == "global"
    longer = solve(market([130, 130], merit_order, battery(40, 1, 40), **keys).game, "gauss-seidel")
    assert longer.certificate.level == "local" and "later auctions" in longer.certificate.message


def profits(offers, costs, capacities, load, pay_as_bid=False):
    """The merit order of one snapshot."""
    order, sold = np.argsort(offers, kind="stable"), np.zeros(len(offers))
    for unit in order:
        sold[unit] = min(capacities[unit], load - sold.sum())
    return ((offers if pay_as_bid else offers[sold > 1e-9].max()) - costs) * sold


def test_an_edgeworth_cycle_is_reported():
    markups, costs = [1, 1.5, 2, 2.5, 3], np.array([20, 20.5])
    game = market(
        [130], plants(("a", 100, 20), ("b", 100, 20.5)), firms=DUOPOLY, markups=markups, payment="pay-as-bid"
    ).game
    result = solve(game, "gauss-seidel")
    assert result.status == "cycling" and not result.ok and result.certificate.level == "refuted"
    cycle = np.array([[each[name]["markup"][name] for name in "ab"] for each in result.cycle])
    for before, after in zip(np.roll(cycle, 1, axis=0), cycle, strict=True):
        (mover,) = np.flatnonzero(before != after)
        earned = [
            profits(np.where(np.arange(2) == mover, each, before) * costs, costs, [100, 100], 130, True)[
                mover
            ]
            for each in markups
        ]
        assert after[mover] == markups[np.argmax(earned)]


@pytest.mark.parametrize("seed", seeds(15))
def test_the_gains_are_those_of_brute_force_over_a_merit_order(seed):
    random, markups, shares = np.random.default_rng(seed), [1, 1.6], [0, 0.3]
    costs, capacities = np.append(random.uniform(5, 60, 4), 150), np.append(random.uniform(30, 80, 4), 400)
    loads, own = random.uniform(40, 220, 3), {"a": [0, 1], "b": [2, 3]}
    bids = np.array([[*random.choice(markups, 4), 1], [*random.choice(shares, 4), 0]])

    def profit(firm, bid):
        trial = bids.copy()
        trial[:, own[firm]] = np.reshape(bid, (2, 2))
        return np.array(
            [
                profits(trial[0] * costs, costs, (1 - trial[1]) * capacities, load)[own[firm]].sum()
                for load in loads
            ]
        )

    strategies = {firm: {"markup": bids[0, at], "withholding": bids[1, at]} for firm, at in own.items()}
    tried = {
        firm: np.array(
            [
                profit(firm, bid) - profit(firm, bids[:, at])
                for bid in product(markups, markups, shares, shares)
            ]
        )
        for firm, at in own.items()
    }
    units = plants(*((f"g{at}", capacities[at], costs[at]) for at in range(5)))
    firms = {firm: {"generators": [f"g{each}" for each in at]} for firm, at in own.items()}
    for by_hour in (False, True):
        game = market(
            loads, units, firms=firms, markups=markups, withholding=shares, hourly_bids=by_hour
        ).game
        gains = {
            firm: each.max(axis=0).sum() if by_hour else each.sum(axis=1).max()
            for firm, each in tried.items()
        }
        assert certify(game, strategies).gaps == approx(gains, abs=1e-2)


def test_a_search_that_runs_out_of_budget_says_so():
    game = market([100], HYDRO, **WITHHOLDS).game
    certificate = certify(game, {"a": {"withholding": 0.25}}, branch_budget=2)
    assert certificate.level == "local" and "budget of 2 clearings" in certificate.message


def test_a_fixed_firm_keeps_its_bid_while_the_other_responds():
    firms = DUOPOLY | {"a": {"generators": ["a"], "behavior": "truthful"}}
    game = market([150], plants(("a", 100, 20), ("b", 100, 21)), firms=firms, markups=[1, 2, 3]).game
    result = solve(game, "gauss-seidel")
    assert result.ok and result.objectives == approx({"a": 100 * 43, "b": 50 * 42})


@pytest.mark.parametrize(
    ("strategies", "says"),
    [
        ({}, "the firm 'a' is missing"),
        ({"a": {"withold": 0}}, "Did you mean 'withholding'"),
        ({"a": {"markup": {"gas": 1}}}, "'gas', which is not the firm's"),
        ({"a": {"markup": [1, 1, 1]}}, "a list of 1"),
        ({"a": {"withholding": {"hydro": [0, 0.5]}}}, "needs `hourly_bids: true`"),
    ],
)
def test_a_malformed_bid_is_refused_with_its_cause(strategies, says):
    with pytest.raises(InputError, match=says):
        certify(market([100, 80], HYDRO, **WITHHOLDS).game, strategies)


def test_a_bid_that_is_not_allowed_is_unchecked_and_unused_options_are_refused():
    game = market([100], HYDRO, **WITHHOLDS).game
    assert certify(game, {"a": {"withholding": 0.4}}).level == "unchecked"
    with pytest.raises(InputError, match="damping"):
        solve(game, GaussSeidel(damping=0.5))


@pytest.mark.parametrize("runtime", ["local", pytest.param("ray", marks=[pytest.mark.slow, pytest.mark.ray])])
def test_spreading_the_clearings_changes_no_digit(runtime, request):
    units, keys = plants(("a", 100, 20), ("b", 100, 21)), {"firms": DUOPOLY, "withholding": [0.2, 0.4]}
    game = market([150, 70, 110], units, battery(10, 1), **keys).game
    chosen = request.getfixturevalue("ray_runtime") if runtime == "ray" else LocalRuntime()
    gains, asked = chosen.run(partial(search_on, game), lambda _: None, Event())
    assert asked == {"operator", "operator 2"} and gains == certify(game, {"a": {}, "b": {}}).gaps
