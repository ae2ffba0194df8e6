"""Folders in PyPSA's layout. Expected values are worked out from PyPSA's documented units and defaults."""

import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from support.games import run

from equiplay.scenarios import load
from equiplay.sim import InputError

PLANTS = "name,p_nom,marginal_cost\ncoal,100,20\ngas,100,50\n"
DEMAND = "time,demand\n2030-01-13 00:00,80\n2030-01-13 01:00,150\n"
TWO_BUSES = {
    "buses": "name,v_nom\na,100\nb,200\n",
    "generators": "name,bus,p_nom,marginal_cost\ncoal,a,100,20\ngas,b,100,50\n",
    "loads": "name,bus\ndemand,b\n",
}


def scenario(**tables):
    """Two plants and two hours, with these tables added, replaced or, if None, removed."""
    Path("grid").mkdir(exist_ok=True)
    for name, text in ({"generators": PLANTS, "loads__p_set": DEMAND} | tables).items():
        if text is not None:
            Path("grid", f"{name.replace('__', '-')}.csv").write_text(text, encoding="utf-8")
    Path("market.yaml").write_text("kind: power-market\nnetwork: grid\n")
    return "market.yaml"


def network(**tables):
    return load(scenario(**tables)).game.network


def plants(column, coal, gas=""):
    return f"name,p_nom,marginal_cost,{column}\ncoal,100,20,{coal}\ngas,100,50,{gas}\n"


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {
            "generators": "\ufeffName;P_nom (MW);Marginal cost [€/MWh];Active;\r\nKöln;100;20,0;WAHR;\r\n"
            "old;900;1;FALSCH;\r\ngas;100;50;;\r\n;;;;\r\n",
            "loads__p_set": "Zeit;Last\r\n13.01.2030 01:00;150,0\r\n13.01.2030 00:00;80\r\n",
        },
        {"loads__p_set": "demand\n80\n150\n"},
        {"loads__p_set": "demand,start,remark\n80,2030-01-13 00:00,checked\n150,2030-01-13 01:00,\n"},
        {"snapshots": "name,weightings\n2030-01-13 00:00:00,1.0\n2030-01-13 01:00:00,1.0\n"},
        {
            "snapshots": ",snapshot,objective\n0,2030-01-13 00:00:00,1\n1,2030-01-13 01:00:00,1\n",
            "loads__p_set": ",101\n1,150\n0,80\n",
            "loads": "Load,bus\n101,market\n",
        },
    ],
)
def test_a_list_of_plants_clears_in_merit_order_in_every_layout(tables):
    market = run(scenario(**tables)).market
    assert market["cost"] == approx(180 * 20 + 50 * 50) and market["prices"] == {"market": approx([20, 50])}


def test_two_static_tables_are_one_snapshot():
    assert run(scenario(loads__p_set=None, loads="name,p_set\ntown,120\n")).market["cost"] == approx(3000)


def test_impedances_are_converted_by_voltage_rating_and_type():
    read = network(
        **TWO_BUSES,
        lines="name,bus0,bus1,x,s_nom,s_max_pu,type,length,num_parallel,v_ang_max\n"
        "1,a,b,20,100,0.7,,,,\n2,b,a,20,900,,,,,9\n"
        "3,a,b,,50,,Al/St 240/40 4-bundle 380.0,100,2,\n4,a,b,,50,,own,10,,\n",
        line_types="name,x_per_length\nown,0.5\n",
        transformers="name,bus0,bus1,x,s_nom,tap_ratio,phase_shift,type,tap_position\n"
        "1,a,b,0.1,200,1.25,18,,\n2,a,b,,,,,100 MVA 220/110 kV,2\n",
    )
    typed = 100 / (math.sqrt(12**2 - 0.26**2) / 100 * 1.03)
    assert read.susceptance == approx([500, 2000, 100**2 / 12.3, 2000, 1600, typed])
    assert read.flow_limit_series[0] == approx([70, 100 * math.pi, 50, 50, 200, 100])
    assert read.shift_flow[0] == approx([0, 0, 0, 0, -160 * math.pi, 0])
    assert len(set(read.names.branches)) == 6


def test_a_phase_shift_may_vary_in_time():
    # Both branches take 1,000 MW a radian, so a shift of 0.04 moves 20 MW from the transformer to the line.
    path = scenario(
        **TWO_BUSES,
        lines="name,bus0,bus1,x,s_nom\nline,a,b,10,45\n",
        transformers="name,bus0,bus1,x,s_nom\nshifter,a,b,0.1,100\n",
        transformers__phase_shift=f",shifter\n0,0\n1,{math.degrees(0.04)}\n",
    )
    assert run(path).market["cost"] == approx(80 * 20 + 50 * 20 + 100 * 50)


@pytest.mark.parametrize(("first", "second", "cost"), [(900, 100, 6200), (100, 900, 6500)])
def test_a_start_up_cost_may_vary_in_time(first, second, cost):
    # Gas is needed in the second hour. Starting early costs 10 MW at 50 in place of 20.
    path = scenario(
        generators=plants("committable,p_min_pu,up_time_before", ",,", "True,0.1,0"),
        generators__start_up_cost=f",gas\n0,{first}\n1,{second}\n",
    )
    assert run(path).market["cost"] == approx(cost)


def test_an_auction_keeps_to_the_day_when_the_clocks_change():
    days = {26: range(24), 27: [0, 1, 2, *range(2, 24)], 28: range(24)}
    rows = "".join(f"2030-10-{day} {hour:02}:00,80\n" for day, hours in days.items() for hour in hours)
    game = load(scenario(loads__p_set=f"time,demand\n{rows}")).game
    assert [auction.count for auction in game.auctions] == [24, 25, 24]


def test_lines_between_dc_buses_divide_by_resistance():
    lines = "name,bus0,bus1,x,r,s_nom\n1,a,b,9,0.5,10\n"
    assert network(**TWO_BUSES | {"buses": "name,carrier\na,DC\nb,DC\n"}, lines=lines).susceptance == approx(
        [2]
    )


def test_signs_and_set_points_become_injections():
    read = network(
        generators="name,p_nom,marginal_cost,sign\npump,40,-30,-1\nsmall,5000,0.1,0.001\nfixed,100,5,\n",
        generators__p_set="time,fixed\n2030-01-13 00:00,\n2030-01-13 01:00,60\n",
        loads="name,sign\ndemand,1\n",
    )
    series = read.generator_series
    assert series.min_output == approx(np.array([[-40, 0, 0], [-40, 0, 60]]))
    assert series.max_output == approx(np.array([[0, 5, 100], [0, 5, 60]]))
    assert series.linear_cost[0] == approx([30, 100, 5]) and read.load_series[:, 0] == approx([-80, -150])


def test_a_static_set_point_of_an_old_export_only_served_power_flows():
    read = network(generators=plants("p_set", 0, 0), network="name,pypsa_version\nold,0.27.1\n")
    assert read.generator_series.max_output[0] == approx([100, 100]) and "p_set" in " ".join(read.warnings)


def test_the_time_before_the_first_snapshot_follows_pypsa():
    rows = "a,9,True,,,\nb,9,True,5,2,\nc,9,True,0,,4\n"
    read = network(generators=f"name,p_nom,committable,up_time_before,down_time_before,min_down_time\n{rows}")
    assert read.commitment.initial_time.tolist() == [1, -2, -4]


@pytest.mark.parametrize(
    "times",
    [
        [f"2030-10-27 {at}" for at in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")],
        [f"2030-03-31 {at}" for at in ("00:30", "01:00", "01:30", "03:00", "03:30", "04:00")],
        [
            f"2030-10-27 {at}"
            for at in ("01:30+02", "02:00+02", "02:30+02", "02:00+01", "02:30+01", "03:00+01")
        ],
    ],
)
def test_snapshots_survive_a_change_of_the_clocks(times):
    rows = "".join(f"{time},{at}\n" for at, time in enumerate(times))
    read = network(loads__p_set=f"time,demand\n{rows}", generators__marginal_cost=f"time,gas\n{rows}")
    assert read.snapshots.weights.tolist() == [0.5] * 6 and not read.warnings
    assert read.load_series[:, 0].tolist() == read.generator_series.linear_cost[:, 1].tolist() == [*range(6)]
    assert [label[11:16] for label in read.snapshots.labels] == [time[11:16] for time in times]


@pytest.mark.parametrize(
    ("tables", "says"),
    [
        ({"generators": plants("p_nom_extendable", False, True)}, "csv:3: p_nom_extendable of 'gas'"),
        ({"generators": plants("e_sum_max", 50)}, "e_sum_max of 'coal'"),
        ({"generators": plants("maintainable", True)}, "maintenance"),
        ({"generators": plants("committable", "maybe")}, "csv:2.*True or False"),
        ({"generators": plants("p_set", 101)}, "p_set of 'coal' lies outside"),
        ({"generators": PLANTS + "gas,1,1\n"}, "csv:4.*repeats 'gas' of line 3"),
        ({"generators": PLANTS + "oil,,1\n"}, "csv:4.*p_nom.*empty"),
        ({"generators": PLANTS.replace("p_nom", "p_nom (GW)")}, "not in PyPSA's units"),
        ({"generators": PLANTS.replace("p_nom", "capacity")}, "no column p_nom"),
        ({"generators": plants("bus", "a", "b")}, "buses.csv"),
        ({"generators": PLANTS + "Total,200,70\n"}, "csv:4.*total of the others"),
        ({"loads__p_set": "a,b,total\n1,2,3\n"}, "'total' may be the total"),
        ({"generators__p_max_pu": "time,gas\n"}, "has no rows"),
        ({"generators": None}, "needs a table generators.csv"),
        ({"stores": "name,bus\ntank,market\n"}, "stores.csv:2: 'tank'"),
        ({"global_constraints": "name,constant\nco2,5\n"}, "'co2'.*Global constraints"),
        ({"snapshots": ",period,timestep\n0,2030,0\n1,2040,0\n"}, "investment periods"),
        ({"snapshots": "snapshot,objective\n2030-01-13 00:00,1\n2030-01-13 01:00,0\n"}, "csv:3.*positive"),
        ({"generators__marginal_cost__pw": "name,gas\n"}, "piecewise marginal_cost"),
        (TWO_BUSES | {"links": "name,bus0,bus1,bus2\nchp,a,b,a\n"}, "bus2 of 'chp'.*more than two ports"),
        (TWO_BUSES | {"links": "name,bus0,bus1,ramp_limit_up\nx,a,b,0.1\n"}, "ramp_limit_up of 'x'"),
        (TWO_BUSES | {"lines": "name,bus0,bus1,type\nx,a,b,odd\n"}, "'odd'.*line_types.csv"),
        (TWO_BUSES | {"lines": "name,bus0,bus1\nx,a,B\n"}, "'B'.*Did you mean 'b'"),
        ({"storage_units": "name,p_nom,state_of_charge_set\nx,5,1\n"}, "state_of_charge_set of 'x'"),
        ({"generators__p_max_pu": "time,gas\n2030-01-13 00:00,1\n"}, "1 rows for 2 snapshots"),
        (
            {"generators__p_max_pu": "time,gas\n2030-01-13 00:00,1\n2030-01-14 01:00,1\n"},
            "csv:3.*not a snapshot",
        ),
        ({"generators__p_max_pu": ",Gas\n0,1\n1,1\n"}, "Did you mean 'gas'"),
        ({"generators__p_max_pu": ",gas\n0,1\n1,\n"}, "csv:3.*empty"),
        ({"generators__p_max_pu": ",gas\n0,1\n1,-1\n"}, "p_max_pu.csv:3.*'gas'"),
        ({"generators__p_nom": ",gas\n0,1\n1,2\n"}, "cannot vary in time"),
    ],
)
def test_what_would_change_the_answer_is_refused_by_name(tables, says):
    with pytest.raises(InputError, match=says):
        network(**tables)


def test_what_is_not_active_is_not_refused():
    read = network(
        generators=plants("p_nom_extendable,active", "False,True", "True,False"), stores="name,active\nx,0\n"
    )
    assert read.names.generators == ("coal",)


def test_every_ignored_file_and_column_is_named():
    said = " ".join(
        network(
            generators=plants("capital_cost,comittable,start_up_cost", "1,True,5", "1,True,0"),
            shunt_impedances="name\nx\n",
            generators__p=",coal\n0,1\n1,1\n",
            generators__p_max_pu=",sold\n0,1\n1,1\n",
        ).warnings
    )
    for words in ("capital_cost", "did you mean committable", "not committable: coal.", "them: sold"):
        assert words in said
    assert "generators-p.csv, shunt_impedances.csv" in said


def test_firms_own_units_by_name():
    path = scenario(
        generators="name,p_nom,marginal_cost,active\nold,1,1,False\n7,100,20,\ngas,100,50,\n",
        storage_units="name,p_nom\ndam,5\ncell,5\n",
    )
    game = load(path, {"firms": {"a": {"generators": [7, "old"]}, "b": {"storage": ["cell"]}}}).game
    assert game.generators_of("a").tolist() == [0] and list(game.storage["b"]) == [2]
    assert "not active have no bids: old" in " ".join(game.warnings)
    for firm, says in (
        ({"generators": ["Gas"]}, "Did you mean 'gas'"),
        ({"storage": ["dam", "dam"]}, "already"),
    ):
        with pytest.raises(InputError, match=says):
            load(path, {"firms": {"a": firm}})
