"""The PettingZoo environment plays the rounds of `play`, and a policy plays the same as a behaviour."""

import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from gymnasium import spaces
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pytest import approx
from support.games import game_of, written

from equiplay.agents import Behavior, BestResponse, Fixed, NoRegret, Policy, QLearning, Truthful
from equiplay.agents.behaviors.registry import load_plugin
from equiplay.coordinators import Play, solve
from equiplay.coordinators.rl import parallel_env
from equiplay.scenarios import load
from equiplay.sim import EquiplayError, InputError

COURNOT = """
parameters: {demand: 20}
series: [{demand: 20}, {demand: 26}, {demand: 17}]
expressions: {price: demand - north.q - south.q - west.q}
players:
  north: {variables: {q: {lower: 0}}, minimize: (4 - price)*q}
  south: {variables: {q: {lower: 0, upper: 9}}, maximize: (price - 4)*q, behavior: no-regret}
  west: {variables: {q: {lower: 0, upper: 9}}, maximize: (price - 4)*q}
"""
STACKELBERG = """
expressions: {price: 20 - first.q - sum(rival.q)}
leaders:
  first: {variables: {q: {lower: 0, upper: 16}}, maximize: (price - 4)*q}
followers:
  rival:
    table: [{name: a, c: 4}, {name: b, c: 4}]
    variables: {q: {lower: 0, upper: 16}}
    maximize: (price - c)*q
"""
PENNIES = """
players:
  even: {actions: [heads, tails], payoffs: [[1, -1], [-1, 1]]}
  odd: {actions: [heads, tails], payoffs: [[-1, 1], [1, -1]], behavior: no-regret}
"""
MIXED_BIDS = {"markups": {"lower": 1, "upper": 2}, "hourly_bids": True, "horizon": 5, "look_ahead": 0}
CASES = {
    "nash": lambda: (game_of(COURNOT), ["north"], Play(rounds=8), {}),
    "random order": lambda: (game_of(COURNOT), ["north", "west"], Play(rounds=8, order="random"), {}),
    "group": lambda: (load("river-basin").game, ["plant"], Play(rounds=4), {}),
    "leader": lambda: (game_of(STACKELBERG, "leader-follower"), ["first"], Play(rounds=4), {}),
    "followers": lambda: (
        game_of(STACKELBERG, "leader-follower"),
        ["rival"],
        Play(rounds=4),
        {"first": NoRegret(points=3)},
    ),
    "finite": lambda: (game_of(PENNIES, "finite"), ["even"], Play(rounds=12), {}),
    "case": lambda: (load("pjm-five-bus").game, ["west", "east"], Play(rounds=6), {}),
    "storage": lambda: (load("day-ahead", {"rounds": 2}).game, ["thermal", "storage"], Play(), {}),
    "hourly": lambda: (load("day-ahead", MIXED_BIDS).game, ["thermal", "storage"], Play(rounds=2), {}),
}
pytestmark = pytest.mark.filterwarnings("ignore:The snapshots make", "ignore:Constraints that are shared")


def env_of(case):
    game, agents, method, others = CASES[case]()
    return parallel_env(game, agents, method, behaviors=others)


@pytest.mark.parametrize("case", CASES)
def test_pettingzoos_api_and_seed_tests_pass(case):
    envs = [env_of(case), env_of(case)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # the API test reports some faults only as warnings
        parallel_api_test(envs[0])
        parallel_seed_test(envs.pop)


@pytest.mark.parametrize("case", CASES)
def test_an_episode_has_the_numbers_of_play_and_a_policy_sees_the_same_observations(case):
    game, agents, method, others = CASES[case]()
    env = parallel_env(game, agents, method, behaviors=others)
    env.reset(seed=1)
    observations, _ = env.reset()  # a second episode, under a seed that it drew
    seen, chosen, payoffs = ({name: [] for name in env.agents} for _ in range(3))
    for number, name in enumerate(env.agents):
        env.action_space(name).seed(number)
    while env.agents:
        actions = {name: env.action_space(name).sample() for name in env.agents}
        for name, action in actions.items():
            assert observations[name] in env.observation_space(name)
            seen[name].append(observations[name].tolist())
            chosen[name].append(action)
        observations, _, _, _, infos = env.step(actions)
        for name, info in infos.items():
            payoffs[name].append(info["payoff"])

    def replay(name):
        def function(observation, rng):
            assert observation.tolist() == seen[name].pop(0)
            return chosen[name].pop(0)

        return env.behavior(name, function)

    behaviors = others | {name: replay(name) for name in seen}
    method = method.model_copy(update={"certify": False})
    result = solve(game, method, seed=env.episode_seed, behaviors=behaviors, out="run")
    assert result.status == "completed", result.message
    table = result.tables["payoffs"]
    for name, expected in payoffs.items():
        assert np.array(table["payoff"])[np.array(table["player"]) == name].tolist() == expected


def test_seeds_change_the_rivals_draws_and_repeat_them():
    env = env_of("nash")

    def rewards(seed):
        env.reset(seed=seed)
        return [env.step({"north": [3.0]})[1]["north"] for _ in range(8)]

    first, second, third = rewards(5), rewards(None), rewards(None)
    assert first != second != third and [rewards(5), rewards(None)] == [first, second]


def test_a_minimizer_is_rewarded_for_a_low_cost_under_each_rounds_parameters():
    rivals = {"south": Fixed(q=2), "west": Fixed(q=1)}
    env = parallel_env(game_of(COURNOT), "north", Play(rounds=2), behaviors=rivals)
    env.reset()
    observations, rewards, ended, cut, infos = env.step({"north": [5]})
    assert rewards == {"north": (20 - 8 - 4) * 5} and infos["north"]["payoff"] == -40
    parts = {
        name: observations["north"][own].tolist() for name, own in env.observation_slices("north").items()
    }
    assert parts == {"round": [2], "action": [5], "reward": [40], "public.price": [12]}
    assert not ended["north"] and not cut["north"]
    _, rewards, ended, cut, _ = env.step({"north": [5]})
    assert rewards == {"north": (26 - 8 - 4) * 5} and cut["north"] and not ended["north"] and not env.agents


def test_a_leaders_reward_includes_the_followers_equilibrium():
    env = env_of("leader")
    env.reset()
    assert env.step({"first": [8]})[1]["first"] == approx(8 * 8 / 3)  # each follower makes (16 - 8)/3


def test_spaces_are_discrete_where_the_choices_are_a_list():
    assert env_of("finite").action_space("even") == spaces.Discrete(2)
    assert env_of("case").action_spaces == {"west": spaces.MultiDiscrete([5, 5]), "east": spaces.Discrete(5)}
    assert env_of("storage").action_spaces == {
        "thermal": spaces.MultiDiscrete([3, 3, 2, 2]),
        "storage": spaces.Discrete(2),
    }
    by_hour = spaces.Tuple([spaces.Box(1, 2, (10,), np.float64), spaces.MultiDiscrete([2] * 10)])
    assert env_of("hourly").action_space("thermal") == by_hour


def test_indices_stand_for_each_units_markup_and_share_by_snapshot():
    env = env_of("hourly")
    env.reset()
    markups = np.linspace(1, 1.9, 10)
    played = env.step({"thermal": (markups, [0] * 9 + [1]), "storage": [1, 0, 0, 0, 0]})[4]
    assert played["thermal"]["action"]["markup"].tolist() == markups.reshape(5, 2).tolist()
    assert played["thermal"]["action"]["withholding"].tolist() == [[0, 0]] * 4 + [[0, 0.25]]
    assert played["storage"]["action"]["withholding"].tolist() == [[0.25], [0], [0], [0], [0]]


def test_a_shorter_auction_keeps_the_spaces():
    game = load("day-ahead", {"hourly_bids": True, "horizon": 100, "look_ahead": 0}).game
    env = parallel_env(game, "storage", behaviors={"thermal": Truthful()})
    env.reset()
    observations = env.step({"storage": [1] * 100})[0]
    hours = observations["storage"][env.observation_slices("storage")["auction.hours"]]
    assert hours.tolist() == [1] * 68 + [0] * 32  # a week has 168 hours
    observations, _, _, cut, infos = env.step({"storage": [0, 1] * 50})
    assert cut["storage"] and observations["storage"] in env.observation_space("storage")
    assert infos["storage"]["action"]["withholding"].shape == (68, 1)


def test_an_unbounded_variable_takes_bounds_and_a_grid():
    game = load("duopoly").game
    assert parallel_env(game, "north").action_space("north") == spaces.Box(0, np.inf, (1,), np.float64)
    env = parallel_env(game, "north", bounds={"q": (-5, 12)})
    assert env.action_space("north") == spaces.Box(0, 12, (1,), np.float64)
    env.reset()
    info = env.step({"north": np.float32([15])})[4]["north"]
    assert (info["action"], info["correction"]) == ({"q": 12}, 3)
    env = parallel_env(game, "north", bounds={"q": (0, 12)}, points=7)
    env.reset()
    assert env.action_space("north") == spaces.Discrete(7)
    assert env.step({"north": 2})[4]["north"]["action"] == {"q": 4}


@pytest.mark.parametrize(
    ("size", "constraints", "wanted", "nearest"),
    [
        (2, "sum(x) == 10", [1, 3], [4, 6]),
        (2, "sum(x) <= 10", [1, 3], [1, 3]),
        (2, "sum(x) <= 10", [20, -3], [10, 0]),
        (2, "sum(x) <= 1e9", [3e9, 2.5e9], [7.5e8, 2.5e8]),
        (2, "sum(x) <= 1e-3", [3e-3, 2.5e-3], [7.5e-4, 2.5e-4]),
        (2, "sum(x^2) <= 25", [6, 8], [3, 4]),
        (2, "'abs(x[0] - x[1]) <= 2'", [10, 2], [7, 5]),
        (2, "'max(x[0], x[1]) >= 5'", [1, 2], [1, 5]),
        (2, "sum(x) <= 10, 'x[0] <= other.y'", [9, 9], [5, 5]),  # as in play, a rival's limit does not bind
        (1000, "sum(x) <= 1000", [2] * 1000, [1] * 1000),
    ],
)
def test_an_infeasible_action_is_projected_on_the_players_own_constraints(size, constraints, wanted, nearest):
    game = game_of(f"""
    players:
      own:
        variables: {{x: {{size: {size}, lower: 0}}}}
        maximize: sum(x) - abs(sum(x) - other.y)/2
        constraints: [{constraints}]
      other: {{variables: {{y: {{lower: 0, upper: 1}}}}, maximize: y, behavior: {{name: fixed, y: 0}}}}
    """)
    env = parallel_env(game, "own")
    env.reset()
    _, rewards, _, _, infos = env.step({"own": wanted})
    assert infos["own"]["action"]["x"] == approx(nearest) and rewards["own"] == approx(sum(nearest) / 2)
    assert infos["own"]["correction"] == approx(np.linalg.norm(np.subtract(wanted, nearest)))


def test_constraints_that_are_not_enforced_get_a_warning_and_a_figure():
    with pytest.warns(UserWarning, match="not enforced on north"):
        parallel_env(
            game_of(COURNOT.replace("minimize:", "constraints: [q <= demand/4], minimize:")), "north"
        )
    with pytest.warns(UserWarning, match="not enforced on north"):
        game = game_of(COURNOT + "shared: {pipe: north.q + south.q <= 6}")
        env = parallel_env(game, "north", behaviors={"south": Fixed(q=2)})
    env.reset()
    assert env.step({"north": 7})[4]["north"]["figures"] == {"shared excess": 3}


def test_contradictory_constraints_are_reported():
    text = "players: {own: {variables: {x: {}}, maximize: x, constraints: [x^3 <= 1, x^3 >= 8]}}"
    env = parallel_env(game_of(text), "own")
    env.reset()
    with pytest.raises(InputError, match=r"actions\.own: no action near"):
        env.step({"own": [5]})


@pytest.mark.parametrize(
    ("agents", "options", "message"),
    [
        ("nort", {}, "agents: there is no player 'nort'. Did you mean 'north'"),
        ([], {}, "at least one"),
        ("north", {"method": "newton"}, "follows the method play"),
        ("north", {"behaviors": {"north": BestResponse()}}, "takes no behaviour"),
        ("north", {"points": 5}, "needs a bounded q"),
        ("north", {"points": 1}, "at least 2"),
        ("north", {"bounds": {"p": (0, 1)}}, "no agent has a variable 'p'"),
        ("north", {"bounds": {"q": 3}}, r"must be \(lower, upper\)"),
        ("north", {"bounds": {"q": (-3, -1)}}, "no value"),
        ("north", {"observe": ["price"]}, "Did you mean 'public.price'"),
        ("north", {"observe": []}, "selects nothing"),
        ("north", {"seed": -1}, "at least 0"),
    ],
)
def test_wrong_arguments_are_named(agents, options, message):
    with pytest.raises(InputError, match=message):
        parallel_env(load("duopoly").game, agents, **options)


def test_games_and_players_that_cannot_learn_are_refused():
    with pytest.raises(InputError, match="two-stage cannot be played"):
        parallel_env(load("boxed-pigs").game, "big")
    with pytest.raises(InputError, match=r"agents\.storage: it has nothing to decide"):
        parallel_env(load("day-ahead", {"withholding": [0]}).game, "storage")


@pytest.mark.parametrize(
    "actions", [{}, {"even": 2}, {"even": -1}, {"even": 0.5}, {"even": np.nan}, {"even": "a"}]
)
def test_a_malformed_action_loses_no_round(actions):
    env = parallel_env(
        game_of(PENNIES, "finite"), "even", Play(rounds=1), behaviors={"odd": Fixed(action="tails")}
    )
    env.reset()
    with pytest.raises(InputError, match="even"):
        env.step(actions)
    assert env.step({"even": {"probabilities": [0.25, 0.75]}})[1] == {"even": 0.5}
    with pytest.raises(InputError, match="Call reset"):
        env.step({"even": 0})


def test_a_rivals_failure_ends_the_episode_or_is_a_warning(capsys):
    class _Broken(Behavior):
        def act(self, observation):
            print("about to fail")
            raise KeyError("lost")

    game, rival = load("duopoly").game, {"south": _Broken()}
    env = parallel_env(game, "north", behaviors=rival, failure_reward=0)
    env.reset()
    with pytest.raises(EquiplayError, match="south failed in round 1"):
        env.step({"north": 1})
    assert not env.agents
    env = parallel_env(game, "north", Play(on_error="keep"), behaviors=rival)
    env.reset()
    capsys.readouterr()
    with pytest.warns(UserWarning, match="south failed in round 1"):
        env.step({"north": 1})
    assert "about to fail" in "".join(capsys.readouterr())


def test_a_round_without_an_outcome_is_an_error_or_ends_the_episode():
    game = load("bard").game  # the follower has a response only while the leader's x is from 1 to 5
    (leader,) = game.leaders[0].members
    env = parallel_env(game, leader)
    env.reset()
    with pytest.raises(EquiplayError, match=r"no response.*Pass failure_reward"):
        env.step({leader: 0})
    env = parallel_env(game, leader, failure_reward=-100)
    env.reset()
    assert env.step({leader: 1})[1][leader] == approx(-17)  # Bard (1988), example 1
    _, rewards, ended, cut, infos = env.step({leader: 0})
    assert (rewards[leader], ended[leader], cut[leader], env.agents) == (-100, True, False, [])
    assert "round 2" in infos[leader]["failure"]
    parallel_api_test(env, 5)


@pytest.mark.parametrize("case", ["nash", "leader", "case"])
def test_a_pickled_environment_plays_the_same(case):
    env = env_of(case)
    env.reset()
    env.step({name: env.action_space(name).sample() for name in env.agents})
    parallel_seed_test([env, pickle.loads(pickle.dumps(env))].pop)


def test_the_certificate_says_what_a_policy_leaves_to_gain():
    game = load("duopoly").game
    env = parallel_env(game, "north", bounds={"q": (0, 12)}, points=7)
    result = solve(game, Play(rounds=3), behaviors={"north": env.behavior("north", lambda *_: 2)})
    assert result.certificate.level == "refuted"
    assert result.certificate.gaps["north"] == approx(1)  # against 6, it earns 24 at q = 4, and 25 at q = 5


@pytest.mark.slow
def test_a_random_policy_plays_the_same_on_ray(ray_runtime):
    Path("network.py").write_text("def predict(x, rng):\n    return 0.3*x + rng.normal(size=1)\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path.cwd())
        from network import predict

        game, method = game_of(COURNOT), Play(rounds=6, certify=False)
        behaviors = {"north": Policy(predict, observe=["public.price"]), "west": QLearning()}
        here, there = (solve(game, method, behaviors=behaviors, runtime=each) for each in (None, ray_runtime))
    assert there.status == "completed", there.message
    assert (there.strategies, there.objectives) == (here.strategies, here.objectives)


PLUGIN = """
import numpy as np
from equiplay.agents import Policy

class CountingPolicy(Policy):
    def __init__(self, slope: float):
        super().__init__(self.predict, observe=["round"], bounds={"q": (0, 3)})
        self.slope, self.calls = slope, 0

    def predict(self, observation, rng):
        self.calls += 1
        return self.slope * (observation + self.calls)
"""


def test_a_policy_in_a_scenario_file_resumes_with_its_memory(equiplay):
    Path("counting.py").write_text(PLUGIN)
    text = COURNOT.replace("*q}\n  south", "*q, behavior: {name: counting-policy, slope: 0.25}}\n  south")
    written(text + "method: {name: play, rounds: 2}")
    common = ["--plugin", "counting.py", "--runtime", "local", "--json"]
    _, out, err = equiplay("run", "game.yaml", "--out", "run", *common)
    assert json.loads(out)["strategies"]["north"] == {"q": 1}, err
    _, out, err = equiplay("resume", "run", "--rounds", "5", *common)
    assert json.loads(out)["strategies"]["north"] == {"q": 2.5}, err


@pytest.mark.slow
def test_a_policy_in_a_scenario_file_plays_on_ray(ray_runtime):
    Path("linear.py").write_text(PLUGIN.replace("Counting", "Linear"))
    load_plugin("linear.py")
    game = load("duopoly", {"players.north.behavior": {"name": "linear-policy", "slope": 0.25}}).game
    result = solve(game, Play(rounds=8), runtime=ray_runtime)
    assert result.strategies["north"] == {"q": 3}
    assert result.certificate.gaps["north"] == approx(1.75**2)  # its best response to 6.5 is 4.75


def test_a_plugin_may_still_be_called_policy():
    class Policy(Behavior):
        def act(self, observation):
            return {"q": 2}

    game = load("duopoly", {"players.north.behavior": "policy"}).game
    assert solve(game, Play(rounds=1, certify=False)).strategies["north"] == {"q": 2}


def test_without_the_extra_only_the_environment_is_missing():
    code = """
import sys
sys.modules["pettingzoo"] = sys.modules["gymnasium"] = None
from equiplay.agents import Policy
import equiplay.coordinators
print("imported")
import equiplay.coordinators.rl
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.stdout == "imported\n" and "pip install 'equiplay[rl]'" in done.stderr.splitlines()[-1]
