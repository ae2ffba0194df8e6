"""One equilibrium of any finite game, at the end of the path of logit responses (Turocy, 2005)."""

from collections.abc import Callable

import numpy as np

from ...model.arrays import Array
from .payoffs import Mixed, PayoffTensors
from .polish import payoffs_and_jacobian, polish

_MAX_STEPS, _LEAST_STEP = 5000, 1e-12
"""A path is given up after this many steps, or when the step length falls below the second number."""
_CORRECTOR_TOLERANCE = 1e-4
"""The corrector has converged when its step, times one plus the precision, is below this."""


def one_equilibrium(tables: PayoffTensors, go_on: Callable[[], bool]) -> Mixed | None:
    """Follow the logit path of normalized `tables` to an equilibrium. None if five attempts fail.

    Each attempt has a random prior, which keeps the path of a symmetric game from branching. `go_on()` is
    called after each step, and returns False to end the attempt.
    """
    random = np.random.default_rng(0)
    for _ in range(5):
        with np.errstate(all="ignore"):
            if found := _follow(tables, random.normal(0, 0.3, sum(tables.shape)), go_on):
                return found
    return None


def _follow(tables: PayoffTensors, prior: Array, go_on: Callable[[], bool]) -> Mixed | None:
    """Trace one path by predictor-corrector continuation, and polish its points as the precision grows.

    A point holds each action's score, which on the path is its payoff, and then log(1 + precision).
    """
    owner = np.repeat(np.arange(len(tables.shape)), tables.shape)
    same, starts = owner[:, None] == owner, np.cumsum([0, *tables.shape[:-1]])

    def probabilities(point: Array) -> Array:
        scores = np.expm1(point[-1]) * point[:-1] + prior
        weights = np.exp(scores - np.maximum.reduceat(scores, starts)[owner])
        return weights / (same @ weights)

    def system(point: Array) -> tuple[Array, Array]:
        flat = probabilities(point)
        payoffs, jacobian = payoffs_and_jacobian(tables, flat)
        through = jacobian @ (np.diag(flat) - same * np.outer(flat, flat))
        by_precision = np.exp(point[-1]) * through @ point[:-1]
        by_scores = np.expm1(point[-1]) * through - np.eye(len(flat))
        return payoffs - point[:-1], np.column_stack([by_scores, by_precision])

    point = np.zeros(len(prior) + 1)
    point[:-1], last = system(point)[0], np.eye(len(point))[-1]
    tangent = np.append(system(point)[1][:, -1], 1.0)
    tangent, length, tried = tangent / np.linalg.norm(tangent), 0.1, 2.0
    for _ in range(_MAX_STEPS):
        trial, is_near = point + length * tangent, False
        for _ in range(5):
            residual, jacobian = system(trial)
            bordered = np.vstack([jacobian, tangent])
            if not np.isfinite(bordered).all():
                break
            step, ahead = np.linalg.lstsq(bordered, np.column_stack([np.append(-residual, 0.0), last]))[0].T
            trial, ahead = trial + step, ahead / np.linalg.norm(ahead)
            has_converged = np.abs(step).max() * np.exp(trial[-1]) < _CORRECTOR_TOLERANCE
            if has_converged and ahead @ tangent > 0.95:
                is_near = np.abs(probabilities(trial) - probabilities(point)).max() < 0.1
                point, tangent = (trial, ahead) if is_near else (point, tangent)
                break
        length = min(1.5 * length, 0.5) if is_near else length / 3
        if point[-1] > tried + 0.5 or length < _LEAST_STEP:
            tried = point[-1]
            if found := polish(tables, np.split(probabilities(point), starts[1:])):
                return found
        if length < _LEAST_STEP or not 0 <= point[-1] < 32 or not go_on():
            break
    return None
