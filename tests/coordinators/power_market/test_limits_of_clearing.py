"""What a run says where its clearing or its certificate has limits, and commitments that are hard."""

import time

import numpy as np
import pytest
from support.auctions import market, plants

from equiplay.agents.behaviors.time_limit import TimeLimitExceeded, call_with_limit
from equiplay.coordinators import GaussSeidel, Play, solve

OUTAGE = {"generators-p_max_pu": "snapshot,coal;0,1;1,1;2,0;3,0"}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def coal_before_an_outage(committable, **keys):
    """Coal makes 100 MW in the first auction, may fall by 60 MW an hour, and is out in the second."""
    table = (
        "name,bus,p_nom,marginal_cost,ramp_limit_down,ramp_limit_shut_down,committable;"
        f"coal,hub,100,10,0.6,0.6,{committable};gas,hub,200,50,,,False"
    )
    return market([100] * 4, table, OUTAGE, horizon=2, **keys).game


@pytest.mark.parametrize("method", [Play(), GaussSeidel()], ids=["play", "gauss-seidel"])
@pytest.mark.parametrize("committable", [False, True])
def test_a_ramp_that_is_exceeded_between_auctions_is_reported(committable, method):
    result = solve(coal_before_an_outage(committable), method)
    assert result.market["mean"]["cost"] == pytest.approx((200 * 10 + 200 * 50) / 2)
    assert "Ramp limits were exceeded at the start of auctions, " in result.message
    assert "coal (1)" in result.message and "gas" not in result.message


@pytest.mark.parametrize("committable", [False, True])
def test_a_look_ahead_keeps_the_ramp_and_needs_no_warning(committable):
    result = solve(coal_before_an_outage(committable, look_ahead=1))
    assert result.market["mean"]["cost"] == pytest.approx((160 * 10 + 240 * 50) / 2)
    assert "Ramp" not in result.message


def test_costs_beyond_the_cap_or_the_floor_are_reported():
    units = plants(("oil", 100, 25_000), ("gas", 100, 14_000), ("coal", 10, 9000), ("solar", 10, -600))
    above, below = market([50], units).game.warnings
    assert "price_cap of 10,000" in above and "oil" in above and "gas" in above and "coal" not in above
    assert "price_floor of -500" in below and "solar" in below
    assert not market([50], units, price_cap=25_000, price_floor=-600).game.warnings


def hard_commitment(**keys):
    """Blocks that are all or nothing, to be added up to each hour's load: a proof takes hours."""
    random = np.random.default_rng(0)
    rows = [f"g{each},hub,{random.uniform(50, 150)},10,1,True,{random.uniform(1, 9)}" for each in range(40)]
    table = ";".join(["name,bus,p_nom,marginal_cost,p_min_pu,committable,start_up_cost", *rows])
    return market(random.uniform(1000, 3000, 6), table, mip_gap=0, **keys).game


def test_commitment_stops_at_its_time_limit_and_claims_nothing():
    result = solve(hard_commitment(mip_time_limit=0.2))
    assert (result.status, result.certificate.level) == ("failed", "unchecked")
    assert "mip_time_limit" in result.message


def test_a_signal_ends_the_search_for_a_commitment():
    game, started = hard_commitment(mip_time_limit=60), time.monotonic()
    with pytest.raises(TimeLimitExceeded):
        call_with_limit(0.5, lambda: solve(game))
    assert time.monotonic() - started < 60


def test_a_check_of_the_last_day_alone_is_not_global():
    """On the first day the firm sets the price, and doubling its offer earns 20 on 100 MWh."""
    firms = {"a": {"generators": ["mid"], "behavior": "truthful"}}
    units = plants(("mid", 100, 20), ("base", 100, 10), ("peak", 100, 90))
    game = market([150, 150, 10, 10], units, firms=firms, markups=[1, 2], horizon=2).game
    assert solve(game, Play()).certificate.level == "local"
    assert solve(game, GaussSeidel()).certificate.gaps == {"a": pytest.approx(2000)}


def test_the_cheapest_commitment_is_the_same_in_any_unit_of_power():
    def cost(size):
        table = (
            "name,bus,p_nom,marginal_cost,p_min_pu,committable,start_up_cost,min_up_time;"
            f"a,hub,{100 * size},120,0.3,True,{865 * size},2;"
            f"b,hub,{150 * size},120.555,0.3,True,{506 * size},2;"
            f"c,hub,{50 * size},20.74,0,False,0,0"
        )
        store = {"storage_units": f"name,bus,p_nom,max_hours,efficiency_store;battery,hub,{40 * size},2,0.9"}
        loads = size * np.array([150, 170, 150, 250, 100, 170])
        return solve(market(loads, table, store, mip_gap=0).game).market["cost"] / size

    # Of 990 MWh, c makes 300. Unit b runs throughout and makes 405, and a makes 285 and then stops.
    assert [cost(1), cost(1e7)] == pytest.approx([300 * 20.74 + 405 * 120.555 + 285 * 120] * 2)
