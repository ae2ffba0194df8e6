import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog
from support.games import game_of

from equiplay.coordinators import certify, solve
from equiplay.scenarios import load
from equiplay.sim import InputError


def auction(firm="maximize: (balance - 10)*iso.g[0]", demand=100, bids="lower: 10, upper: 100", extra=""):
    """A firm with 60 MW at cost 10, against 50 MW at 20 and 100 MW at 50."""
    return game_of(
        f"""
        leaders:
          firm:
            variables: {{bid: {{{bids}}}}}
            {firm}
        followers:
          iso:
            variables: {{g: {{size: 3, lower: 0, upper: [60, 50, 100]}}}}
            minimize: firm.bid*g[0] + 20*g[1] + 50*g[2] {extra}
        shared:
          balance: sum(iso.g) >= {demand}
        """,
        kind="leader-follower",
    )


def test_a_leader_paid_the_price_bids_up_to_its_dearest_rival():
    result = solve(auction())
    assert result.objectives["firm"] == approx(2000) and result.shadow_prices["balance"] == approx(50)
    assert result.certificate.level == "global"


def test_a_price_may_stand_in_a_constraint():
    result = solve(auction("maximize: (balance - 10)*iso.g[0]\n            constraints: [balance <= 35]"))
    assert result.ok and result.objectives["firm"] == approx(25 * 50)


@pytest.mark.parametrize(("sense", "price"), [("maximize", 50), ("minimize", 20)])
def test_a_price_that_is_not_unique_is_the_one_that_suits_the_leader(sense, price):
    result = solve(auction(f"{sense}: balance", demand=110, bids="lower: 10, upper: 15"))
    assert result.objectives["firm"] == approx(price) == result.shadow_prices["balance"]
    assert result.concept == "optimistic"


def test_certify_finds_the_prices_that_go_with_the_strategies():
    assert certify(auction(), {"firm": {"bid": 50}, "iso": {"g": [50, 50, 0]}}).level == "global"
    modest = certify(auction(), {"firm": {"bid": 30}, "iso": {"g": [50, 50, 0]}})
    assert modest.level == "refuted" and modest.deviation.gain == approx((50 - 30) * 50)


@pytest.mark.parametrize("sense", ["maximize", "minimize"])
def test_certify_grants_a_leader_the_price_that_suits_it(sense):
    game = auction(f"{sense}: balance", demand=110, bids="lower: 10, upper: 15")
    assert certify(game, {"firm": {"bid": 12}, "iso": {"g": [60, 50, 0]}}).level == "global"


def test_what_has_no_prices_refuses_them():
    with pytest.raises(InputError, match="settles no shadow prices"):
        solve(auction(), "play")
    with pytest.raises(InputError, match="leader's formulas"):
        auction(extra="+ balance*g[0]")


def test_nodal_bids_earn_the_most_that_a_grid_of_dispatches_does():
    lines = [(0, 1, 0.0281), (0, 3, 0.0304), (0, 4, 0.0064), (1, 2, 0.0108), (2, 3, 0.0297), (3, 4, 0.0297)]
    incidence = np.array([np.eye(5)[start] - np.eye(5)[end] for start, end, _ in lines])
    flows = incidence / np.array(lines)[:, 2:]
    balance, limits = (
        np.hstack([np.eye(5)[:, [0, 2, 0, 3, 4]], -incidence.T @ flows]),
        np.pad(flows[[0, 5]], ((0, 0), (5, 0))),
    )
    bounds = [(0, top) for top in (40, 520, 170, 200, 600)] + [(0, 0)] + [(None, None)] * 4

    def profit(*bids):
        costs, both = [*bids, 15, 40, 10, *[0] * 5], np.vstack([limits, -limits])
        found = linprog(costs, both, [400, 240] * 2, balance, [0, 300, 300, 400, 0], bounds)
        return (found.eqlin.marginals[[0, 2]] - [14, 30]) @ found.x[:2]

    result = solve(load("nodal-bidding").game)
    best = max(profit(a, b) for a in np.linspace(14, 60, 7) for b in np.linspace(30, 60, 16))
    assert result.objectives["firm"] == approx(best) and result.certificate.level == "global"
    assert result.shadow_prices["balance"]["C"] == approx(60)
