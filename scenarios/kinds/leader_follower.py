"""Kind `leader-follower`: leaders who move first, and anticipate the followers' equilibrium."""

from typing import Literal

from pydantic import Field

from ...sim.model.errors import within
from ...sim.model.game import Game
from ...sim.model.market import Market
from ..formulas.names import Namespace
from ..sections import Expression
from .common import DataFiles, Series
from .players import MarketSpec, PlayerSpec, add_series, fill_market


class FollowerSpec(PlayerSpec):
    """A follower, or a group of them: it has an objective, or else complementarity conditions."""

    complements: dict[str, Expression] = Field(
        default={}, description="In place of an objective: each variable's complementary formula."
    )

    def state_conditions(self, namespace: Namespace, name: str) -> None:
        for key, formula in self.complements.items():
            with within("complements", key):
                namespace.players[name].complement(key, namespace.read(formula, name))
        super().state_conditions(namespace, name)


class LeaderFollowerSpec(MarketSpec):
    """An Equiplay scenario of kind leader-follower."""

    kind: Literal["leader-follower"]
    series: Series = None
    leaders: dict[str, PlayerSpec] = Field(min_length=1)
    followers: dict[str, FollowerSpec] = Field(min_length=1)


SPEC = LeaderFollowerSpec


def build(spec: LeaderFollowerSpec, namespace: Namespace, files: DataFiles) -> Game:
    """Build the leader-follower game."""
    market = Market(spec.name)
    add_series(market, spec.series, namespace, files)
    fill_market(market, spec, namespace, files, "leaders", "followers", leading="leaders")
    return market.build()
