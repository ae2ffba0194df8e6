"""The gap allowance (see `verification.allowance`) of a player of a zero-sum game in mixed strategies."""

from collections.abc import Sequence

import numpy as np

from ...model.arrays import Array
from ..autodiff.graph import casadi
from ..autodiff.symbolic import Symbolic
from ..verification.allowance import Allowance, gap_allowance
from .saddle import Mixture


class MixedStrategyAllowance:
    """Compute the gain that a certificate tolerates for the player whose variables are `own`.

    `payoff` is the game's payoff, and determines the rounding error. `parts` are the formulas whose terms set
    the scale of the tolerance.
    """

    def __init__(self, own: Symbolic, rival: Symbolic, payoff: Symbolic, parts: Sequence[Symbolic]) -> None:
        self._whole = Allowance(own, rival, casadi.SX(payoff))
        self._parts = [Allowance(own, rival, casadi.SX(each)) for each in parts]

    def allowed(self, tolerance: float, value: float, own: Mixture, rival: Mixture, reply: Array) -> float:
        """The tolerated gain of a deviation from the mixture `own` to the point `reply`.

        `value` is the expected payoff. Each term counts with its expected magnitude under both mixtures.
        """
        pairs = np.repeat(own.points, len(rival.points), axis=0), np.tile(rival.points, (len(own.points), 1))
        chances = np.outer(own.weights, rival.weights).ravel()
        terms = chances @ np.hstack([each.terms(*pairs)[2] for each in self._parts]).sum(axis=1)
        there = self._whole.rounding(np.tile(reply, (len(rival.points), 1)), rival.points)
        rounding = chances @ self._whole.rounding(*pairs) + rival.weights @ there
        return float(gap_allowance(tolerance, np.array(value), terms, rounding))
