"""The interior path of a game with large scenarios: all of them in one sparse system, with one first stage.

A curved ambiguity set, or a user's own, is known only by its proximal steps. With each step of the path
its distribution takes one toward the worst case of the costs that the step brings about. Those steps
lengthen as the barrier falls.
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
"""With more unknowns in a scenario, rounds of hedging cost more than the whole path."""
_FEW_SCENARIOS = 2000
_LONGEST_PULL = 1e6
"""Times a cost. A longer proximal step would turn the costs' rounding error into probability."""
_NEWTON_STEPS, _BISECTIONS, _NUDGE = 15, 25, 1e-5
_PULL = 10.0
"""A cost that is above the others by the barrier's gap draws this many times its probability in a step."""
_SETTLED = 1e-10
"""A smaller mismatch is the distributions' rounding error."""


def suits_interior_path(problem: StochasticProblem, is_check: bool) -> bool:
    """A check needs more digits than hedging reaches on a badly scaled game, so it takes the path sooner."""
    unknowns, count = len(problem.system.unit), len(problem.data)
    return (unknowns > _LARGE_SCENARIO or (is_check and count <= _FEW_SCENARIOS)) and fits_in_memory(
        unknowns * count
    )


@dataclass(frozen=True)
class PathPoint:
    """`points` and `costs` have a row for each scenario, and `distributions` one for each player."""

    points: Array
    costs: Array
    distributions: Array
    error: float
    shift: float
    """How far the distributions are from the worst cases."""


class TwoStageInteriorPath:
    def __init__(self, problem: StochasticProblem, pinned: Array | None) -> None:
        self._problem, self._form = problem, ExtensiveForm(problem, pinned)
        self._method = InteriorPoint(self._form)

    def follow(self, profiles: Array, tolerance: float, most_steps: int) -> PathPoint:
        """The most accurate point that the path reaches."""
        problem, form, method = self._problem, self._form, self._method
        for player in form.stepped:
            form.distributions[player] = problem.beliefs[player].toward(0 * problem.nominal, problem.nominal)

        here: Iterate | None = method.begin(form.start(problem.padded(profiles)), form.consistent)
        best, rule = self._described(here), StoppingRule(tolerance)
        for _ in range(most_steps):
            if (here := self._step(here)) is None:
                break
            problem.copies.heed_stop()
            problem.report(reached := self._described(here))
            if rule.record(max(reached.error, reached.shift), method.barrier(here)):
                best = reached
            if rule.has_ended:
                break
        return best

    def _step(self, here: Iterate) -> Iterate | None:
        form, method = self._form, self._method
        if not form.stepped:
            return method.step(here)
        try:
            response = _JointStep(
                self._problem, form, here.model.point[form.places], method.solver(here), self._pulls(here)
            )
        except SingularMatrix:
            return None
        direction, before = method.direction(here, response.step_for), form.distributions

        def move_distributions(length: float) -> None:
            form.distributions = before + length * (response.distributions - before)

        return method.advance(here, direction, move_distributions)

    def _pulls(self, here: Iterate) -> Array:
        """For each player, the inverse of the cost that its barrier leaves open in one scenario."""
        problem, places = self._problem, self._form.places
        gaps = np.bincount(problem.system.owner, self._method.gaps(here)[places].mean(axis=0))[
            : len(problem.beliefs)
        ]
        costs = magnitude(problem.conditions(here.model.point[places])[1]).max(axis=0)
        open_ = np.maximum(
            np.maximum(gaps / _PULL, self._method.error(here) ** 2 * costs), costs / _LONGEST_PULL
        )
        return 1 / np.where(open_ > 0, open_, 1.0)

    def _described(self, here: Iterate) -> PathPoint:
        problem, form = self._problem, self._form
        points = self._method.solution(here)[form.places]
        distributions = form.distributions_at(here.model.point).clip(min=0)
        costs, shift = problem.conditions(points)[1], 0.0
        for player in form.stepped:
            own, present = costs[:, player], form.distributions[player]
            if not np.isfinite(own).all():
                shift = np.inf
            elif size := float(np.abs(own).max()):
                pulled = problem.beliefs[player].toward((own - own.mean()) / size, present)
                shift = max(shift, float(np.abs(pulled - present).sum()))
        return PathPoint(
            points,
            costs,
            distributions / distributions.sum(axis=1, keepdims=True),
            self._method.error(here),
            shift,
        )


class _JointStep:
    """A Newton step together with the distributions that answer it.

    A change of the distributions acts only on the first stage's conditions. So it is found as a fixed point
    in that small space, from one factorization.
    """

    def __init__(
        self, problem: StochasticProblem, form: ExtensiveForm, points: Array, solve: Solve, pulls: Array
    ) -> None:
        self._problem, self._form, self._solve, self._pulls = problem, form, solve, pulls
        first, owner = problem.system.first, problem.system.owner[problem.system.first]
        (force, self._costs), self._slopes = problem.conditions(points), problem.cost_slopes(points)
        self._entries = np.flatnonzero(np.isin(owner, form.stepped) & (form.lower < form.upper)[: len(first)])
        self._owner, force = owner[self._entries], force[:, first[self._entries]]
        self._force = force - force.mean(axis=0)
        self._size = np.where((size := np.abs(self._force).max(axis=0, initial=0.0)) > 0, size, 1.0)
        self._moves = np.array(
            [solve(np.eye(1, len(form.lower), entry)[0]) for entry in self._entries.tolist()]
        ).reshape(-1, len(form.lower))
        self._cost_moves = np.array([self._cost_change(move) for move in self._moves]).reshape(
            -1, *self._costs.shape
        )
        self._push, self.distributions = np.zeros(len(self._entries)), form.distributions

    def step_for(self, target: Array) -> Array:
        plain = self._solve(target)
        costs = self._costs + self._cost_change(plain)
        push = self._push
        self.distributions, mismatch = self._answer(costs, push)
        for _ in range(_NEWTON_STEPS):
            if not np.linalg.norm(mismatch / self._size) > _SETTLED:
                break
            matrix = self._jacobian(costs, push) * self._size / self._size[:, None]
            change = -self._size * np.linalg.lstsq(np.nan_to_num(matrix), mismatch / self._size)[0].astype(
                float
            )
            if (there := self._search(costs, push, change, mismatch)) is None:
                break
            push, self.distributions, mismatch = there
            if np.linalg.norm(mismatch / self._size) <= 1e-4 * np.linalg.norm(push / self._size):
                break
        self._push = push
        return plain - push @ self._moves

    def _search(
        self, costs: Array, push: Array, change: Array, mismatch: Array
    ) -> tuple[Array, Array, Array] | None:
        """Newton's step if it halves the mismatch, or else the point where that turns against the move."""
        along, norm = change @ self._moves[:, self._entries], np.linalg.norm(mismatch / self._size)
        descent, short, long, found = along @ mismatch, 0.0, 1.0, None
        for trial in range(_BISECTIONS):
            length = long if not trial else (short + long) / 2 if short else long / 4
            distributions, left = self._answer(costs, push + length * change)
            there, slope = (push + length * change, distributions, left), along @ left
            shrinks = np.linalg.norm(left / self._size) < (1 - length / (2 if descent < 0 else 100)) * norm
            if shrinks or (descent < 0 and (descent / 10 if trial else -np.inf) <= slope <= -descent / 10):
                return there
            if descent < 0 and slope < 0:
                short, found = length, there
            else:
                long = length
        return found

    def _cost_change(self, move: Array) -> Array:
        return self._slopes.times(move[self._form.places])

    def _pull(self, costs: Array, push: Array, player: int) -> Array:
        own = costs[:, player] - push @ self._cost_moves[:, :, player]
        return np.nan_to_num(self._pulls[player] * (own - own.mean()))

    def _answer(self, costs: Array, push: Array) -> tuple[Array, Array]:
        """The distributions under this push on the first stage, and the push less the one that they exert."""
        before = self._form.distributions
        after = before.copy()
        for player in self._form.stepped:
            after[player] = self._problem.beliefs[player].toward(
                self._pull(costs, push, player), before[player]
            )
        return after, push - ((after - before)[self._owner].T * self._force).sum(axis=0)

    def _jacobian(self, costs: Array, push: Array) -> Array:
        matrix = np.eye(len(push))
        for entry, player in enumerate(self._owner):
            # A distribution's derivative is symmetric, so one difference gives this entry's whole row.
            nudge = _NUDGE / self._size[entry]
            pull = self._pull(costs, push, player) + nudge * self._force[:, entry]
            there = self._problem.beliefs[player].toward(
                pull, self._form.distributions[player], explore=False
            )
            response = (there - self.distributions[player]) / nudge * self._pulls[player]
            matrix[entry] += self._cost_moves[:, :, player] @ (response - response.mean())
        return matrix
