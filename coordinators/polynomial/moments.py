"""The method `moment` for a polynomial game: moment relaxations, refined by the double oracle algorithm.

The relaxation of each order suggests atoms, the pure strategies of a mixture. A linear program solves the
matrix game on the atoms known so far, Newton's method polishes its solution, and best responses add atoms.
The relaxation's own value is no bound: only the players' global best responses bound the value of the game.
The players' agents find all best responses. On an unbounded set, atoms are sought in a moving window.

Throughout, `side` is 0 for the maximizer and 1 for the minimizer, so `2 * side - 1` turns a payoff into that
player's cost.
"""

import math
from dataclasses import replace

import numpy as np

from ...agents.polynomial_player import FindAtoms, Respond, RespondGlobally, Response, SearchWindow
from ...sim.model.arrays import Array
from ...sim.numerics.autodiff.kernel import Kernel
from ...sim.numerics.autodiff.symbolic import stack, symbols
from ...sim.numerics.autodiff.tape import Tape
from ...sim.numerics.finite.zero_sum import optimal_for_ratio
from ...sim.numerics.moments.global_minimum import GlobalMinimum
from ...sim.numerics.moments.rational import rationals
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.moments.saddle import Mixture, polish_mixtures, response_program, simplified
from ..options import Moment
from ..sdp.client import SdpClient, TooLarge
from ..sdp.minimum import MinimizationOptions
from ..sdp.scaled_program import ScaledProgram
from ..sdp.service import FindSaddle
from .certificate import MixedCandidate
from .model import PolynomialModel
from .players import Players
from .windows import first_window, is_inside, next_window, reach_of

_MAX_ROUNDS = 15
"""The most rounds of the double oracle algorithm after each relaxation."""
_EXTRA_ORDERS = 3
"""How many orders above the least are tried, unless `max_order` is given."""
_MAX_WINDOWS = 12
"""How often the windows on unbounded sets may move."""
_TARGET_SHARE = 0.5
"""Best responses are added until each gains at most this share of its allowance."""


class SaddleSearch:
    """Searches for optimal mixed strategies. `best` holds the best candidate so far, whatever stops it."""

    def __init__(self, sdp: SdpClient, players: Players, model: PolynomialModel, method: Moment) -> None:
        self._sdp, self._players, self._method = sdp, players, method
        self._payoff, self._whole_sets = model.payoff, model.sets
        self.best: MixedCandidate | None = None
        self.obstacle = "max_order was reached"
        """Why the search ended, if `best` is not proven. It is a clause of the result's message."""
        self._inputs = [symbols("point", len(each.lower)) for each in model.sets]
        self._kernel = Kernel(self._inputs, list(self._payoff(*self._inputs)))
        self._atoms = list(model.starts)
        """The feasible pure strategies known for each player within its window, one in each row."""
        self._windows = list(map(first_window, model.sets, model.starts))
        self._next_windows: list[SearchWindow] | None = None
        """Set once a window has to move."""

    @property
    def _sets(self) -> list[RationalProgram]:
        """Each player's feasible set within its window."""
        pairs = zip(self._whole_sets, self._windows, strict=True)
        return [own.within(window.lower, window.upper) for own, window in pairs]

    def run(self) -> None:
        """Search the players' windows, and move them while they do not fit the best responses."""
        for _ in range(_MAX_WINDOWS):
            self._search_windows()
            if self._next_windows is None or (self.best and self.best.is_proven):
                return
            if self._sdp.seconds_left() <= 0:
                self.obstacle = "time_limit was reached"
                return
            self._windows, self._next_windows = self._next_windows, None
            self._atoms = [
                own[is_inside(window, own)] for own, window in zip(self._atoms, self._windows, strict=True)
            ]
        self.obstacle = "best responses kept moving away on the unbounded sets"

    def _search_windows(self) -> None:
        """Raise the order of the relaxation until `_improve` ends the search, or no higher one is allowed."""
        self._add_atoms(self._players.ask([FindAtoms(each) for each in self._windows]))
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
                    places = zip(self._windows, scaled, saddle.atoms, strict=True)
                    requests = [FindAtoms(window, own.points(atoms.points)) for window, own, atoms in places]
                    self._add_atoms(self._players.ask(requests))
                if self._improve():
                    return
        except TooLarge as refusal:
            self.obstacle = str(refusal)
        if self.best is None:
            self._improve()

    def _improve(self) -> bool:
        """Find a candidate from the known atoms and bound its gains.

        Return whether the search of these windows is over, since `best` is proven or they have to move.
        """
        if (candidate := self._double_oracle()) is None:
            return False
        is_settled = candidate.is_within(1.0)
        candidate, responses = self._bound_gains(candidate)
        if is_settled and math.inf in candidate.bounds:
            # On an unbounded set, even a slope that is only rounding error gains without limit.
            mixtures = candidate.mixtures
            simpler = filter(None, (self._simplified(mixtures, is_pure) for is_pure in (True, False)))
            bounded = (self._bound_gains(each)[0] for each in simpler)
            candidate = next((each for each in bounded if each.is_proven), candidate)
        if (
            self._next_windows is None
            and not candidate.is_within(1.0)
            and (moved := self._evaluate(responses)).is_within(1.0)
        ):
            # At a flat optimum, a global search places an atom more sharply than Newton's method does.
            candidate = self._bound_gains(moved)[0]
        self.best = candidate if self.best is None or candidate.rank < self.best.rank else self.best
        return self.best.is_proven or self._next_windows is not None

    def _simplified(self, mixtures: list[Mixture], is_pure: bool) -> MixedCandidate | None:
        """The candidate in simple numbers, if no player gains by a local search. See `simplified`."""
        simple = [simplified(*each, is_pure) for each in zip(mixtures, self._sets, strict=True)]
        if not all(simple):
            return None
        candidate = self._evaluate(list(filter(None, simple)))
        return candidate if candidate.is_within(1.0) else None

    def _double_oracle(self) -> MixedCandidate | None:
        """Solve the matrix game on the atoms and add best responses, in turn. Return the best candidate."""
        best = None
        for _ in range(_MAX_ROUNDS if all(map(len, self._atoms)) else 0):
            if (weights := optimal_for_ratio(*self._payoff_matrices(*self._atoms))) is None:
                break
            rough = [Mixture(own[own > 0], at[own > 0]) for own, at in zip(weights, self._atoms, strict=True)]
            value = self._value(rough)
            programs = [
                response_program(self._payoff, side, own, rough[1 - side])
                for side, own in enumerate(self._sets)
            ]
            for mixtures in filter(None, [polish_mixtures(self._payoff, programs, rough, value), rough]):
                candidate = self._evaluate(mixtures)
                best = candidate if best is None or candidate.rank < best.rank else best
                if best.is_within(_TARGET_SHARE):
                    return best
        return best

    def _evaluate(self, mixtures: list[Mixture]) -> MixedCandidate:
        """Ask the players for their gains by local searches. The best responses join the atoms."""
        value, tolerance = self._value(mixtures), self._method.gap_tolerance
        sides = zip(self._windows, mixtures, mixtures[::-1], self._atoms, strict=True)
        responses: list[Response] = self._players.ask(
            [Respond(window, own, rival, value, atoms, tolerance) for window, own, rival, atoms in sides]
        )
        self._add_atoms([each.points for each in responses])
        return MixedCandidate(
            mixtures, value, [each.allowed for each in responses], [each.gain for each in responses]
        )

    def _bound_gains(self, candidate: MixedCandidate) -> tuple[MixedCandidate, list[Mixture]]:
        """Ask the players for their global best responses, which bound their gains on their whole sets.

        Returns the candidate with those bounds, and its mixtures with each atom moved to the nearest global
        best response.
        """
        gains, bounds, moved, responses, is_proven = [], [], [], [], candidate.is_within(1.0)
        for side, own in enumerate(candidate.mixtures):
            cost = (2 * side - 1) * candidate.value
            threshold = cost - candidate.allowances[side]
            options = MinimizationOptions(
                f"response of {self._players.names[side]}",
                self._method.gap_tolerance,
                threshold if candidate.is_within(1.0) else None,
                max_order=self._method.max_order,
            )
            request = RespondGlobally(own, candidate.mixtures[1 - side], options)
            responses.append(response := self._players.respond_globally(side, request, self._sdp))
            gains.append(math.inf if response.ray else max(candidate.gains[side], cost - response.value))
            bounds.append(max(gains[-1], cost - response.lower))
            is_proven &= response.is_closed and response.value >= threshold
            found, size = response.minimizers, self._sets[side].size
            nearest = np.abs((own.points[:, None] - found) / size).max(axis=2).argmin(axis=1)
            is_near = is_inside(self._windows[side], found[nearest]).all()
            moved.append(Mixture(own.weights, found[nearest]) if is_near else own)
        self._add_atoms([each.minimizers for each in responses])
        rays = tuple(each.ray for each in responses)
        candidate = replace(candidate, gains=gains, bounds=tuple(bounds), is_proven=is_proven, rays=rays)
        self._follow(candidate, responses)
        return candidate, moved

    def _follow(self, candidate: MixedCandidate, responses: list[GlobalMinimum]) -> None:
        """If a player has a better response that its window does not fit, set the next windows."""
        windows = list(self._windows)
        for side, (whole, own) in enumerate(zip(self._whole_sets, candidate.mixtures, strict=True)):
            if whole.is_bounded:
                continue
            reach = reach_of(windows[side], responses[side])
            mixtures = list(candidate.mixtures)
            mixtures[side] = Mixture(np.ones(1), reach)
            gain = (2 * side - 1) * (candidate.value - self._value(mixtures))
            window = next_window(whole, windows[side], np.vstack([own.points, reach]))
            if window and gain > candidate.allowances[side]:
                windows[side], self._next_windows = window, windows

    def _add_atoms(self, points: list[Array]) -> None:
        """Append each player's points that are in its window, and differ from its atoms in nine decimals."""
        for side, (own, window) in enumerate(zip(self._sets, self._windows, strict=True)):
            joined = np.vstack([self._atoms[side], points[side][is_inside(window, points[side])]])
            firsts = np.unique((joined / own.size).round(9), axis=0, return_index=True)[1]
            self._atoms[side] = joined[np.sort(firsts)]

    def _payoff_matrices(self, rows: Array, columns: Array) -> list[Array]:
        """The numerator and the denominator at each pair of the maximizer's and the minimizer's points."""
        pairs = np.repeat(rows, len(columns), axis=0), np.tile(columns, (len(rows), 1))
        return [each.reshape(len(rows), len(columns)) for each in self._kernel(*pairs)]

    def _value(self, mixtures: list[Mixture]) -> float:
        matrices = self._payoff_matrices(*(each.points for each in mixtures))
        numerator, denominator = (mixtures[0].weights @ each @ mixtures[1].weights for each in matrices)
        return float(numerator / denominator) + 0.0
