"""Gauss-Seidel diagonalization: the leaders solve their MPCCs in turn.

Started from the active set that the penalty method identifies, this is Algorithm 2 of Hori (2023).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...agents.leader.messages import LeaderMove, SearchBudget, SolveLeader
from ...agents.messages import SolveStatus
from ...sim.model.arrays import Array, Mask
from ...sim.numerics.complementarity.anderson import Anderson
from ...sim.numerics.tolerances import DISTINCT
from ..search.damping import Damping
from ..search.loop import AlgorithmState, Progress, Termination
from .pool import LeaderFollowerPool


@dataclass(frozen=True, kw_only=True)
class DiagonalizationState(AlgorithmState):
    """The state after a round. Its profile is the leaders' strategies, then the last leader's response."""

    next_start: Array
    """The leaders' strategies that the next round starts from: the profile's, unless extrapolated."""
    pattern: Mask | None = None
    """The active set that the next round starts from. Only the first round has one."""


@dataclass(frozen=True)
class DiagonalizationOptions:
    """The settings of `Diagonalization`."""

    budget: SearchBudget
    """How far each best response searches beyond a local optimum."""
    damping: float | None = None
    """The weight that a leader's old strategy keeps. None starts at zero, and raises it as needed."""
    accelerate: bool = False
    """Whether to extrapolate between rounds by Anderson acceleration."""
    pattern: Mask | None = None
    """The active set that the first round starts from."""


class Diagonalization:
    """Rounds of best responses. The residual is the leaders' relative distance from their best responses."""

    def __init__(
        self, pool: LeaderFollowerPool, progress: Progress, options: DiagonalizationOptions, tolerance: float
    ) -> None:
        self._pool, self._options, self._tolerance = pool, options, tolerance
        self._leaders = pool.traced.leaders
        # Part of the way to a best response is no strategy if the integers differ.
        damping = 0.0 if pool.traced.is_integer.any() else options.damping
        self._damping = Damping(self._leaders, progress, damping, least=1 / 4)
        self._anderson = Anderson(20)
        self.patience = 30 if options.accelerate else 100

    def memory(self) -> tuple[Any, ...]:
        return self._damping.memory()

    def recall(self, memory: tuple[Any, ...]) -> None:
        self._damping.recall(memory)

    def begin(self, profile: Array) -> DiagonalizationState:
        x = self._rounded(self._pool.traced.split(profile)[0])
        return DiagonalizationState(profile=profile, next_start=x, pattern=self._options.pattern)

    def step(self, state: DiagonalizationState) -> DiagonalizationState:
        """One round. Each leader sees the moves before its own, and starts from the last one's response."""
        x, response, damping = state.next_start, self._pool.traced.split(state.profile)[1], self._damping
        names = self._leaders.names
        moves: list[LeaderMove] = []
        for move in self._pool.ask_in_turn(
            x,
            lambda _: moves[-1].response if moves else response,
            lambda leader: SolveLeader(leader, self._options.budget, damping.share, state.pattern),
        ):
            if move.status is SolveStatus.UNBOUNDED:
                return self._end_unbounded(state, names[len(moves)], moves)
            moves.append(move)
        best_responses = np.concatenate([move.x for move in moves])
        residual, reached = self._leaders.distance(x, best_responses), damping.toward(x, best_responses)
        failed = next((name for name, move in zip(names, moves, strict=True) if move.status), None)
        termination = None
        if failed and residual <= self._tolerance:
            residual, wanted = np.inf, "strategy that the followers can answer within its constraints"
            # With several leaders, one's problem may be infeasible only at its rivals' present strategies.
            if len(moves) == 1 and moves[0].status is SolveStatus.INFEASIBLE:
                termination = Termination("infeasible", f"The leader {failed} has no {wanted}")
            elif (answered := self._other_response(x, response)) is not None:
                return DiagonalizationState(profile=answered, next_start=x)
            else:
                termination = Termination("not-converged", f"{failed} found no {wanted}")
        elif residual <= self._tolerance and len(moves) > 1 and any(move.gains for move in moves):
            residual, termination = self._contest(reached, response, moves, residual)
        elif residual > self._tolerance and not self._anderson.extrapolated:
            termination = damping.watch(np.append(x, response), best_responses, residual)
            if termination and self._options.accelerate:
                termination = Termination("not-converged", "the leaders' local responses do not settle")
        return DiagonalizationState(
            profile=np.append(reached, moves[-1].response),
            next_start=self._extrapolate(x, reached) if self._options.accelerate and not failed else reached,
            residual=residual,
            measures={"disagreement": self._pool.disagreement([move.response for move in moves])},
            termination=termination,
        )

    def _other_response(self, x: Array, response: Array) -> Array | None:
        """The profile with the followers' own response to x, unless they find none or it is `response`.

        Their interior path finds one of many equal answers, where a leader's Newton steps may fail.
        """
        profile = np.append(x, response)
        found = self._pool.solve_followers(profile)
        is_new = found and self._pool.traced.whole.distance(profile, found.profile) > DISTINCT
        return found.profile if found and is_new else None

    def _contest(
        self, x: Array, response: Array, moves: list[LeaderMove], residual: float
    ) -> tuple[float, Termination | None]:
        """The residual and the end of a round in which no strategy moved, and yet a leader gained.

        It did so by choosing another of the followers' responses to x. If the leaders take `response` from
        each other and the round ends where it began, that is a cycle.
        """
        pool, outcome = self._pool, self._pool.traced.reaction.is_outcome

        def distance(other: Array) -> float:
            size = np.maximum(np.maximum(np.abs(response), np.abs(other)), pool.traced.reaction.unit)
            return float((np.abs(other - response) / size)[outcome].max())

        if (spread := max(distance(move.response) for move in moves)) <= DISTINCT:
            return residual, None
        rivals = {name: move for name, move in zip(self._leaders.names, moves, strict=True) if move.gains}
        if len(rivals) < 2 or distance(moves[-1].response) > DISTINCT:
            return spread, None
        reason = f"the leaders {', '.join(rivals)} each count on another of the followers' responses"
        return spread, Termination(
            "cycling", reason, tuple(np.append(x, move.response) for move in rivals.values())
        )

    def _extrapolate(self, x: Array, reached: Array) -> Array:
        """Anderson's next iterate, kept within the bounds and within twice each variable's size."""
        leaders, size = self._leaders, self._leaders.size(reached)
        step = self._anderson.propose(x, reached, 1 / size) - reached
        proposed = self._rounded(reached + step / max(1.0, np.abs(step / size).max() / 2))
        return np.clip(proposed, leaders.lower, leaders.upper)

    def _rounded(self, x: Array) -> Array:
        return np.where(self._pool.traced.is_integer, np.round(x), x)

    def _end_unbounded(
        self, state: DiagonalizationState, name: str, moves: list[LeaderMove]
    ) -> DiagonalizationState:
        """Terminate at the profile in which the leader `name` is unbounded, after the earlier `moves`."""
        moved, x = np.concatenate([np.empty(0), *(move.x for move in moves)]), state.next_start
        profile = np.concatenate([moved, x[len(moved) :], state.profile[len(x) :]])
        termination = Termination("unbounded", f"{name} can improve without limit")
        return replace(state, profile=profile, termination=termination)
