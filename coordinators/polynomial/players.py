"""The coordinator's side of the messages to the two players' agents."""

from dataclasses import replace
from functools import partial
from typing import Any

from ...agents.polynomial_player import PolynomialPlayer, RespondGlobally
from ...agents.relay import relay
from ...sim.numerics.moments.global_minimum import GlobalMinimum
from ...sim.runtime.interface import ActorContext
from ..common.pool import ActorPool
from ..sdp.client import SdpClient, TooLarge
from ..sdp.unbounded import minimize_globally
from .model import PolynomialModel


class Players:
    """The maximizer's agent (side 0) and the minimizer's (side 1), on at most `actors` actors."""

    def __init__(
        self, context: ActorContext, model: PolynomialModel, names: list[str], actors: int | None
    ) -> None:
        agents = {
            name: partial(PolynomialPlayer, side, model.payoff, model.payoff_parts, own, minimize_globally)
            for side, (name, own) in enumerate(zip(names, model.sets, strict=True))
        }
        self.names, self._pool = names, ActorPool.of_players(context, agents, actors)
        self.places = self._pool.places

    def ask(self, requests: list[Any]) -> list[Any]:
        """Send each player its request at once, and return the replies."""
        replies = self._pool.ask_agents(dict(enumerate(requests)))
        return [replies[0], replies[1]]

    def respond_globally(self, side: int, request: RespondGlobally, sdp: SdpClient) -> GlobalMinimum:
        """One player's global best response, for which `sdp` solves the relaxations that the player poses."""
        return relay(
            lambda replies: self._pool.ask_agents({side: replace(request, replies=replies)})[side],
            sdp,
            TooLarge,
        )
