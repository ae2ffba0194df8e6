"""Bound players' best deviations globally, where their problems are rational and a search proved nothing."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...sim.model.arrays import Array, Mask
from ...sim.numerics.moments.polynomial import NotPolynomial, Polynomial
from ...sim.numerics.moments.propagation import EmptySet
from ...sim.numerics.moments.rational import rationals
from ...sim.numerics.moments.rational_program import RationalProgram
from .client import CHECKING, SdpClient, TooLarge
from .enclosure import enclosed, fitted
from .guess import NotBounded, guessed
from .minimum import MinimizationOptions, MomentHierarchy
from .scaled_program import NotPositive

MAX_PLAYERS, MAX_VARIABLES = 50, 24
_HEADROOM = 1e3
"""The box holds all points within this many allowances above the present cost, so it has an interior."""


@dataclass(frozen=True)
class MomentCheck:
    proven: Mask
    hints: dict[int, Array]
    """By player, a point that seems to gain too much. The player itself must confirm that."""
    bounds: Array
    """For each player, the proven upper bound on its gain. It is infinite where there is none."""

    def merge(self, refuted: Mask, bounds: Array, allowances: Array) -> tuple[Array, Array]:
        """The players' `bounds` and `allowances`, with the moment bound wherever that is the proof.

        A move within the resolution of the decisions is allowed whatever it gains. So such a bound may pass
        the allowance, which is then raised to it.
        """
        is_proof = self.proven & ~refuted & np.isfinite(self.bounds)
        raised = np.where(is_proof, np.maximum(allowances, self.bounds), allowances)
        return np.where(is_proof, self.bounds, bounds), raised


def settle(
    sdp: SdpClient,
    names: Sequence[str],
    proven: Mask,
    allowed: Array,
    formulate: Callable[[int], tuple[RationalProgram, Array] | None],
) -> MomentCheck:
    """`formulate` gives a player's problem and its present point."""
    proven, hints, doubted = proven.copy(), {}, np.flatnonzero(~proven).tolist()
    bounds = np.full(len(proven), np.inf)
    sdp.grant(CHECKING)
    for player in doubted if len(doubted) <= MAX_PLAYERS else []:
        if (stated := formulate(player)) is None or len(stated[1]) > MAX_VARIABLES:
            continue
        form, point = stated
        cost = float(form.values(point[None])[0])
        threshold = cost - allowed[player]
        with suppress(NotPolynomial, NotPositive, NotBounded, EmptySet, TooLarge):
            box, is_proven = _box(sdp, form, point, cost + _HEADROOM * allowed[player])
            if box is None:
                continue
            goal = MinimizationOptions(f"deviation of {names[player]}", threshold=threshold)
            search = MomentHierarchy(sdp, box, goal, point[None]).run()
            if is_proven:
                proven[player] = search.is_closed and search.value >= threshold
                bounds[player] = max(0.0, cost - search.lower)
            if search.value < threshold and search.best is not None:
                hints[player] = search.best
    return MomentCheck(proven, hints, bounds)


def _box(
    sdp: SdpClient, form: RationalProgram, point: Array, ceiling: float
) -> tuple[RationalProgram | None, bool]:
    """The form in a box around the points whose cost is at most `ceiling`, and whether that is proven."""
    if form.is_bounded:
        return form, True
    rationals(form.tape, Polynomial.coordinates(len(point)))  # refuses other formulas before any work
    if (box := enclosed(sdp, form, point, ceiling)) is not None:
        return fitted(sdp, box, ceiling), True
    return guessed(sdp, form, point, ceiling), False
