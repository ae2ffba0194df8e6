"""Time and memory of a function, in a process of its own."""

from __future__ import annotations

import json
import multiprocessing
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
EQUIPLAY = [str(Path(sys.executable).with_name("equiplay"))]


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float
    answer: Any
    first: float
    """The seconds of the first repeat, which finds nothing compiled or cached."""


@dataclass(frozen=True)
class Figure:
    case: str
    measured: str
    target: str
    is_met: bool

    @classmethod
    def of_memory(cls, case: str, cost: Cost, megabytes: float) -> Figure:
        measured = f"{cost.megabytes:.0f} MB ({cost.seconds:.3g} s)"
        return cls(f"{case}: memory", measured, f"under {megabytes:,} MB", cost.megabytes < megabytes)

    @classmethod
    def of_growth(cls, case: str, ours: float, base: float, most: float) -> Figure:
        measured = f"{ours / base:.2f} times ({ours:.3g} s, {base:.3g} s)"
        return cls(case, measured, f"at most {most} times", ours <= most * base)

    @classmethod
    def of_speed(cls, case: str, ours: float, theirs: float, least: float | None) -> Figure:
        measured = f"{theirs / ours:.3g} times as fast ({ours:.3g} s, {theirs:.3g} s)"
        return cls(
            case, measured, f"at least {least} times" if least else "none", theirs >= (least or 0) * ours
        )

    def __str__(self) -> str:
        return f"| {self.case} | {self.measured} | {self.target}{'' if self.is_met else ' (missed)'} |"


def cost_of(work: Callable[..., Any], *arguments: Any, repeats: int = 3) -> Cost:
    """The least time of the repeats, and the peak memory of the whole process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, work, arguments, repeats).result()


def command_cost(command: list[str], folder: str, repeats: int) -> Cost:
    """The answer is its standard output."""
    return cost_of(_run, command, folder, repeats=repeats)


def _run(command: list[str], folder: str) -> str:
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


def peer(script: str, task: dict[str, Any]) -> dict[str, Any]:
    """Run a script of peers/ in the peers' own environment. Its last line is the answer, in JSON."""
    command = [HERE.parent / ".peers/bin/python", HERE / "peers" / f"{script}.py"]
    done = subprocess.run(command, input=json.dumps(task), stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def _measure(work: Callable[..., Any], arguments: tuple[Any, ...], repeats: int) -> Cost:
    times, answer = [], None
    for _ in range(repeats):
        started = time.perf_counter()
        answer = work(*arguments)
        times.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN if work is _run else resource.RUSAGE_SELF).ru_maxrss
    return Cost(min(times), peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024), answer, times[0])
