"""The interior-point method on a two-stage game's extensive form: all scenarios in one sparse system.

A curved ambiguity set, or a user's own, is accessible only through proximal steps. With each interior-point
step, its distribution takes one proximal step toward the worst case of the costs that are predicted after
that step. The proximal steps lengthen as the barrier falls.
"""

from dataclasses import dataclass

import numpy as np

from ...sim.model.arrays import Array, magnitude
from ...sim.numerics.complementarity.interior_point import InteriorPoint, Iterate, StoppingRule
from ...sim.numerics.linalg.factorization import SingularMatrix, Solve
from ...sim.tracing.size import fits_in_memory
from .extensive_form import ExtensiveForm
from .pool import StochasticProblem

_LARGE_SCENARIO = 100
"""With more unknowns in a scenario, rounds of hedging cost more than the whole interior-point method."""
_FEW_SCENARIOS = 2000
"""Up to this many scenarios, a check uses the interior-point method even if the scenarios are small."""
_STEP_TIMES_GAP = 10.0
"""A distribution's step size is at most this over its player's complementarity gap in one scenario."""
_LONGEST_STEP = 1e6
"""A cap on a distribution's step size times the largest cost, so that rounding error moves no probability."""
_NEWTON_STEPS, _BISECTIONS = 15, 25
"""The most Newton steps for the fixed point of `_JointStep`, and the most trials in each line search."""
_DIFFERENCE_STEP = 1e-5
"""The largest change of a scaled cost in the finite difference that gives a distribution's derivative."""
_MISMATCH_ROUNDING = 1e-10
"""A smaller scaled mismatch in that fixed point is the distributions' rounding error."""
_MISMATCH_ACCURACY = 1e-4
"""The fixed point counts as found once the mismatch is this small beside the offset."""


def suits_interior_path(problem: StochasticProblem, is_check: bool) -> bool:
    """Whether to try the interior-point method before hedging.

    A check needs more digits than hedging reaches in a badly scaled game, so it uses this method more often.
    """
    unknowns, count = len(problem.system.unit), len(problem.data)
    is_preferred = unknowns > _LARGE_SCENARIO or (is_check and count <= _FEW_SCENARIOS)
    return is_preferred and fits_in_memory(unknowns * count)


@dataclass(frozen=True)
class PathPoint:
    """An iterate of the interior-point method, scenario by scenario."""

    points: Array
    """As (scenarios, unknowns)."""
    costs: Array
    """As (scenarios, players)."""
    distributions: Array
    """As (players, scenarios)."""
    error: float
    """The largest relative violation of the extensive form's conditions."""
    shift: float
    """The largest 1-norm by which a proximal step moves a distribution. It is zero at the worst cases."""


def distribution_shift(
    problem: StochasticProblem, players: list[int], costs: Array, distributions: Array
) -> float:
    """The `shift` of a `PathPoint`, among these players."""
    shift = 0.0
    for player in players:
        own, present = costs[:, player], distributions[player]
        if not np.isfinite(own).all():
            shift = np.inf
        elif size := float(np.abs(own).max()):
            moved = problem.beliefs[player].toward((own - own.mean()) / size, present)
            shift = max(shift, float(np.abs(moved - present).sum()))
    return shift


class TwoStageInteriorPath:
    """The interior-point method on an `ExtensiveForm`. `pinned`, if given, fixes the first stage."""

    def __init__(self, problem: StochasticProblem, pinned: Array | None) -> None:
        self._problem, self._extensive = problem, ExtensiveForm(problem, pinned)
        self._method = InteriorPoint(self._extensive)

    def follow(self, profiles: Array, tolerance: float, max_steps: int, is_warm: bool = False) -> PathPoint:
        """Iterate from `profiles`, and return the most accurate iterate, which may miss the `tolerance`.

        If `is_warm`, they go on with multipliers, and the path begins close to them.
        """
        problem, extensive, method = self._problem, self._extensive, self._method
        for player in extensive.proximal_players:
            nominal = problem.nominal
            extensive.distributions[player] = problem.beliefs[player].toward(0 * nominal, nominal)
        start = extensive.start(problem.full_points(profiles))
        here: Iterate | None = (method.begin_warm if is_warm else method.begin)(start, extensive.consistent)
        best, rule = self._path_point(here), StoppingRule(tolerance)
        for _ in range(max_steps):
            if (here := self._step(here)) is None:
                break
            problem.copies.heed_stop()
            problem.report(reached := self._path_point(here))
            if rule.record(max(reached.error, reached.shift), method.barrier(here)):
                best = reached
            if rule.has_ended:
                break
        return best

    def _step(self, here: Iterate) -> Iterate | None:
        """The next iterate, or None if there is none. The distributions move by the same step length."""
        extensive, method = self._extensive, self._method
        if not extensive.proximal_players:
            return method.step(here)
        points = here.model.point[extensive.places]
        try:
            joint = _JointStep(self._problem, extensive, points, method.solver(here), self._step_sizes(here))
        except SingularMatrix:
            return None
        direction, before = method.direction(here, joint.solve), extensive.distributions

        def move_distributions(length: float) -> None:
            extensive.distributions = before + length * (joint.distributions - before)

        return method.advance(here, direction, move_distributions)

    def _step_sizes(self, here: Iterate) -> Array:
        """For each player, the size of its distribution's proximal step. It grows as gap and error fall."""
        problem, places = self._problem, self._extensive.places
        owner, players = problem.system.owner, len(problem.beliefs)
        gaps = np.bincount(owner, self._method.gaps(here)[places].mean(axis=0))[:players]
        costs = magnitude(problem.conditions(here.model.point[places])[1]).max(axis=0)
        weights = np.maximum(gaps / _STEP_TIMES_GAP, self._method.error(here) ** 2 * costs)
        weights = np.maximum(weights, costs / _LONGEST_STEP)
        return 1 / np.where(weights > 0, weights, 1.0)

    def _path_point(self, here: Iterate) -> PathPoint:
        problem, extensive = self._problem, self._extensive
        points = self._method.solution(here)[extensive.places]
        distributions = extensive.distributions_at(here.model.point).clip(min=0)
        costs = problem.conditions(points)[1]
        shift = distribution_shift(problem, extensive.proximal_players, costs, extensive.distributions)
        distributions = distributions / distributions.sum(axis=1, keepdims=True)
        return PathPoint(points, costs, distributions, self._method.error(here), shift)


class _JointStep:
    """A Newton step, solved together with the proximal steps of the distributions.

    A change of the distributions only adds an offset to their players' first-stage conditions. The offset
    changes the step, the step changes the costs, and the costs determine the distributions. So the offset is
    a fixed point in a small space, and is found by Newton's method from the single factorization `solve`.
    `steps` holds each player's proximal step size.
    """

    def __init__(
        self, problem: StochasticProblem, extensive: ExtensiveForm, points: Array, solve: Solve, steps: Array
    ) -> None:
        self._problem, self._extensive, self._solve, self._step_sizes = problem, extensive, solve, steps
        first, count = problem.system.first, len(extensive.lower)
        owner, is_free = problem.system.owner[first], (extensive.lower < extensive.upper)[: len(first)]
        conditions, self._costs = problem.conditions(points)
        self._cost_jacobian = problem.cost_slopes(points)
        self._entries = np.flatnonzero(np.isin(owner, extensive.proximal_players) & is_free)
        self._owner, conditions = owner[self._entries], conditions[:, first[self._entries]]
        self._conditions = conditions - conditions.mean(axis=0)
        self._size = np.where((size := np.abs(self._conditions).max(axis=0, initial=0.0)) > 0, size, 1.0)
        # For a unit offset in each entry: the change of the step, and the change of the costs along that.
        moves = [solve(np.eye(1, count, entry)[0]) for entry in self._entries.tolist()]
        self._unit_moves = np.array(moves).reshape(-1, count)
        changes = [self._cost_change(move) for move in self._unit_moves]
        self._cost_changes = np.array(changes).reshape(-1, *self._costs.shape)
        self._offset, self.distributions = np.zeros(len(self._entries)), extensive.distributions

    def solve(self, target: Array) -> Array:
        """The Newton step for the right-hand side `target`. It sets `distributions` to match."""
        plain = self._solve(target)
        costs = self._costs + self._cost_change(plain)
        offset = self._offset
        self.distributions, mismatch = self._response(costs, offset)
        for _ in range(_NEWTON_STEPS):
            if not self._norm(mismatch) > _MISMATCH_ROUNDING:
                break
            matrix = self._jacobian(costs, offset) * self._size / self._size[:, None]
            scaled = np.linalg.lstsq(np.nan_to_num(matrix), mismatch / self._size)[0]
            change = -self._size * scaled.astype(float)
            if (there := self._line_search(costs, offset, change, mismatch)) is None:
                break
            offset, self.distributions, mismatch = there
            if self._norm(mismatch) <= _MISMATCH_ACCURACY * self._norm(offset):
                break
        self._offset = offset
        return plain - offset @ self._unit_moves

    def _line_search(
        self, costs: Array, offset: Array, change: Array, mismatch: Array
    ) -> tuple[Array, Array, Array] | None:
        """Search along `change` until the mismatch falls enough, or its slope along the move is near zero.

        Returns the new offset, distributions and mismatch, or None if no trial is of use.
        """
        along, norm = change @ self._unit_moves[:, self._entries], self._norm(mismatch)
        descent, short, long, found = along @ mismatch, 0.0, 1.0, None
        for trial in range(_BISECTIONS):
            length = long if not trial else (short + long) / 2 if short else long / 4
            distributions, left = self._response(costs, offset + length * change)
            there, slope = (offset + length * change, distributions, left), along @ left
            shrinks = self._norm(left) < (1 - length / (2 if descent < 0 else 100)) * norm
            if shrinks or (descent < 0 and (descent / 10 if trial else -np.inf) <= slope <= -descent / 10):
                return there
            if descent < 0 and slope < 0:
                short, found = length, there
            else:
                long = length
        return found

    def _norm(self, vector: Array) -> float:
        return float(np.linalg.norm(vector / self._size))

    def _cost_change(self, move: Array) -> Array:
        """The first-order change of the costs along `move`, as (scenarios, players)."""
        return self._cost_jacobian.times(move[self._extensive.places])

    def _scaled_costs(self, costs: Array, offset: Array, player: int) -> Array:
        """A player's predicted costs under `offset`, centred and multiplied by its step size."""
        own = costs[:, player] - offset @ self._cost_changes[:, :, player]
        return np.nan_to_num(self._step_sizes[player] * (own - own.mean()))

    def _response(self, costs: Array, offset: Array) -> tuple[Array, Array]:
        """The distributions that follow from `offset`, and the mismatch: `offset` less the one they cause."""
        before = self._extensive.distributions
        after = before.copy()
        for player in self._extensive.proximal_players:
            scaled = self._scaled_costs(costs, offset, player)
            after[player] = self._problem.beliefs[player].toward(scaled, before[player])
        return after, offset - ((after - before)[self._owner].T * self._conditions).sum(axis=0)

    def _jacobian(self, costs: Array, offset: Array) -> Array:
        """The Jacobian of the mismatch by the offset, from finite differences."""
        matrix = np.eye(len(offset))
        for entry, player in enumerate(self._owner):
            # A distribution's derivative is symmetric, so one difference gives this entry's whole row.
            step = _DIFFERENCE_STEP / self._size[entry]
            perturbed = self._scaled_costs(costs, offset, player) + step * self._conditions[:, entry]
            previous = self._extensive.distributions[player]
            there = self._problem.beliefs[player].toward(perturbed, previous, explore=False)
            response = (there - self.distributions[player]) / step * self._step_sizes[player]
            matrix[entry] += self._cost_changes[:, :, player] @ (response - response.mean())
        return matrix
