"""What a MATPOWER case's columns mean for the clearing."""

import math

import pytest
from pytest import approx

from equiplay.scenarios.formats.matpower import read_case
from equiplay.scenarios.formats.network import network_of
from equiplay.sim import InputError
from equiplay.sim.numerics.power.auction import Auction, Offers, Rules, State
from equiplay.sim.numerics.power.clearing import Clearing

CASE = """mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0; 2 {kind} 100 0 0 0 1 1 -1];
mpc.gen = [1 0 0 0 0 1 100 1 200 0; 2 0 0 0 0 1 100 1 200 0];
mpc.branch = [1 2 0 {x} 0 30 0 0 0 {shift} {on}];
mpc.gencost = [{cost}; 2 0 0 2 50 0];
"""
DC_LINE = "mpc.dcline = [\n1 2 0 0 0 0 0 1 1 0 9 0 0 0 0 0 0;\n1 2 1 0 0 0 0 1 1 0 50 0 0 0 0 2 0.1];"


def read(after="", dc_lines=False, **changes):
    text = CASE.format(**{"kind": 1, "x": 0.1, "shift": 0, "on": 1, "cost": "2 0 0 2 10 0"} | changes)
    return network_of(read_case((text + after).encode(), "case.m"), dc_lines)


def clear(network, cap=1e4, **offers):
    auction = Auction(0, network.demand(0, 1), State.initial(network))
    return Clearing(network, Rules(cap, -500)).clear(auction, Offers(**offers))


@pytest.mark.parametrize("x", [0, 1e-10])
def test_a_branch_without_reactance_keeps_its_rating(x):
    result = clear(read(x=x))
    assert result.flows.item() == approx(30) and result.prices.tolist() == [[10, 50]]


def test_connected_reference_buses_keep_their_angles():
    network = read(kind=3)
    assert clear(network).flows.item() == approx(1000 * math.radians(1))
    assert "reference buses 1, 2" in network.warnings[0] and not read(kind=3, on=0).warnings


def test_dc_lines_have_losses_and_costs():
    result = clear(network := read(DC_LINE + "mpc.dclinecost = [2 0 0 2 0 0; 2 0 0 2 3 0];", dc_lines=True))
    assert result.output[0] == approx([80, 70 - (45 - 2)]) and result.links.costs.item() == approx(150)
    assert network.links.names == ("2",) and not network.warnings


def test_pieces_above_the_cap_are_costed_from_the_cheapest():
    result = clear(read(cost="1 0 0 3 0 0 20 200 200 3800"), cap=60, markups=[10, 10])
    assert result.output[0] == approx([30, 70]) and result.costs[0, 0] == approx(200 + 10 * 20)


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"cost": "2 1500 0 2 10 0"}, "Start-up and shut-down costs"),
        ({"after": DC_LINE}, "Set dc_lines"),
        ({"after": "mpc.emissions = [1 2];"}, "not read: emissions"),
    ],
)
def test_ignored_data_is_warned_of(changes, says):
    (warning,) = read(**changes).warnings
    assert says in warning


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"x": 0, "shift": 5}, "row 1 of branch has a phase shift and no reactance"),
        ({"after": DC_LINE.replace("1 2 1", "1 7 1")}, "row 2 of dcline ends at a bus"),
        ({"after": DC_LINE.replace(" 2 0.1", "")}, "case.m:8: row 2 of dcline has 15 numbers"),
    ],
)
def test_bad_data_names_its_row(changes, says):
    with pytest.raises(InputError, match=says):
        read(dc_lines=True, **changes)
