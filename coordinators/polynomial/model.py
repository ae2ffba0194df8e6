"""Check that moment relaxations can solve a polynomial game, and trace its payoff and strategy sets."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...sim.model.errors import InputError
from ...sim.model.game import Player
from ...sim.model.problems import PolynomialGame
from ...sim.numerics.autodiff.graph import casadi
from ...sim.numerics.autodiff.symbolic import Symbolic, stack
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.runtime.local import in_process
from ...sim.tracing.flat import FlatProblem
from ..sdp.client import SdpClient
from ..sdp.minimum import MinimizationOptions, MomentHierarchy
from ..sdp.sets import UNPROVEN_BOX, as_rationals, bounded_program

_PROBABILITY_SLACK = 1e-6
"""How far the continuation probability may leave [0, 1] before the game is refused."""


@dataclass(frozen=True)
class PolynomialModel:
    """A traced polynomial game. Its two CasADi functions take a pure strategy of each player."""

    payoff: Any
    """Returns a numerator and a denominator. The payoff of mixed strategies is the ratio of their means."""
    payoff_parts: Any
    """Returns the formulas whose terms set the size of a player's gap allowance."""
    sets: tuple[RationalProgram, ...]
    """Each player's feasible set, as a program with finite bounds and no cost."""
    is_enclosed: bool
    """Whether those bounds are proven to hold all feasible points of both players."""


def build_model(game: PolynomialGame) -> PolynomialModel:
    """Trace the game. A game that is not absorbing has discount 1, which makes the denominator 1.

    Raises `InputError` if a formula is no polynomial, a feasible set is empty or not bounded, or the
    continuation probability leaves [0, 1].
    """
    both = FlatProblem(game.players)
    parts = {key: both.trace(getattr(game, key)) for key in ("payoff", "continuation", "absorbing_payoff")}
    for key, part in parts.items():
        if as_rationals(both.x, part, (key,))[0].factors:
            raise InputError("this must be a polynomial, and it divides by a variable.", (key,))
    sets, enclosed = zip(*map(_feasible_set, game.players), strict=True)
    (stage, continuation, absorbing), discount = parts.values(), game.discount
    if discount < 1:
        _check_probability(both, sets, continuation)

    def function(name: str, *outputs: Symbolic) -> Any:
        dense = [casadi.densify(casadi.SX(each)) for each in outputs]
        return casadi.Function(name, list(both.own.values()), dense)

    numerator = discount * stage + (1 - discount) * (1 - continuation) * absorbing
    payoff = function("payoff", numerator, 1 - (1 - discount) * continuation)
    # A change in the continuation probability trades the stage payoff for the absorbing one.
    trade = (1 - discount) * continuation * (stage - absorbing)
    payoff_parts = function("payoff_parts", discount * stage, (1 - discount) * absorbing, trade)
    return PolynomialModel(payoff, payoff_parts, sets, all(enclosed))


def _feasible_set(player: Player) -> tuple[RationalProgram, bool]:
    """The player's feasible set within a box, and whether that box is proven to hold all of it."""
    own = FlatProblem([player])
    if (box := bounded_program(own, own.rational_program(0), (player.name,))).program is None:
        unproven = f"no point was found that meets these constraints. {UNPROVEN_BOX}"
        problem = "no point meets these constraints." if box.is_proven else unproven
        raise InputError(problem, (player.name, "constraints"))
    return box.program, box.is_proven


def _check_probability(both: FlatProblem, sets: tuple[RationalProgram, ...], probability: Symbolic) -> None:
    """Raise an `InputError` if a global search finds feasible strategies at which it leaves [0, 1]."""
    constraints = [each.function.call([x])[2] for each, x in zip(sets, both.own.values(), strict=True)]
    limits: Any = (np.concatenate([getattr(own, key) for own in sets]) for key in ("equal", "lower", "upper"))
    product = RationalProgram.of(both.x, 0, [], stack(constraints), *limits)
    options = MinimizationOptions("", threshold=-_PROBABILITY_SLACK)
    for slack in (probability, 1 - probability):
        program = product.with_cost(both.x, slack)
        lowest = in_process(
            lambda context, own=program: MomentHierarchy(SdpClient(context), own, options).run()
        )
        if lowest.value < -_PROBABILITY_SLACK and lowest.best is not None:
            where = both.strategies(lowest.best.round(6))
            raise InputError(f"this is a probability, and leaves 0 to 1 at {where}.", ("continuation",))
