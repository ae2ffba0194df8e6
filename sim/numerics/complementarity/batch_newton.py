"""Many complementarity problems at once, by Newton's method on the normal map.

The unknown is a *guess* u. Its clip to the bounds is the point z, and the equation is
F(z) / scale + (u - z) / size = 0, so that no formula is ever evaluated outside the bounds. A problem that
plain steps do not solve follows a path of smoothed clips (Chen, Harker, Kanzow and Smale). No problem's
arithmetic depends on the others in its batch.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...model.arrays import Array, Indices, Mask
from ..autodiff.kernel import SparseBatch
from ..linalg.factorization import DENSE_ORDER, Factorization, SingularMatrix, refined
from ..linalg.triplets import Triplets

_EXACT, _SOLVED = 1e-14, 1e-10
_STEPS, _PLAIN_STEPS = 150, 6


class StepSolver:
    """Solves the Newton systems of one pattern: small ones all at once, and large ones by sparse factors."""

    def __init__(self) -> None:
        self._factorization: Factorization | None = None

    def solve(self, matrices: SparseBatch, diagonals: Array, right: Array) -> Array:
        """The solution for each matrix plus its diagonal, or zero for one that is singular."""
        size = matrices.shape[0]
        if size <= DENSE_ORDER:
            dense = matrices.dense()
            dense[:, np.arange(size), np.arange(size)] += diagonals
            return solve_each(dense, right)
        self._factorization = self._factorization or Factorization(size, matrices.rows, matrices.columns)
        found = np.zeros(right.shape)
        for row, (entries, diagonal) in enumerate(zip(matrices.values, diagonals, strict=True)):
            places = np.append(matrices.rows, np.arange(size)), np.append(matrices.columns, np.arange(size))
            matrix = Triplets(matrices.shape, *places, values=np.append(entries, diagonal)).unordered()
            with suppress(SingularMatrix):
                found[row] = refined(
                    self._factorization.factor(entries, diagonal), matrix.dot, right[row], _SOLVED, 2
                )
        return np.nan_to_num(found, posinf=0.0, neginf=0.0)


@dataclass(frozen=True)
class Batch:
    """`evaluate` gives F and its Jacobian for some of the problems. The Jacobian lacks `stiffness`."""

    evaluate: Callable[[Array, Indices], tuple[Array, SparseBatch]]
    stiffness: Array
    lower: Array
    upper: Array
    size: Array
    scale: Array
    steps: StepSolver

    def solve(self, guess: Array) -> tuple[Array, Mask]:
        """Each problem's best guess, and whether that solves it."""
        count = len(guess)
        guess, best, least = guess.copy(), guess.copy(), np.full(count, np.inf)
        blur, sharp_below, plain = np.zeros(count), np.full(count, 1e-1), np.zeros(count, dtype=int)
        rows = np.arange(count)
        for step in range(_STEPS):
            residual, slopes, passes = self._residual(guess[rows], blur[rows], rows)
            error, sharp = np.nan_to_num(np.abs(residual).max(axis=1), nan=np.inf), blur[rows] == 0
            # Rounding error ends the progress of a problem whose solution is far larger than `size`.
            bulk = np.abs(guess[rows] / self.size).max(axis=1).clip(min=1)
            done = sharp & (error <= np.where(error > least[rows] / 4, _SOLVED, _EXACT) * bulk) & (step > 0)
            better = sharp & (error < least[rows])
            best[rows[better]], least[rows[better]] = guess[rows[better]], error[better]
            if done.all():
                break
            rows, going = rows[~done], ~done
            direction = self._step(_of(slopes, going), passes[going], -residual[going][..., None])[..., 0]
            length = self._search(guess, blur, rows, direction * self.size, residual[going])

            sharp, error = sharp[going], error[going]
            plain[rows] += sharp
            lost = rows[
                sharp & (error > _SOLVED * bulk[going]) & ((length < 0.1) | (plain[rows] > _PLAIN_STEPS))
            ]
            blur[lost], plain[lost] = np.clip(least[lost], sharp_below[lost], 1.0), 0
            sharp_below[lost] = np.minimum(sharp_below[lost], blur[lost]) / 300
            ahead = rows[~sharp & (((length == 1) & (error < 3 * blur[rows])) | (length == 0))]
            blur[ahead] = np.where(blur[ahead] < sharp_below[ahead], 0.0, blur[ahead] / 5)
        return best, least <= _SOLVED * np.abs(best / self.size).max(axis=1).clip(min=1)

    def sensitivity(self, guess: Array, pushes: Array) -> Array:
        """How each solution moves when F falls by each column of `pushes`."""
        _, slopes, passes = self._residual(guess, np.zeros(len(guess)), np.arange(len(guess)))
        right = np.broadcast_to(pushes / self.scale[:, None], (len(guess), *pushes.shape))
        return self._step(slopes, passes, right) * (passes * self.size)[..., None]

    def _residual(self, guess: Array, blur: Array, rows: Indices) -> tuple[Array, SparseBatch, Array]:
        """Also F's Jacobian, and the share of a change in the guess that passes on to the point."""
        point = np.clip(guess, self.lower, self.upper)
        passes = ((self.lower < guess) & (guess < self.upper)).astype(float)
        if (soft := blur > 0).any():
            width, sides = 2 * blur[soft, None], []
            for beyond in ((self.lower - guess[soft]) / self.size, (guess[soft] - self.upper) / self.size):
                root = np.hypot(beyond, width)
                lift = width**2 / 2 / (root + np.abs(beyond))
                sides.append((lift, np.where(beyond > 0, 1 - lift / root, lift / root)))
            point[soft] += (sides[0][0] - sides[1][0]) * self.size
            passes[soft] = 1 - sides[0][1] - sides[1][1]
        values, slopes = self.evaluate(point, rows)
        return values / self.scale + (guess - point) / self.size, slopes, passes

    def _step(self, slopes: SparseBatch, passes: Array, right: Array) -> Array:
        through = (passes * self.size)[:, slopes.columns]
        entries = np.where(through == 0, 0.0, slopes.values * through / self.scale[slopes.rows])
        matrices = replace(slopes, values=np.nan_to_num(entries, posinf=1e12, neginf=-1e12))
        return self.steps.solve(
            matrices, 1 - passes + passes * self.stiffness * self.size / self.scale, right
        )

    def _search(self, guess: Array, blur: Array, rows: Indices, direction: Array, residual: Array) -> Array:
        """Move each guess as far as lowers its residual, and return the share of the step taken."""
        merit = np.nan_to_num((residual**2).sum(axis=1), nan=np.inf)
        length, waiting = np.ones(len(rows)), np.arange(len(rows))
        for _ in range(24):
            trial = guess[rows[waiting]] + length[waiting, None] * direction[waiting]
            reached = (self._residual(trial, blur[rows[waiting]], rows[waiting])[0] ** 2).sum(axis=1)
            good = reached < merit[waiting] * (1 - 1e-4 * length[waiting])
            guess[rows[waiting[good]]] = trial[good]
            waiting = waiting[~good]
            length[waiting] /= 3
            hopeless = (merit[waiting] < _SOLVED**2) | ((blur[rows[waiting]] == 0) & (length[waiting] < 0.1))
            length[waiting[hopeless]], waiting = 0.0, waiting[~hopeless]
            if not len(waiting):
                break
        length[waiting] = 0.0
        return length


def solve_each(matrices: Array, right: Array) -> Array:
    """The solution of each system, or zero for one that is singular."""
    try:
        return np.nan_to_num(np.linalg.solve(matrices, right), posinf=0.0, neginf=0.0).astype(
            float, copy=False
        )
    except np.linalg.LinAlgError:
        found = np.zeros(right.shape)
        for row, (matrix, side) in enumerate(zip(matrices, right, strict=True)):
            with suppress(np.linalg.LinAlgError):
                found[row] = np.linalg.solve(matrix, side)
        return np.nan_to_num(found, posinf=0.0, neginf=0.0)


def _of(blocks: SparseBatch, rows: Mask) -> SparseBatch:
    return SparseBatch(blocks.shape, blocks.rows, blocks.columns, blocks.values[rows])
