"""Solve a batch of mixed complementarity problems by Newton's method on the normal map.

The unknown is a *guess* u. Its projection on the bounds is the point z, and the equation is F(z) / scale + (u
- z) / size = 0, so that no formula is ever evaluated outside the bounds. A problem that plain Newton steps do
not solve follows a path of smoothed projections (Chen, Harker, Kanzow and Smale). No problem's arithmetic
depends on the others in its batch.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...model.arrays import Array, Indices, Mask
from ..autodiff.kernel import SparseBatch
from ..linalg.factorization import DENSE_ORDER, Factorization, SingularMatrix, solve_refined
from ..linalg.triplets import Triplets
from ..tolerances import LAST_DIGITS
from .globalization import SUFFICIENT_DECREASE

_SOLVED = 1e-10
"""The scaled residual at which a problem counts as solved. Fast progress goes on to `LAST_DIGITS`."""
_MAX_STEPS, _PLAIN_STEPS = 150, 6
"""The most Newton steps in all, and the unsmoothed steps in a row beyond which smoothing begins."""


class StepSolver:
    """Solves batches of linear systems with one sparsity pattern: densely if small, else by sparse LU."""

    def __init__(self) -> None:
        self._factorization: Factorization | None = None

    def solve(self, matrices: SparseBatch, diagonals: Array, right: Array) -> Array:
        """Solve `(matrices[p] + diag(diagonals[p])) @ x = right[p]` for each problem p.

        `right` and the result have shape (problems, unknowns, columns). A singular system gives zeros.
        """
        size = matrices.shape[0]
        if size <= DENSE_ORDER:
            dense = matrices.dense()
            dense[:, np.arange(size), np.arange(size)] += diagonals
            return _solve_dense(dense, right)
        self._factorization = self._factorization or Factorization(size, matrices.rows, matrices.columns)
        found = np.zeros(right.shape)
        for row, (entries, diagonal) in enumerate(zip(matrices.values, diagonals, strict=True)):
            places = np.append(matrices.rows, np.arange(size)), np.append(matrices.columns, np.arange(size))
            matrix = Triplets(matrices.shape, *places, values=np.append(entries, diagonal)).as_coo()
            with suppress(SingularMatrix):
                solve = self._factorization.factor(entries, diagonal)
                found[row] = solve_refined(solve, matrix.dot, right[row], _SOLVED, 2)
        return np.nan_to_num(found, posinf=0.0, neginf=0.0)


@dataclass(frozen=True)
class ComplementarityBatch:
    """Complementarity problems that share their bounds, scales and sparsity pattern.

    The arrays have an entry for each unknown. `size` is the scale of the unknowns, and `scale` that of F.
    """

    evaluate: Callable[[Array, Indices], tuple[Array, SparseBatch]]
    """Maps points, one a row, and the indices of their problems to F and its Jacobian."""
    proximal_weight: Array
    """The diagonal that a proximal term adds to the Jacobian. `evaluate` includes the term in F only."""
    lower: Array
    upper: Array
    size: Array
    scale: Array
    steps: StepSolver

    def solve(self, guess: Array) -> tuple[Array, Mask]:
        """Solve from `guess`, of shape (problems, unknowns).

        Returns each problem's best guess, whose projection on the bounds is the point, and whether that
        solves the problem.
        """
        count = len(guess)
        guess, best, least = guess.copy(), guess.copy(), np.full(count, np.inf)
        # Each problem's smoothing parameter, and the value below which that is set to zero.
        smoothing, cutoff = np.zeros(count), np.full(count, 1e-1)
        plain_steps, batch = np.zeros(count, dtype=int), np.arange(count)
        for step in range(_MAX_STEPS):
            residual, jacobian, dz_du = self._residual(guess[batch], smoothing[batch], batch)
            error, is_plain = np.nan_to_num(np.abs(residual).max(axis=1), nan=np.inf), smoothing[batch] == 0
            # Rounding error ends the progress of a problem whose solution is far larger than `size`.
            extent = np.abs(guess[batch] / self.size).max(axis=1).clip(min=1)
            tolerance = np.where(error > least[batch] / 4, _SOLVED, LAST_DIGITS) * extent
            done = is_plain & (error <= tolerance) & (step > 0)
            better = is_plain & (error < least[batch])
            best[batch[better]], least[batch[better]] = guess[batch[better]], error[better]
            if done.all():
                break
            batch, going = batch[~done], ~done
            jacobian = replace(jacobian, values=jacobian.values[going])
            direction = self._step(jacobian, dz_du[going], -residual[going][..., None])[..., 0]
            length = self._line_search(guess, smoothing, batch, direction * self.size, residual[going])

            is_plain, error = is_plain[going], error[going]
            plain_steps[batch] += is_plain
            # Start smoothing where plain steps are short or too many.
            is_slow = (length < 0.1) | (plain_steps[batch] > _PLAIN_STEPS)
            stalled = batch[is_plain & (error > _SOLVED * extent[going]) & is_slow]
            smoothing[stalled], plain_steps[stalled] = np.clip(least[stalled], cutoff[stalled], 1.0), 0
            cutoff[stalled] = np.minimum(cutoff[stalled], smoothing[stalled]) / 300
            # Reduce the smoothing where the smoothed equation is nearly solved, or no step helps.
            centred = batch[~is_plain & (((length == 1) & (error < 3 * smoothing[batch])) | (length == 0))]
            smoothing[centred] = np.where(smoothing[centred] < cutoff[centred], 0.0, smoothing[centred] / 5)
        return best, least <= _SOLVED * np.abs(best / self.size).max(axis=1).clip(min=1)

    def sensitivity(self, guess: Array, perturbations: Array) -> Array:
        """The derivatives of the solutions at `guess` when F is lowered by each column of `perturbations`.

        `perturbations` has shape (unknowns, columns), and the result (problems, unknowns, columns).
        """
        _, jacobian, dz_du = self._residual(guess, np.zeros(len(guess)), np.arange(len(guess)))
        right = np.broadcast_to(perturbations / self.scale[:, None], (len(guess), *perturbations.shape))
        return self._step(jacobian, dz_du, right) * (dz_du * self.size)[..., None]

    def _residual(self, guess: Array, smoothing: Array, batch: Indices) -> tuple[Array, SparseBatch, Array]:
        """The normal map of the problems `batch`, F's Jacobian, and the projection's derivative dz/du."""
        point = np.clip(guess, self.lower, self.upper)
        dz_du = ((self.lower < guess) & (guess < self.upper)).astype(float)
        if (smoothed := smoothing > 0).any():
            width, sides, u = 2 * smoothing[smoothed, None], [], guess[smoothed]
            for beyond in ((self.lower - u) / self.size, (u - self.upper) / self.size):
                root = np.hypot(beyond, width)
                lift = width**2 / 2 / (root + np.abs(beyond))
                sides.append((lift, np.where(beyond > 0, 1 - lift / root, lift / root)))
            point[smoothed] += (sides[0][0] - sides[1][0]) * self.size
            dz_du[smoothed] = 1 - sides[0][1] - sides[1][1]
        values, jacobian = self.evaluate(point, batch)
        return values / self.scale + (guess - point) / self.size, jacobian, dz_du

    def _step(self, jacobian: SparseBatch, dz_du: Array, right: Array) -> Array:
        """Solve with the Jacobian of the normal map. The result is in units of `size`."""
        column_scale = (dz_du * self.size)[:, jacobian.columns]
        entries = np.where(column_scale == 0, 0.0, jacobian.values * column_scale / self.scale[jacobian.rows])
        matrices = replace(jacobian, values=np.nan_to_num(entries, posinf=1e12, neginf=-1e12))
        diagonals = 1 - dz_du + dz_du * self.proximal_weight * self.size / self.scale
        return self.steps.solve(matrices, diagonals, right)

    def _line_search(
        self, guess: Array, smoothing: Array, batch: Indices, direction: Array, residual: Array
    ) -> Array:
        """Backtrack along `direction` and update `guess` in place. Returns the step lengths; 0 on failure."""
        merit = np.nan_to_num((residual**2).sum(axis=1), nan=np.inf)
        length, pending = np.ones(len(batch)), np.arange(len(batch))
        for _ in range(24):
            trial = guess[batch[pending]] + length[pending, None] * direction[pending]
            reached = (self._residual(trial, smoothing[batch[pending]], batch[pending])[0] ** 2).sum(axis=1)
            good = reached < merit[pending] * (1 - SUFFICIENT_DECREASE * length[pending])
            guess[batch[pending[good]]] = trial[good]
            pending = pending[~good]
            length[pending] /= 3
            is_short_plain = (smoothing[batch[pending]] == 0) & (length[pending] < 0.1)
            failed = (merit[pending] < _SOLVED**2) | is_short_plain
            length[pending[failed]], pending = 0.0, pending[~failed]
            if not len(pending):
                break
        length[pending] = 0.0
        return length


def _solve_dense(matrices: Array, right: Array) -> Array:
    """Solve a stack of dense systems. A singular one gives zeros."""
    try:
        found = np.linalg.solve(matrices, right).astype(float, copy=False)
    except np.linalg.LinAlgError:
        found = np.zeros(right.shape)
        for row, (matrix, side) in enumerate(zip(matrices, right, strict=True)):
            with suppress(np.linalg.LinAlgError):
                found[row] = np.linalg.solve(matrix, side)
    return np.nan_to_num(found, posinf=0.0, neginf=0.0)
