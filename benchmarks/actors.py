"""What Ray costs and gains: a round, heavy subproblems, and a sweep."""

import tempfile
import time
from collections.abc import Iterator
from threading import Event

import numpy as np
from measure import EQUIPLAY, Figure, command_cost, cost_of

from equiplay.coordinators import Jacobi
from equiplay.coordinators.api import prepare
from equiplay.sim import Market, RayRuntime, exp
from equiplay.sim.record.events import Iterated
from equiplay.sim.runtime.interface import Runtime
from equiplay.sim.runtime.local import LocalRuntime

ACTORS, ROUNDS, TURNS = 4, 300, 5


class Echo:
    def handle(self, message: object) -> object:
        return message


def timed(send: object) -> float:
    times = []
    for _ in range(ROUNDS):
        started = time.perf_counter()
        send()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def round_seconds(runtime: Runtime, market: Market, method: Jacobi, actors: int | None) -> float:
    """The median of whole iterations, after the first has built the solvers."""
    events = []
    prepare(market.build(), method, actors, 0, {}).run(runtime, events.append, Event())
    return float(np.median(np.diff([each.seconds for each in events if isinstance(each, Iterated)])))


def oligopoly(count: int, size: int) -> Market:
    market, mixing = Market(), np.random.default_rng(0).normal(size=(size, size)) / size**0.5
    firms = market.group("firm", table={"cost": np.linspace(1, 2, count)})
    total, own = firms.variable("q", size, lower=0).sum(axis=0), firms.each.q
    firms.maximize((20 - firms.each.cost - total) @ own - (exp(mixing @ own / 5).sum() if size > 1 else 0))
    return market


def bare_seconds() -> float:
    import ray

    echoes = [ray.remote(num_cpus=0)(Echo).remote() for _ in range(ACTORS)]
    seconds = timed(lambda: ray.get([each.handle.remote(np.zeros(4)) for each in echoes]))
    for each in echoes:
        ray.kill(each)
    return seconds


def measure_rounds() -> list[float]:
    """The sides take turns, so that a machine whose speed drifts favours none; each gives its median."""
    light = Jacobi(damping=0.98, max_iterations=ROUNDS, certify=False)
    heavy, turns = Jacobi(damping=0.8, max_iterations=4, certify=False), []
    with RayRuntime("local") as runtime:
        both = runtime, LocalRuntime()
        for _ in range(TURNS):
            turns.append([bare_seconds()])
            turns[-1] += [round_seconds(each, oligopoly(ACTORS, 1), light, ACTORS) for each in both]
            turns[-1] += [round_seconds(each, oligopoly(8, 50), heavy, 2) for each in both]
    return np.median(turns, axis=0).tolist()


def figures() -> Iterator[Figure]:
    bare, on_ray, here, spread, alone = cost_of(measure_rounds, repeats=1).answer
    yield Figure.of_growth(
        f"A Jacobi round of {ACTORS} players on Ray, less their work in process: against a bare fan-out",
        on_ray - here,
        bare,
        1.5,
    )
    yield Figure.of_growth("The same with their work", on_ray, bare, 1.5)
    yield Figure.of_speed("A round of heavy subproblems on two cores: against in process", spread, alone, 1.6)
    sweep = [
        *EQUIPLAY,
        "sweep",
        "robust-radius",
        "--grid",
        "parameters.radius=0:2:0.1",
        "--seeds",
        "10",
    ]
    seconds = []
    for workers in ("2", "1"):
        with tempfile.TemporaryDirectory() as folder:
            seconds.append(command_cost([*sweep, "--actors", workers], folder, 1).seconds)
    yield Figure.of_speed("A sweep of 210 cells, whole command: two workers against one", *seconds, 1.6)
