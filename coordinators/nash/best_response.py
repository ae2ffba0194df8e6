"""Best-response dynamics: players move in turn (Gauss-Seidel) or at once (Jacobi)."""

from dataclasses import replace
from typing import Any

from ...agents.messages import Act, Move, PlayerInputs, Project, SolveStatus
from ...sim.model.arrays import Array
from ...sim.model.formula import evaluate
from ..common.player_pool import PlayerPool, Signals
from ..options import GaussSeidel, Jacobi
from ..search.damping import Damping
from ..search.loop import AlgorithmState, Progress, Termination, trouble


class BestResponseDynamics:
    patience = 300

    def __init__(
        self, pool: PlayerPool, progress: Progress, options: GaussSeidel | Jacobi, has_behaviors: bool
    ) -> None:
        self._pool, self._traced, self._progress, self._options = pool, pool.traced, progress, options
        # Simultaneous moves of n players can need a share as small as 1 / n.
        least = 1 / max(8, len(pool.traced.names) if isinstance(options, Jacobi) else 0)
        self._damping = Damping(pool.traced, progress, options.damping, least)
        self._repairs, self._has_behaviors, self._faults = 0, has_behaviors, 0
        self._states: dict[str, Any] = {}
        self._signals: Signals | None = None

    def memory(self) -> tuple[Any, ...]:
        return self._damping.memory(), self._repairs, self._states

    def recall(self, memory: tuple[Any, ...]) -> None:
        self._damping.recall(memory[0])
        self._repairs, self._states = memory[1:]

    def begin(self, profile: Array) -> AlgorithmState:
        return AlgorithmState(profile=profile)

    def step(self, state: AlgorithmState) -> AlgorithmState:
        signals = self._signals
        if signals is None or signals.profile is not state.profile:
            signals = self._pool.publish(state.profile)
        values = self._traced.values(state.profile) if self._has_behaviors else {}
        public = {
            name: evaluate(each, values)[0].tolist()
            for name, each in self._traced.game.expressions.items()
            if values
        }
        moves = (
            self._at_once(signals, public)
            if isinstance(self._options, Jacobi)
            else self._in_turn(signals, public)
        )
        self._states = self._states | {name: kept for move in moves for name, kept in move.states.items()}
        for fault in (fault for move in moves for fault in move.faults.values()):
            self._faults += 1
            if self._faults <= 5:
                self._progress.note(f"Going on, though {fault}.")
        termination = trouble(self._traced, moves, tolerated=(SolveStatus.FAILED,))
        if termination and termination.status == "unbounded":
            return replace(state, termination=termination)
        responses = self._traced.join([move.x for move in moves])
        profile = self._damping.toward(state.profile, responses)
        if termination:
            return self._repair(profile, termination)
        if isinstance(self._options, Jacobi):  # the replies hold the next signals, which saves a message
            terms = [move.terms for move in moves]
            self._signals = Signals(profile, self._pool.total(terms), signals.spread, terms)
        residual = self._traced.distance(state.profile, responses)
        termination = (
            self._damping.watch(state.profile, responses, residual)
            if residual > self._options.tolerance
            else None
        )
        return AlgorithmState(profile=profile, residual=residual, termination=termination)

    def _at_once(self, signals: Signals, public: dict[str, Any]) -> list[Move]:
        round_number = self._progress.iterations + 1
        return self._pool.ask_players(
            lambda shard: Act(
                shard.situation(signals),
                round_number,
                round_number,
                None,
                self._damping.share,
                public,
                self._states,
            )
        )

    def _in_turn(self, signals: Signals, public: dict[str, Any]) -> list[Move]:
        values, moves = signals.values.copy(), []
        round_number = self._progress.iterations + 1
        for shard in self._pool.shards:
            reads, writes = shard.template.reads, shard.template.writes
            for member, x in enumerate(shard.of(signals.profile)):
                situation = PlayerInputs(x[None], values[reads], signals.spread[reads])
                request = Act(
                    situation,
                    round_number,
                    round_number * shard.count + member,
                    member,
                    self._damping.share,
                    public,
                    self._states,
                )
                (move,) = self._pool.ask_shards([(shard, request)])
                values[writes] += move.terms[0] - signals.terms[shard.group][shard.members.start + member]
                moves.append(move)
                if move.outcome[0] == SolveStatus.UNBOUNDED:
                    return moves
        return moves

    def _repair(self, profile: Array, termination: Termination) -> AlgorithmState:
        """A player has no feasible response, so the operator moves everyone to a feasible profile."""
        self._repairs += 1
        metric = self._traced.size(profile) ** -2
        found = self._pool.ask_operator(Project(profile, metric, profile)) if self._repairs <= 20 else None
        if self._repairs % 2 == 0:
            self._damping.increase("Players leave each other no feasible response")
        return (
            AlgorithmState(profile=profile, termination=termination)
            if found is None
            else AlgorithmState(profile=found[0])
        )
