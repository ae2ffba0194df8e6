import os
from dataclasses import replace
from threading import Event

import psutil
import pytest
from pytest import approx
from support.games import RIVER_BASIN, decisions, run

from equiplay.agents import Behavior
from equiplay.coordinators import solve
from equiplay.coordinators.api import prepare
from equiplay.scenarios import load
from equiplay.sim.record.events import ActorsStarted, Iterated


def timeless(result):
    return replace(result, seconds=0.0)


@pytest.mark.parametrize("method", ["newton", "gauss-seidel", "jacobi", "price-coordination"])
@pytest.mark.parametrize("name", ["oligopoly", "peak-load"])
def test_packing_changes_no_digit(name, method):
    options = {"method": {"name": method, "max_iterations": 15}}
    together, apart = (timeless(run(name, options, actors=actors)) for actors in (1, 3))
    assert together == apart


@pytest.mark.parametrize(
    ("method", "actors"),
    [
        ("newton", None),
        pytest.param("partial-regularization", 1, marks=pytest.mark.slow),
        pytest.param("gauss-seidel", 2, marks=pytest.mark.slow),
    ],
)
def test_ray_gives_the_digits_of_the_local_runtime(ray_runtime, method, actors):
    options = {"method": {"name": method, "max_iterations": 12}}
    on_ray = run("river-basin", options, runtime=ray_runtime, actors=actors)
    assert timeless(on_ray) == timeless(run("river-basin", options))


def test_each_plant_has_its_own_process_and_a_killed_one_is_replaced(ray_runtime):
    places, killed = {}, []

    def listener(event):
        if isinstance(event, ActorsStarted):
            places.update({name: int(place.rpartition(":")[2]) for name, place in event.places.items()})
        elif isinstance(event, Iterated) and not killed:
            killed.append(psutil.Process(places["player middle"]))
            killed[0].kill()

    job = prepare(load("river-basin").game, "price-coordination", None, 0, {})
    result = job.run(ray_runtime, listener, Event())
    assert places.keys() == {"player upper", "player middle", "player lower", "operator", "coordinator"}
    assert len({*places.values(), os.getpid()}) == 6
    assert killed and result.ok and decisions(result) == approx(RIVER_BASIN, rel=1e-6)


def test_a_users_behaviour_runs_in_the_players_actor_with_the_users_own_proxy(ray_runtime):
    launcher, proxy = os.getpid(), os.environ.get("http_proxy")

    class Elsewhere(Behavior):
        def act(self, observation):
            return {"q": 2.0 * (os.getpid() != launcher) + 4.0 * (os.environ.get("http_proxy") == proxy)}

    result = solve(load("duopoly").game, runtime=ray_runtime, behaviors={"north": Elsewhere()})
    assert decisions(result) == approx([6, 5])
