"""Anderson acceleration of a fixed-point iteration, with a safeguard."""

from collections import deque

import numpy as np

from ...model.arrays import Array

_MAX_GROWTH = 1.5
"""An extrapolated point is rejected if its residual exceeds the previous one by more than this factor."""
_MAX_PAUSE = 10
"""After the nth rejection, n plain steps are taken before the next extrapolation, up to this many."""
_RIDGE = 1e-6
"""Regularizes the least-squares fit, relative to the residual. It keeps a steady drift, whose residuals all
but repeat, from being extrapolated to infinity."""


class Anderson:
    """Accelerates the iteration `z -> g(z)` by extrapolating from its last `memory` steps (type II).

    If an extrapolated point has a much larger residual than the last accepted one, it is rejected, and the
    plain step from that accepted point is taken in its place. `extrapolated` says whether the last proposal
    was an extrapolation.
    """

    def __init__(self, memory: int = 10) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=memory + 1)
        self.extrapolated = False
        self._pause = 0
        self._failures = 0

    def reset(self) -> None:
        """Discard the stored steps. Call this when the map g has changed."""
        self._pairs.clear()
        self.extrapolated = False

    def propose(self, point: Array, image: Array, weights: Array) -> Array:
        """The next point to evaluate, given the present `point` and its `image` g(point).

        Residuals are multiplied entrywise by `weights` before they are compared or fitted.
        """
        residual = image - point
        if self.extrapolated:
            last_image, last_residual = self._pairs[-1]
            limit = _MAX_GROWTH * np.linalg.norm(weights * last_residual)
            if not np.linalg.norm(weights * residual) <= limit:
                self.reset()
                self._failures += 1
                self._pause = min(self._failures, _MAX_PAUSE)
                return last_image
        self._pairs.append((image, residual))
        self._pause -= 1
        self.extrapolated = len(self._pairs) > 1 and self._pause < 0
        if not self.extrapolated:
            return image
        pairs: Array = np.array(self._pairs)
        images, residuals = (pairs[1:] - pairs[:-1]).transpose(1, 2, 0)
        residuals, target = weights[:, None] * residuals, weights * residual
        ridge = _RIDGE * np.linalg.norm(target) * np.eye(residuals.shape[1])
        coefficients = np.linalg.lstsq(
            np.vstack([residuals, ridge]), np.append(target, np.zeros(len(ridge)))
        )[0]
        return image - images @ coefficients
