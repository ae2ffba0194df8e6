"""The method `moment` for a polynomial game: moment relaxations, refined by the double oracle algorithm.

The relaxation of each order suggests atoms, the pure strategies of a mixture. A linear program solves the
matrix game on the atoms known so far, Newton's method polishes its solution, and best responses add atoms.
The relaxation's own value is no bound: only the players' global best responses bound the value of the game.

Throughout, `side` is 0 for the maximizer and 1 for the minimizer, so `2 * side - 1` turns a payoff into that
player's cost.
"""

from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.autodiff.graph import casadi
from ...sim.numerics.autodiff.kernel import Kernel
from ...sim.numerics.autodiff.symbolic import stack, symbols
from ...sim.numerics.autodiff.tape import Tape
from ...sim.numerics.finite.zero_sum import optimal_for_ratio
from ...sim.numerics.moments.mixed_allowance import MixedStrategyAllowance
from ...sim.numerics.moments.rational import rationals
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.moments.saddle import Mixture, polish_mixtures
from ..options import Moment
from ..sdp.client import SdpClient, TooLarge
from ..sdp.minimum import MinimizationOptions, MomentHierarchy
from ..sdp.scaled_program import ScaledProgram
from ..sdp.service import FindSaddle
from .certificate import MixedCandidate
from .model import PolynomialModel

_MAX_ROUNDS = 15
"""The most rounds of the double oracle algorithm after each relaxation."""
_EXTRA_ORDERS = 3
"""How many orders above the least are tried, unless `max_order` is given."""
_TARGET_SHARE = 0.5
"""Best responses are added until each gains at most this share of its allowance."""


class SaddleSearch:
    """Searches for optimal mixed strategies. `best` holds the best candidate so far, whatever stops it."""

    def __init__(self, sdp: SdpClient, model: PolynomialModel, names: list[str], method: Moment) -> None:
        self._sdp, self._names, self._method = sdp, names, method
        self._payoff, self._sets = model.payoff, model.sets
        self.best: MixedCandidate | None = None
        self.obstacle = "max_order was reached"
        """Why the search ended, if `best` is not proven. It is a clause of the result's message."""
        self._inputs = x, y = [symbols("point", len(each.lower)) for each in self._sets]
        numerator, denominator = self._payoff(x, y)
        self._kernel = Kernel(self._inputs, [numerator, denominator])
        payoff, parts = numerator / denominator, model.payoff_parts(x, y)
        self._allowances = [MixedStrategyAllowance(*pair, payoff, parts) for pair in ((x, y), (y, x))]
        self._atoms = [each.descend(each.starts(8)) for each in self._sets]
        """The feasible pure strategies known for each player, one in each row."""

    def run(self) -> None:
        """Raise the order of the relaxation until a candidate is proven, or no higher order is allowed."""
        scaled = [ScaledProgram(self._sdp, each) for each in self._sets]
        first, second = (len(each.inputs) for each in scaled)
        inputs = [each.padded(0, second) for each in scaled[0].inputs]
        inputs += [each.padded(first, 0) for each in scaled[1].inputs]
        tape = Tape(self._inputs, stack(self._payoff(*self._inputs)))
        numerator, denominator = (each.numerator for each in rationals(tape, inputs)[0])
        degrees = np.add.reduceat(np.vstack([numerator.powers, denominator.powers]), [0, first], axis=1)
        regions = [each.region for each in scaled]
        least = max(int(degrees.max() + 1) // 2, *(each.least_order() for each in regions))
        try:
            for order in range(least, (self._method.max_order or least + _EXTRA_ORDERS) + 1):
                task = FindSaddle(numerator, denominator, regions, order)
                size = regions[0].size(order) + regions[1].size(order)
                if saddle := self._sdp.ask(task, size, f"order {order}"):
                    self._sdp.report("value", order, saddle.value, saddle.atoms[0].ranks)
                    for side, (own, atoms) in enumerate(zip(scaled, saddle.atoms, strict=True)):
                        self._add_atoms(side, _project(own.program, own.points(atoms.points)))
                if self._improve():
                    return
        except TooLarge as refusal:
            self.obstacle = str(refusal)
        if self.best is None:
            self._improve()

    def _improve(self) -> bool:
        """Find a candidate from the known atoms and bound its gains. Return whether `best` is now proven."""
        if (candidate := self._double_oracle()) is None:
            return False
        candidate, responses = self._bound_gains(candidate)
        if not candidate.is_within(1.0) and (moved := self._evaluate(responses)).is_within(1.0):
            # At a flat optimum, a global search places an atom more sharply than Newton's method does.
            candidate = self._bound_gains(moved)[0]
        self.best = candidate if self.best is None or candidate.rank < self.best.rank else self.best
        return self.best.is_proven

    def _double_oracle(self) -> MixedCandidate | None:
        """Solve the matrix game on the atoms and add best responses, in turn. Return the best candidate."""
        best = None
        for _ in range(_MAX_ROUNDS if all(map(len, self._atoms)) else 0):
            if (weights := optimal_for_ratio(*self._payoff_matrices(*self._atoms))) is None:
                break
            rough = [Mixture(own[own > 0], at[own > 0]) for own, at in zip(weights, self._atoms, strict=True)]
            value = self._value(rough)
            programs = [self._response_program(side, rough[1 - side]) for side in (0, 1)]
            for mixtures in filter(None, [polish_mixtures(self._payoff, programs, rough, value), rough]):
                candidate = self._evaluate(mixtures)
                best = candidate if best is None or candidate.rank < best.rank else best
                if best.is_within(_TARGET_SHARE):
                    return best
        return best

    def _evaluate(self, mixtures: list[Mixture]) -> MixedCandidate:
        """Measure each player's gain by a local search for best responses, which join the atoms."""
        value, gains, allowances = self._value(mixtures), [], []
        for side, allowance in enumerate(self._allowances):
            own, rival, atoms = mixtures[side], mixtures[1 - side], self._atoms[side]
            program = self._response_program(side, rival)
            starts = np.vstack([own.points, atoms[np.argmin(program.values(atoms))], program.starts(3)])
            points = np.vstack([own.points, program.descend(starts)])
            self._add_atoms(side, points)
            costs = program.values(points)
            gains.append(max(0.0, (2 * side - 1) * value - float(costs.min())))
            response = points[costs.argmin()]
            allowances.append(allowance.allowed(self._method.gap_tolerance, value, own, rival, response))
        return MixedCandidate(mixtures, value, allowances, gains)

    def _bound_gains(self, candidate: MixedCandidate) -> tuple[MixedCandidate, list[Mixture]]:
        """Bound each player's gain by the moment hierarchy of its best-response problem.

        Returns the candidate with those bounds, and its mixtures with each atom moved to the nearest global
        best response.
        """
        gains, bounds, responses, is_proven = [], [], [], candidate.is_within(1.0)
        for side, own in enumerate(candidate.mixtures):
            cost = (2 * side - 1) * candidate.value
            threshold = cost - candidate.allowances[side]
            options = MinimizationOptions(
                f"response of {self._names[side]}",
                self._method.gap_tolerance,
                threshold if candidate.is_within(1.0) else None,
                max_order=self._method.max_order,
            )
            program = self._response_program(side, candidate.mixtures[1 - side])
            search = MomentHierarchy(self._sdp, program, options, own.points).run()
            self._add_atoms(side, found := search.minimizers)
            gains.append(max(candidate.gains[side], cost - search.value))
            bounds.append(max(gains[-1], cost - search.lower))
            is_proven &= search.is_closed and search.value >= threshold
            nearest = np.abs((own.points[:, None] - found) / program.size).max(axis=2).argmin(axis=1)
            responses.append(Mixture(own.weights, found[nearest]))
        return replace(candidate, gains=gains, bounds=tuple(bounds), is_proven=is_proven), responses

    def _response_program(self, side: int, rival: Mixture) -> RationalProgram:
        """The player's best-response problem against the rival's mixture, as a minimization."""
        x, weights = self._inputs[side], casadi.DM(rival.weights)
        pairs = [self._payoff(at, x) if side else self._payoff(x, at) for at in map(casadi.DM, rival.points)]
        numerator, denominator = (casadi.dot(weights, stack(each)) for each in zip(*pairs, strict=True))
        return self._sets[side].with_cost(x, (2 * side - 1) * numerator / denominator)

    def _add_atoms(self, side: int, points: Array) -> None:
        """Append the points that differ from the known atoms, to nine decimals of the box's half-width."""
        joined = np.vstack([self._atoms[side], points])
        firsts = np.unique((joined / self._sets[side].size).round(9), axis=0, return_index=True)[1]
        self._atoms[side] = joined[np.sort(firsts)]

    def _payoff_matrices(self, rows: Array, columns: Array) -> list[Array]:
        """The numerator and the denominator at each pair of the maximizer's and the minimizer's points."""
        pairs = np.repeat(rows, len(columns), axis=0), np.tile(columns, (len(rows), 1))
        return [each.reshape(len(rows), len(columns)) for each in self._kernel(*pairs)]

    def _value(self, mixtures: list[Mixture]) -> float:
        matrices = self._payoff_matrices(*(each.points for each in mixtures))
        numerator, denominator = (mixtures[0].weights @ each @ mixtures[1].weights for each in matrices)
        return float(numerator / denominator) + 0.0


def _project(program: RationalProgram, points: Array) -> Array:
    """The feasible ones of the points, then the others' projections on the feasible set by a local search."""
    x = program.parts()[0]
    nearest = (
        program.with_cost(x, casadi.sumsqr((x - point) / program.size)).descend(point[None])
        for point in points
        if not len(program.feasible(point[None]))
    )
    return np.vstack([program.feasible(points), *nearest])
