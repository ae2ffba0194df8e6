"""Load tables as system operators publish them. The case has 100 MW in area 1 and 50 MW in area 2."""

from pathlib import Path

import pytest
from pytest import approx

from equiplay.scenarios import load
from equiplay.scenarios.loading import ScenarioFile
from equiplay.sim import InputError

CASE = """mpc.version = '2'; mpc.baseMVA = 100;
mpc.bus = [1 3 100 0 0 0 1 1 0 1 1 1 1; 2 1 50 0 0 0 2 1 0 1 1 1 1];
mpc.gen = [1 0 0 0 0 1 100 1 900 0];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1 0 0];
mpc.gencost = [2 0 0 2 10 0];
"""
ZONES = "time,zone,mw\n" + "".join(
    f"2030-01-01 0{hour}:00,{zone},{mw + hour}\n"
    for zone, mw in (("north", 80), ("south", 40), ("all", 120))
    for hour in (1, 0)
)


def market(table, **keys):
    Path("case.m").write_text(CASE)
    Path("load.csv").write_text(table)
    Path("market.yaml").write_text("kind: power-market\nnetwork: case.m\nload: load.csv\n")
    return load("market.yaml", {"load": {"file": "load.csv", **keys}} if keys else {}).game


def totals(game):
    return (game.load @ [100, 50]).tolist()


def stamped(*rows):
    return "time,load\n" + "".join(f"{time},{mw}\n" for time, mw in rows)


@pytest.mark.parametrize(
    "table",
    [
        "time,load\n2030-01-13 01:00,120\n2030-01-13 00:00,90\n",
        ",load\n2030-01-13T00:00:00,90\n2030-01-13T01:00:00,120\n",
        "Zeit;Last [GW]\n"
        "13.01.2030 00:00 - 13.01.2030 01:00;0,09\n13.01.2030 01:00 - 13.01.2030 02:00;0,12\n",
        "when,price,System demand\n1/13/2030 12:00:00 AM,31,90\n1/13/2030 1:00:00 AM,35,120\n",
        "Date,Hour Ending,MW\n13/01/2030,2,120\n13/01/2030,1,90\n",
        "date,time,total\n13-Jan-30,00:00,90\n13-Jan-30,01:00,120\n",
        "Year,Month,Day,Period,1,2\n2030,1,13,2,80,40\n2030,1,13,1,60,30\n",
        "end,start,load\n2030-01-13 01:00,2030-01-13 00:00,90\n2030-01-13 02:00,2030-01-13 01:00,120\n",
    ],
)
def test_rows_are_played_in_the_order_of_their_times_however_those_are_written(table):
    game = market(table)
    assert totals(game) == approx([90, 120])
    assert game.load_times == ("2030-01-13T00:00:00", "2030-01-13T01:00:00") and game.load_hours == (1, 1)


def test_quarter_hours_last_a_quarter_and_their_energy_becomes_power():
    game = market("start,Load [MWh]\n" + "".join(f"2030-01-13 00:{at:02},25\n" for at in (0, 15, 30, 45)))
    assert totals(game) == approx([100] * 4) and game.load_hours == (0.25,) * 4


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    "times",
    [
        [f"2030-10-27 {at}" for at in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")],
        [f"2030-03-31 {at}" for at in ("00:30", "01:00", "01:30", "03:00", "03:30", "04:00")],
        [f"2030-10-27T02:{at}" for at in ("00+02:00", "30+02:00", "00+01:00", "30+01:00")],
    ],
)
def test_a_change_of_the_clocks_is_neither_a_gap_nor_a_repeat(times, direction):
    loads = list(range(100, 100 + len(times)))
    game = market(stamped(*list(zip(times, loads, strict=True))[::direction]))
    assert totals(game) == approx(loads) and game.load_hours == (0.5,) * len(times)
    assert "no rows" not in " ".join(game.warnings)


def test_the_empty_row_of_a_skipped_hour_is_dropped():
    game = market(stamped(("31.03.2030 01:00", 90), ("31.03.2030 02:00", "N/A"), ("31.03.2030 03:00", 80)))
    assert totals(game) == approx([90, 80])


def test_a_day_of_25_periods_stays_before_the_next():
    days = [("2030-10-27", 25), ("2030-10-28", 24)]
    rows = [f"{day},{hour + 1}" for day, hours in days for hour in range(hours)]
    game = market("date,hour,load\n" + "".join(f"{row},{100 + at}\n" for at, row in enumerate(rows)))
    assert totals(game) == approx(list(range(100, 149))) and set(game.load_hours) == {1}


def test_gaps_doubtful_dates_and_ignored_columns_are_warned_of():
    game = market("time,load,note\n" + "".join(f"02/03/2030 0{hour}:00,90,x\n" for hour in (0, 1, 5, 6)))
    said = " ".join(game.warnings)
    assert "after 2030-02-03 01:00" in said and "read as 2030-02-03" in said and "ignored: note" in said


def test_named_zones_are_added_up_or_given_to_areas():
    assert totals(market(ZONES, zone="zone", zones=["north", "south"])) == approx([120, 122])
    game = market(ZONES, zone="zone", zones={"north": 2, "south": 1})
    assert game.load[0] == approx([40 / 100, 80 / 50])


def test_named_columns_are_added_up_or_given_to_areas():
    table = "t,east,west,both\n2030-01-01 00:00,70000,20000,90000\n"
    assert totals(market(table, value=["east", "west"], unit="kW")) == approx([90])
    assert market(table, value={"west": 2}, unit="kW").load[0] == approx([1, 0.4])


@pytest.mark.parametrize(
    ("table", "keys", "says"),
    [
        (ZONES, {}, r"load.csv:4.*row for each 'zone'.*north, south, all"),
        (ZONES, {"zone": "zone"}, "might be the total"),
        (ZONES, {"zone": "zone", "zones": ["nort"]}, "Did you mean 'north'"),
        (
            ZONES + "2030-01-01 02:00,north,1\n",
            {"zone": "zone", "zones": ["north", "south"]},
            "no row for 'south'",
        ),
        ("time,load\n00:00,90\n00:15,80\n", {}, "parts of hours"),
        ("hour,region,mw\n1,a,90\n1,b,80\n", {}, "row for each 'region'"),
        ("hour,firm,mw\n1,a,90\n1,b,80\n2,a,90\n2,b,80\n", {}, "rows are not hours"),
        (
            stamped(("2030-01-15 02:00", 90), ("2030-01-15 02:00", 80), ("2030-01-15 03:00", 80)),
            {},
            "csv:3.*repeats",
        ),
        (stamped(("2030-01-15 02:00", 90), ("2030-01-32 02:00", 80)), {}, "csv:3.*not a time"),
        (stamped(("2030-01-15 02:00Z", 90), ("2030-01-15 03:00", 80)), {}, "offset from UTC in some rows"),
        (stamped(("2030-01-15 02:00", 90), ("2030-01-15 03:00", "-")), {}, "csv:3.*not a number"),
        ("time,Load forecast,Actual load\n2030-01-15 02:00,90,80\n", {}, "name the columns"),
        ("time,Price [EUR/MWh]\n2030-01-15 02:00,90\n", {}, "name the columns"),
        ("time,load\n2030-01-15 02:00,90\n", {"value": "lod"}, r"load.value.*Did you mean 'load'"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(table, keys, says):
    with pytest.raises(InputError, match=says):
        market(table, **keys)


def test_a_file_with_named_columns_is_copied_with_the_scenario():
    market(ZONES, zone="zone", zones=["all"])
    file = ScenarioFile("market.yaml")
    file.document.override("load", {"file": "load.csv", "zone": "zone", "zones": ["all"]}, "")
    file.read()
    Path("copy").mkdir()
    for name, content in file.files().items():
        Path("copy", name).write_bytes(content)
    assert totals(load("copy/scenario.yaml").game) == approx([120, 121])


@pytest.mark.parametrize(
    ("key", "value"),
    [("parameters", {"co2": 80}), ("expressions", {"a": "b"}), ("mip_gap", 0.1), ("markups", [2])],
)
def test_a_key_that_changes_nothing_is_warned_of(key, value):
    assert not market("load\n90\n").warnings
    assert f"The key {key} is ignored" in " ".join(load("market.yaml", {key: value}).game.warnings)
