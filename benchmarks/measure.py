"""Time and memory of a function, in a process of its own."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float


@dataclass(frozen=True)
class Figure:
    case: str
    measured: str
    target: str
    is_met: bool

    def __str__(self) -> str:
        return f"| {self.case} | {self.measured} | {self.target}{'' if self.is_met else ' (missed)'} |"


def cost_of(work: Callable[..., None], *arguments: Any, repeats: int = 3) -> Cost:
    """The least time of the repeats, and the peak memory of the whole process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, work, arguments, repeats).result()


def _measure(work: Callable[..., None], arguments: tuple[Any, ...], repeats: int) -> Cost:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work(*arguments)
        times.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Cost(min(times), peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024))
