"""Warm starts: no step at the answer, matching by name, and the same answer as from a cold start."""

from dataclasses import replace
from threading import Event

import numpy as np
import pytest
import yaml
from pytest import approx
from support.games import RIVER_BASIN, decisions

from equiplay.coordinators import solve
from equiplay.coordinators.api import prepare
from equiplay.coordinators.common.warm_start import GivenStart
from equiplay.coordinators.nash.uniqueness import may_start_from_neighbours
from equiplay.coordinators.options import Auto, Newton, Play, ProgressiveHedging
from equiplay.scenarios import load
from equiplay.sim import InputError, Market, load_result
from equiplay.sim.record.events import Checkpointed
from equiplay.sim.runtime.checkpoint_schedule import CheckpointSchedule
from equiplay.sim.runtime.local import LocalRuntime


def plants(tmp_path, hours, firms=("a", "b", "c"), cost=10.0):
    """Cournot firms that build capacity and then produce in each hour."""
    document = {
        "kind": "nash",
        "tables": {"hour": [{"name": f"h{at}", "choke": 60 + 37 * at % 41} for at in hours]},
        "expressions": {"price": "hour.choke - sum(firm.q, axis=0)"},
        "players": {
            "firm": {
                "table": [{"name": name, "fuel": ord(name) - 90} for name in firms],
                "variables": {"cap": {"lower": 0}, "q": {"over": "hour", "lower": 0}},
                "maximize": f"sum((price - fuel)*q) - {cost}*cap",
                "constraints": ["q <= cap"],
            }
        },
    }
    (tmp_path / "plants.yaml").write_text(yaml.safe_dump(document))
    return load(tmp_path / "plants.yaml").game


def assert_same(result, expected):
    assert result.ok and result.certificate.level == "global"
    for name, own in expected.strategies.items():
        for variable, value in own.items():
            assert result.strategies[name][variable] == approx(value, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(
    "name, method",
    [
        ("river-basin", "auto"),
        ("river-basin", Newton(multipliers="separate")),
        ("river-basin", "jacobi"),
        ("river-basin", "gauss-seidel"),
        ("river-basin", "price-coordination"),
        ("pipeline-network", "auto"),
        ("quadratic-2", "auto"),
        ("quadratic-2", "gauss-seidel-penalty"),
        ("farmer", "auto"),
        ("robust-cournot", "auto"),
        pytest.param("robust-cournot", ProgressiveHedging(accelerate=False), marks=pytest.mark.slow),
        pytest.param("oligopoly", "coordinator-regularization", marks=pytest.mark.slow),
        pytest.param("investment-week", "auto", marks=pytest.mark.slow),
    ],
)
def test_a_restart_from_a_saved_answer_takes_no_step(name, method, tmp_path):
    game = load(name).game
    cold = solve(game, method, out=tmp_path / "run")
    warm = solve(game, method, start=load_result(tmp_path / "run"))
    assert cold.iterations > 0 and warm.iterations == 0
    assert warm.ok and warm.certificate.level == cold.certificate.level
    assert warm.objectives == approx(cold.objectives, rel=1e-7)


@pytest.mark.parametrize("method", ["auto", "price-coordination", "partial-regularization"])
def test_multipliers_that_a_start_lacks_are_recovered(method):
    game = load("river-basin").game
    warm = solve(game, method, start=solve(game).strategies)
    assert warm.iterations == 0 and decisions(warm) == approx(RIVER_BASIN)


@pytest.mark.parametrize("count", [4, 200])
def test_shuffled_rows_are_matched_by_label(count, tmp_path):
    cold = solve(plants(tmp_path, range(count)))
    shuffled = plants(tmp_path, np.random.default_rng(0).permutation(count).tolist(), ("c", "a", "b"))
    warm = solve(shuffled, start=cold)
    assert warm.iterations == 0
    assert_same(warm, cold)


@pytest.mark.parametrize("count", [4, 200])
def test_after_a_small_change_it_takes_fewer_steps_to_the_same_answer(count, tmp_path):
    before, game = solve(plants(tmp_path, range(count))), plants(tmp_path, range(count), cost=10.1)
    cold, warm = solve(game), solve(game, start=before)
    assert 0 < warm.iterations < cold.iterations
    assert_same(warm, cold)


def test_new_and_lost_rows_and_players_are_noted(tmp_path):
    before, game = solve(plants(tmp_path, range(4))), plants(tmp_path, range(1, 5), ("a", "d"))
    warm = solve(game, start=before)
    assert "no value for d, part of a.q" in warm.message and "a.q[h0], b, c matched nothing" in warm.message
    assert_same(warm, solve(game))


@pytest.mark.parametrize("name", ["oligopoly", "quadratic-2", pytest.param("farmer", marks=pytest.mark.slow)])
@pytest.mark.parametrize("value", [0.0, 1e200])
def test_a_useless_start_does_not_make_a_game_fail(name, value):
    cold = solve(game := load(name).game)
    start = {
        player: {key: np.full(np.shape(entry), value) for key, entry in own.items()}
        for player, own in cold.strategies.items()
    }
    warm = solve(game, start=start)
    assert warm.ok and warm.objectives == approx(cold.objectives, rel=1e-6)


def test_a_start_selects_among_equilibria():
    market = Market()
    players = [market.player(name) for name in "ab"]
    x, y = (each.variable("x", lower=-1, upper=1) for each in players)
    for each in players:
        each.maximize(x * y)
    for side in (-1, 1):
        start = {name: {"x": 0.99 * side} for name in "ab"}
        assert decisions(solve(market.build(), "gauss-seidel", start=start)) == approx([side, side])


def test_a_two_stage_game_follows_a_changed_ambiguity_set():
    before, game = (
        solve(load("robust-cournot").game),
        load("robust-cournot", {"players.firm1.ambiguity.radius": 0.01}).game,
    )
    assert_same(solve(game, start=before), solve(game))


def test_a_simulation_begins_at_the_start():
    start = {"north": {"q": 2.0}, "south": {"q": 6.0}}
    assert decisions(solve(load("duopoly").game, Play(rounds=1), start=start)) == approx([5, 7])


def test_a_warm_run_resumes_from_each_of_its_checkpoints(tmp_path):
    start = GivenStart.of(solve(plants(tmp_path, range(200))))
    run, events = prepare(plants(tmp_path, range(200), cost=300), "auto", None, 0, {}, start=start), []
    whole = run.run(LocalRuntime(), events.append, Event(), CheckpointSchedule(interval=0.0))
    saved = [each.state for each in events if isinstance(each, Checkpointed)]
    assert saved
    for state in (saved[0], saved[-1]):
        assert_same(run.run(LocalRuntime(), lambda _: None, Event(), CheckpointSchedule(state)), whole)


@pytest.mark.parametrize(
    "name, start, words",
    [
        ("duopoly", {"east": {"q": 1}}, "shares nothing"),
        ("duopoly", {"north": {"q": [1, 2]}}, "of another size"),
        ("duopoly", {"north": {"q": "much"}}, "expected numbers"),
        ("duopoly", {"north": 3}, "for each variable"),
        ("duopoly", "runs/first", "load_result"),
        ("coordination", {"row": {"a": 1}}, "takes no start"),
    ],
)
def test_a_bad_start_is_refused(name, start, words):
    with pytest.raises(InputError, match=words):
        solve(load(name).game, start=start)


def test_a_labelled_variable_is_never_matched_by_position(tmp_path):
    with pytest.raises(InputError, match="without labels"):
        solve(plants(tmp_path, range(2)), start={"a": {"q": [1, 2]}})


@pytest.mark.parametrize(
    "cross, is_proven", [(0.5, True), (-0.5, True), (3.0, False), (-3.0, False), (1.0, False)]
)
def test_uniqueness_is_claimed_only_for_a_definite_jacobian(cross, is_proven):
    market = Market()  # the Jacobian is [[1, cross], [cross, 1]]
    a, b = market.player("a"), market.player("b")
    x, y = a.variable("x", lower=0, upper=1), b.variable("y", lower=0, upper=1)
    a.minimize(x**2 / 2 + cross * x * y - x)
    b.minimize(y**2 / 2 + cross * x * y - y)
    assert may_start_from_neighbours(market.build(), Auto()) is is_proven


@pytest.mark.parametrize("limits, starts_warm", [((1,), True), ((1, 1), False)])
def test_a_start_that_must_not_matter_needs_unique_multipliers(limits, starts_warm):
    market = Market()
    a = market.player("a")
    a.minimize(((x := a.variable("x")) - 2) ** 2)
    for number, limit in enumerate(limits):
        market.share(f"limit{number}", x <= limit)
    cold = solve(game := market.build())
    run = prepare(game, "auto", None, 0, {}, start=replace(GivenStart.of(cold), only_if_unique=True))
    result = run.run(LocalRuntime(), lambda _: None, Event())
    assert (result.iterations == 0) is starts_warm and result.shadow_prices == approx(cold.shadow_prices)
