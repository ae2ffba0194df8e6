import sys
import time
from dataclasses import replace
from pathlib import Path
from threading import Event

import pytest
from pytest import approx
from support.games import decisions, game_of, run, written

from equiplay.agents import Behavior, BestResponse, FictitiousPlay, Fixed, Gradient, NoRegret, QLearning
from equiplay.agents.behaviors.registry import load_plugin
from equiplay.coordinators import GaussSeidel, Play, solve
from equiplay.coordinators.api import prepare
from equiplay.scenarios import load
from equiplay.sim import FiniteGame, InputError

COURNOT = """
parameters: {a: 20}
expressions: {price: a - north.q - south.q}
players:
  north: {variables: {q: {lower: 0, upper: 16, start: 0}}, maximize: (price - 4)*q}
  south: {variables: {q: {lower: 0, upper: 16, start: 0}}, maximize: (price - 4)*q, constraints: [2*q <= 30]}
"""
PENNIES = FiniteGame.of({"odd": [[0, 3], [1, 0]], "even": [[3, 0], [2, 3]]})


class Does(Behavior):
    def __init__(self, deed):
        self.deed = deed

    def act(self, observation):
        return self.deed(observation) if observation.round == 3 else {"q": 2.0}


@pytest.mark.parametrize(("order", "first_round"), [("simultaneous", [8, 8]), ("sequential", [8, 4])])
def test_the_order_decides_what_a_player_has_seen(order, first_round):
    assert decisions(solve(game_of(COURNOT), Play(rounds=1, order=order))) == approx(first_round)


def test_a_random_order_follows_the_seed():
    firsts = [
        decisions(solve(game_of(COURNOT), Play(rounds=1, order="random"), seed=seed))[0]
        for seed in (*range(8), 0)
    ]
    assert set(map(round, firsts)) == {4, 8} and firsts[0] == firsts[-1]


@pytest.mark.parametrize(
    ("behavior", "within"),
    [(BestResponse(0.5), 1e-6), (Gradient(0.2), 1e-6), (FictitiousPlay(), 0.01), (NoRegret(49), 0.7)],
)
def test_learners_reach_the_cournot_equilibrium(behavior, within):
    result = solve(
        game_of(COURNOT.replace("<= 30", "<= 32")),
        Play(rounds=300, compare=True),
        behaviors=dict.fromkeys(["north", "south"], behavior),
    )
    assert result.ok and decisions(result) == approx([16 / 3] * 2, abs=within) and result.distance < within


def test_a_q_learner_finds_the_best_response_to_a_fixed_rival():
    behaviors = {"north": QLearning(points=5, decay=0.005, discount=0), "south": Fixed(q=8)}
    assert decisions(solve(game_of(COURNOT), Play(rounds=2000), behaviors=behaviors)) == approx([4, 8])


@pytest.mark.parametrize("behavior", [FictitiousPlay(), NoRegret()])
def test_mean_payoffs_of_a_constant_sum_game_approach_its_value(behavior):
    result = solve(PENNIES, Play(rounds=3000), behaviors=dict.fromkeys(PENNIES.actions, behavior))
    assert result.objectives == approx({"odd": 0.75, "even": 2.25}, abs=0.06)


def test_parameters_follow_a_series_and_the_history_is_saved():
    scenario = load(
        written(COURNOT + "series: [{a: 20}, {a: 12}]\nmethod: {name: play, rounds: 4}"),
        {"players.north.behavior": {"name": "fixed", "q": 2}},
    )
    result = solve(scenario.game, scenario.method, out="run")
    assert result.tables["actions"]["value"][1::2] == approx([8, 3, 7, 3])
    assert result.objectives["south"] == approx((48 + 9 + 49 + 9) / 4)
    assert result.certificate.gaps == approx({"north": 0.25, "south": 0}, abs=1e-8)


def test_a_finite_games_payoffs_follow_a_series():
    text = (
        "parameters: {p: 0}\nseries: [{p: 5}, {p: -1}]\nplayers: {a: {payoffs: [p, 1]}}\nmethod: {name: "
        "play, rounds: 2}"
    )
    assert run(written(text, kind="finite")).objectives == approx({"a": 3})


@pytest.mark.parametrize(
    ("behaviors", "outputs"), [({}, [8, 4]), ({"north": Fixed(q=2)}, [2, 7]), ({"south": Fixed(q=1)}, [8, 1])]
)
def test_leaders_play_before_followers_and_foresee_rational_ones(behaviors, outputs):
    text = COURNOT.replace("players:", "leaders:").replace("  south:", "followers:\n  south:")
    result = solve(game_of(text, "leader-follower"), Play(rounds=3), behaviors=behaviors)
    assert decisions(result) == approx(outputs) and (result.certificate.level == "global") == (not behaviors)


FAULTS = [
    (lambda _: 1 / 0, "test_play.py, line"),
    (lambda _: time.sleep(30), "longer than the time_limit"),
    (lambda _: sys.exit(), "SystemExit"),
    (lambda _: {"q": float("nan")}, "finite"),
    (lambda _: {"q": [1, 2]}, "single number"),
    (lambda _: {"q": 17}, "outside the bounds"),
    (lambda _: {"q": 15.5}, "breaks constraints[0]"),
]


@pytest.mark.parametrize(("deed", "says"), FAULTS)
def test_a_fault_names_the_player_the_round_and_the_line_or_is_passed_over(deed, says):
    game, behaviors = game_of(COURNOT), {"south": Does(deed)}
    stopped = solve(game, Play(rounds=3, time_limit=0.2), behaviors=behaviors)
    assert (
        stopped.status == "failed"
        and "south failed in round 3 (test_play.py, line" in stopped.message
        and says in stopped.message
    )
    kept = solve(game, Play(rounds=3, time_limit=0.2, on_error="keep"), behaviors=behaviors)
    assert kept.ok and decisions(kept) == approx([7, 2]) and "failed 1 times" in kept.message


def test_a_behaviour_of_a_file_stands_in_under_gauss_seidel():
    scenario = load(written(COURNOT), {"players.north.behavior": {"name": "fixed", "q": 8}})
    assert decisions(solve(scenario.game, GaussSeidel())) == approx([8, 4])


@pytest.mark.parametrize(
    ("behavior", "says"),
    [
        ("gradeint", "Did you mean 'gradient'"),
        ({"name": "gradient", "stpe": 1}, "Did you mean 'step'"),
        ({"name": "best-response", "inertia": 2}, "less than 1"),
    ],
)
def test_options_are_validated_before_the_run(behavior, says):
    with pytest.raises(InputError, match=says):
        run(written(COURNOT), {"players.north.behavior": behavior, "method.name": "play"})


def test_an_installed_entry_point_is_found(tmp_path, monkeypatch):
    Path("shop-1.dist-info").mkdir()
    Path("shop-1.dist-info/METADATA").write_text("Name: shop\nVersion: 1\n")
    Path("shop-1.dist-info/entry_points.txt").write_text("[equiplay.behaviors]\nthree = shop_agents:Trio\n")
    Path("shop_agents.py").write_text(
        "from equiplay.agents import Behavior\nclass Trio(Behavior):\n    def act(self, o):\n        "
        "return {'q': 3}\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert decisions(
        run(written(COURNOT), {"players.north.behavior": "three", "method.name": "play"})
    ) == approx([3, 6.5])


@pytest.mark.slow
def test_a_plug_in_with_its_helper_runs_on_workers_that_lack_the_files(ray_runtime, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine").mkdir()
    Path("mine/lot_sizes.py").write_text("SIZE = 0.5\n")
    Path("mine/lot_agents.py").write_text(
        "from equiplay.agents import Behavior\nclass InLots(Behavior):\n    def __init__(self, lots: "
        "int):\n        self.lots = lots\n"
        "    def act(self, o):\n        import lot_sizes\n        return {'q': self.lots * lot_sizes.SIZE}\n"
    )
    load_plugin("mine/lot_agents.py")
    scenario = load(written(COURNOT), {"players.north.behavior": {"name": "in-lots", "lots": 6}})
    job = prepare(scenario.game, Play(rounds=3), None, 0, {})
    Path("mine").rename("gone")
    assert decisions(job.run(ray_runtime, lambda _: None, Event())) == approx([3, 6.5])


def test_ray_and_packing_change_no_digit_of_a_market_of_learners(ray_runtime):
    results = [
        run("pjm-five-bus", {"rounds": 40}, **options)
        for options in ({}, {"actors": 3}, {"runtime": ray_runtime})
    ]
    assert all(replace(each, seconds=0) == replace(results[0], seconds=0) for each in results)
