"""Markets of real size: against Clarabel on the equivalent program, and best responses on Ray."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from threading import Event

import large_markets
import large_programs
import numpy as np
from large_markets import LargeMarket
from measure import Figure, cost_of

from equiplay.coordinators import solve
from equiplay.coordinators.api import prepare
from equiplay.scenarios import load
from equiplay.sim import RayRuntime
from equiplay.sim.record.events import ActorsStarted
from equiplay.sim.runtime.interface import Runtime
from equiplay.sim.runtime.local import LocalRuntime

FACTOR, GRACE_SECONDS = 3, 2.0
AGREEMENT = 1e-3
"""Of the largest price or sale. At its default accuracy Clarabel has about four digits of them."""
CASES = [
    ("Investment, 336 hours", "investment", (336,), 3),
    ("Pipeline network, 400 nodes", "pipelines", (400,), 3),
    ("The same from tidy tables", "tidy_pipelines", (400,), 3),
    ("Fringe of 200 plants, 168 hours", "fringe", (200, 168), 3),
    ("Chargers, 10,000 cars", "chargers", (10_000,), 1),
    ("Risk-neutral investment, 300 scenarios", "uncertain_investment", (300,), 1),
    ("Asymmetric market, 336 hours", "asymmetric", (336,), 3),
    ("Investment, 8,760 hours", "investment", (8760,), 1),
]


def ours(path: Path) -> np.ndarray:
    result = solve(load(path).game)
    assert result.ok and result.certificate.level == "global", result.message
    last = next(iter(reversed(result.expressions.values())))
    return np.array(list(last.values()) if isinstance(last, dict) else last)


def theirs(name: str, market: LargeMarket) -> np.ndarray:
    return getattr(large_programs, name.removeprefix("tidy_"))(market)


def jacobi_seconds(runtime: Runtime, path: Path) -> float:
    """With an actor for each core, from when they have started to the end of the certificate."""
    started = []

    def listener(event: object) -> None:
        if isinstance(event, ActorsStarted):
            started.append(time.perf_counter())

    result = prepare(load(path).game, "jacobi", 2, 0, {}).run(runtime, listener, Event())
    assert result.ok and result.certificate.level == "global", result.message
    return time.perf_counter() - started[0]


def jacobi_on_both(path: Path) -> list[float]:
    with RayRuntime("local") as runtime:
        on_ray = jacobi_seconds(runtime, path)
    return [on_ray, jacobi_seconds(LocalRuntime(), path)]


def figures() -> Iterator[Figure]:
    for case, name, size, repeats in CASES:
        market = getattr(large_markets, name)(*size)
        with tempfile.TemporaryDirectory() as folder:
            own = cost_of(ours, market.write(folder), repeats=repeats)
        peer = cost_of(theirs, name, market, repeats=repeats)
        assert np.abs(own.answer - peer.answer).max() <= AGREEMENT * np.abs(peer.answer).max(), case
        yield Figure(
            f"{case}: against Clarabel",
            f"{own.seconds / peer.seconds:.2f} times ({own.seconds:.3g} s, {peer.seconds:.3g} s)",
            f"at most {FACTOR} times plus {GRACE_SECONDS:g} s",
            own.seconds <= FACTOR * peer.seconds + GRACE_SECONDS,
        )
    yield Figure.of_memory(case, own, 4000)
    with tempfile.TemporaryDirectory() as folder:
        seconds = cost_of(jacobi_on_both, large_markets.asymmetric(2000).write(folder), repeats=1).answer
    yield Figure.of_speed(
        "jacobi on the asymmetric market, 2,000 hours, on Ray: against in process", *seconds, 1.4
    )
