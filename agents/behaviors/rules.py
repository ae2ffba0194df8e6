"""The built-in behaviours that follow a fixed rule."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from .base import Behavior, Observation
from .space import Action

_RELATIVE_WIDTH = 1e-6
_MIN_SCALE = 1e-3
_MIN_DIVISOR = 1e-300


class Truthful(Behavior):
    """Offers at marginal cost."""

    def act(self, observation: Observation) -> Action:
        if observation.space.shapes.keys() != {"markup"}:
            raise ValueError("truthful needs a player whose one variable is markup. Use fixed")
        return {"markup": 1.0}


class Fixed(Behavior):
    """Always plays the given values; without any, its start."""

    def __init__(self, **values: Any) -> None:
        self.values = values

    def act(self, observation: Observation) -> Action:
        return self.values if "action" in self.values else {**observation.action, **self.values}


class BestResponse(Behavior):
    """Goes `1 - inertia` of the way to its best response. Among listed markups, it stays with that chance."""

    def __init__(self, inertia: Annotated[float, Field(ge=0, lt=1)] = 0.0) -> None:
        self.inertia = inertia

    def act(self, observation: Observation) -> Action:
        space = observation.space
        if not self.inertia or space.levels:
            stays = self.inertia and observation.rng.random() < self.inertia
            return observation.action if stays else observation.best_response()
        present, best = space.vector(observation.action), space.vector(observation.best_response())
        return space.action(best + self.inertia * (present - best))


class Gradient(Behavior):
    """Moves by `step` times its payoff's slope, which it measures by what-ifs."""

    def __init__(self, step: Annotated[float, Field(gt=0)] = 0.1) -> None:
        self.step = step
        self.aim: Any = None

    def act(self, observation: Observation) -> Action:
        space, here = observation.space, observation.space.vector(observation.action)
        scale = np.maximum(np.abs(here), _MIN_SCALE)
        width = np.diff(space.levels).max(initial=0) if space.levels else _RELATIVE_WIDTH * scale
        ahead, behind = (
            (here + way * width * np.eye(len(here))).clip(space.lower, space.upper) for way in (1, -1)
        )
        payoffs = observation.what_ifs([space.action(row) for row in (*ahead, *behind)])
        gains = np.subtract(*np.split(payoffs, 2))
        slope = observation.sign * gains / np.maximum((ahead - behind).diagonal(), _MIN_DIVISOR)
        # With discrete levels, `aim` keeps the unrounded point, so that small steps add up to the next level.
        self.aim = (self.aim if space.levels and self.aim is not None else here) + self.step * slope
        self.aim = self.aim.clip(space.lower, space.upper) if space.levels else self.aim
        return space.action(space.nearest(self.aim))
