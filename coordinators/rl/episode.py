"""A simulation in this process that plays one round at a time, with some actions supplied by the caller."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from threading import Event as Flag
from typing import Any, NoReturn, Self

from ...agents.behaviors.base import Behavior, Observation
from ...agents.behaviors.space import Action
from ...agents.play.messages import Settle
from ...agents.play.participant import BidOracle
from ...sim.record.events import Event, Noted
from ...sim.runtime.local import LocalRuntime
from ..api import solve
from ..common.coordinator import RunRequest
from ..play.environment import Environment
from ..play.simulation import Simulation, SimulationState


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
        self.state = SimulationState(0, self._operator.handle(Settle(0, environment.start)))
        self._agent_oracles = environment.oracles(self._operator)
        self._rows = {name: row for row, name in enumerate(environment.entries)}

    def advance(self, actions: Mapping[str, Action]) -> None:
        """Play one round."""
        self._supplied.actions = actions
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
    """Pass on a note, such as that another player's behaviour failed and kept its last action."""
    if isinstance(event, Noted):
        warnings.warn(event.text, stacklevel=1)
