"""Auctions in sequence, their settlement and their results. Expected values are worked out by hand."""

import base64
import re
from datetime import datetime, timedelta
from pathlib import Path
from threading import Event
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx
from support.auctions import battery, market, plants
from support.games import seeds

from equiplay.agents import Behavior
from equiplay.coordinators import Play, solve
from equiplay.coordinators.api import prepare
from equiplay.sim.record.events import Checkpointed
from equiplay.sim.runtime.checkpoint_schedule import CheckpointSchedule
from equiplay.sim.runtime.local import LocalRuntime

MERIT_ORDER = plants(("base", 100, 10), ("peak", 100, 50))


def test_storage_carries_its_level_and_the_truthful_market_its_own():
    # The battery starts with 30 MWh. At 20 MW it is empty in hour 2, and at 10 MW it lasts for three hours.
    owner = {"storage": ["battery"], "behavior": {"name": "fixed", "withholding": 0.5}}
    scenario = market(
        [150] * 4, MERIT_ORDER, battery(20, 2, 30), horizon=1, withholding=[0.5], firms={"a": owner}
    )
    result = solve(scenario.game, out="run")
    storage = result.tables["storage"]
    assert storage["stored"] == approx([20, 10, 0, 0]) and storage["truthful_stored"] == approx([10, 0, 0, 0])
    assert result.tables["payoffs"]["payoff"] == approx([500, 500, 500, 0])
    assert result.tables["payoffs"]["truthful"] == approx([1000, 500, 0, 0])
    assert storage["time"][3] == "2030-01-01T03:00:00" and set(storage["firm"]) == {"a"}


def test_outputs_carry_over_under_ramp_limits():
    slow = "name,bus,p_nom,marginal_cost,ramp_limit_up;base,hub,100,10,0.2;peak,hub,100,50,"
    dispatch = solve(market([20, 90, 90], slow, horizon=1).game, out="run").tables["dispatch"]
    assert dispatch["value"][dispatch["generator"] == "base"] == approx([20, 40, 60])


def test_a_started_unit_stays_on_in_later_auctions_and_is_made_whole():
    units = (
        "name,bus,p_nom,marginal_cost,committable,p_min_pu,start_up_cost,min_up_time,up_time_before,"
        "down_time_before;base,hub,100,10,False,0,0,0,1,0;peak,hub,100,50,True,0.2,300,2,0,5"
    )
    firms = {"a": {"generators": ["peak"], "behavior": "truthful"}}
    result = solve(market([130, 60, 60], units, horizon=1, firms=firms).game, out="run")
    assert result.tables["commitment"]["value"] == approx([1, 1, 0])
    # The price of 50 leaves its start unpaid. Then it makes 20 MW at a cost of 50 and a price of 10.
    assert result.tables["make_whole"]["value"] == approx([300, 800, 0])
    assert result.tables["payoffs"]["payoff"] == approx([0, 0, 0], abs=1e-6)
    assert result.market["mean"]["consumer_payments"] == approx((130 * 50 + 120 * 10 + 1100) / 3)
    assert result.certificate.level != "global" and "gap of 0.0001" in result.certificate.message


@pytest.mark.parametrize(("look_ahead", "cost"), [(0, 500 + 1000 + 2500), (1, 700 + 1000 + 1500)])
def test_a_look_ahead_fills_storage_for_the_next_auction(look_ahead, cost):
    result = solve(market([50, 150], MERIT_ORDER, battery(20, 1), horizon=1, look_ahead=look_ahead).game)
    assert 2 * result.market["mean"]["cost"] == approx(cost)


def test_a_full_link_counts_as_congested_only_while_it_separates_prices():
    tables = {"buses": "name;hub;east", "links": "name,bus0,bus1,p_nom;cable,east,hub,40"}
    units = "name,bus,p_nom,marginal_cost;far,east,100,10;base,hub,50,10;peak,hub,100,50"
    figures = solve(market([30, 60, 120, 130], units, tables).game).market
    assert figures["flows"]["cable"] == approx([30, 40, 40, 40]) and figures["congested_hours"] == {
        "cable": 2
    }
    assert figures["congestion_rent"] == approx(2 * 40 * 40)


def random_market(seed, payment):
    random, count = np.random.default_rng(seed), 6

    def bus():
        return random.choice(["hub", "east", "west"])

    generators = ["name,bus,p_nom,marginal_cost,committable,p_min_pu,start_up_cost"] + [
        f"g{at},{bus()},{random.uniform(20, 90)},{random.uniform(-5, 90)},"
        f"{at < 2},{0.6 * (at < 4)},{400 * (at < 2)}"
        for at in range(6)
    ]
    tables = {
        "buses": "name;hub;east;west",
        "lines": f"name,bus0,bus1,x,s_nom;a,hub,east,1,{random.uniform(10, 60)};"
        "b,east,west,2,40;c,hub,west,1,50",
        "links": "name,bus0,bus1,p_nom,efficiency;cable,west,hub,25,0.9",
        "storage_units": f"name,bus,p_nom,max_hours,efficiency_store,marginal_cost;"
        f"battery,{bus()},15,2,0.8,1",
    }
    bids = {"name": "fixed", "markup": 1.5, "withholding": 0.25}
    firms = {
        "a": {"generators": ["g0", "g2", "g4"], "storage": ["battery"], "behavior": bids},
        "b": {"generators": ["g1", "g3", "g5"], "behavior": "truthful"},
    }
    loads = random.permutation([2, 400, *random.uniform(40, 200, count - 2)])
    keys = {"firms": firms, "withholding": [0.25], "payment": payment, "price_cap": 500}
    return market(loads, ";".join(generators), tables, **keys)


@pytest.mark.parametrize("payment", ["nodal", "pay-as-bid"])
@pytest.mark.parametrize("seed", seeds(25))
def test_payments_balance_revenues_rent_spill_and_make_whole(seed, payment):
    figures = solve(random_market(seed, payment).game, Play(certify=False)).market
    assert figures["shed"] > 0 and figures["spilled"] > 0
    paid_out = figures["revenues"] + figures["congestion_rent"] + figures["spill_cost"]
    assert figures["consumer_payments"] == approx(paid_out, rel=1e-8)
    assert figures["revenues"] == approx(figures["profits"] + figures["cost"], rel=1e-8)
    assert figures["make_whole"] >= 0 and figures["congestion_rent"] >= -1e-3


def test_totals_are_weighted_by_hours_and_pivotal_hours_are_counted():
    times = [datetime(2030, 1, 1) + timedelta(minutes=30 * step) for step in range(3)]
    weights = {
        "snapshots": ";".join(
            ["snapshot,objective,stores,generators", *(f"{at},0.5,0.5,0.5" for at in times)]
        )
    }
    firms = {"a": {"generators": ["base"], "behavior": "truthful"}}
    result = solve(
        market([50, 100, 250], MERIT_ORDER, weights, times, firms=firms, price_cap=900).game, out="run"
    )
    figures = result.market
    assert (figures["cost"], figures["shed"], figures["load"]) == approx((3750, 25, 200))
    assert figures["prices"] == {"hub": approx([10, 10, 900])} and result.objectives == approx({"a": 44500})
    assert result.tables["residual_supply"]["value"] == approx([2, 1, 0.4])
    assert result.tables["residual_supply"]["pivotal"].tolist() == [0, 0, 1]
    assert figures["pivotal_hours"] == {"a": 0.5} and figures["lowest_residual_supply_index"] == approx(
        {"a": 0.4}
    )
    assert figures["residual_supply_index"] == approx({"a": 3.4 / 3})
    assert result.to_frame("prices").index.names == ["round", "time", "bus"]
    assert result.to_frame("market", "prices")["value"].tolist() == approx([10, 10, 900])


@pytest.mark.parametrize(("day", "hours"), [("2030-03-30", [24, 23, 24]), ("2030-10-26", [24, 25, 24])])
def test_a_day_on_which_the_clocks_change_is_one_auction(day, hours):
    zone = ZoneInfo("Europe/Berlin")
    start = datetime.fromisoformat(day).replace(tzinfo=zone).timestamp()
    times = [datetime.fromtimestamp(start + 3600 * hour, zone) for hour in range(sum(hours))]
    firms = {"a": {"generators": ["base"], "behavior": "no-regret"}}
    scenario = market(
        [80] * len(times), MERIT_ORDER, None, times, firms=firms, markups=[1, 2], hourly_bids=True
    )
    snapshots = solve(scenario.game, out="run").tables["snapshots"]
    assert np.bincount(snapshots["round"])[1:].tolist() == hours
    assert list(map(datetime.fromisoformat, snapshots["time"]))[-1] == times[-1]


class Scarcity(Behavior):
    """Withholds in the evening hours in which the load is near the capacity."""

    def act(self, observation):
        auction = observation.auction
        is_tight = auction.load > 0.4 * sum(auction.supply.values())
        is_late = np.array([time.hour > 0 for time in auction.times])
        assert auction.availability["base"].tolist() == [100] * len(is_late)
        return {"withholding": {"base": 0.25 * (is_tight & is_late)}}


def test_a_behaviour_sees_the_coming_auction_and_bids_by_hour():
    keys = {"firms": {"a": {"generators": ["base"]}}, "withholding": [0.25], "markups": [1], "horizon": 3}
    game = market([90, 90, 50, 50, 90], MERIT_ORDER, **keys, hourly_bids=True).game
    result = solve(game, behaviors={"a": Scarcity()}, out="run")
    assert result.tables["prices"]["value"] == approx([10, 50, 10, 10, 50])
    assert result.strategies["a"]["withholding"] == {"base": [0, 0.25]}
    refused = solve(market([90, 90], MERIT_ORDER, **keys).game, behaviors={"a": Scarcity()})
    assert refused.status == "failed" and "hourly_bids: true" in refused.message


@pytest.mark.parametrize(
    "behavior", ["fictitious-play", "no-regret", "q-learning", "gradient", "best-response"]
)
def test_every_built_in_behaviour_learns_to_withhold(behavior):
    options = {"name": behavior} | ({"decay": 1} if behavior == "q-learning" else {})
    firms = {
        "a": {"generators": ["base"], "behavior": options},
        "b": {"storage": ["battery"], "behavior": options},
    }
    scenario = market(
        [90, 90], MERIT_ORDER, battery(1, 1), firms=firms, markups=[1], withholding=[0.25], rounds=8
    )
    assert solve(scenario.game).objectives["a"] > 0.6 * 2 * 75 * 40


@pytest.mark.parametrize("method", ["play", "gauss-seidel"])
def test_a_run_resumes_exactly_with_its_storage(method):
    firms = {"a": {"generators": ["peak"], "storage": ["battery"], "behavior": "no-regret"}}
    loads = [60, 150, 170, 80, 160, 90, 70, 140]
    game = market(
        loads,
        MERIT_ORDER,
        battery(20, 3),
        firms=firms,
        horizon=2,
        look_ahead=2,
        markups=[1, 2],
        withholding=[0.5],
    ).game
    events = []
    whole = prepare(game, method, None, 0, {}).run(
        LocalRuntime(), events.append, Event(), CheckpointSchedule(interval=0.0)
    )
    saved = [each.state for each in events if isinstance(each, Checkpointed)][1]
    resumed = prepare(game, method, None, 0, {}).run(
        LocalRuntime(), lambda _: None, Event(), CheckpointSchedule(saved)
    )
    assert whole.ok and vars(resumed) | {"seconds": 0} == vars(whole) | {"seconds": 0}


def test_the_terminal_and_the_report_show_the_market(equiplay):
    code, out, _ = equiplay("run", "day-ahead", "--runtime", "local", "--out", "run", "--set", "rounds=2")
    assert code == 0 and "pivotal hours" in out and equiplay("report", "run")[0] == 0
    found = re.findall(
        r'alt="([^"]+)" src="data:image/svg\+xml;base64,([^"]+)"', Path("run/report.html").read_text()
    )
    plots = {title: base64.b64decode(svg).decode() for title, svg in found}
    shown = {
        "Prices over time": "if truthful",
        "Price duration curve": "hours at this price",
        "Dispatch by carrier": "wind",
        "Storage levels": "battery",
        "The most congested lines": "coast to city",
        "Gain over truthful bidding": "thermal",
    }
    assert [title for title, label in shown.items() if label not in plots[title]] == []
