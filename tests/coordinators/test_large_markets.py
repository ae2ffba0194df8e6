"""Markets with hundreds or thousands of decisions for each player, against CVXPY and closed forms."""

from dataclasses import replace
from threading import Event

import cvxpy as cp
import large_markets as markets
import large_programs as programs
import numpy as np
import pytest
from pytest import approx
from support.extensive_form import KINDS, Plants
from support.games import decisions, game_of, run

from equiplay.agents.behaviors.runner import NO_BEHAVIORS
from equiplay.coordinators import GaussSeidel, Newton, Play, ProgressiveHedging, certify, evaluate, solve
from equiplay.coordinators.api import prepare
from equiplay.coordinators.common.player_pool import start_players
from equiplay.coordinators.nash.certificate import check
from equiplay.scenarios import load
from equiplay.sim import InputError, Market, exp
from equiplay.sim.record.events import Checkpointed, Iterated
from equiplay.sim.runtime.checkpoint_schedule import CheckpointSchedule
from equiplay.sim.runtime.local import LocalRuntime, in_process
from equiplay.sim.tracing.assemble import trace

CLARABEL = 1e-3
"""The share of a price or a sale that Clarabel has at its default accuracy."""


def loaded(market, *changes):
    scenario = market.scenario
    for old, new in changes:
        assert old in scenario
        scenario = scenario.replace(old, new)
    return load(replace(market, scenario=scenario).write(".")).game


def certified(game, method="auto", **options):
    result = solve(game, method, **options)
    assert result.ok and result.certificate.level == "global", result.message
    return result


def prices(result):
    return np.array(list(result.expressions.values())[-1])


@pytest.mark.parametrize(
    ("name", "size", "method"),
    [
        ("investment", (72,), "newton"),
        ("pipelines", (50, 4), "newton"),
        ("fringe", (40, 48), "newton"),
        ("chargers", (200,), "newton"),
        ("asymmetric", (48,), "newton"),
        ("asymmetric", (48,), "gauss-seidel"),
        ("asymmetric", (48,), "jacobi"),
        ("pipelines", (40, 3), "price-coordination"),
        ("uncertain_investment", (12,), "progressive-hedging"),
    ],
)
@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 6))])
def test_large_markets_agree_with_clarabel(name, size, method, seed):
    market = getattr(markets, name)(*size, seed=seed)
    expected = getattr(programs, name)(market)
    assert prices(certified(loaded(market), method)) == approx(expected, abs=CLARABEL * expected.max())


@pytest.mark.parametrize(
    ("name", "market"),
    [("investment-week", markets.investment(168, 7)), ("pipeline-network", markets.pipelines(60, 4, 7))],
)
def test_the_catalogues_large_markets_agree_with_clarabel(name, market):
    expected = (programs.investment if "hours" in market.tables else programs.pipelines)(market)
    assert list(run(name).expressions["price"].values()) == approx(expected, rel=CLARABEL)


@pytest.mark.parametrize(
    ("quantity", "money"), [(1e9, [1] * 5), (1e-3, [1] * 5), (1, [1e9, 1e-3, 1, 1e4, 1])]
)
def test_units_do_not_change_the_prices(quantity, money):
    market = markets.investment(48)
    expected, firms = programs.investment(market), market.tables["firms"]
    firms |= {"power": quantity * firms["power"], "money": np.array(money)}
    changes = ("- 2*(", f"- {2 / quantity}*("), ("price @", "money*(price @"), ("@ cap)", "@ cap))")
    assert prices(certified(loaded(market, *changes))) == approx(expected, rel=CLARABEL)


def test_a_tiny_firm_beside_huge_ones_builds_what_a_price_taker_would():
    market = markets.investment(48)
    firms, hours = market.tables["firms"], market.tables["hours"]
    firms |= {
        "power": firms["power"] * [1e9, 1e-3, 1e8, 1, 1e4],
        "most": np.array([1e12, 1e-3, 1e12, 5, 1e5]),
    }
    result = certified(
        loaded(market, ("- 2*(", "- 2e-8*("), ("size: 4, lower: 0", "size: 4, lower: 0, upper: most"))
    )
    margins = (prices(result) - firms["cost"][1, 3]) @ hours["wind"] - 48 * firms["invest"][1, 3]
    assert margins > 0 and result.strategies["firm2"]["cap"][3] == approx(1e-3)


def test_a_stochastic_linear_program_has_the_cost_of_its_extensive_form():
    market = markets.transport(8, 300, 4)
    result = certified(game := loaded(market))
    assert result.objectives["planner"] == approx(programs.transport(market), rel=1e-6)
    assert evaluate(game, result.strategies).payoffs["planner"].mean == approx(result.objectives["planner"])


def test_scenario_copies_solve_sparse_recourse_by_themselves():
    market = markets.uncertain_investment(2, firms=2)
    result = certified(loaded(market), ProgressiveHedging(accelerate=False, tolerance=1e-7))
    assert prices(result) == approx(programs.uncertain_investment(market), rel=CLARABEL)


def test_aggregates_of_many_firms_are_unknowns_of_a_scenario():
    market = markets.uncertain_investment(2, firms=21)
    assert prices(certified(loaded(market))) == approx(programs.uncertain_investment(market), rel=CLARABEL)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_interior_path_meets_each_players_extensive_form_under_every_ambiguity_set(kind, monkeypatch):
    monkeypatch.setattr("equiplay.coordinators.two_stage.interior._LARGE_SCENARIO", 0)
    plants = Plants.random(5, 2, kind)
    result = certified(plants.game(1, 1))
    sales = plants.sales(result)
    for firm, payoff in enumerate(result.objectives.values()):
        assert payoff == approx(
            plants.least_cost(firm, sales.sum(axis=1) - sales[:, firm]), rel=1e-5, abs=1e-5
        )
    assert result.iterations < 60


def merit_order(plants):
    random, market = np.random.default_rng(0), Market()
    cost, firm = random.uniform(10, 90, plants), market.player("firm")
    q = firm.variable("q", plants, lower=0, upper=1)
    firm.maximize(((100 - 100 / plants * q.sum() - cost) * q).sum())
    return market.build(), np.sort(cost)


def test_a_long_sum_inside_a_player_keeps_its_derivatives_sparse():
    (game, cost), (half, _) = merit_order(4000), merit_order(2000)
    assert trace(game).templates[0].function.work < 2.1 * trace(half).templates[0].function.work
    made = np.clip((100 - cost) * 4000 / 200 - np.arange(4000), 0, 1).sum()
    assert decisions(certified(game)).sum() == approx(made, rel=1e-9)


def test_a_cost_that_is_convex_only_where_its_sum_holds_is_proven():
    market, aim = Market(), np.linspace(-1, 1, 200)
    player = market.player("a")
    x = player.variable("x", 200, lower=-5, upper=5)
    player.minimize((x**2).sum() - x.sum() ** 2 / 400 - 2 * aim @ x)
    assert decisions(certified(market.build())) == approx(aim, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_traffic_on_a_grid_minimizes_beckmanns_program(seed):
    random, market, side = np.random.default_rng(seed), Market(), np.diff(np.eye(5), axis=0)
    into = np.vstack([np.kron(side, np.eye(5)), np.kron(np.eye(5), side)])
    into, trips = np.vstack([into, -into]), random.uniform(0, 1.5, (25, 25))
    free, capacity, net = (
        random.uniform(2, 8, 80),
        random.uniform(5, 25, 80),
        trips - np.diag(trips.sum(axis=1)),
    )
    users = market.player("users")
    x = users.variable("x", (25, 80), lower=0)
    users.minimize((free * (x.sum(axis=0) + 0.03 * capacity * (x.sum(axis=0) / capacity) ** 5)).sum())
    users.subject_to(x @ into == net)
    flow = cp.Variable((25, 80), nonneg=True)
    load_ = cp.sum(flow, axis=0)
    cost = free @ load_ + (0.03 * free * capacity) @ cp.power(load_ / capacity, 5)
    least = cp.Problem(cp.Minimize(cost), [flow @ into == net]).solve(cp.CLARABEL)
    assert certified(market.build(), Newton()).objectives["users"] == approx(least, rel=1e-6)


def test_thousands_of_kinks_in_costs_and_shared_constraints():
    market, aim = Market(), np.linspace(-3, 3, 1500)
    players = market.group("p", count=2)
    total = players.variable("x", 1500).sum(axis=0)
    players.minimize(((players.each.x - aim) ** 2 + 2 * abs(players.each.x)).sum())
    market.share("line", abs(total) <= 3)
    expected = np.sign(aim) * np.clip(np.abs(aim) - 1, 0, 1.5)
    assert decisions(certified(market.build())) == approx(np.tile(expected, 2), abs=1e-7)


def test_large_nonlinear_best_responses_meet_their_first_order_conditions():
    market, worth = Market(), np.linspace(1, 9, 300)
    players = market.group("p", count=2)
    total, own = players.variable("x", 300, lower=0).sum(axis=0), players.each.x
    players.maximize((worth - 0.1 * total) @ own - exp(own).sum())
    x = decisions(certified(market.build(), "gauss-seidel"))[:300]
    assert np.exp(x) + 0.3 * x == approx(worth, rel=1e-7)


def test_a_large_profile_is_proven_or_refuted_without_any_multipliers():
    result = certified(game := loaded(markets.investment(48)))
    assert certify(game, result.strategies).level == "global"
    cut = {name: (0.9 * np.array(value)).tolist() for name, value in result.strategies["firm3"].items()}
    assert certify(game, result.strategies | {"firm3": cut}).gaps["firm3"] > 1


@pytest.mark.parametrize("multiplier", [-1e9, 0, 1, 1e9])
def test_no_multiplier_proves_a_wrong_profile(multiplier):
    traced = trace(
        game_of(
            "players: {a: {variables: {x: {size: 2, lower: 0}}, maximize: sum(x), constraints: [x <= 3]}}"
        )
    )

    def job(stage):
        return check(
            start_players(stage, traced, NO_BEHAVIORS, 1),
            np.array([3.0, 2.0]),
            1e-6,
            None,
            np.full(2, multiplier),
        )

    assert in_process(job).certificate.deviation.gain == approx(1)


@pytest.mark.slow
def test_large_games_without_an_equilibrium_say_why():
    market = markets.investment(24)
    assert solve(loaded(market, ("- 24*(invest", "+ 24*(invest"))).status == "unbounded"
    assert (
        solve(loaded(market, ("players:", "shared: {need: 'sum(firm.out) >= 1e4'}\nplayers:"))).status
        == "infeasible"
    )


def test_a_model_that_cannot_fit_is_refused_with_its_size():
    market = Market()
    players = market.group("p", count=1000)
    players.variable("x", 4000)
    players.minimize(players.each.x.sum())
    players.subject_to(players.each.x[:, None] <= players.each.x)
    with pytest.raises(InputError, match=r"4,000,000 variables and 16,000,000,000 constraints.* GB"):
        solve(market.build())


def test_an_interrupted_interior_path_goes_on_to_the_same_digits():
    job, stop, events = prepare(loaded(markets.investment(24)), "auto", None, 0, {}), Event(), []

    def listener(event):
        events.append(event)
        if isinstance(event, Iterated) and event.iteration == 7:
            stop.set()

    assert (
        job.run(LocalRuntime(), listener, stop, CheckpointSchedule(interval=0.0, is_recorded=True)).status
        == "interrupted"
    )
    saved = [each.state for each in events if isinstance(each, Checkpointed)][-1]
    resumed, whole = (
        job.run(LocalRuntime(), lambda _: None, Event(), CheckpointSchedule(each)) for each in (saved, None)
    )
    assert resumed.ok and replace(resumed, seconds=0) == replace(whole, seconds=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", pytest.param("jacobi", marks=pytest.mark.slow)])
def test_ray_and_packing_change_no_digit_of_a_large_game(ray_runtime, method):
    game = loaded(markets.asymmetric(36))
    results = [solve(game, method), solve(game, method, runtime=ray_runtime, actors=2)]
    assert results[0].ok and replace(results[0], seconds=0) == replace(results[1], seconds=0)


@pytest.mark.parametrize("method", [Play(rounds=4), GaussSeidel()], ids=lambda method: method.name)
def test_a_checkpoint_from_before_sums_were_lifted_is_resumed(method, monkeypatch):
    game = game_of("""
        players:
          firm:
            count: 2
            variables: {q: {size: 160, lower: 0, upper: 1}}
            maximize: sum((90 - sum(firm.q) - q)*q)
    """)
    events, stop = [], Event()

    def listener(event):
        events.append(event)
        if isinstance(event, Checkpointed):
            stop.set()

    with monkeypatch.context() as written_out:
        written_out.setattr("equiplay.sim.tracing.aggregates.LONG_SUM", np.inf)
        written_out.setattr("equiplay.sim.tracing.tracer.as_nodes", lambda sums: sums)
        assert trace(game).lifted_sums == 0
        prepare(game, method, None, 0, {}).run(
            LocalRuntime(), listener, stop, CheckpointSchedule(interval=0.0, is_recorded=True)
        )
    saved = next(each.state for each in events if isinstance(each, Checkpointed))
    resumed = prepare(game, method, None, 0, {}).run(
        LocalRuntime(), lambda _: None, Event(), CheckpointSchedule(saved)
    )
    assert trace(game).lifted_sums and resumed.ok
    assert decisions(resumed) == approx(decisions(solve(game, method)), rel=1e-6)
