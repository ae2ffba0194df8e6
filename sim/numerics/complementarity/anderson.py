"""Anderson acceleration of a fixed-point iteration, with a safeguard."""

from collections import deque

import numpy as np

from ...model.arrays import Array


class Anderson:
    """Proposes the next point of `z -> image(z)` from the last few pairs.

    A proposal whose residual turns out much worse than the last accepted one is dropped, and the plain
    step from that accepted point is taken in its place.
    """

    def __init__(self, memory: int = 10) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=memory + 1)
        self.extrapolated = False
        self._rest = 0
        self._failures = 0

    def forget(self) -> None:
        """Call when the map has changed."""
        self._pairs.clear()
        self.extrapolated = False

    def propose(self, point: Array, image: Array, weights: Array) -> Array:
        """The next point. Residuals are multiplied by `weights` before they are compared."""
        residual = image - point
        if self.extrapolated:
            last_image, last_residual = self._pairs[-1]
            if not np.linalg.norm(weights * residual) <= 1.5 * np.linalg.norm(weights * last_residual):
                self.forget()
                self._failures += 1
                self._rest = min(self._failures, 10)
                return last_image
        self._pairs.append((image, residual))
        self._rest -= 1
        self.extrapolated = len(self._pairs) > 1 and self._rest < 0
        if not self.extrapolated:
            return image
        pairs: Array = np.array(self._pairs)
        images, residuals = (pairs[1:] - pairs[:-1]).transpose(1, 2, 0)
        residuals, target = weights[:, None] * residuals, weights * residual
        # The ridge keeps a steady drift, whose residuals all but repeat, from being extrapolated to infinity.
        ridge = 1e-6 * np.linalg.norm(target) * np.eye(residuals.shape[1])
        mix = np.linalg.lstsq(np.vstack([residuals, ridge]), np.append(target, np.zeros(len(ridge))))[0]
        return image - images @ mix
