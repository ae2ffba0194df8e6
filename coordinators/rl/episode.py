"""A simulation in this process that plays one round at a time, with some actions supplied by the caller."""

import sys
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache
from threading import Event as Flag
from typing import Any, NoReturn, Self

from threadpoolctl import ThreadpoolController

from ...agents.behaviors.base import Behavior, Observation
from ...agents.behaviors.space import Action
from ...agents.play.messages import Settle
from ...agents.play.participant import BidOracle
from ...sim.model.errors import RunError
from ...sim.record.events import Event, Noted, Printed
from ...sim.runtime.interface import Handler
from ...sim.runtime.local import LocalRuntime
from ..api import solve
from ..common.coordinator import RunRequest
from ..play.environment import Environment
from ..play.simulation import Simulation, SimulationState

_libraries = cache(ThreadpoolController)
"""Finding the loaded libraries takes longer than most rounds, so it is done once."""


def one_blas_thread() -> AbstractContextManager:
    """Limit BLAS to one thread for a block, as both runtimes do, so that an episode rounds like `play`."""
    return _libraries().limit(limits=1)


class Unsettled(RunError):
    """The actions of a round have no outcome, for example because the followers have no response to them."""


@dataclass(frozen=True)
class _Settler:
    """Marks an operator's failures as `Unsettled`, to tell them from those of behaviours."""

    operator: Handler

    def handle(self, message: Any) -> Any:
        try:
            return self.operator.handle(message)
        except RunError as error:
            raise Unsettled(str(error)) from None


class _Supplied(Behavior):
    """Plays what `actions` holds for the player. All its players share this one instance."""

    def __init__(self) -> None:
        self.actions: Mapping[str, Action] = {}

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def act(self, observation: Observation) -> Action:
        return self.actions[observation.player]


class Episode(Simulation):
    """The method `play` under `seed`, in which `agents` take their actions from the caller of `advance`."""

    def __init__(self, environment: Environment, request: RunRequest, agents: list[str], seed: int) -> None:
        self._supplied, environment.seed = _Supplied(), seed
        behaviors = {**request.assignment.behaviors, **dict.fromkeys(agents, self._supplied)}
        request = replace(request, assignment=replace(request.assignment, behaviors=behaviors, seed=seed))
        context = LocalRuntime().run(lambda context: context, _report, Flag())
        super().__init__(environment, request, None, solve, context)
        with one_blas_thread():
            self.state = SimulationState(0, self._operator.handle(Settle(0, environment.start)))
        self._agent_oracles = environment.oracles(self._operator)
        self._operator = _Settler(self._operator)
        self._rows = {name: row for row, name in enumerate(environment.entries)}

    def advance(self, actions: Mapping[str, Action]) -> None:
        """Play one round. Raises `Unsettled` if it has no outcome, and `RunError` if a behaviour fails."""
        self._supplied.actions = actions
        with one_blas_thread():
            self._play_round(self.state)

    def observation(self, agent: str) -> Observation:
        """What a behaviour would observe in the next round.

        It answers no what-if questions, since those depend on the moves that come before the agent's turn.
        """
        last, oracle, number = self.state.last, self._agent_oracles[agent], self.state.round + 1
        bidder = oracle if isinstance(oracle, BidOracle) else None
        space = bidder.space_in(last.next_public_state) if bidder else oracle.space
        return Observation(
            agent,
            number,
            space.action(last.profile[self._environment.entries[agent]]),
            float(last.payoffs[self._rows[agent]]),
            oracle.sign,
            last.public,
            space,
            _no_what_ifs,
            _no_what_ifs,
            (self._seed, number),
            (lambda: bidder.auction(last.next_public_state)) if bidder else None,
        )


def _no_what_ifs(*_: Any) -> NoReturn:
    raise RuntimeError("what-if questions are answered only in a player's turn")


def _report(event: Event) -> None:
    """Pass on what behaviours print, and notes, such as that one failed and kept its last action."""
    if isinstance(event, Noted):
        warnings.warn(event.text, stacklevel=1)
    elif isinstance(event, Printed) and event.is_shown:
        print(event, file=sys.stderr)
