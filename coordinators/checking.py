"""Certify a profile that no solver of this run produced."""

from dataclasses import replace
from typing import Any

from ..agents.behaviors.runner import NOBODY
from ..sim.model.errors import InputError
from ..sim.model.finite import FiniteGame
from ..sim.model.game import LeaderFollowerGame, NashGame, TwoStageGame
from ..sim.model.kinds import Game
from ..sim.model.result import Certificate
from ..sim.runtime.interface import Stage
from ..sim.tracing.assemble import trace
from ..sim.tracing.leader_follower import trace_hierarchy
from ..sim.tracing.two_stage import trace_stages
from .common.given_profile import profile_of
from .finite import regrets
from .leader_follower.certificate import check_given
from .leader_follower.pool import Hall
from .nash.certificate import check
from .nash.coordinator import NashContest
from .two_stage.coordinator import StageContest


def check_profile(
    stage: Stage, game: Game, strategies: Any, tolerance: float, seed: int, nodes: int | None
) -> Certificate:
    if getattr(game, "series", None):
        raise InputError(
            "parameters that follow a series have no one value to check a profile at.", ("series",)
        )
    match game:
        case NashGame():
            floor = NashContest(trace(game), replace(NOBODY, seed=seed), 1, stage).floor
            return check(floor, profile_of(floor.traced, strategies), tolerance).certificate
        case LeaderFollowerGame():
            hall = Hall(trace_hierarchy(game), 1, seed, stage)
            return check_given(hall, profile_of(hall.traced.whole, strategies), tolerance, nodes).certificate
        case TwoStageGame():
            traced = trace_stages(game)
            return (
                StageContest(traced, 1, seed, stage)
                .check_given(profile_of(traced.players, strategies), tolerance)
                .certificate
            )
        case FiniteGame():
            profiles = [regrets.mixed_of(game, strategies)]
            return regrets.weighed(regrets.seated(stage, game, 1), game, profiles, tolerance)[0].certificate
        case _:
            raise InputError(
                f"a profile of kind {game.kind} cannot be certified by itself. Run the scenario."
            )
