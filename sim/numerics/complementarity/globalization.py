"""Globalized Newton steps for a nonsmooth equation: full steps, line searches and dogleg trust regions.

The merit function is half the squared norm of the residual.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ...model.arrays import Array
from ..linalg.arrowhead import Arrowhead
from ..tolerances import LAST_DIGITS

Globalization = Literal["none", "geometric", "quadratic", "powell-dogleg", "double-dogleg"]
"""Full steps, a line search by halving or by quadratic interpolation, or one of two trust-region methods."""
SUFFICIENT_DECREASE = 1e-4
"""Armijo's constant, at its customary value: the share of the predicted decrease that a step must achieve."""
_SHORTEST_STEP, _LONGEST_STEP = 1e-4, 1e6
"""A line search gives up at the first length, and directions are cut to the second in the maximum norm."""
_LIGHT_DAMPING = 1e-4
"""The first Levenberg-Marquardt parameter that is tried, as a multiple of the squared residual."""
_SMALLEST_RADIUS = 1e-8
"""The trust radius at which a step is abandoned, relative to the Newton step if that is shorter than 1."""
_TINY = 1e-300
"""Keeps a denominator from being zero."""


class Trial(NamedTuple):
    """The outcome of a trial step: the `residual` at the new point, and the caller's record `point` of it.

    `step` is the step as taken, which bounds may have shortened.
    """

    step: Array
    residual: Array
    point: Any

    @property
    def merit(self) -> float:
        """Half the squared norm of the residual, or infinity if that is not finite."""
        merit = float(self.residual @ self.residual) / 2
        return merit if np.isfinite(merit) else np.inf


TryStep = Callable[[Array], Trial]
"""Evaluates the equation after a given step."""


@dataclass
class RootStepper:
    """Chooses steps toward a root of a scaled equation, and keeps the trust `radius` between them."""

    globalization: Globalization
    radius: float = np.inf

    def step(
        self, residual: Array, jacobian: Arrowhead, attempt: TryStep, ceiling: float = 0.0
    ) -> Trial | None:
        """Try the Newton direction, then ever more damped ones, and return the first accepted trial or None.

        `attempt(step)` evaluates the equation after a step. A line search asks for sufficient decrease from
        the larger of the present merit and `ceiling`, so a higher `ceiling` makes it nonmonotone.
        """
        gradient = jacobian.transposed_times(residual)
        merit = float(residual @ residual) / 2
        newton = jacobian.solve(-residual)
        if newton is not None and np.abs(newton).max() > _LONGEST_STEP * 1e6 * max(1, np.abs(residual).max()):
            newton = None
        # Levenberg-Marquardt steps stand in where the Jacobian is singular or the Newton step fails.
        error = min(1.0, float(np.abs(residual).max()))
        for damping in (0.0, max(_LIGHT_DAMPING * error**2, LAST_DIGITS), 1e-1 * error, 10.0):
            direction = jacobian.solve_damped(-residual, damping) if damping else newton
            if direction is None or not direction.any():
                continue
            direction = direction * min(1.0, _LONGEST_STEP / np.abs(direction).max())
            if self.globalization.endswith("dogleg"):
                trial = self._trust_region(residual, jacobian, gradient, direction, attempt)
            else:
                slope = float(gradient @ direction)
                trial = self._line_search(merit, max(merit, ceiling), slope, direction, attempt)
            if trial is not None:
                return trial
        return None

    def _line_search(
        self, merit: float, ceiling: float, slope: float, direction: Array, attempt: TryStep
    ) -> Trial | None:
        """Backtrack until Armijo's condition holds. `slope` is the merit's directional derivative."""
        length = 1.0
        while length * max(1.0, np.abs(direction).max()) > _SHORTEST_STEP:
            trial = attempt(length * direction)
            threshold = (
                np.inf if self.globalization == "none" else ceiling + SUFFICIENT_DECREASE * length * slope
            )
            if trial.merit < threshold and trial.step.any():
                return trial
            curvature = trial.merit - merit - length * slope
            if self.globalization == "quadratic" and curvature > 0:
                length *= float(np.clip(-slope * length / (2 * curvature), 0.1, 0.5))
            else:
                length /= 2
        return None

    def _trust_region(
        self, residual: Array, jacobian: Arrowhead, gradient: Array, newton: Array, attempt: TryStep
    ) -> Trial | None:
        """Shrink the radius until a dogleg step is accepted, and set the next step's radius."""
        merit, image = float(residual @ residual) / 2, jacobian.times(gradient)
        if not image.any():
            return None
        cauchy = -gradient * (gradient @ gradient) / (image @ image)
        bias = 1.0
        if self.globalization == "double-dogleg":  # Dennis and Mei's bias toward the Newton step
            bias = 0.2 + 0.8 * min(1.0, float(gradient @ cauchy) / min(float(gradient @ newton), -_TINY))
        full = float(np.linalg.norm(newton))
        radius = min(self.radius, full)
        while radius > _SMALLEST_RADIUS * min(full, 1.0):
            trial = attempt(dogleg(cauchy, newton, bias, radius))
            model = residual + jacobian.times(trial.step)
            predicted, achieved = merit - float(model @ model) / 2, merit - trial.merit
            if achieved > 0 and achieved >= SUFFICIENT_DECREASE * predicted:
                growth = 3.0 if achieved > 0.75 * predicted else 1.0 if achieved > 0.1 * predicted else 0.5
                self.radius = radius * growth
                return trial
            radius /= 4
        self.radius = np.inf
        return None


def dogleg(cauchy: Array, newton: Array, bias: float, radius: float) -> Array:
    """The point at which the path through 0, `cauchy`, `bias * newton` and `newton` leaves the trust region.

    If the Newton step lies within `radius`, it is returned.
    """
    full, short = float(np.linalg.norm(newton)), float(np.linalg.norm(cauchy))
    if bias * full <= radius:
        return newton * min(1.0, radius / full)
    if short >= radius:
        return cauchy * radius / short
    leg = bias * newton - cauchy
    along, length = float(cauchy @ leg), float(leg @ leg)
    return cauchy + leg * (np.sqrt(along**2 + length * (radius**2 - short**2)) - along) / length


def broyden(jacobian: Arrowhead, residual: Array, trial: Trial) -> Arrowhead:
    """Broyden's update: the least change to `jacobian` that satisfies the secant equation of `trial`.

    `residual` is the residual before the trial's step.
    """
    mismatch = trial.residual - residual - jacobian.times(trial.step)
    return jacobian.plus_outer(mismatch, trial.step / (trial.step @ trial.step))
