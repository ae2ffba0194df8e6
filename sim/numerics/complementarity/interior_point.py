"""A primal-dual interior-point method for mixed complementarity problems, with Mehrotra's corrector.

It finds z within bounds at which each F(z) is zero, or positive on a lower bound, or negative on an upper
one. Linear costs and ties make the Jacobian singular on nearly every active set, and leave it regular along
this path. Every step costs one sparse factorization.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...model.arrays import Array, Indices, magnitude
from ..factorization import Factorization, SingularMatrix, Solve, refined
from ..natural_sizes import balanced_sizes, implied_widths
from ..triplets import Triplets

_TO_BOUNDARY = 0.995
_SHIFT, _DENSE_SHIFT = 1e-7, 1e-14
"""Added to the scaled diagonal, so that no pivot vanishes. Refinement takes most of it out again."""
_STEP_ACCURACY, _EXACT = 1e-6, 1e-13
_LEAST_SIZE = 1e-2
"""An unknown near zero is measured against this share of its natural size."""
_CANCELLED = 1e-9
"""A constant term below this share of the other terms is what is left of a cancellation."""
_FIRST_SLACK, _FIRST_DUAL = 5.0, 0.05
"""The start, in natural sizes. These took the fewest steps on the benchmarks' markets."""
_EVENED_OUT = 1e3
"""A confined owner's products are raised toward the largest owner's, at most so many times."""
_MODEL_ERROR = 0.3
"""A step is shortened until the linear model misses no condition by more than this share of its terms."""
_SHORT_STEP, _RAISED_BARRIERS = 0.1, (0.5, 3.0, 20.0, 200.0)
_NEARLY_LINEAR = 1e-3
"""In a curved problem the barrier falls no faster than the residual, until that is this small."""
_HALVINGS = 20
_LAST_DIGITS, _ROUNDING_SETS_IN = 1e-12, 1e-7
_PATIENCE, _LATE_PATIENCE = 25, 4


class ComplementarityProblem(Protocol):
    lower: Array
    upper: Array
    owners: Indices
    """For each unknown, a number for the player in whose units its condition is."""
    is_affine: bool
    is_curved: bool
    """Whether F is nonlinear by more than products with probabilities."""

    @property
    def signs(self) -> Array | None:
        """Row signs that make the Jacobian symmetric, if there are any."""
        ...

    def linearize(self, point: Array) -> tuple[Array, Triplets]:
        """F and its Jacobian, with the same pattern at every point.

        The Jacobian may have a border: further unknowns, such as aggregates, with their defining equations.
        """
        ...


@dataclass(frozen=True)
class Iterate:
    """`slacks` and `duals` have an entry for each finite bound."""

    point: Array
    slacks: Array
    duals: Array
    values: Array
    jacobian: Triplets
    size: Array
    """What each unknown is measured against, those of the border too."""
    scale: Array
    """The sum of the magnitudes of each condition's terms."""


@dataclass(frozen=True)
class Direction:
    point: Array
    slacks: Array
    duals: Array


class Progress:
    """Decides when to leave a path. Past the tolerance it goes on while each step gains a digit."""

    def __init__(self, tolerance: float) -> None:
        self.least, self.has_ended = np.inf, False
        self._tolerance, self._level, self._waited = tolerance, np.inf, 0

    def record(self, error: float, level: float) -> bool:
        """Take note of an iterate's error and barrier, and say whether it is the best so far."""
        is_late, before = self.least <= _ROUNDING_SETS_IN, self.least
        # Far from the end, the barrier falls while the largest violation hardly does.
        if error < before / 2 or (not is_late and level < self._level / 2):
            self._level, self._waited = level, 0
        else:
            self._waited += 1
        self.least = min(before, error)
        self.has_ended = (
            self.least <= min(_LAST_DIGITS, self._tolerance)
            or (before <= self._tolerance and error > before / 5)
            or self._waited > (_LATE_PATIENCE if is_late else _PATIENCE)
        )
        return error <= before


class InteriorPoint:
    """Each product of slack and dual is held to a falling share of its first value."""

    def __init__(self, problem: ComplementarityProblem) -> None:
        self._problem, lower, upper = problem, problem.lower, problem.upper
        self._count, self._fixed = len(lower), np.flatnonzero(lower == upper)
        below, above = (np.flatnonzero(np.isfinite(side) & (lower < upper)) for side in (lower, upper))
        self._places, self._signs = np.append(below, above), np.repeat([1.0, -1.0], [len(below), len(above)])
        self._edges = np.append(lower[below], upper[above])
        self._factorization: Factorization | None = None
        self._natural = self._weights = np.empty(0)

    def begin(self, start: Array, consistent: Callable[[Array], Array] = np.copy) -> Iterate:
        """The first iterate, near `start`. `consistent` sets the unknowns that follow from the others."""
        problem, count = self._problem, self._count
        start = np.clip(start, problem.lower, problem.upper)
        values, jacobian = problem.linearize(start)
        border = jacobian.shape[0] - count
        constant = np.pad(values, (0, border)) - self._through_border(jacobian, start)
        terms = jacobian.magnitudes @ self._with_border(jacobian, np.pad(np.abs(start), (0, border)))
        constant[np.abs(constant) <= _CANCELLED * terms] = 0.0
        lower, upper = (
            np.pad(side, (0, border), constant_values=edge)
            for side, edge in ((problem.lower, -np.inf), (problem.upper, np.inf))
        )
        signs = np.where(
            np.isfinite(lower) & np.isfinite(upper), np.nan, 1.0 * np.isfinite(lower) - np.isfinite(upper)
        )
        widths = (
            implied_widths(jacobian, constant, lower, upper, signs) if problem.is_affine else upper - lower
        )
        self._natural = balanced_sizes(jacobian, constant, widths)
        width = problem.upper - problem.lower
        margin = np.minimum(_FIRST_SLACK * self._natural[:count], width / 2)
        point = consistent(np.clip(start, problem.lower + margin, problem.upper - margin))
        for _ in range(_HALVINGS):
            there = self._moved(start, values, jacobian, point)
            if np.isfinite(there[0]).all():
                break
            point = (point + start) / 2
        size = np.maximum(self._natural, np.pad(np.abs(point), (0, border)))
        slacks = self._signs * (point[self._places] - self._edges)
        # Equal products of slack and dual allow long steps, but each owner's are in its own units.
        products = self._scale(there[1], size, there[0])[self._places] * np.minimum(
            slacks, size[self._places]
        )
        owners = problem.owners[self._places]
        means = np.bincount(owners, products) / np.bincount(owners).clip(min=1)
        # An owner who is small only by its limits cannot be pushed far, and gains from a barrier like the others'.
        is_confined = np.bincount(owners, np.isinf(width[self._places])) == 0
        means = np.where(is_confined, np.minimum(_EVENED_OUT * means, means.max(initial=0.0)), means)
        self._weights = _FIRST_DUAL * means[owners]
        duals = self._weights / slacks
        return self._iterate(point, slacks, duals, *there)

    def step(self, here: Iterate) -> Iterate | None:
        """The next iterate, or None if there is no direction or every step leaves the domain of F."""
        try:
            solve = self.solver(here)
        except SingularMatrix:
            return None
        return self.advance(here, self.direction(here, solve))

    def active_set_step(self, here: Iterate) -> Iterate | None:
        """Newton's step with the unknowns that press on a bound held there. It keeps no barrier."""
        places = self._places
        slacks, pressure = self._signs * (here.point[places] - self._edges), self._signs * here.values[places]
        is_held = slacks / here.size[places] < pressure / here.scale[places]
        point = here.point.copy()
        point[places[is_held]] = self._edges[is_held]
        values, held = (
            self._moved(here.point, here.values, here.jacobian, point)[0],
            np.append(self._fixed, places[is_held]),
        )
        try:
            point += self._solver(here, np.zeros(len(here.size)), held, _EXACT)(-values)
        except SingularMatrix:
            return None
        there = self._moved(here.point, here.values, here.jacobian, point)
        return self._iterate(point, here.slacks, here.duals, *there)

    def solver(self, here: Iterate) -> Solve:
        """Factor the Newton system. The result maps wanted changes of F to a step."""
        return self._solver(
            here,
            np.bincount(self._places, here.duals / here.slacks, len(here.size)),
            self._fixed,
            _STEP_ACCURACY,
        )

    def _solver(self, here: Iterate, barrier: Array, held: Indices, accuracy: float) -> Solve:
        jacobian, count, signs = here.jacobian, self._count, self._problem.signs
        if self._factorization is None:
            self._factorization = Factorization(
                jacobian.shape[0], jacobian.rows, jacobian.columns, signs is not None
            )
        rows, columns = 1 / (here.scale + barrier * here.size), here.size.copy()
        if signs is not None:
            columns = np.sqrt(columns * rows)
            rows = columns * signs
        rows[held] = columns[held] = 0.0
        entries = np.nan_to_num(jacobian.values * rows[jacobian.rows] * columns[jacobian.columns], copy=False)
        diagonal = barrier * rows * columns
        diagonal[held] = 1.0
        shift = np.pad(np.ones(count) if signs is None else signs, (0, len(rows) - count))
        solve = self._factorization.factor(
            entries, diagonal + shift * (_DENSE_SHIFT if self._factorization.is_dense else _SHIFT)
        )
        matrix = Triplets(jacobian.shape, jacobian.rows, jacobian.columns, entries).unordered()
        diagonal += shift * _DENSE_SHIFT

        def step_for(target: Array) -> Array:
            scaled = rows * np.pad(target, (0, len(rows) - count))
            return (
                columns * refined(solve, lambda move: matrix @ move + diagonal * move, scaled, accuracy, 4)
            )[:count]

        return step_for

    def direction(self, here: Iterate, solve: Solve) -> Direction:
        """Mehrotra's direction. The last call of `solve` is the one for the direction that is returned."""

        def toward(products: Array) -> Direction:
            move = solve(self._on_unknowns(products / here.slacks) - here.values)
            widening = self._signs * move[self._places]
            return Direction(move, widening, (products - here.duals * widening) / here.slacks - here.duals)

        predictor = toward(np.zeros(len(here.slacks)))
        if not len(here.slacks):
            return predictor
        level, length = self.barrier(here), self.longest(here, predictor)
        reached = (here.slacks + length * predictor.slacks) * (here.duals + length * predictor.duals)
        centring = float(np.clip(np.mean(reached / self._weights) / level, 1e-2, 1.0)) ** 3
        if self._problem.is_curved:
            # Curvature leaves new residuals behind each step, and a low barrier would leave no room to mend them.
            residual = np.delete(
                (here.values - self._on_unknowns(here.duals)) / here.scale[: self._count], self._fixed
            )
            worst = float(np.abs(residual).max(initial=0.0))
            centring = max(centring, min(1.0, worst / level) * (worst > _NEARLY_LINEAR))
        aim = centring * level * self._weights
        corrector = toward(aim - length * predictor.slacks * predictor.duals)
        if self.longest(here, corrector) >= _SHORT_STEP:
            return corrector
        # The barrier is too low for what is still to be mended, so it is kept, or even raised.
        lengths = []
        for share in _RAISED_BARRIERS:
            lengths.append(self.longest(here, raised := toward(share * level * self._weights)))
            if lengths[-1] >= _SHORT_STEP:
                return raised
        return toward(_RAISED_BARRIERS[int(np.argmax(lengths))] * level * self._weights)

    def longest(self, here: Iterate, direction: Direction) -> float:
        """The share of the direction, 1 at most, that keeps slacks and duals from turning negative."""
        shrink = min(
            (direction.slacks / here.slacks).min(initial=-1), (direction.duals / here.duals).min(initial=-1)
        )
        return -1 / float(shrink)

    def advance(
        self, here: Iterate, direction: Direction, on_trial: Callable[[float], None] = lambda _: None
    ) -> Iterate | None:
        """Go as far as the bounds and the residual allow. `on_trial(length)` is called before each try."""
        length, problem = (
            _TO_BOUNDARY * self.longest(here, direction) if len(here.slacks) else 1.0,
            self._problem,
        )
        if not np.isfinite(direction.point).all():
            return None
        change = self._through_border(here.jacobian, direction.point)[: self._count]
        for _ in range(_HALVINGS):
            point, duals = here.point + length * direction.point, here.duals + length * direction.duals
            on_trial(length)
            slacks, foreseen = here.slacks + length * direction.slacks, here.values + length * change
            if problem.is_affine:
                return self._iterate(point, slacks, duals, foreseen, here.jacobian)
            there = self._iterate(
                point, slacks, duals, *problem.linearize(point.clip(problem.lower, problem.upper))
            )
            is_foreseen = np.abs(there.values - foreseen) <= _MODEL_ERROR * there.scale[: self._count]
            if (is_foreseen | (problem.lower == problem.upper)).all():
                return there
            length /= 2
        return None

    def barrier(self, here: Iterate) -> float:
        """The mean product of slack and dual, as a share of its first value."""
        return float(np.mean(here.slacks * here.duals / self._weights)) if len(here.slacks) else 0.0

    def gaps(self, here: Iterate) -> Array:
        """For each unknown, the products of slack and dual of its bounds."""
        return np.bincount(self._places, here.slacks * here.duals, self._count).astype(float)

    def error(self, here: Iterate) -> float:
        """The largest relative violation of the conditions."""
        problem, size = self._problem, here.size[: self._count]
        room = (problem.lower - here.point) / size, (problem.upper - here.point) / size
        error = np.abs(np.clip(-here.values / here.scale[: self._count], *room)).max()
        return float(error) if np.isfinite(error) else np.inf

    def solution(self, here: Iterate) -> Array:
        """The point, exactly on the bounds that hold it."""
        point, places = np.clip(here.point, self._problem.lower, self._problem.upper), self._places
        held = here.slacks / here.size[places] < np.minimum(here.duals / here.scale[places], 1e-6)
        point[places[held]] = self._edges[held]
        return point

    def _iterate(
        self, point: Array, slacks: Array, duals: Array, values: Array, jacobian: Triplets
    ) -> Iterate:
        size = np.maximum(
            _LEAST_SIZE * self._natural, np.pad(np.abs(point), (0, len(self._natural) - len(point)))
        )
        size = self._with_border(jacobian, size)
        return Iterate(point, slacks, duals, values, jacobian, size, self._scale(jacobian, size, values))

    def _scale(self, jacobian: Triplets, size: Array, values: Array) -> Array:
        scale = jacobian.magnitudes @ size + magnitude(np.pad(values, (0, len(size) - len(values))))
        return np.where(scale > 0, scale, 1.0)

    def _with_border(self, jacobian: Triplets, size: Array) -> Array:
        count = self._count
        if len(size) > count:
            terms = (jacobian.magnitudes @ np.pad(size[:count], (0, len(size) - count)))[count:]
            size[count:] = np.where(terms > 0, terms, size[count:])
        return size

    def _moved(
        self, origin: Array, values: Array, jacobian: Triplets, point: Array
    ) -> tuple[Array, Triplets]:
        """F and its Jacobian at `point`, given those at `origin`."""
        problem = self._problem
        if problem.is_affine:
            return values + self._through_border(jacobian, point - origin)[: self._count], jacobian
        return problem.linearize(np.clip(point, problem.lower, problem.upper))

    def _through_border(self, jacobian: Triplets, move: Array) -> Array:
        """The Jacobian times a move, with the border's unknowns following it."""
        count, matrix = self._count, jacobian.compressed
        whole = np.pad(move, (0, jacobian.shape[0] - count))
        for _ in range(2 * (len(whole) > count)):
            whole[count:] -= (matrix @ whole)[count:]
        return matrix @ whole

    def _on_unknowns(self, by_bound: Array) -> Array:
        return np.bincount(self._places, self._signs * by_bound, self._count).astype(float)
