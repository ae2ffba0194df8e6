"""The players of a polynomial game answer from their own actors, in process or on Ray."""

import threading

import psutil
import pytest
from support.games import written

from equiplay.agents.relay import RelayedCall, RelayedTask, Reply, relay
from equiplay.coordinators.api import prepare
from equiplay.scenarios import load
from equiplay.sim.record.events import ActorsStarted, Checkpointed, Relaxed
from equiplay.sim.runtime.checkpoint_schedule import CheckpointSchedule
from equiplay.sim.runtime.local import LocalRuntime

WELLS = """
maximizer: {variables: {x: {}}}
minimizer: {variables: {y: {lower: -3, upper: 3}}}
payoff: y^2 + x*y - x^4 + 0.7*x^2 - 0.1225
"""
"""The maximizer mixes two wells. The value is 0, so bounding its gain takes many relaxations."""


def solved(runtime, actors=2, listener=lambda _: None, stop=None, schedule=None, text=WELLS):
    scenario = load(written(text, kind="polynomial") if text else "polynomial-mixed")
    job = prepare(scenario.game, scenario.method, actors, 0, {})
    result = job.run(runtime, listener, stop or threading.Event(), schedule)
    return result.status, result.bounds, result.strategies


def is_response(event):
    return isinstance(event, Relaxed) and event.subject.startswith("response of")


def test_each_player_has_an_actor_and_sharing_one_changes_no_digit():
    events = []
    apart = solved(LocalRuntime(), 2, events.append, text=None)
    (started,) = (each for each in events if isinstance(each, ActorsStarted))
    assert list(started.places) == ["player maximizer", "player minimizer", "sdp service"]
    assert apart[0] == "converged" and apart == solved(LocalRuntime(), 1, text=None)


@pytest.mark.slow
def test_a_run_that_stops_within_a_best_response_resumes():
    stop, saved = threading.Event(), []

    def listener(event):
        if is_response(event):
            stop.set()
        if isinstance(event, Checkpointed):
            saved.append(event.state)

    schedule = CheckpointSchedule(interval=0.0, is_recorded=True)
    assert solved(LocalRuntime(), 2, listener, stop, schedule)[0] == "interrupted"
    assert solved(LocalRuntime(), schedule=CheckpointSchedule(saved[-1])) == solved(LocalRuntime())


@pytest.mark.slow
@pytest.mark.parametrize("victim", [None, "player maximizer", "player minimizer", "sdp service"])
def test_ray_gives_the_same_digits_even_if_an_actor_is_killed(ray_runtime, victim):
    places, killed = {}, []

    def listener(event):
        if isinstance(event, ActorsStarted):
            places.update(event.places)
        if is_response(event) and victim and not killed:
            psutil.Process(int(places[victim].rpartition(":")[2])).kill()
            killed.append(victim)

    assert solved(ray_runtime, 2, listener) == solved(LocalRuntime())
    assert len(set(places.values())) == 4 and bool(killed) == bool(victim)


def add_up(service):
    try:
        return service.pop() + service.pop() + service.pop()
    except IndexError:
        return "too few"


def test_a_relayed_task_survives_restarts_and_repeated_requests():
    task = RelayedTask()

    def twice(replies):
        task.advance(add_up, replies)
        return task.advance(add_up, replies)

    for ask in (twice, lambda replies: RelayedTask().advance(add_up, replies)):
        assert relay(ask, [1, 20, 300], IndexError) == 321
        assert relay(ask, [1, 20], IndexError) == "too few"


def test_an_abandoned_task_releases_its_thread():
    task, before = RelayedTask(), set(threading.enumerate())
    assert task.advance(add_up, [Reply(1)]) == RelayedCall("pop", (), {})
    (thread,) = set(threading.enumerate()) - before
    del task
    thread.join(10)
    assert not thread.is_alive()
