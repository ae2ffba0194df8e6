import pytest
from pytest import approx
from support.games import decisions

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
