"""Watch best responses for cycles and for a lack of progress, and answer with more damping."""

import math
from collections import deque
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.tracing.template import TracedGame
from .loop import Progress, Termination

_LONGEST_CYCLE = 32
_WINDOW = 25


class Damping:
    """`share` is how far toward its response a player goes. Unless given, it may fall to `least`."""

    def __init__(self, traced: TracedGame, progress: Progress, damping: float | None, least: float) -> None:
        self._traced, self._progress = traced, progress
        self.share, self._least = 1.0 - (damping or 0.0), least if damping is None else 1.0
        self._visited: deque[Array] = deque(maxlen=_LONGEST_CYCLE)
        self._moves: list[float] = []
        self._cycle: Termination | None = None

    def memory(self) -> tuple[Any, ...]:
        return self.share, self._visited.copy(), list(self._moves), self._cycle

    def recall(self, memory: tuple[Any, ...]) -> None:
        self.share, self._visited, self._moves, self._cycle = memory

    def toward(self, profile: Array, responses: Array) -> Array:
        return responses if self.share == 1 else profile + self.share * (responses - profile)

    def watch(self, whole: Array, responses: Array, residual: float) -> Termination | None:
        """`whole` is where the round began. It may hold more than the responding players' strategies."""
        traced, profile = self._traced, whole[: len(responses)]
        gaps = (traced.distance(profile, earlier[: len(profile)]) for earlier in reversed(self._visited))
        period = next((age for age, gap in enumerate(gaps, 1) if gap <= 1e-6 * self.share * residual), 0)
        self._visited.append(whole)
        self._moves.append(float(np.linalg.norm((responses - profile) / traced.unit)))
        if period and residual > 1e-7:
            mover = traced.names[traced.owner[np.argmax(np.abs(responses - profile) / traced.size(profile))]]
            reason = f"the best responses repeat every {period} rounds, and {mover} moves most"
            self._cycle = self._cycle or Termination("cycling", reason, tuple(self._visited)[-period:])
            return None if self.increase(f"The best responses repeat every {period} rounds") else self._cycle
        window, moves = math.ceil(_WINDOW / math.sqrt(self.share)), self._moves
        exploding = len(moves) > 4 and moves[-1] > 3 * moves[-3] > 9 * moves[-5]
        stuck = len(moves) >= 2 * window and max(moves[-window:]) > 0.9 * max(moves[-2 * window : -window])
        if (exploding or (stuck and self._turns_back())) and not self.increase(
            "The best responses do not settle"
        ):
            return self._cycle
        return None

    def increase(self, reason: str) -> bool:
        if self.share <= self._least:
            return False
        self.share /= 2
        self._visited.clear()
        self._moves.clear()
        self._progress.note(f"{reason}; damping is now {1 - self.share:g}.")
        return True

    def _turns_back(self) -> bool:
        """Damping cures overshooting, and only slows a steady crawl."""
        path = np.array(self._visited)[:, : len(self._traced.unit)] / self._traced.unit
        return bool(
            np.linalg.norm(path[-1] - path[0]) < 0.8 * np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
        )
