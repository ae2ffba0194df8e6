"""Adaptive damping of best-response iterations, with detection of cycles and stalls."""

import math
from collections import deque
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.tracing.template import TracedGame
from .loop import Progress, Termination

_LONGEST_CYCLE = 32
"""The number of past iterates that are kept, and so the longest period that can be detected."""
_WINDOW = 25
"""Progress is compared between two windows of this many rounds. Damping lengthens them."""
_SAME_ITERATE = 1e-6
"""An iterate repeats an earlier one if their distance is at most this fraction of the present step."""
_LEAST_CYCLE_RESIDUAL = 1e-7
"""At or below this residual, a repeated iterate is not treated as a cycle."""


class Damping:
    """The step length of a best-response iteration.

    `share` is the fraction of the way to its best response that a player moves. A given `damping` fixes it at
    `1 - damping`. With None it starts at 1, and is halved when needed, as long as it is above `least`.
    """

    def __init__(self, traced: TracedGame, progress: Progress, damping: float | None, least: float) -> None:
        self._traced, self._progress = traced, progress
        self.share = 1.0 - (damping or 0.0)
        self._least_share = least if damping is None else 1.0
        self._visited: deque[Array] = deque(maxlen=_LONGEST_CYCLE)
        self._step_norms: list[float] = []
        self._cycle: Termination | None = None

    def memory(self) -> tuple[Any, ...]:
        """The state to checkpoint, which `recall` restores."""
        return self.share, self._visited.copy(), list(self._step_norms), self._cycle

    def recall(self, memory: tuple[Any, ...]) -> None:
        self.share, self._visited, self._step_norms, self._cycle = memory

    def toward(self, profile: Array, responses: Array) -> Array:
        """The damped step: the point `share` of the way from `profile` to `responses`."""
        return responses if self.share == 1 else profile + self.share * (responses - profile)

    def watch(self, iterate: Array, responses: Array, residual: float) -> Termination | None:
        """Record a round, and increase the damping if the iterates cycle, diverge or oscillate.

        `iterate` is where the round began. It starts with the responding players' strategies, and may have
        further entries. Returns the first cycle that was detected if more damping is needed and none is
        allowed, and otherwise None.
        """
        traced, profile = self._traced, iterate[: len(responses)]
        gaps = (traced.distance(profile, earlier[: len(profile)]) for earlier in reversed(self._visited))
        nearby = _SAME_ITERATE * self.share * residual
        period = next((age for age, gap in enumerate(gaps, 1) if gap <= nearby), 0)
        self._visited.append(iterate)
        self._step_norms.append(float(np.linalg.norm((responses - profile) / traced.unit)))
        if period and residual > _LEAST_CYCLE_RESIDUAL:
            mover = traced.names[traced.owner[np.argmax(np.abs(responses - profile) / traced.size(profile))]]
            reason = f"the best responses repeat every {period} rounds, and {mover} moves most"
            self._cycle = self._cycle or Termination("cycling", reason, tuple(self._visited)[-period:])
            return None if self.increase(f"The best responses repeat every {period} rounds") else self._cycle
        window, norms = math.ceil(_WINDOW / math.sqrt(self.share)), self._step_norms
        diverges = len(norms) > 4 and norms[-1] > 3 * norms[-3] > 9 * norms[-5]
        stalls = len(norms) >= 2 * window and max(norms[-window:]) > 0.9 * max(norms[-2 * window : -window])
        if diverges or (stalls and self._oscillates()):
            return None if self.increase("The best responses do not settle") else self._cycle
        return None

    def increase(self, reason: str) -> bool:
        """Halve `share` and report `reason` to the user. Returns False if `share` may not fall further."""
        if self.share <= self._least_share:
            return False
        self.share /= 2
        self._visited.clear()
        self._step_norms.clear()
        self._progress.note(f"{reason}; damping is now {1 - self.share:g}.")
        return True

    def _oscillates(self) -> bool:
        """Whether the recent path is clearly longer than the distance that it covers.

        Damping cures such overshooting, but would only slow down steady progress.
        """
        path = np.array(self._visited)[:, : len(self._traced.unit)] / self._traced.unit
        length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
        return bool(np.linalg.norm(path[-1] - path[0]) < 0.8 * length)
