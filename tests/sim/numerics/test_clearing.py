"""Auctions small enough to work out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from support.clearing import CAP, FLOOR, commitment, network, ramps, storage

from equiplay.sim.numerics.power.auction import Auction, Offers, Rules, State
from equiplay.sim.numerics.power.clearing import Clearing
from equiplay.sim.numerics.power.simplex import InfeasibleError, Simplex, SolverError


def clear(net, ties="order", **offers):
    auction = Auction(0, net.load_series, State.initial(net))
    return Clearing(net, Rules(CAP, FLOOR, ties)).clear(auction, Offers(**offers))


def in_turn(net, horizon, look_ahead=0, **offers):
    """The results of consecutive auctions, with the state stored between them."""
    clearing, state, total, results = (
        Clearing(net, Rules(CAP, FLOOR)),
        State.initial(net),
        len(net.load_series),
        [],
    )
    for first in range(0, total, horizon):
        ahead = min(look_ahead, total - first - horizon)
        results.append(
            clearing.clear(Auction(first, net.demand(first, horizon + ahead), state, ahead), Offers(**offers))
        )
        packed = results[-1].state.packed()
        assert np.isfinite(packed).all()
        state = State.unpacked(net, packed)
    return results


def outputs(results, unit):
    return np.concatenate([each.output[:, unit] for each in results])


@pytest.mark.parametrize("quadratic", [0, [0, 0, 0.1]])
@pytest.mark.parametrize(("load", "price"), [(0, 20), (100, 20), (100.001, 50), (200, 50)])
def test_the_price_at_one_bus_is_the_highest_accepted_offer(load, price, quadratic):
    assert clear(network([load], [100] * 3, [20, 50, 900], quadratic=quadratic)).prices.item() == price


def test_a_rising_offer_at_capacity_sets_the_price_at_its_end():
    assert clear(network([100], [100], [2], quadratic=0.1)).prices.item() == 22


def test_a_limit_that_saves_nothing_moves_no_price():
    line = network([[0, 50]], [100, 100], [10, 50], bus=[0, 1], lines=[(0, 1, 100, 50)])
    assert clear(line).prices.tolist() == [[10, 10]]
    ramp = network([50, 70], [200, 10, 99], [19, 1, 80], ramps=ramps([20, 99, 99], [20, 99, 99]))
    assert clear(ramp).prices.tolist() == [[19], [19]]


@pytest.mark.parametrize("quadratic", [0, [0, 0, 0, 0.5]])
@pytest.mark.parametrize(("ties", "expected"), [("order", [50, 40, 0]), ("pro-rata", [15, 30, 45])])
def test_ties_follow_the_rule_and_leave_the_price_alone(ties, expected, quadratic):
    result = clear(network([100], [50, 100, 150, 10], [30, 30, 30, 1], quadratic=quadratic), ties)
    assert result.output[0] == approx([*expected, 10]) and result.prices.item() == 30


def test_pro_rata_gives_way_to_a_line_and_shares_a_shortage():
    net = network([[0, 90]], [100] * 3, [30] * 3, bus=[0, 1, 1], lines=[(0, 1, 100, 10)])
    assert clear(net, "pro-rata").output[0] == approx([10, 40, 40])
    short = network([[30, 90]], [80], [30], lines=[(0, 1, 100, np.inf)])
    assert clear(short, "pro-rata").shed[0] == approx([10, 30])


def test_an_offer_above_the_cap_is_taken_at_the_cap_before_load_is_shed():
    result = clear(network([100], [200], [600]), markups=2.0)
    assert (result.prices.item(), result.shed.item(), result.as_bid.item()) == (CAP, 0, 100 * CAP)
    rising = clear(network([150], [200], [0], quadratic=2.5), markups=2.0)  # It reaches the cap at 100 MW.
    assert (rising.prices.item(), rising.shed.item()) == (CAP, 0)
    assert (rising.as_bid.item(), rising.costs.item()) == approx((100 * CAP / 2 + 50 * CAP, 2.5 * 150**2))


def test_parallel_branches_without_reactance_carry_no_circling_power():
    lines = [(0, 1, np.inf, 60), (1, 0, np.inf, 60), (0, 1, 100, 60)]
    flows = clear(network([[0, 30]], [100], [10], lines=lines)).flows[0]
    assert (np.abs(flows).sum(), flows[2]) == approx((30, 0))


def test_withholding_spares_minimum_outputs_and_what_ramps_force():
    net = network(
        [100] * 3,
        [100, 100, 100],
        [1, 2, 50],
        [0, 30, 0],
        ramps=ramps([99] * 3, [30, 99, 99], before=[90, 30, 0]),
    )
    assert clear(net, withheld=np.array([0.9, 1, 0])).output[:, :2].T.tolist() == [[60, 30, 10], [30] * 3]


def test_a_committable_unit_that_is_withheld_stops_as_soon_as_it_may():
    net = network([80] * 3, [100, 100], [10, 50], [40, 0], commitment=commitment([0], up=2))
    assert clear(net, withheld=np.array([1, 0])).output[:, 0].tolist() == [40, 0, 0]


def test_outputs_carry_over_and_an_outage_overrides_the_ramp():
    limits = {"ramps": ramps([20, 99], [20, 99], before=[0, np.nan])}
    assert outputs(in_turn(network([90] * 4, [100, 100], [1, 50], **limits), 1), 0) == approx(
        [20, 40, 60, 80]
    )
    outage = network([90] * 4, [[100, 100]] * 3 + [[5, 100]], [1, 50], **limits)
    assert outputs(in_turn(outage, 1), 0) == approx([20, 40, 60, 5])
    assert outputs(in_turn(outage, 1, look_ahead=3), 0) == approx([20, 40, 25, 5])


def test_up_and_down_times_carry_over():
    def output(load, **times):
        net = network(load, [100, 100], [10, 50], [0, 20], commitment=commitment([1], start=7, **times))
        results = in_turn(net, 1)
        return outputs(results, 1).tolist(), sum(each.commitment_costs.sum() for each in results)

    assert output([150, 50, 50, 50], up=3, before=-1) == ([50, 20, 20, 0], 7)
    assert output([50, 150, 150, 150], down=3) == ([0, 0, 0, 50], 7)


def test_a_unit_stops_rather_than_spill_unless_load_would_be_shed():
    parts = {"commitment": commitment([0], start=5000)}
    assert clear(network([50, 39, 50], [100, 100], [10, 20], [40, 0], **parts)).spilled.sum() == 0
    alone = clear(network([39], [100], [10], [40], **parts))
    assert (alone.spilled.item(), alone.shed.item(), alone.prices.item()) == (1, 0, FLOOR)


def test_a_look_ahead_keeps_storage_for_the_next_auction():
    net = network([50, 50], [100], [[10], [80]], storage=storage(30, 30, level=20, loss=0.5))
    assert [each.storage.discharge.item() for each in in_turn(net, 1)] == approx([20, 0])
    first, second = in_turn(net, 1, look_ahead=1)
    assert (first.storage.levels.item(), second.storage.discharge.item()) == approx((30, 15))


def test_cyclic_storage_gets_no_energy_from_the_look_ahead():
    net = network(
        [50] * 4, [100], [[80], [80], [1], [1]], storage=storage(10, 40, cyclic=True, efficiency=0.9)
    )
    assert in_turn(net, 2, look_ahead=2)[0].storage.discharge.sum() == 0


def test_storage_withholds_discharge_and_keeps_water_that_has_no_use():
    net = network([50], [100], [80], storage=storage(40, 100, level=100))
    assert clear(net, storage_withheld=0.25).storage.discharge.item() == approx(30)
    idle = clear(network([0], [100], [80], storage=storage(40, 100, inflow=30))).storage
    assert (idle.levels.item(), idle.spill.item()) == approx((30, 0))


def test_infeasibility_is_reported_only_when_it_is_proved(monkeypatch):
    net = network([[0, 5]], [100], [10], lines=[(0, 1, 100, 10)] * 2)
    with pytest.raises(InfeasibleError):
        clear(replace(net, shift_flow=np.array([50.0, 0])))
    build = Simplex.__init__

    def without_time(simplex):
        build(simplex)
        simplex.highs.setOptionValue("time_limit", 0.0)

    monkeypatch.setattr(Simplex, "__init__", without_time)
    with pytest.raises(SolverError, match="does not show that it is infeasible"):
        clear(
            network(
                [[9, 50, 40]],
                [99] * 3,
                [1, 2, 3],
                bus=[0, 1, 2],
                lines=[(0, 1, 9, 5), (1, 2, 9, 5), (0, 2, 9, 5)],
            )
        )
