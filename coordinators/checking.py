"""Certify a profile that no solver of this run produced."""

from dataclasses import replace
from typing import Any

from ..agents.behaviors.runner import NO_BEHAVIORS
from ..sim.model.errors import InputError
from ..sim.model.finite import FiniteGame
from ..sim.model.game import Game, LeaderFollowerGame, NashGame, TwoStageGame
from ..sim.model.result import Certificate
from ..sim.runtime.interface import ActorContext
from ..sim.tracing.assemble import trace
from ..sim.tracing.leader_follower import trace_leader_follower
from ..sim.tracing.two_stage import trace_two_stage
from .common.given_profile import profile_of
from .finite import certificate as regrets
from .leader_follower.certificate import check_given
from .leader_follower.pool import LeaderFollowerPool
from .nash.certificate import check
from .nash.coordinator import NashCoordinator
from .two_stage.coordinator import TwoStageCoordinator


def check_profile(
    context: ActorContext, game: Game, strategies: Any, tolerance: float, seed: int, nodes: int | None
) -> Certificate:
    if getattr(game, "series", None):
        raise InputError(
            "parameters that follow a series have no one value to check a profile at.", ("series",)
        )
    match game:
        case NashGame():
            floor = NashCoordinator(trace(game), replace(NO_BEHAVIORS, seed=seed), 1, context).pool
            return check(floor, profile_of(floor.traced, strategies), tolerance).certificate
        case LeaderFollowerGame():
            pool = LeaderFollowerPool(trace_leader_follower(game), 1, seed, context)
            return check_given(pool, profile_of(pool.traced.whole, strategies), tolerance, nodes).certificate
        case TwoStageGame():
            traced = trace_two_stage(game)
            return (
                TwoStageCoordinator(traced, 1, seed, context)
                .check_given(profile_of(traced.players, strategies), tolerance)
                .certificate
            )
        case FiniteGame():
            profiles = [regrets.mixed_of(game, strategies)]
            return regrets.weighed(regrets.start_players(context, game, 1), game, profiles, tolerance)[
                0
            ].certificate
        case _:
            raise InputError(
                f"a profile of kind {game.kind} cannot be certified by itself. Run the scenario."
            )
