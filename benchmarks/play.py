"""What a simulation costs on Ray: a behaviour with a growing history, and the messages of a round."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from actors import ACTORS, ROUNDS, TURNS, bare_seconds, oligopoly
from measure import Figure, cost_of

from equiplay.agents import Action, Behavior, Observation
from equiplay.coordinators import Play, solve
from equiplay.sim import RayRuntime

LONG_RUN, ENDS = 3_000, 300
EXCHANGES = 2
"""A simultaneous round asks the players for their actions, and then the operator to settle them."""


class Historian(Behavior):
    """Keeps every round's outcome. The clocked one writes when each of its turns began to `clock`."""

    def __init__(self, rounds: int, clock: str = "") -> None:
        self.rounds, self.clock, self.history = rounds, clock, list[tuple[float, float, float]]()

    def act(self, observation: Observation) -> Action:
        self.history.append((time.perf_counter(), observation.action["q"][0], observation.payoff))
        if self.clock and observation.round == self.rounds:
            np.save(self.clock, [each[0] for each in self.history])
        return {"q": [1 + observation.round % 3]}


def round_seconds(runtime: RayRuntime, rounds: int) -> np.ndarray:
    """The time of each round of a run that writes its tables and checkpoints, as `equiplay run` does."""
    game = oligopoly(ACTORS, 1).build()
    with tempfile.TemporaryDirectory() as folder:
        clock = Path(folder, "clock.npy")
        behaviors = {
            "firm": Historian(rounds + 1),
            game.players[0].members[0]: Historian(rounds + 1, str(clock)),
        }
        method = Play(rounds=rounds + 1, certify=False)
        assert solve(
            game, method, runtime=runtime, actors=ACTORS, behaviors=behaviors, out=f"{folder}/run"
        ).ok
        return np.diff(np.load(clock))


def measure_play() -> list[float]:
    """The sides take turns, so that a machine whose speed drifts favours none; each gives its median."""
    turns = []
    with RayRuntime("local") as runtime:
        for _ in range(TURNS):
            bare, seconds = bare_seconds(), round_seconds(runtime, LONG_RUN)
            turns.append([seconds[:ENDS].sum(), seconds[-ENDS:].sum(), np.median(seconds[:ROUNDS]), bare])
    return np.median(turns, axis=0).tolist()


def figures() -> Iterator[Figure]:
    first, last, a_round, bare = cost_of(measure_play, repeats=1).answer
    yield Figure.of_growth(
        f"Behaviours with a history, on Ray: the last {ENDS} of {LONG_RUN:,} rounds against the first",
        last,
        first,
        1.3,
    )
    yield Figure.of_growth(
        f"A round of `play` with {ACTORS} players on Ray, for each of 2 exchanges: against a bare fan-out",
        a_round / EXCHANGES,
        bare,
        1.5,
    )
