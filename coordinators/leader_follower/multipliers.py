"""The multipliers of the leaders' and the followers' named constraints."""

import numpy as np

from ...agents.leader.messages import ComputeLeaderMultipliers, LeaderState
from ...sim.model.arrays import Array
from ...sim.tracing.reported import Multipliers, is_named, reported_multipliers
from ..nash import multipliers as nash
from .pool import LeaderFollowerPool


def named_multipliers(pool: LeaderFollowerPool, profile: Array, prices: Array | None) -> Multipliers:
    """A leader's multipliers allow for the followers' response. A follower's take the leaders as fixed."""
    traced, (x, response) = pool.traced, pool.traced.split(profile)
    followers, reported = pool.followers(x), Multipliers()
    signals, first = followers.background.values, 0
    for player, template in zip(traced.leaders.game.players, traced.mpccs, strict=True):
        if (wanted := is_named(player, template.stated)).any():
            rows = [
                pool.leaders.ask_player(
                    leader,
                    lambda shard, member, wanted=wanted: ComputeLeaderMultipliers(
                        LeaderState(member, shard.of(x)[member], signals, response), wanted
                    ),
                )
                for leader in range(first, first + len(player.members))
            ]
            reported |= reported_multipliers(player, np.array(rows))
        first += len(player.members)
    return reported | nash.named_multipliers(followers, response[: traced.reaction.strategies], prices)
