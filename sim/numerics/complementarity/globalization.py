"""One step toward a root of a nonsmooth equation: plain, by line search, or within a trust region."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ...model.arrays import Array
from ..linalg.arrowhead import Arrowhead

Globalization = Literal["none", "geometric", "quadratic", "powell-dogleg", "double-dogleg"]
_LONGEST_STEP = 1e6


class Trial(NamedTuple):
    """The equation after a step. `step` is the step as taken, which bounds may have shortened."""

    step: Array
    residual: Array
    point: Any

    @property
    def merit(self) -> float:
        merit = float(self.residual @ self.residual) / 2
        return merit if np.isfinite(merit) else np.inf


@dataclass
class RootStepper:
    """Chooses steps for a scaled equation, and remembers the trust radius between them."""

    globalization: Globalization
    radius: float = np.inf

    def step(
        self, residual: Array, jacobian: Arrowhead, attempt: Callable[[Array], Trial], ceiling: float = 0.0
    ) -> Trial | None:
        """An acceptable trial, or None. A line search accepts any merit sufficiently below `ceiling`."""
        gradient = jacobian.transposed_times(residual)
        merit = float(residual @ residual) / 2
        newton = jacobian.solve(-residual)
        if newton is not None and np.abs(newton).max() > _LONGEST_STEP * 1e6 * max(1, np.abs(residual).max()):
            newton = None
        # Levenberg-Marquardt steps stand in where the Jacobian is singular or the Newton step fails.
        spread = min(1.0, float(np.abs(residual).max()))
        for damping in (0.0, max(1e-4 * spread**2, 1e-14), 1e-1 * spread, 10.0):
            direction = jacobian.solve_damped(-residual, damping) if damping else newton
            if direction is None or not direction.any():
                continue
            direction = direction * min(1.0, _LONGEST_STEP / np.abs(direction).max())
            if self.globalization.endswith("dogleg"):
                trial = self._trust_region(residual, jacobian, gradient, direction, attempt)
            else:
                trial = self._line_search(
                    merit, max(merit, ceiling), float(gradient @ direction), direction, attempt
                )
            if trial is not None:
                return trial
        return None

    def _line_search(
        self, merit: float, ceiling: float, slope: float, direction: Array, attempt: Callable[[Array], Trial]
    ) -> Trial | None:
        length = 1.0
        while length * max(1.0, np.abs(direction).max()) > 1e-4:
            trial = attempt(length * direction)
            enough = np.inf if self.globalization == "none" else ceiling + 1e-4 * length * slope
            if trial.merit < enough and trial.step.any():
                return trial
            bend = trial.merit - merit - length * slope
            if self.globalization == "quadratic" and bend > 0:
                length *= float(np.clip(-slope * length / (2 * bend), 0.1, 0.5))
            else:
                length /= 2
        return None

    def _trust_region(
        self,
        residual: Array,
        jacobian: Arrowhead,
        gradient: Array,
        newton: Array,
        attempt: Callable[[Array], Trial],
    ) -> Trial | None:
        merit, stretched = float(residual @ residual) / 2, jacobian.times(gradient)
        if not stretched.any():
            return None
        cauchy = -gradient * (gradient @ gradient) / (stretched @ stretched)
        bias = 1.0
        if self.globalization == "double-dogleg":  # Dennis and Mei's bend toward the Newton step
            bias = 0.2 + 0.8 * min(1.0, float(gradient @ cauchy) / min(float(gradient @ newton), -1e-300))
        full = float(np.linalg.norm(newton))
        radius = min(self.radius, full)
        while radius > 1e-8 * min(full, 1.0):
            trial = attempt(dogleg(cauchy, newton, bias, radius))
            model = residual + jacobian.times(trial.step)
            predicted, achieved = merit - float(model @ model) / 2, merit - trial.merit
            if achieved > 0 and achieved >= 1e-4 * predicted:
                self.radius = radius * (
                    3.0 if achieved > 0.75 * predicted else 1.0 if achieved > 0.1 * predicted else 0.5
                )
                return trial
            radius /= 4
        self.radius = np.inf
        return None


def dogleg(cauchy: Array, newton: Array, bias: float, radius: float) -> Array:
    """Where the path 0, cauchy, bias * newton, newton leaves the ball of the given radius."""
    full, short = float(np.linalg.norm(newton)), float(np.linalg.norm(cauchy))
    if bias * full <= radius:
        return newton * min(1.0, radius / full)
    if short >= radius:
        return cauchy * radius / short
    leg = bias * newton - cauchy
    along, length = float(cauchy @ leg), float(leg @ leg)
    return cauchy + leg * (np.sqrt(along**2 + length * (radius**2 - short**2)) - along) / length


def broyden(jacobian: Arrowhead, residual: Array, trial: Trial) -> Arrowhead:
    """The least change to `jacobian` that explains the step just taken."""
    surprise = trial.residual - residual - jacobian.times(trial.step)
    return jacobian.plus_outer(surprise, trial.step / (trial.step @ trial.step))
