from pathlib import Path

import pytest
from pytest import approx
from support.games import decisions, run, written

from equiplay.agents import Behavior
from equiplay.coordinators import solve
from equiplay.scenarios import load
from equiplay.sim import InputError


class Plays(Behavior):
    def __init__(self, action):
        self.action = action

    def act(self, observation):
        return self.action


class Breaks(Behavior):
    def act(self, observation):
        raise KeyError("no such contract")


def test_a_rival_answers_a_stubborn_player_and_the_certificate_shows_what_that_costs():
    # The answer to 10 is 3. Against 3, 6.5 would earn 42.25 where 10 earns 30.
    result = solve(load("duopoly").game, behaviors={"north": Plays({"q": 10.0})})
    assert decisions(result) == approx([10, 3])
    assert not result.ok and result.certificate.gaps == approx({"north": 12.25, "south": 0}, abs=1e-8)


def test_a_what_if_gives_the_payoff_against_the_rivals_last_action():
    class Tries(Behavior):
        def act(self, observation):
            return max(({"q": q} for q in (1.0, 3.5, 6.0, 8.0)), key=observation.what_if)

    # Against 10, a quantity q earns (6 - q) q, so 3.5 is the best of the four.
    behaviors = {"north": Plays({"q": 10.0}), "south": Tries()}
    assert decisions(solve(load("duopoly").game, "play", behaviors=behaviors)) == approx([10, 3.5])


@pytest.mark.parametrize(
    ("behavior", "says"),
    [
        (Breaks(), "test_behaviors.py, line"),
        (Plays({"q": float("nan")}), "finite"),
        (Plays({"q": -1.0}), "outside the bounds"),
        (Plays(3), "an action maps each of q"),
    ],
)
def test_a_misbehaving_player_is_named_with_its_round(behavior, says):
    result = solve(load("duopoly").game, behaviors={"south": behavior})
    assert result.status == "failed"
    assert "south failed in round 1" in result.message and says in result.message


def test_methods_that_need_optimizers_refuse_behaviours():
    with pytest.raises(InputError, match="takes no behaviours"):
        solve(load("duopoly").game, "newton", behaviors={"north": Breaks()})


BUDGETED = """
players:
  shop:
    variables: {x: {size: 2, lower: 0, upper: 10}}
    maximize: -sum((x - [5, 7])^2)
    constraints: [sum(x) <= 6]
method: {name: play, rounds: 80}
"""


@pytest.mark.parametrize(
    "behavior",
    ["gradient", {"name": "no-regret", "points": 6}, {"name": "q-learning", "points": 6, "decay": 0.2}],
)
def test_learners_keep_their_own_constraints(behavior):
    result = run(written(BUDGETED), {"players.shop.behavior": behavior})
    assert result.status == "completed"
    assert result.strategies["shop"]["x"] == approx([2, 4], abs=1e-5)  # (5, 7) projected on the budget line


@pytest.mark.parametrize(("points", "warnings"), [(16, 0), (17, 1)])
def test_a_grid_that_is_cut_to_its_diagonal_is_announced_once(points, warnings):
    overrides = {"players.shop.behavior": {"name": "no-regret", "points": points}, "method.rounds": 2}
    run(written(BUDGETED), overrides | {"players.shop.constraints": []}, out="run")
    printed = "".join(path.read_text() for path in Path("run").glob("printed.csv"))
    assert printed.count("only move together") == warnings


def test_a_fixed_action_that_is_no_number_is_named():
    result = run(written(BUDGETED), {"players.shop.behavior": {"name": "fixed", "x": "cost"}})
    assert "x must hold numbers, and it is 'cost'" in result.message
