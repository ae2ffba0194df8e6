"""Seeded kills on Ray, what a recovery repeats, and what checkpoints cost."""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from threading import Event

import numpy as np
from measure import HERE, Figure, cost_of

from equiplay.agents import Action, Observation, QLearning
from equiplay.coordinators import Play
from equiplay.coordinators.api import prepare
from equiplay.scenarios import load
from equiplay.sim import RayRuntime
from equiplay.sim.record.directory import RunDirectory
from equiplay.sim.runtime.checkpoint_schedule import CHECKPOINT_SECONDS, CheckpointSchedule
from equiplay.sim.runtime.local import LocalRuntime

TRIALS = 100


class Mortal(QLearning):
    """Notes each round in which it acts, and kills its own process once."""

    def __init__(self, diary: str) -> None:
        super().__init__()
        self.diary = diary

    def act(self, observation: Observation) -> Action:
        with open(self.diary, "a+") as diary:
            print(observation.round, file=diary, flush=True)
            diary.seek(0)
            if len(diary.readlines()) == 25:
                os.kill(os.getpid(), 9)
        return super().act(observation)


def kill_at_random() -> tuple[int, int, int]:
    sys.path.append(str(HERE.parent / "tests"))
    from support.faults import LOOPS, undisturbed, with_a_kill
    from support.games import decisions

    expected, kills, same = {loop: decisions(undisturbed(loop)) for loop in LOOPS}, 0, 0
    with RayRuntime("local") as runtime, tempfile.TemporaryDirectory() as folder:
        for seed in range(TRIALS):
            loop = list(LOOPS)[seed % len(LOOPS)]
            result, killed = with_a_kill(loop, runtime, seed)
            kills, same = (
                kills + len(killed),
                same + (result.ok and np.allclose(decisions(result), expected[loop], rtol=1e-6, atol=1e-8)),
            )
        diary = Path(folder, "diary")
        job = prepare(load("pjm-five-bus").game, Play(rounds=50), None, 0, {"centre": Mortal(str(diary))})
        assert job.run(runtime, lambda _: None, Event(), CheckpointSchedule(interval=0.0)).ok
        return kills, same, len(diary.read_text().split()) - 50


def share_of_checkpoints() -> float:
    """From the moment that one is due until it is on the disk."""
    spent = []

    class Timed(CheckpointSchedule):
        def mark_taken(self) -> None:
            spent.append(time.monotonic() - self._began)
            super().mark_taken()

    with tempfile.TemporaryDirectory() as folder:
        directory, job = (
            RunDirectory.create(Path(folder), "", {}),
            prepare(load("pjm-five-bus").game, Play(rounds=40_000), None, 0, {}),
        )
        result = job.run(
            LocalRuntime(), directory.record, Event(), Timed(interval=CHECKPOINT_SECONDS, is_recorded=True)
        )
        directory.close()
    assert len(spent) > 1
    return sum(spent) / result.seconds


def figures() -> Iterator[Figure]:
    share = cost_of(share_of_checkpoints, repeats=1).answer
    yield Figure("Checkpoints of a simulation: share of its time", f"{share:.1%}", "under 5%", share < 0.05)
    kills, same, repeated = cost_of(kill_at_random, repeats=1).answer
    measured = f"{same} undisturbed results; the kill came in time in {kills}"
    yield Figure(
        f"{TRIALS} runs of eight loops on Ray, each with a random actor killed",
        measured,
        "all",
        same == TRIALS,
    )
    yield Figure(
        "Rounds that a killed player repeats, with a checkpoint after each",
        f"{repeated}",
        "at most 1",
        repeated <= 1,
    )
