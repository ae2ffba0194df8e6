"""Kill a run's processes at random moments. The tests and the benchmark share these trials."""

import contextlib
from functools import cache
from threading import Event

import numpy as np
import psutil

from equiplay.coordinators.api import prepare
from equiplay.scenarios import load
from equiplay.sim.record.events import ActorsStarted, Advanced, Iterated, Recorded, Relaxed
from equiplay.sim.runtime.checkpoint_schedule import CheckpointSchedule
from equiplay.sim.runtime.local import LocalRuntime

LOOPS = {
    "best response": ("river-basin", {"method": {"name": "gauss-seidel", "damping": 0.7}}),
    "regularization": ("shared-budget", {"method": {"name": "partial-regularization"}}),
    "prices": ("river-basin", {"method": {"name": "price-coordination"}}),
    "newton": ("oligopoly", {"method": {"name": "newton"}}),
    "leaders": ("quadratic-2", {"method": {"name": "gauss-seidel-penalty"}}),
    "hedging": ("robust-cournot", {}),
    "moments": ("coordination", {"method": {"name": "moment"}}),
    "play": ("pjm-five-bus", {"rounds": 150}),
}
STEPS = Iterated | Relaxed | Advanced | Recorded


def job_of(loop, actors=2):
    scenario = load(*LOOPS[loop])
    return prepare(scenario.game, scenario.method, actors, 0, {})


@cache
def undisturbed(loop):
    return job_of(loop).run(LocalRuntime(), lambda _: None, Event())


def with_a_kill(loop, runtime, seed, victim=None, after=None):
    """The result, and the name of the actor that was killed."""
    random, places, killed = np.random.default_rng(seed), {}, []
    countdown = random.integers(1, 4) if after is None else after

    def listener(event):
        nonlocal countdown
        if isinstance(event, ActorsStarted):
            places.update(event.places)
        if isinstance(event, STEPS) and (countdown := countdown - 1) == 0:
            name = victim or random.choice(sorted(places))
            with contextlib.suppress(psutil.NoSuchProcess):
                psutil.Process(int(places[name].rpartition(":")[2])).kill()
                killed.append(name)

    return job_of(loop).run(
        runtime, listener, Event(), CheckpointSchedule(interval=0.0, is_recorded=True)
    ), killed
