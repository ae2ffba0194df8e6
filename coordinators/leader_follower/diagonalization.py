"""Leaders solve their problems in turn (Hori, 2023, Algorithm 2, when each starts from an active set)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...agents.leader.messages import LeaderMove, SearchBudget, SolveLeader
from ...agents.messages import SolveStatus
from ...sim.model.arrays import Array, Mask
from ...sim.numerics.complementarity.anderson import Anderson
from ..search.damping import Damping
from ..search.loop import AlgorithmState, Progress, Termination
from .pool import LeaderFollowerPool


@dataclass(frozen=True, kw_only=True)
class DiagonalizationState(AlgorithmState):
    offer: Array
    """The leaders' strategies that the next round starts from."""
    pattern: Mask | None = None


@dataclass(frozen=True)
class DiagonalizationOptions:
    """How the rounds are played."""

    budget: SearchBudget
    damping: float | None = None
    accelerate: bool = False
    pattern: Mask | None = None
    """The active set that the first round starts from."""


class Diagonalization:
    def __init__(
        self, pool: LeaderFollowerPool, progress: Progress, options: DiagonalizationOptions, tolerance: float
    ) -> None:
        self._pool, self._leaders, self._options, self._tolerance = (
            pool,
            pool.traced.leaders,
            options,
            tolerance,
        )
        self._damping = Damping(self._leaders, progress, options.damping, least=1 / 4)
        self._anderson = Anderson(20)
        self.patience = 30 if options.accelerate else 100

    def memory(self) -> tuple[Any, ...]:
        return self._damping.memory()

    def recall(self, memory: tuple[Any, ...]) -> None:
        self._damping.recall(memory)

    def begin(self, profile: Array) -> DiagonalizationState:
        return DiagonalizationState(
            profile=profile, offer=self._pool.traced.split(profile)[0], pattern=self._options.pattern
        )

    def step(self, state: DiagonalizationState) -> DiagonalizationState:
        x, response, damping = state.offer, self._pool.traced.split(state.profile)[1], self._damping
        moves: list[LeaderMove] = []
        for led in self._pool.in_turn(
            x,
            lambda _: moves[-1].response if moves else response,
            lambda turn: SolveLeader(turn, self._options.budget, damping.share, state.pattern),
        ):
            if led.outcome is SolveStatus.UNBOUNDED:
                return self._unbounded(state, self._leaders.names[len(moves)], moves)
            moves.append(led)
        responses = np.concatenate([led.x for led in moves])
        residual, reached = self._leaders.distance(x, responses), damping.toward(x, responses)
        stuck = next(
            (name for name, led in zip(self._leaders.names, moves, strict=True) if led.outcome), None
        )
        termination = None
        if stuck and residual <= self._tolerance:
            # With rivals, it may be only their present strategies that leave it no room.
            is_proven = len(moves) == 1 and moves[0].outcome is SolveStatus.INFEASIBLE
            wanted = "strategy that the followers can answer within its constraints"
            residual, termination = (
                np.inf,
                (
                    Termination("infeasible", f"The leader {stuck} has no {wanted}")
                    if is_proven
                    else Termination("not-converged", f"{stuck} found no {wanted}")
                ),
            )
        elif residual > self._tolerance and not self._anderson.extrapolated:
            termination = damping.watch(np.append(x, response), responses, residual)
            if termination and self._options.accelerate:
                termination = Termination("not-converged", "the leaders' local responses do not settle")
        return DiagonalizationState(
            profile=np.append(reached, moves[-1].response),
            offer=self._extrapolated(x, reached) if self._options.accelerate and not stuck else reached,
            residual=residual,
            measures={"disagreement": self._pool.disagreement([led.response for led in moves])},
            termination=termination,
        )

    def _extrapolated(self, x: Array, reached: Array) -> Array:
        leaders, size = self._leaders, self._leaders.size(reached)
        leap = self._anderson.propose(x, reached, 1 / size) - reached
        return np.clip(reached + leap / max(1.0, np.abs(leap / size).max() / 2), leaders.lower, leaders.upper)

    def _unbounded(
        self, state: DiagonalizationState, name: str, moves: list[LeaderMove]
    ) -> DiagonalizationState:
        """End at the profile that this leader faced."""
        moved = np.concatenate([np.empty(0), *(led.x for led in moves)])
        profile = np.concatenate([moved, state.offer[len(moved) :], state.profile[len(state.offer) :]])
        return replace(
            state, profile=profile, termination=Termination("unbounded", f"{name} can improve without limit")
        )
