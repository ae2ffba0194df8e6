"""Kind `nash`: players who move at once, possibly under shared constraints."""

from typing import Literal

from ...sim.model.game import Game
from ..formulas.names import Namespace
from .common import DataFiles, Series, start_market
from .players import ComplementarityPlayerSpec, MarketSpec, add_series, fill_market


class NashSpec(MarketSpec):
    """An Equiplay scenario of kind nash."""

    kind: Literal["nash"]
    series: Series = None
    players: dict[str, ComplementarityPlayerSpec]


SPEC = NashSpec


def build(spec: NashSpec, namespace: Namespace, files: DataFiles) -> Game:
    """Build the Nash game."""
    market = start_market(spec, namespace)
    add_series(market, spec.series, namespace, files)
    fill_market(market, spec, namespace, files, "players")
    return market.build()
