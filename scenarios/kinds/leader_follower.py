"""Kind `leader-follower`: leaders who move first, and anticipate the followers' equilibrium."""

from typing import Literal

from pydantic import Field

from ...sim.model.game import Game
from ..formulas.names import Namespace
from .common import DataFiles, Series, start_market
from .players import ComplementarityPlayerSpec, MarketSpec, PlayerSpec, add_series, fill_market


class LeaderFollowerSpec(MarketSpec):
    """An Equiplay scenario of kind leader-follower."""

    kind: Literal["leader-follower"]
    series: Series = None
    leaders: dict[str, PlayerSpec] = Field(min_length=1)
    followers: dict[str, ComplementarityPlayerSpec] = Field(min_length=1)


SPEC = LeaderFollowerSpec


def build(spec: LeaderFollowerSpec, namespace: Namespace, files: DataFiles) -> Game:
    """Build the leader-follower game."""
    market = start_market(spec, namespace)
    add_series(market, spec.series, namespace, files)
    fill_market(market, spec, namespace, files, "leaders", "followers", leading="leaders")
    return market.build()
