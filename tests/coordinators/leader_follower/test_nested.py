from threading import Event

import numpy as np
import pytest
from pytest import approx
from support.games import game_of

from equiplay.coordinators import Auto, certify, solve
from equiplay.coordinators.api import prepare
from equiplay.coordinators.leader_follower.nested import coordinator as nested
from equiplay.sim.record.events import Checkpointed, Iterated
from equiplay.sim.runtime.checkpoint_schedule import CheckpointSchedule
from equiplay.sim.runtime.local import LocalRuntime
from equiplay.sim.tracing import leader_follower

FIRMS = 600
SHARE = FIRMS / (FIRMS + 1)
"""Under a tax t the firms sell `SHARE * (90 - t)` in all."""


@pytest.fixture(autouse=True)
def no_kkt_system(monkeypatch):
    monkeypatch.delattr(leader_follower, "follower_kkt_system")


@pytest.fixture
def any_size(monkeypatch):
    monkeypatch.setattr(nested, "_MANY_DECISIONS", 0)
    monkeypatch.setattr(nested, "_MANY_BESIDE_PRICES", 0)


def bilevel(text):
    return game_of(text, kind="leader-follower")


def taxed(state="maximize: tax*Q", tax="lower: 0, upper: 200"):
    return bilevel(f"""
        expressions: {{Q: sum(firm.q)}}
        leaders: {{state: {{variables: {{tax: {{{tax}}}}}, {state}}}}}
        followers:
          firm: {{count: {FIRMS}, variables: {{q: {{lower: 0}}}}, maximize: (90 - Q - sum(state.tax))*q}}
    """)


@pytest.mark.parametrize("tax", ["lower: 0", "lower: 0, upper: 1e6, start: 5e5"])
def test_the_tax_of_most_revenue_is_found_from_where_nobody_produces(tax):
    result = solve(taxed(tax=tax))
    assert result.ok and result.strategies["state"]["tax"] == approx(45)
    assert result.certificate.level == "local" and "nothing proves" in result.certificate.message


def test_a_constraint_on_the_response_binds_and_has_its_multiplier():
    result = solve(taxed("maximize: tax*Q, constraints: {cap: Q <= 20}"))
    assert result.strategies["state"]["tax"] == approx(90 - 20 / SHARE)
    assert result.multipliers["state"]["cap"] == approx(90 - 40 / SHARE)


@pytest.mark.slow
def test_a_constraint_that_no_move_meets_is_no_convergence():
    result = solve(taxed("maximize: tax*Q, constraints: [Q >= 95]"))
    assert result.status == "not-converged" and result.certificate.level == "unchecked"


@pytest.mark.slow
def test_the_higher_of_two_kinked_peaks_is_found():
    result = solve(taxed('maximize: "max(5 - abs(Q - 80), 9 - 2*abs(Q - 13))"'))
    assert result.ok and result.objectives["state"] == approx(9)


@pytest.mark.slow
def test_a_kinked_ridge_is_followed(any_size):
    result = solve(
        bilevel("""
        leaders:
          l:
            variables: {x: {size: 2, lower: -5, upper: 5, start: [-1, 3]}}
            minimize: 10*abs(f.y[0] - 2*f.y[1]) + (f.y[0] - 3)^2
        followers: {f: {variables: {y: {size: 2}}, minimize: sum((y - l.x)^2)}}
    """)
    )
    assert result.ok and result.strategies["l"]["x"] == approx([3, 1.5], abs=1e-4)


@pytest.mark.slow
def test_two_states_that_tax_one_market_take_a_third_each():
    result = solve(taxed("count: 2, maximize: tax*Q"))
    assert result.ok and [result.strategies[name]["tax"] for name in ("state1", "state2")] == approx(
        [30, 30], rel=1e-5
    )


def test_given_strategies_are_certified_or_refuted():
    def at(tax):
        firms = {f"firm{number + 1}": {"q": (90 - tax) / (FIRMS + 1)} for number in range(FIRMS)}
        return certify(taxed(), {"state": {"tax": tax}, **firms})

    assert at(45).level == "local" and at(40).deviation.gain == approx(25 * SHARE)


@pytest.mark.slow
def test_equal_answers_are_resolved_for_the_leader(any_size):
    result = solve(
        bilevel("""
        leaders: {l: {variables: {x: {lower: 0, upper: 10}}, minimize: "(f.y[0]-1)^2 + 2*f.y[1] + (x-6)^2"}}
        followers: {f: {variables: {y: {size: 2, lower: 0}}, minimize: sum(y), constraints: [sum(y) >= l.x]}}
    """)
    )
    assert result.concept == "optimistic" and result.strategies["f"]["y"] == approx([2, 3], rel=1e-4)


@pytest.mark.slow
def test_a_bidder_stops_at_the_jump_in_its_sales(any_size):
    result = solve(
        bilevel("""
        leaders: {firm: {variables: {bid: {lower: 10, upper: 100}}, maximize: "(balance - 10)*iso.g[0]"}}
        followers:
          iso:
            variables: {g: {size: 3, lower: 0, upper: [60, 50, 100]}}
            minimize: firm.bid*g[0] + 20*g[1] + 50*g[2]
        shared: {balance: sum(iso.g) >= 100}
    """)
    )
    assert result.ok and result.objectives["firm"] == approx(2000)


@pytest.mark.slow
def test_a_cap_may_go_down_to_where_the_followers_have_no_answer(any_size):
    result = solve(
        bilevel("""
        leaders: {state: {variables: {cap: {lower: 0, upper: 100, start: 1}}, minimize: cap}}
        followers: {plant: {count: 3, variables: {q: {lower: 7}}, maximize: (50 - q)*q}}
        shared: {emissions: sum(plant.q) <= state.cap}
    """)
    )
    assert (
        result.ok and result.objectives["state"] == approx(21) and "no answer" in result.certificate.message
    )


def test_an_interrupted_run_resumes_and_a_finished_one_starts_another():
    game, stop, events = taxed(), Event(), []

    def listener(event):
        events.append(event)
        if isinstance(event, Iterated):
            stop.set()

    job, schedule = prepare(game, Auto(), 2, 0, {}), CheckpointSchedule(interval=0.0, is_recorded=True)
    assert job.run(LocalRuntime(), listener, stop, schedule).status == "interrupted"
    saved = [each.state for each in events if isinstance(each, Checkpointed)][-1]
    resumed = job.run(LocalRuntime(), lambda _: None, Event(), CheckpointSchedule(saved))
    assert resumed.ok and resumed.iterations == 2 and np.isclose(resumed.strategies["state"]["tax"], 45)
    assert solve(game, start=resumed).iterations == 0
