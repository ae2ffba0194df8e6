"""The Gauss-Seidel penalty method (Hori, 2023, Algorithm 1), and the active set that it identifies."""

from dataclasses import dataclass, replace

import numpy as np

from ...agents.leader.messages import Penalize
from ...agents.messages import Outcome
from ...sim.model.arrays import Array, Mask
from ..options import GaussSeidelPenalty
from ..search.loop import Ending, Progress, State
from .pool import Hall

_GROWTH, _HEAVIEST = 4.0, 1e10


@dataclass(frozen=True, kw_only=True)
class Penalized(State):
    weight: float
    copies: list[Array]
    """Each leader's own copy of the response."""
    patterns: tuple[Mask, ...] = ()


class PenaltyRounds:
    patience = 50

    def __init__(self, hall: Hall, options: GaussSeidelPenalty) -> None:
        self._hall, self._options, self._adaptive = hall, options, options.schedule == "adaptive"
        self._weight = options.penalty_weight

    def memory(self) -> float:
        return self._weight

    def recall(self, memory: float) -> None:
        self._weight = memory

    def begin(self, profile: Array) -> Penalized:
        copies = [self._hall.traced.split(profile)[1]] * len(self._hall.traced.leaders.names)
        return Penalized(profile=profile, weight=self._weight, copies=copies)

    def step(self, state: Penalized) -> Penalized:
        options, x = self._options, self._hall.traced.split(state.profile)[0]
        self._weight = heavier = (
            state.weight * _GROWTH if self._adaptive else state.weight + options.penalty_weight
        )
        ending = (
            Ending("not-converged", "the penalty weight has reached its limit")
            if heavier > _HEAVIEST
            else None
        )
        moves = []
        for led in self._hall.in_turn(
            x,
            state.copies.__getitem__,
            lambda turn: Penalize(turn, state.weight, self._adaptive, options.active_tolerance),
        ):
            if led.outcome is Outcome.UNBOUNDED:  # the penalty is too light to hold this leader
                return replace(state, weight=heavier * _GROWTH, ending=ending)
            moves.append(led)
        copies, infeasibility = [led.response for led in moves], max(led.infeasibility for led in moves)
        return Penalized(
            profile=np.concatenate([*(led.x for led in moves), copies[-1]]),
            residual=infeasibility,
            measures={
                "penalty weight": state.weight,
                "infeasibility": infeasibility,
                "disagreement": self._hall.disagreement(copies),
            },
            weight=heavier,
            copies=copies,
            patterns=tuple(led.pattern for led in moves),
            ending=ending,
        )


def active_set(hall: Hall, progress: Progress, state: Penalized) -> Mask | None:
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
    if (answered := hall.answer(state.profile)) is None:
        return pattern
    response, reaction = hall.traced.split(answered.profile)[1], hall.traced.reaction
    return np.where(disputed, reaction.pairs.nearest(response, reaction.unit), pattern)
