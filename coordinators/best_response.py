"""Best-response dynamics: players move in turn (Gauss-Seidel) or at once (Jacobi)."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from ..agents.messages import Act, Move, Outcome, Project, Situation
from ..sim.model.arrays import Array
from ..sim.model.result import Concept
from .floor import Floor, Signals
from .loop import Ending, Progress, State, trouble
from .options import GaussSeidel, Jacobi

_LONGEST_CYCLE = 32
_WINDOW = 25


class BestResponseDynamics:
    concept: Concept = "generalized"
    patience = 300

    def __init__(self, floor: Floor, progress: Progress, options: GaussSeidel | Jacobi) -> None:
        self._floor, self._traced, self._progress, self._options = floor, floor.traced, progress, options
        self._share = 1.0 - (options.damping or 0.0)
        self._visited: deque[Array] = deque(maxlen=_LONGEST_CYCLE)
        self._moves: list[float] = []
        self._cycle: Ending | None = None
        self._repairs = 0

    def begin(self, profile: Array) -> State:
        return State(profile=profile)

    def step(self, state: State) -> State:
        signals = self._floor.publish(state.profile)
        moves = self._at_once(signals) if isinstance(self._options, Jacobi) else self._in_turn(signals)
        ending = trouble(self._traced, moves, tolerated=(Outcome.FAILED,))
        if ending and ending.status == "unbounded":
            return replace(state, ending=ending)
        responses = self._traced.join([move.x for move in moves])
        profile = self._damped(state.profile, responses)
        if ending:
            return self._repair(profile, ending)
        residual = self._traced.distance(state.profile, responses)
        ending = (
            self._watch(state.profile, responses, residual) if residual > self._options.tolerance else None
        )
        return State(profile=profile, residual=residual, ending=ending)

    def _at_once(self, signals: Signals) -> list[Move]:
        round_number = self._progress.iterations + 1
        return self._floor.ask_players(lambda seat: Act(seat.situation(signals), round_number, round_number))

    def _in_turn(self, signals: Signals) -> list[Move]:
        values, moves = signals.values.copy(), []
        round_number = self._progress.iterations + 1
        for seat in self._floor.seats:
            reads, writes = seat.template.reads, seat.template.writes
            for member, x in enumerate(seat.of(signals.profile)):
                situation = Situation(x[None], values[reads], signals.spread[reads])
                request = Act(
                    situation, round_number, round_number * seat.count + member, member, self._share
                )
                (move,) = self._floor.ask_seats([(seat, request)])
                values[writes] += move.terms[0] - signals.terms[seat.group][seat.members.start + member]
                moves.append(move)
                if move.outcome[0] == Outcome.UNBOUNDED:
                    return moves
        return moves

    def _damped(self, profile: Array, responses: Array) -> Array:
        return responses if self._share == 1 else profile + self._share * (responses - profile)

    def _repair(self, profile: Array, ending: Ending) -> State:
        """A player has no feasible response, so the operator moves everyone to a feasible profile."""
        self._repairs += 1
        metric = self._traced.size(profile) ** -2
        found = self._floor.ask_operator(Project(profile, metric, profile)) if self._repairs <= 20 else None
        if self._repairs % 2 == 0:
            self._damp_more("Players leave each other no feasible response")
        return State(profile=profile, ending=ending) if found is None else State(profile=found[0])

    def _watch(self, profile: Array, responses: Array, residual: float) -> Ending | None:
        """Notice a cycle or a lack of progress, and answer it with more damping while that is allowed."""
        gaps = (self._traced.distance(profile, earlier) for earlier in reversed(self._visited))
        period = next((age for age, gap in enumerate(gaps, 1) if gap <= 1e-6 * self._share * residual), 0)
        self._visited.append(profile)
        self._moves.append(float(np.linalg.norm((responses - profile) / self._traced.unit)))
        if period and residual > 1e-7:
            mover = self._traced.names[
                self._traced.owner[np.argmax(np.abs(responses - profile) / self._traced.size(profile))]
            ]
            self._cycle = self._cycle or Ending(
                "cycling", f"the best responses repeat every {period} rounds, and {mover} moves most"
            )
            return (
                None if self._damp_more(f"The best responses repeat every {period} rounds") else self._cycle
            )
        window, moves = math.ceil(_WINDOW / math.sqrt(self._share)), self._moves
        exploding = len(moves) > 4 and moves[-1] > 3 * moves[-3] > 9 * moves[-5]
        stuck = len(moves) >= 2 * window and max(moves[-window:]) > 0.9 * max(moves[-2 * window : -window])
        if (exploding or (stuck and self._turns_back())) and not self._damp_more(
            "The best responses do not settle"
        ):
            return self._cycle
        return None

    def _turns_back(self) -> bool:
        """Damping cures overshooting, and only slows a steady crawl."""
        path = np.array(self._visited) / self._traced.unit
        return bool(
            np.linalg.norm(path[-1] - path[0]) < 0.8 * np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
        )

    def _damp_more(self, reason: str) -> bool:
        # Simultaneous moves of n players can need a share as small as 1 / n.
        least = 1 / max(8, len(self._traced.names) if isinstance(self._options, Jacobi) else 0)
        if self._options.damping is not None or self._share <= least:
            return False
        self._share /= 2
        self._visited.clear()
        self._moves.clear()
        self._progress.note(f"{reason}; damping is now {1 - self._share:g}.")
        return True
