"""Bound players' gains from deviating by moment relaxations, where their problems are rational functions.

The certificates use this for the players for whom convexity, intervals or branching gave no proof.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...sim.model.arrays import Array, Mask
from ...sim.numerics.moments.polynomial import NotPolynomial, Polynomial
from ...sim.numerics.moments.propagation import EmptySet
from ...sim.numerics.moments.rational import rationals
from ...sim.numerics.moments.rational_program import RationalProgram
from .client import CHECK_BUDGET, SdpClient, TooLarge
from .enclosure import prove_box, tighten_box
from .guess import NotBounded, guess_box
from .minimum import MAX_DENSE_VARIABLES, MinimizationOptions, MomentHierarchy
from .scaled_program import NotPositive, ScaledProgram

_MAX_PLAYERS = 50
"""If more players than this lack a proof, no relaxation is tried."""
MAX_VARIABLES = 500
"""No relaxation is tried for a player whose problem has more variables than this, however sparse it is."""
_HEADROOM = 1e3
"""The box holds all points within this many allowances above the present cost, so it has an interior."""


@dataclass(frozen=True)
class MomentCheck:
    """What the moment relaxations found for the players."""

    proven: Mask
    """For each player, whether it is proven, now or before, that it gains no more than its allowance."""
    hints: dict[int, Array]
    """By player, a point that seems to gain more than the allowance. The player's own search must confirm it.
    """
    bounds: Array
    """For each player, the proven upper bound on its gain. It is infinite where there is none."""

    def merge(self, refuted: Mask, bounds: Array, allowances: Array) -> tuple[Array, Array]:
        """The players' `bounds` and `allowances`, with the moment bound wherever that is the proof.

        A move within the resolution of the decisions is allowed whatever it gains. So such a bound may exceed
        the allowance, which is then raised to it.
        """
        is_proof = self.proven & ~refuted & np.isfinite(self.bounds)
        raised = np.where(is_proof, np.maximum(allowances, self.bounds), allowances)
        return np.where(is_proof, self.bounds, bounds), raised


def check_by_moments(
    sdp: SdpClient,
    names: Sequence[str],
    proven: Mask,
    allowed: Array,
    formulate: Callable[[int], tuple[RationalProgram, Array] | None],
) -> MomentCheck:
    """Try to prove, for each player who is not yet `proven`, that it gains no more than is `allowed`.

    `formulate(player)` returns the player's problem and its present point in it, or None to skip that player.
    Problems that are not rational, large and dense, or too large for the SDP budget, are skipped too.
    """
    proven, hints, unproven = proven.copy(), {}, np.flatnonzero(~proven).tolist()
    bounds = np.full(len(proven), np.inf)
    sdp.set_budget(CHECK_BUDGET)
    deadline = time.monotonic() + CHECK_BUDGET.seconds
    for player in unproven if len(unproven) <= _MAX_PLAYERS else []:
        if time.monotonic() > deadline:
            break
        if (stated := formulate(player)) is None or len(stated[1]) > MAX_VARIABLES:
            continue
        program, point = stated
        cost = float(program.values(point[None])[0])
        threshold = cost - allowed[player]
        with suppress(NotPolynomial, NotPositive, NotBounded, EmptySet, TooLarge):
            if len(point) > MAX_DENSE_VARIABLES and not ScaledProgram(sdp, program, point).is_sparse:
                continue
            box, is_proven = _box(sdp, program, point, cost + _HEADROOM * allowed[player])
            if box is None:
                continue
            options = MinimizationOptions(f"deviation of {names[player]}", threshold=threshold)
            search = MomentHierarchy(sdp, box, options, point[None]).run()
            if is_proven:
                proven[player] = search.is_closed and search.value >= threshold
                bounds[player] = max(0.0, cost - search.lower)
            if search.value < threshold and search.best is not None:
                hints[player] = search.best
    return MomentCheck(proven, hints, bounds)


def _box(
    sdp: SdpClient, program: RationalProgram, point: Array, ceiling: float
) -> tuple[RationalProgram | None, bool]:
    """The program within a box around the points that cost at most `ceiling`, or None if none is found.

    Also returns whether the box is proven to hold all such points, and not only guessed.
    """
    if program.is_bounded:
        return program, True
    rationals(program.tape, Polynomial.coordinates(len(point)))  # refuses other formulas before any work
    if (box := prove_box(sdp, program, point, ceiling)) is not None:
        return tighten_box(sdp, box, ceiling), True
    return guess_box(sdp, program, point, ceiling), False
