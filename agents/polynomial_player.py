"""The agent of a player of a zero-sum polynomial game, which finds its best responses to mixed strategies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..sim.model.arrays import Array
from ..sim.numerics.autodiff.graph import casadi
from ..sim.numerics.moments.far_search import highest_values
from ..sim.numerics.moments.global_minimum import GlobalMinimum
from ..sim.numerics.moments.mixed_allowance import MixedStrategyAllowance
from ..sim.numerics.moments.rational_program import RationalProgram
from ..sim.numerics.moments.saddle import Mixture, response_program
from .relay import RelayedCall, RelayedTask, Reply

GlobalMinimizer = Callable[[Any, RationalProgram, Any, Array], GlobalMinimum]
"""Minimizes a program globally, given a client of the SDP service, options, and feasible points."""

_FIRST_STARTS, _RESPONSE_STARTS = 8, 3
"""The number of random starts for the first atoms, and for each local search for a best response."""


@dataclass(frozen=True)
class SearchWindow:
    """Finite bounds within which a player searches locally. For a bounded set they hold all of it."""

    lower: Array
    upper: Array


@dataclass(frozen=True)
class FindAtoms:
    """Request feasible pure strategies: the nearest to the points `near`, or else random ones."""

    window: SearchWindow
    near: Array | None = None


@dataclass(frozen=True)
class Respond:
    """Request a `Response` from local searches, one of which starts at the best of the known `atoms`."""

    window: SearchWindow
    own: Mixture
    rival: Mixture
    value: float
    """The maximizer's payoff under the two mixtures."""
    atoms: Array
    tolerance: float


@dataclass(frozen=True)
class Response:
    """The pure strategies tried, what the best of them gains, and the gain that counts as none."""

    points: Array
    gain: float
    allowed: float


@dataclass(frozen=True)
class RespondGlobally:
    """Request the `GlobalMinimum` of the player's cost on its whole set.

    While the search needs the SDP service, the reply is a `RelayedCall`. The request is then sent again,
    with the service's reply added to `replies`.
    """

    own: Mixture
    rival: Mixture
    options: Any
    replies: tuple[Reply, ...] = ()


class PolynomialPlayer:
    """Holds one player's feasible set and payoff. `side` is 0 for the maximizer and 1 for the minimizer.

    The CasADi functions `payoff` and `parts` take a pure strategy of each player. The first gives a numerator
    and a denominator, and the second the formulas whose terms set the size of the allowance.
    """

    def __init__(
        self, side: int, payoff: Any, parts: Any, feasible: RationalProgram, minimize: GlobalMinimizer
    ) -> None:
        self._side, self._payoff, self._feasible, self._minimize = side, payoff, feasible, minimize
        both = payoff.sx_in()
        numerator, denominator = payoff(*both)
        self._allowance = MixedStrategyAllowance(
            both[side], both[1 - side], numerator / denominator, parts(*both)
        )
        self._search = RelayedTask()

    def handle(
        self, message: FindAtoms | Respond | RespondGlobally
    ) -> Array | Response | GlobalMinimum | RelayedCall:
        match message:
            case FindAtoms(window, near):
                part = self._feasible.within(window.lower, window.upper)
                return part.descend(part.starts(_FIRST_STARTS)) if near is None else _project(part, near)
            case Respond():
                return self._respond(message)
            case RespondGlobally():
                work = partial(
                    _respond_globally, self._minimize, self._payoff, self._side, self._feasible, message
                )
                return self._search.advance(work, message.replies)

    def _respond(self, request: Respond) -> Response:
        own, rival, atoms = request.own, request.rival, request.atoms
        part = self._feasible.within(request.window.lower, request.window.upper)
        program = response_program(self._payoff, self._side, part, rival)
        starts = np.vstack(
            [own.points, atoms[np.argmin(program.values(atoms))], program.starts(_RESPONSE_STARTS)]
        )
        points = np.vstack([own.points, program.descend(starts)])
        costs = program.values(points)
        best = anchor = int(costs.argmin())
        if not self._feasible.is_bounded:
            # A window may be very wide, and rounding error at its far end must count neither as a gain nor
            # toward the allowance.
            best, anchor = int(highest_values(program, points).argmin()), 0
        gain = max(0.0, (2 * self._side - 1) * request.value - float(costs[best]))
        allowed = self._allowance.allowed(request.tolerance, request.value, own, rival, points[anchor])
        return Response(points, gain, allowed)


def _respond_globally(
    minimize: GlobalMinimizer,
    payoff: Any,
    side: int,
    feasible: RationalProgram,
    request: RespondGlobally,
    sdp: Any,
) -> GlobalMinimum:
    program = response_program(payoff, side, feasible, request.rival)
    return minimize(sdp, program, request.options, request.own.points)


def _project(program: RationalProgram, points: Array) -> Array:
    """The feasible ones of the points, then the others' projections on the feasible set by a local search."""
    x = program.parts()[0]
    nearest = (
        program.with_cost(x, casadi.sumsqr((x - point) / program.size)).descend(point[None])
        for point in points
        if not len(program.feasible(point[None]))
    )
    return np.vstack([program.feasible(points), *nearest])
