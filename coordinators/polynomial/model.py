"""Check that moment relaxations can solve a polynomial game, and trace its payoff and strategy sets."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import InputError
from ...sim.model.game import Player
from ...sim.model.problems import PolynomialGame
from ...sim.numerics.autodiff.graph import casadi
from ...sim.numerics.autodiff.symbolic import Symbolic, stack
from ...sim.numerics.moments.global_minimum import GlobalMinimum
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.runtime.local import in_process
from ...sim.tracing.flat import FlatProblem
from ..sdp.client import SdpClient
from ..sdp.minimum import MinimizationOptions
from ..sdp.sets import as_rationals, checked_program
from ..sdp.unbounded import minimize_globally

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
    """Each player's feasible set, as a program without a cost. Its bounds are finite where that is proven."""
    starts: tuple[Array, ...]
    """For each set, feasible points in rows. There are none if it is bounded."""


def build_model(game: PolynomialGame) -> PolynomialModel:
    """Trace the game. A game that is not absorbing has discount 1, which makes the denominator 1.

    Raises `InputError` if a formula is no polynomial, a feasible set is empty, or the continuation
    probability leaves [0, 1].
    """
    both = FlatProblem(game.players)
    parts = {key: both.trace(getattr(game, key)) for key in ("payoff", "continuation", "absorbing_payoff")}
    for key, part in parts.items():
        if as_rationals(both.x, part, (key,))[0].factors:
            raise InputError("this must be a polynomial, and it divides by a variable.", (key,))
    sets, starts = zip(*map(_feasible_set, game.players), strict=True)
    (stage, continuation, absorbing), discount = parts.values(), game.discount
    if discount < 1:
        _check_probability(both, sets, continuation, discount)

    def function(name: str, *outputs: Symbolic) -> Any:
        dense = [casadi.densify(casadi.SX(each)) for each in outputs]
        return casadi.Function(name, list(both.own.values()), dense)

    numerator = discount * stage + (1 - discount) * (1 - continuation) * absorbing
    payoff = function("payoff", numerator, 1 - (1 - discount) * continuation)
    # A change in the continuation probability trades the stage payoff for the absorbing one.
    trade = (1 - discount) * continuation * (stage - absorbing)
    payoff_parts = function("payoff_parts", discount * stage, (1 - discount) * absorbing, trade)
    return PolynomialModel(payoff, payoff_parts, sets, starts)


def _feasible_set(player: Player) -> tuple[RationalProgram, Array]:
    """The player's feasible set, and a point of it if no box is proven to hold it."""
    own = FlatProblem([player])
    program, points = (
        checked_program(own, own.rational_program(0), (player.name,)),
        np.empty((0, own.x.numel())),
    )
    if program is None:
        raise InputError("no point meets these constraints.", (player.name, "constraints"))
    if program.is_bounded:
        return program, points
    if not len((found := _minimum(program, MinimizationOptions(""))).minimizers):
        unproven = "no point was found that meets these constraints. Give every variable lower and upper."
        problem = "no point meets these constraints." if found.lower == np.inf else unproven
        raise InputError(problem, (player.name, "constraints"))
    return program, found.minimizers


def _minimum(program: RationalProgram, options: MinimizationOptions) -> GlobalMinimum:
    none = np.empty((0, len(program.lower)))
    return in_process(lambda context: minimize_globally(SdpClient(context), program, options, none))


def _check_probability(
    both: FlatProblem, sets: tuple[RationalProgram, ...], probability: Symbolic, discount: float
) -> None:
    """Raise an `InputError` if a global search finds feasible strategies at which it leaves [0, 1].

    On an unbounded set it must be proven not to, since bounds there rest on a positive denominator.
    """
    constraints = [each.function.call([x])[2] for each, x in zip(sets, both.own.values(), strict=True)]
    limits: Any = (np.concatenate([getattr(own, key) for own in sets]) for key in ("equal", "lower", "upper"))
    product = RationalProgram.of(both.x, 0, [], stack(constraints), *limits)
    threshold = -(_PROBABILITY_SLACK if product.is_bounded else min(_PROBABILITY_SLACK, discount / 2))
    for slack in (probability, 1 - probability):
        lowest = _minimum(product.with_cost(both.x, slack), MinimizationOptions("", threshold=threshold))
        if lowest.value < threshold:
            where = both.strategies(lowest.minimizers[0].round(6))
            raise InputError(f"this is a probability, and leaves 0 to 1 at {where}.", ("continuation",))
        if not product.is_bounded and not lowest.is_closed:
            problem = (
                "this is a probability, and cannot be shown to stay within 0 to 1 on the unbounded sets."
            )
            raise InputError(problem, ("continuation",))
