"""The Gauss-Seidel penalty method (Hori, 2023, Algorithm 1), and the active set that it identifies."""

from dataclasses import dataclass, replace

import numpy as np

from ...agents.leader.messages import SolvePenalized
from ...agents.messages import SolveStatus
from ...sim.model.arrays import Array, Mask
from ..options import GaussSeidelPenalty
from ..search.loop import AlgorithmState, Progress, Termination
from .pool import LeaderFollowerPool

_GROWTH, _HEAVIEST = 4.0, 1e10


@dataclass(frozen=True, kw_only=True)
class PenaltyState(AlgorithmState):
    weight: float
    copies: list[Array]
    """Each leader's own copy of the response."""
    patterns: tuple[Mask, ...] = ()


class PenaltyMethod:
    patience = 50

    def __init__(self, pool: LeaderFollowerPool, options: GaussSeidelPenalty) -> None:
        self._pool, self._options, self._adaptive = pool, options, options.schedule == "adaptive"
        self._weight = options.penalty_weight

    def memory(self) -> float:
        return self._weight

    def recall(self, memory: float) -> None:
        self._weight = memory

    def begin(self, profile: Array) -> PenaltyState:
        copies = [self._pool.traced.split(profile)[1]] * len(self._pool.traced.leaders.names)
        return PenaltyState(profile=profile, weight=self._weight, copies=copies)

    def step(self, state: PenaltyState) -> PenaltyState:
        options, x = self._options, self._pool.traced.split(state.profile)[0]
        self._weight = heavier = (
            state.weight * _GROWTH if self._adaptive else state.weight + options.penalty_weight
        )
        termination = (
            Termination("not-converged", "the penalty weight has reached its limit")
            if heavier > _HEAVIEST
            else None
        )
        moves = []
        for led in self._pool.in_turn(
            x,
            state.copies.__getitem__,
            lambda turn: SolvePenalized(turn, state.weight, self._adaptive, options.active_tolerance),
        ):
            if led.outcome is SolveStatus.UNBOUNDED:  # the penalty is too light to hold this leader
                return replace(state, weight=heavier * _GROWTH, termination=termination)
            moves.append(led)
        copies, infeasibility = [led.response for led in moves], max(led.infeasibility for led in moves)
        return PenaltyState(
            profile=np.concatenate([*(led.x for led in moves), copies[-1]]),
            residual=infeasibility,
            measures={
                "penalty weight": state.weight,
                "infeasibility": infeasibility,
                "disagreement": self._pool.disagreement(copies),
            },
            weight=heavier,
            copies=copies,
            patterns=tuple(led.pattern for led in moves),
            termination=termination,
        )


def active_set(pool: LeaderFollowerPool, progress: Progress, state: PenaltyState) -> Mask | None:
    """The leaders' common pattern. Where theirs differ, the followers' actual response decides."""
    if not state.patterns:
        return None
    pattern = state.patterns[-1]
    disputed = (np.array(state.patterns) != pattern).any(axis=(0, 1))
    if not disputed.any():
        return pattern
    progress.note(
        f"The leaders identify {disputed.sum()} of {len(disputed)} pairs differently; followers decide."
    )
    if (answered := pool.answer(state.profile)) is None:
        return pattern
    response, reaction = pool.traced.split(answered.profile)[1], pool.traced.reaction
    return np.where(disputed, reaction.pairs.nearest(response, reaction.unit), pattern)
