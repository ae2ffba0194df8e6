"""The players of a simulation as its coordinator sees them: their turns, their states, and their recovery."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ...agents.behaviors.runner import BehaviorAssignment, BehaviorFailed, SavedState
from ...agents.play.messages import RestoreBehavior, SaveBehavior, TakeTurn, TurnResult
from ...agents.play.participant import Participant, PayoffOracle
from ...sim.model.errors import RunError, listing
from ...sim.record.events import Noted
from ...sim.runtime.checkpoint_schedule import CHECKPOINT_SECONDS, CheckpointSchedule
from ...sim.runtime.interface import ActorContext
from ..common.pool import ActorPool

_MAX_LOSSES_ALONE = 2
"""A behaviour is held to kill its process if that dies this often while it serves no other player."""


class Players:
    """Sends the players their turns, by index, and brings back those whose actor was lost.

    A behaviour's state stays in its actor. This object keeps the state that was last saved and the turns
    since, which a restarted actor replays.
    """

    def __init__(
        self,
        context: ActorContext,
        assignment: BehaviorAssignment,
        oracles: Mapping[str, PayoffOracle],
        actors: int | None,
    ) -> None:
        """Start an agent for each of `oracles`. Players are numbered in that order."""
        self._context, self._names = context, list(oracles)
        agents = {
            name: partial(Participant, assignment.only(name), name, oracle, context.loses_actors)
            for name, oracle in oracles.items()
        }
        self.pool = ActorPool.of_players(context, agents, actors)
        self._states: Mapping[int, SavedState | None] = {}
        self._saved_round, self._has_learned = 0, False
        self._turns: list[list[tuple[TakeTurn, TurnResult]]] = [[] for _ in agents]
        """By player, its turns since the saved round. They are kept only where actors can be lost."""
        has_rare_checkpoints = context.loses_actors and context.schedule.interval > CHECKPOINT_SECONDS
        self.schedule = CheckpointSchedule(interval=CHECKPOINT_SECONDS if has_rare_checkpoints else math.inf)
        """When to `save` between checkpoints, so that the turns to keep and to replay stay few."""
        self.diverged: dict[str, int] = {}
        """By player, the first round in which its behaviour acted differently when it was replayed."""

    def begin(self, number: int, states: Mapping[int, SavedState | None], has_learned: bool) -> None:
        """Give the behaviours their `states` after round `number`. A player without one starts anew."""
        self._states, self._saved_round, self._has_learned = states, number, has_learned
        self._restore(list(range(len(self._names))), f"before round {number + 1}")

    def take_turns(self, turns: Mapping[int, TakeTurn]) -> dict[int, TurnResult]:
        """Let the players take their turns of one round at once, and emit what their behaviours print."""
        first = next(iter(turns.values()), None)
        if first is None:
            return {}
        acts = first.public_state is not None
        when = f"in round {first.round}" if acts else f"after round {first.round - 1}"
        replies: dict[int, TurnResult] = self._ask(turns, when)
        for reply in replies.values():
            for line in reply.printed:
                self._context.emit(line)
        return replies

    def save(self, number: int) -> dict[int, SavedState]:
        """Fetch the behaviours' states after round `number`. Any later replay starts from them."""
        self.schedule.is_due()  # the cost of saving counts from here
        everyone = dict.fromkeys(range(len(self._names)), SaveBehavior())
        states = self._ask(everyone, f"while saving its state after round {number}")
        self._has_learned &= number == self._saved_round
        self._states, self._saved_round, self._turns = states, number, [[] for _ in everyone]
        self.schedule.mark_taken()
        return states

    def _ask(self, requests: Mapping[int, TakeTurn | SaveBehavior], when: str) -> dict[int, Any]:
        """Return a reply to every request. A restarted actor replies None, and is restored and asked again.

        Its players are then asked one by one, so that a behaviour that kills the process can be named.
        """
        replies = self._send(requests, when)
        for host in dict.fromkeys(self.pool.hosts[index] for index, each in replies.items() if each is None):
            hosted = [index for index, own in enumerate(self.pool.hosts) if own == host]
            self._context.emit(
                Noted(
                    f"The process of {self._listing(hosted)} died {when}. A new one replays the rounds after "
                    f"round {self._saved_round}."
                )
            )
            self._restore(hosted, when)
            for index in (each for each in hosted if each in requests):
                losses = 0
                while (reply := self._send({index: requests[index]}, when)[index]) is None:
                    if (losses := losses + 1) == _MAX_LOSSES_ALONE:
                        raise RunError(
                            f"the behaviour of {self._names[index]} killed its process {when}, and did so "
                            "again in a new one. It may exit, crash in compiled code, or run out of memory"
                        )
                    self._restore(hosted, when)
                replies[index] = reply
        return replies

    def _send(self, requests: Mapping[int, Any], when: str) -> dict[int, Any]:
        """Send each request once, and keep the turns that were taken."""
        try:
            replies = self.pool.ask_agents(requests)
        except BehaviorFailed:
            raise
        except RunError as error:
            raise RunError(f"{error}, {when}, with a request to {self._listing(list(requests))}") from error
        if self._context.loses_actors:
            for index, reply in replies.items():
                if isinstance(reply, TurnResult):
                    self._turns[index].append((requests[index], reply))
        return replies

    def _restore(self, indices: list[int], when: str) -> None:
        """Bring these players to where they were, and check that each replayed turn had the same outcome."""
        requests = {
            index: RestoreBehavior(
                self._saved_round,
                self._states.get(index),
                self._has_learned,
                tuple(turn for turn, _ in self._turns[index]),
            )
            for index in indices
        }
        for index, replayed in self._send(requests, when).items():
            for (turn, first), again in zip(self._turns[index], replayed, strict=True):
                if not np.array_equal(first.action, again.action) or bool(first.fault) != bool(again.fault):
                    self.diverged.setdefault(self._names[index], turn.round)

    def _listing(self, indices: list[int]) -> str:
        return listing([self._names[index] for index in indices], 4)
