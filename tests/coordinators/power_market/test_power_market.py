"""Prices and flows of small networks are worked out by hand."""

import math
import sys
from pathlib import Path

import pytest
from pytest import approx
from support.games import run, written

from equiplay.agents.behaviors.registry import load_plugin
from equiplay.sim import InputError

FIXED = {
    "rounds": 1,
    "firms.west.behavior": "truthful",
    "firms.centre.behavior": {"name": "fixed", "markup": 1.15},
    "firms.east.behavior": {"name": "fixed", "markup": 1.3},
}


def cleared(buses, generators, branches, overrides=None, after=""):
    """A bus is (number, load, shunt, area), a generator (bus, least, most, cost, status), a branch (from, to,
    x, rating, tap, shift, status).
    """
    tables = {
        "bus": [f"{n} 1 {load} 0 {shunt} 0 {area}" for n, load, shunt, area in buses],
        "gen": [f"{bus} 0 0 0 0 1 100 {on} {most} {least}" for bus, least, most, _, on in generators],
        "gencost": [cost if isinstance(cost, str) else f"2 0 0 2 {cost} 0" for *_, cost, _ in generators],
        "branch": [
            f"{a} {b} 0 {x} 0 {rating} 0 0 {tap} {shift} {on}" for a, b, x, rating, tap, shift, on in branches
        ],
    }
    Path("case.m").write_text(
        "mpc.baseMVA = 100;\n"
        + "".join(f"mpc.{name} = [\n{';'.join(rows)}\n];\n" for name, rows in tables.items())
        + after
    )
    return run(written("network: case.m", kind="power-market"), overrides)


def one_bus(load, *generators, **options):
    return cleared([(1, load, 0, 1)], [(1, *each, 1) for each in generators], [], **options)


def test_the_pjm_market_has_pypowers_profits_and_gains():
    result = run("pjm-five-bus", FIXED)
    assert result.objectives == approx({"west": 1195.1388, "centre": 108.3037, "east": 1697.7976}, rel=1e-5)
    assert result.certificate.gaps == approx(
        {"west": 500.4972, "centre": 397.1135, "east": 2263.7301}, rel=1e-5
    )
    market = result.market
    assert (
        result.ok
        and "Every combination" in result.certificate.message
        and market["truthful"]["cost"] == approx(17479.8969)
    )
    unowned = 200 * (market["prices"]["4"] - 40)
    assert market["consumer_payments"] - unowned == approx(
        market["cost"] + market["profits"] + market["congestion_rent"]
    )


def test_taps_shifts_shunts_and_elements_out_of_service():
    lines = [(70, 5, 0.1, 0, 2, 0, 1), (70, 5, 0.1, 0, 0, 3, 1), (70, 5, 0.1, 1, 0, 0, 0)]
    market = cleared([(70, 0, 0, 1), (5, 80, 10, 1)], [(5, 0, 99, 1, 0), (70, 0, 200, 10, 1)], lines).market
    loop = 1000 * math.radians(3) / 3
    assert market["flows"] == approx({"1": 30 + loop, "2": 60 - loop}) and market["dispatch"] == approx(
        {"2": 90}
    )


def test_islands_and_a_full_line_have_their_own_prices():
    buses = [(1, -20, 0, 1), (2, 80, 0, 1), (3, 10, 0, 2), (4, 5, 0, 2)]
    market = cleared(
        buses,
        [(1, 0, 99, 10, 1), (2, 0, 99, 30, 1), (3, 0, 99, 7, 1)],
        [(1, 2, 0.1, 50, 0, 0, 1)],
        {"price_cap": 900},
    ).market
    assert market["prices"] == approx({"1": 10, "2": 30, "3": 7, "4": 900})
    assert (market["congestion_rent"], market["shed"], market["cost"]) == approx((1000, 5, 300 + 900 + 70))


def test_a_surplus_of_minimum_output_is_spilled_at_the_floor():
    market = one_bus(30, (50, 99, 10), overrides={"price_floor": -20}).market
    assert (market["prices"]["1"], market["spilled"]) == approx((-20, 20))


@pytest.mark.parametrize(
    ("cost", "price", "total"),
    [("2 0 0 3 0.1 10 5", 2 * 22, 965), ("1 0 0 3 0 0 50 500 100 1500", 2 * 20, 700)],
)
def test_a_markup_scales_quadratic_and_piecewise_marginal_costs(cost, price, total):
    result = one_bus(
        60,
        (10, 100, cost),
        overrides={"firms": {"a": {"generators": [1], "behavior": {"name": "fixed", "markup": 2}}}},
    )
    assert (result.market["prices"]["1"], result.market["cost"]) == approx((price, total), rel=1e-6)


def test_pay_as_bid_pays_each_offer_and_ties_go_to_the_first_generator():
    firms = {"a": {"generators": [2], "behavior": {"name": "fixed", "markup": 1.5}}}
    result = one_bus(
        70, (0, 50, 15), (0, 50, 10), (0, 50, 40), overrides={"firms": firms, "payment": "pay-as-bid"}
    )
    assert result.market["dispatch"] == approx({"1": 50, "2": 20, "3": 0}) and result.objectives[
        "a"
    ] == approx(100)


@pytest.mark.parametrize(
    ("table", "mean"),
    [
        ("factor\n1\n0.5\n", 30),
        ("hour,Load\n1,40\n2,80\n", 60),
        ("Year,1,2\n2020,1,2\n2020,5,4\n", 6),
        ("2\n60\n90\n", 85),
    ],
)
def test_load_follows_a_table_for_the_system_or_by_area(table, mean):
    Path("load.csv").write_text(table)
    result = cleared(
        [(1, 10, 0, 1), (2, 30, 0, 2)],
        [(1, 0, 200, 10, 1)],
        [(1, 2, 0.1, 0, 0, 0, 1)],
        {"load": "load.csv", "rounds": 2},
    )
    assert result.market["mean"]["cost"] == approx(10 * mean)


def test_dc_lines_are_warned_of_and_statements_refused():
    assert "DC lines" in one_bus(1, (0, 9, 1), after="mpc.dcline = [1 1 1];").message
    with pytest.raises(InputError, match=r"case.m:14: 'mpc.bus\(:, 3\)"):
        one_bus(1, (0, 9, 1), after="mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;")


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"firms.east.generators": [6]}, "no generator 6"),
        ({"firms.east.generators": [1]}, "belongs to west"),
        ({"load": [{"load": 0.9}]}, "multiplies"),
        ({"markups": {"lower": 1, "uper": 2}}, "Did you mean 'upper'"),
    ],
)
def test_bad_input_names_its_cause(changes, says):
    with pytest.raises(InputError, match=says):
        run("pjm-five-bus", changes)


def test_the_example_bidder_climbs_to_the_highest_markup(monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    load_plugin(str(Path(__file__).parents[3] / "examples/custom_bidder.py"))
    firms = {"a": {"generators": [1], "behavior": "climber"}}
    assert one_bus(5, (0, 9, 10), overrides={"firms": firms, "markups": [1, 2, 3], "rounds": 9}).market[
        "prices"
    ]["1"] == approx(30)


def test_the_certificate_also_tries_offering_at_cost():
    firms = {"a": {"generators": [1], "behavior": {"name": "fixed", "markup": 5}}}
    result = one_bus(70, (0, 50, 10), (0, 99, 20), overrides={"firms": firms, "markups": [5, 6]})
    assert result.certificate.level == "refuted" and result.certificate.gap == approx(500)


@pytest.mark.parametrize(("payment", "paid"), [("nodal", 60 * 20), ("pay-as-bid", 50 * 10 + 10 * 20)])
def test_a_dispatchable_load_is_a_consumer(payment, paid):
    market = one_bus(40, (0, 50, 10), (0, 99, 20), (-20, 0, 90), overrides={"payment": payment}).market
    assert (market["load"], market["consumer_payments"], market["price"]) == approx((60, paid, paid / 60))
