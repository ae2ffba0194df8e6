"""Kind `polynomial`: a zero-sum game with a polynomial payoff, in mixed strategies."""

from typing import Literal

from ...sim.model.errors import within
from ...sim.model.problems import PolynomialGame
from ..formulas.names import Namespace
from ..sections import Expression
from .common import AbsorbingSpec, DataFiles, read_discount, start_market
from .players import SetSpec, add_single_player, state_constraints


class PolynomialSpec(AbsorbingSpec):
    """An Equiplay scenario of kind polynomial."""

    kind: Literal["polynomial"]
    maximizer: SetSpec
    minimizer: SetSpec
    payoff: Expression
    absorbing_payoff: Expression | None = None


SPEC = PolynomialSpec


def build(spec: PolynomialSpec, namespace: Namespace, files: DataFiles) -> PolynomialGame:
    """Build the zero-sum game. The maximizer is its first player."""
    market, formulas = start_market(spec, namespace), {}
    sides = {"maximizer": spec.maximizer, "minimizer": spec.minimizer}
    ambiguous = spec.maximizer.variables.keys() & spec.minimizer.variables.keys()
    for name, side in sides.items():
        with within(name):
            add_single_player(market, namespace, name, side, ambiguous)
    for name, side in sides.items():
        with within(name):
            state_constraints(namespace, name, side)
    for key in ("payoff", "continuation", "absorbing_payoff"):
        with within(key):
            formulas[key] = None if getattr(spec, key) is None else namespace.read(getattr(spec, key))
    return market.build_polynomial(discount=read_discount(spec, namespace), **formulas)
