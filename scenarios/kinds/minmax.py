"""Kind `minmax`: minimize a function plus the largest of several others."""

from typing import Literal

from pydantic import Field

from ...sim.model.errors import within
from ...sim.model.problems import MinMaxProblem
from ..formulas.names import Namespace
from ..sections import Expression
from .common import CommonSpec, DataFiles, start_market
from .players import SetSpec, add_single_player, state_constraints


class MinMaxSpec(CommonSpec, SetSpec):
    """An Equiplay scenario of kind minmax."""

    kind: Literal["minmax"]
    minimize: Expression = 0
    plus_max_of: list[Expression] = Field(default=[])


SPEC = MinMaxSpec


def build(spec: MinMaxSpec, namespace: Namespace, files: DataFiles) -> MinMaxProblem:
    """Build the min-max problem, whose one player is called `minimizer`."""
    market, terms = start_market(spec, namespace), []
    add_single_player(market, namespace, "minimizer", spec, set())
    state_constraints(namespace, "minimizer", spec)
    with within("minimize"):
        namespace.players["minimizer"].minimize(namespace.read(spec.minimize))
    for index, term in enumerate(spec.plus_max_of):
        with within("plus_max_of", index):
            terms.append(namespace.read(term))
    for name in spec.expressions:
        market.report(name, namespace.expression(name))
    return market.build_minmax(terms)
