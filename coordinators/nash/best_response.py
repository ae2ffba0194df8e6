"""Best-response dynamics: players move in turn (Gauss-Seidel) or at once (Jacobi)."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ...agents.behaviors.runner import BehaviorFailed
from ...agents.messages import Act, Move, PlayerInputs, Project, SolveStatus
from ...sim.model.arrays import Array, Mask
from ...sim.model.errors import RunError, listing
from ...sim.tracing.reported import expression_values
from ..common.player_pool import PlayerPool, Signals
from ..options import GaussSeidel, Jacobi
from ..search.damping import Damping
from ..search.loop import AlgorithmState, Progress, Termination, termination_for

_REPORTED_FAULTS = 5
"""Only the first few faults of behaviours are reported to the user."""
_MAX_PROJECTIONS = 20
"""How often the profile may be projected on the feasible set before the method gives up."""
_SETTLING_ROUNDS = 200
"""The most rounds at fixed integers between two rounds of full best responses."""


class BestResponseDynamics:
    """Damped best-response iteration. The residual is the relative distance from a profile to its responses.

    With `has_behaviors`, some players follow a behaviour instead of optimizing, and each round sends them the
    values of the game's named expressions.
    """

    patience = 300

    def __init__(
        self, pool: PlayerPool, progress: Progress, options: GaussSeidel | Jacobi, has_behaviors: bool
    ) -> None:
        self._pool, self._traced, self._progress, self._options = pool, pool.traced, progress, options
        # Simultaneous moves of n players can need a step length as small as 1 / n.
        least = 1 / max(8, len(pool.traced.names) if isinstance(options, Jacobi) else 0)
        # Part of the way to a best response is no strategy if the integers differ.
        damping = 0.0 if pool.traced.is_integer.any() else options.damping
        self._damping = Damping(pool.traced, progress, damping, least)
        self._projections, self._has_behaviors, self._faults = 0, has_behaviors, 0
        self._states: dict[str, Any] = {}  # of the behaviours, by player
        self._signals: Signals | None = None

    def memory(self) -> tuple[Any, ...]:
        """The state to checkpoint, which `recall` restores."""
        return self._damping.memory(), self._projections, self._states

    def recall(self, memory: tuple[Any, ...]) -> None:
        self._damping.recall(memory[0])
        self._projections, self._states = memory[1:]

    def begin(self, profile: Array) -> AlgorithmState:
        return AlgorithmState(profile=profile)

    def step(self, state: AlgorithmState) -> AlgorithmState:
        """Let every player respond once, and move toward the responses."""
        signals = self._signals
        if signals is None or signals.profile is not state.profile:
            signals = self._pool.signals_at(state.profile)
        public = {}
        if self._has_behaviors:
            public = expression_values(self._traced.game.expressions, self._traced.values(state.profile))
        play = self._jacobi_round if isinstance(self._options, Jacobi) else self._gauss_seidel_round
        moves = play(signals, public)
        self._states = self._states | {name: kept for move in moves for name, kept in move.states.items()}
        self._progress.printed(line for move in moves for own in move.printed.values() for line in own)
        for fault in (fault for move in moves for fault in move.faults.values()):
            self._faults += 1
            if self._faults <= _REPORTED_FAULTS:
                self._progress.note(f"Going on, though {fault}.")
        termination = termination_for(self._traced, moves, tolerated=(SolveStatus.FAILED,))
        if termination and termination.status == "unbounded":
            return replace(state, termination=termination)
        responses = self._traced.join([move.x for move in moves])
        profile = self._damping.toward(state.profile, responses)
        if termination:
            return self._restore_feasibility(profile, termination)
        if isinstance(self._options, Jacobi):  # the replies hold the next signals, which saves a message
            terms = [move.terms for move in moves]
            self._signals = Signals(profile, self._pool.sum_terms(terms), signals.spread, terms)
        residual = self._traced.distance(state.profile, responses)
        if residual > self._options.tolerance:
            termination = self._damping.watch(state.profile, responses, residual)
            is_integer = self._traced.is_integer
            may_settle = is_integer.any() and isinstance(self._options, GaussSeidel) and not termination
            if may_settle and (profile == state.profile)[is_integer].all():
                profile = self._settle(profile, residual)
        return AlgorithmState(profile=profile, residual=residual, termination=termination)

    def _settle(self, profile: Array, residual: float) -> Array:
        """Let the continuous decisions converge at fixed integers, which needs no branch and bound.

        A player who has come to rest is not asked again, until the next full round.
        """
        is_moving = np.ones(len(self._traced.names), dtype=bool)
        for _ in range(_SETTLING_ROUNDS):
            moves = self._gauss_seidel_round(self._pool.signals_at(profile), {}, is_moving)
            if termination_for(self._traced, moves):
                break
            responses = self._traced.join([move.x for move in moves])
            before, residual = residual, self._traced.distance(profile, responses)
            is_moving = np.bincount(self._traced.owner, responses != profile) > 0
            profile = responses
            if not self._options.tolerance < residual < before:
                break
        return profile

    def _jacobi_round(self, signals: Signals, public: dict[str, Any]) -> list[Move]:
        """All players respond to the same signals. Returns one `Move` for each group."""
        number, share, states = self._progress.iterations + 1, self._damping.share, self._states
        with self._naming_turn(list(states) or self._traced.names):
            return self._pool.ask_players(
                lambda shard: Act(shard.inputs(signals), number, number, None, share, public, states)
            )

    def _gauss_seidel_round(
        self, signals: Signals, public: dict[str, Any], settling: Mask | None = None
    ) -> list[Move]:
        """Each player responds to signals that include the earlier moves of this round.

        Returns one `Move` for each player, and stops early at a player whose problem is unbounded. If
        `settling` marks some players, only they move, and they keep their integers.
        """
        values, moves = signals.values.copy(), []
        number, share, states = self._progress.iterations + 1, self._damping.share, self._states
        for shard in self._pool.shards:
            reads, writes = shard.template.reads, shard.template.writes
            for member, x in enumerate(shard.of(signals.profile)):
                before = signals.terms[shard.group][shard.members.start + member]
                if settling is not None and not settling[shard.first_player + member]:
                    moves.append(Move(x[None], np.array([SolveStatus.OPTIMAL]), before[None]))
                    continue
                inputs = PlayerInputs(x[None], values[reads], signals.spread[reads])
                serial, is_settling = number * shard.count + member, settling is not None
                request = Act(inputs, number, serial, member, share, public, states, is_settling)
                with self._naming_turn([self._traced.names[shard.first_player + member]]):
                    (move,) = self._pool.ask_shards([(shard, request)])
                values[writes] += move.terms[0] - before
                moves.append(move)
                if move.outcome[0] == SolveStatus.UNBOUNDED:
                    return moves
        return moves

    @contextmanager
    def _naming_turn(self, players: Sequence[str]) -> Iterator[None]:
        """Add the round and the players to the error of an actor that a behaviour may have killed."""
        try:
            yield
        except RunError as error:
            if isinstance(error, BehaviorFailed) or not self._has_behaviors:
                raise
            number = self._progress.iterations + 1
            raise RunError(f"{error}, in round {number}, with a request to {listing(players, 4)}") from error

    def _restore_feasibility(self, profile: Array, termination: Termination) -> AlgorithmState:
        """Project the profile on the feasible set, after a player had no feasible response.

        The method ends with `termination` if the projection fails or has been needed too often.
        """
        self._projections += 1
        request = Project(profile, self._traced.size(profile) ** -2, profile)
        found = self._pool.ask_operator(request) if self._projections <= _MAX_PROJECTIONS else None
        if self._projections % 2 == 0:
            self._damping.increase("Players leave each other no feasible response")
        if found is None:
            return AlgorithmState(profile=profile, termination=termination)
        return AlgorithmState(profile=found[0])
