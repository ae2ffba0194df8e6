"""Leaders solve their problems in turn (Hori, 2023, Algorithm 2, when each starts from an active set)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...agents.leader.messages import Effort, Lead, Led
from ...agents.messages import Outcome
from ...sim.model.arrays import Array, Mask
from ...sim.numerics.complementarity.anderson import Anderson
from ..search.damping import Damping
from ..search.loop import Ending, Progress, State
from .pool import Hall


@dataclass(frozen=True, kw_only=True)
class Round(State):
    offer: Array
    """The leaders' strategies that the next round starts from."""
    pattern: Mask | None = None


@dataclass(frozen=True)
class Manner:
    """How the rounds are played."""

    effort: Effort
    damping: float | None = None
    accelerate: bool = False
    pattern: Mask | None = None
    """The active set that the first round starts from."""


class Diagonalization:
    def __init__(self, hall: Hall, progress: Progress, manner: Manner, tolerance: float) -> None:
        self._hall, self._leaders, self._manner, self._tolerance = (
            hall,
            hall.traced.leaders,
            manner,
            tolerance,
        )
        self._damping = Damping(self._leaders, progress, manner.damping, least=1 / 4)
        self._anderson = Anderson(20)
        self.patience = 30 if manner.accelerate else 100

    def memory(self) -> tuple[Any, ...]:
        return self._damping.memory()

    def recall(self, memory: tuple[Any, ...]) -> None:
        self._damping.recall(memory)

    def begin(self, profile: Array) -> Round:
        return Round(profile=profile, offer=self._hall.traced.split(profile)[0], pattern=self._manner.pattern)

    def step(self, state: Round) -> Round:
        x, response, damping = state.offer, self._hall.traced.split(state.profile)[1], self._damping
        moves: list[Led] = []
        for led in self._hall.in_turn(
            x,
            lambda _: moves[-1].response if moves else response,
            lambda turn: Lead(turn, self._manner.effort, damping.share, state.pattern),
        ):
            if led.outcome is Outcome.UNBOUNDED:
                return self._unbounded(state, self._leaders.names[len(moves)], moves)
            moves.append(led)
        responses = np.concatenate([led.x for led in moves])
        residual, reached = self._leaders.distance(x, responses), damping.toward(x, responses)
        stuck = next(
            (name for name, led in zip(self._leaders.names, moves, strict=True) if led.outcome), None
        )
        ending = None
        if stuck and residual <= self._tolerance:
            # With rivals, it may be only their present strategies that leave it no room.
            is_proven = len(moves) == 1 and moves[0].outcome is Outcome.INFEASIBLE
            wanted = "strategy that the followers can answer within its constraints"
            residual, ending = (
                np.inf,
                (
                    Ending("infeasible", f"The leader {stuck} has no {wanted}")
                    if is_proven
                    else Ending("not-converged", f"{stuck} found no {wanted}")
                ),
            )
        elif residual > self._tolerance and not self._anderson.extrapolated:
            ending = damping.watch(np.append(x, response), responses, residual)
            if ending and self._manner.accelerate:
                ending = Ending("not-converged", "the leaders' local responses do not settle")
        return Round(
            profile=np.append(reached, moves[-1].response),
            offer=self._extrapolated(x, reached) if self._manner.accelerate and not stuck else reached,
            residual=residual,
            measures={"disagreement": self._hall.disagreement([led.response for led in moves])},
            ending=ending,
        )

    def _extrapolated(self, x: Array, reached: Array) -> Array:
        leaders, size = self._leaders, self._leaders.size(reached)
        leap = self._anderson.propose(x, reached, 1 / size) - reached
        return np.clip(reached + leap / max(1.0, np.abs(leap / size).max() / 2), leaders.lower, leaders.upper)

    def _unbounded(self, state: Round, name: str, moves: list[Led]) -> Round:
        """End at the profile that this leader faced."""
        moved = np.concatenate([np.empty(0), *(led.x for led in moves)])
        profile = np.concatenate([moved, state.offer[len(moved) :], state.profile[len(state.offer) :]])
        return replace(
            state, profile=profile, ending=Ending("unbounded", f"{name} can improve without limit")
        )
