"""The Gauss-Seidel penalty method (Hori, 2023, Algorithm 1), and the active set that it identifies."""

from dataclasses import dataclass, replace

import numpy as np

from ...agents.leader.messages import SolvePenalized
from ...agents.messages import SolveStatus
from ...sim.model.arrays import Array, Mask
from ..options import GaussSeidelPenalty
from ..search.loop import AlgorithmState, Progress, Termination
from .pool import LeaderFollowerPool

_GROWTH, _MAX_WEIGHT = 4.0, 1e10
"""The factor on the weight in each round of the adaptive schedule, and the weight at which to give up."""


@dataclass(frozen=True, kw_only=True)
class PenaltyState(AlgorithmState):
    """The state after a round. Its residual is the largest of the leaders' penalized residuals."""

    weight: float
    """The penalty weight of the next round."""
    copies: list[Array]
    """Each leader's own copy of the followers' response."""
    patterns: tuple[Mask, ...] = ()
    """The active set that each leader has identified."""


class PenaltyMethod:
    """The leaders solve penalized problems in turn, under a weight that grows with each round.

    The linear schedule is Hori's: it adds the first weight each time. The adaptive one multiplies the weight,
    and scales the penalty to each problem.
    """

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
        """One round, in which each leader starts from its own copy of the response."""
        options, x = self._options, self._pool.traced.split(state.profile)[0]
        self._weight = state.weight * _GROWTH if self._adaptive else state.weight + options.penalty_weight
        termination = None
        if self._weight > _MAX_WEIGHT:
            termination = Termination("not-converged", "the penalty weight has reached its limit")
        moves = []
        for move in self._pool.ask_in_turn(
            x,
            state.copies.__getitem__,
            lambda leader: SolvePenalized(leader, state.weight, self._adaptive, options.active_tolerance),
        ):
            if move.status is SolveStatus.UNBOUNDED:  # the weight is too small to bound this problem
                return replace(state, weight=self._weight * _GROWTH, termination=termination)
            moves.append(move)
        copies = [move.response for move in moves]
        infeasibility = max(move.infeasibility for move in moves)
        return PenaltyState(
            profile=np.concatenate([*(move.x for move in moves), copies[-1]]),
            residual=infeasibility,
            measures={
                "penalty weight": state.weight,
                "infeasibility": infeasibility,
                "disagreement": self._pool.disagreement(copies),
            },
            weight=self._weight,
            copies=copies,
            patterns=tuple(move.pattern for move in moves),
            termination=termination,
        )


def active_set(pool: LeaderFollowerPool, progress: Progress, state: PenaltyState) -> Mask | None:
    """The active set on which the leaders agree; None if no round was completed.

    For a pair on which they differ, the followers' actual response decides, or else the last leader's.
    """
    if not state.patterns:
        return None
    pattern = state.patterns[-1]
    disputed = (np.array(state.patterns) != pattern).any(axis=(0, 1))
    if not disputed.any():
        return pattern
    progress.note(
        f"The leaders identify {disputed.sum()} of {len(disputed)} pairs differently; followers decide."
    )
    if (answered := pool.solve_followers(state.profile)) is None:
        return pattern
    response, reaction = pool.traced.split(answered.profile)[1], pool.traced.reaction
    return np.where(disputed, reaction.pairs.nearest_pattern(response, reaction.unit), pattern)
